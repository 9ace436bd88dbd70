"""What the main features are worth: the whole model's mean response, over a sample of the homes that sold."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import Sales
from hedonic_cli.models.contract import AppraisalModel

MAIN_FEATURES = 6
SAMPLED_HOMES = 50
QUANTILES = np.linspace(0.02, 0.98, 9)
MOST_LEVELS = 6
LOG_STEP = 0.1
CONTINUOUS_VALUES = 20
COLUMNS = {"feature": "str", "kind": "str", "at": float, "label": "str", "effect": float, "amount": float}


def feature_effects(
    model: AppraisalModel, sales: Sales, blanks: Flags, day: float | None, config: Config
) -> pd.DataFrame:
    """The table `feature_effects`, for the weightiest few features. `sales` are the fit's, with `blanks` filled.

    A number has a `curve` about its middle value, and a `step`: the effect of `at` more, or of that share more. A
    category has each common `level` against the commonest. `amount` is the effect on a home of middling value.
    """
    homes = sales.take(np.linspace(0, len(sales) - 1, SAMPLED_HOMES).astype(int))
    today = replace(homes, day=None if day is None else np.full(SAMPLED_HOMES, day))
    records = []
    variants = [today.features]
    for name in model.ranked_features[:MAIN_FEATURES]:
        values = sales.features[name][~blanks[name]]
        if values.nunique() < 2:
            continue
        known = today.features.assign(**{column: 0.0 for column in [name + INDICATOR] if column in today.features})
        reference = len(variants)
        if values.dtype.kind != "f":
            for level in values.value_counts().sort_index().nlargest(MOST_LEVELS).index:
                records.append((name, "level", np.nan, level, reference))
                variants.append(known.assign(**{name: level}))
            continue
        points = np.unique(np.quantile(values, QUANTILES, method="nearest"))
        points = points if len(points) > 1 else np.array([values.min(), values.max()])
        middle = reference + int(np.abs(points - values.median()).argmin())
        records += [(name, "curve", point, None, middle) for point in points]
        variants += [known.assign(**{name: point}) for point in points]
        is_share = config.features[name].transform == "log"
        step = LOG_STEP if is_share else _round_step(values)
        start = known[name] if is_share else np.minimum(known[name], values.max() - step)
        records += [
            (name, "start", np.nan, None, 0),
            (name, "share" if is_share else "step", step, None, len(variants)),
        ]
        variants += [
            known.assign(**{name: start}),
            known.assign(**{name: start * (1 + step) if is_share else start + step}),
        ]
    each_home = np.tile(np.arange(SAMPLED_HOMES), len(variants))
    changed = replace(today.take(each_home), features=pd.concat(variants, ignore_index=True))
    log_values = model.log_values(changed, homes.take(each_home)).reshape(len(variants), SAMPLED_HOMES)
    means = log_values.mean(axis=1)
    table = pd.DataFrame(records, columns=["feature", "kind", "at", "label", "against"])
    table["effect"] = np.expm1(means[1:] - means[table.pop("against").to_numpy(int)])
    table["amount"] = table["effect"] * np.exp(np.median(log_values[0]))
    return table[table["kind"] != "start"].reset_index(drop=True).astype(COLUMNS)


def _round_step(values: pd.Series) -> float:
    """One of something that is counted, and otherwise the power of ten that is just under its spread."""
    if values.nunique() <= CONTINUOUS_VALUES and np.ptp(values) >= 1 and values.std() < 5:
        return 1.0
    return float(10 ** np.floor(np.log10(values.std())))
