"""Values in money: the adjustment grid of each comparable sale, and the steps from a typical home.

Effects multiply, and a grid must add. Time is applied to the price first, as appraisers do. The other effects δ then
share the rest of the way in proportion: each is worth δ × L, where L is the logarithmic mean of the amounts before and
after. Amounts are in whole cents, and the last line takes what rounding leaves.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.explain.attribution import Attribution, attribute
from hedonic_cli.features.records import Properties
from hedonic_cli.features.typical import typical_features
from hedonic_cli.models.contract import AppraisalModel

TIME = "time"
LOCATION = "location"
FEATURE = "feature"
EQUITY = "equity"
OTHER = "other"
CENTS = 100
TYPICAL_PLACES = 100


def adjustments(
    model: AppraisalModel, subjects: Properties, comparables: pd.DataFrame, blanks: list[set[str]]
) -> pd.DataFrame:
    """The table `adjustments`, for the subjects' rows of a run's table `comparables`.

    `blanks` are the features that either home of each pair lacks. No difference can be stated in those, so what the
    model allows for them is not itemised. A schedule publishes a factor for a blank, and so keeps its line.
    """
    pairs = comparables.reset_index(drop=True)
    subjects = subjects.take(pd.Index(subjects.row).get_indexer(pairs["row"]))
    assert model.sales is not None
    sales = model.sales.take(pd.Index(model.sales.row).get_indexer(pairs["sale_row"]))
    uncorrected = model.without_equity()
    found = attribute(uncorrected, subjects, sales.features)

    price, on_the_day, adjusted = (
        pairs[name].to_numpy() for name in ("price", "time_adjusted_price", "adjusted_price")
    )
    rate = _logarithmic_mean(on_the_day, adjusted)
    lines = [_line(TIME, on_the_day - price)]
    last = LOCATION if model.itemises_everything else OTHER
    if last == OTHER:
        lines.append(_line(LOCATION, rate * uncorrected.location_gaps(subjects, sales)))
        is_blank = np.array([[name in own for name in found.differs] for own in blanks], bool)
        found = replace(found, differs=found.differs & ~is_blank.reshape(found.differs.shape))
    lines.append(_feature_lines(found, rate))
    if uncorrected is not model:
        lines.append(_line(EQUITY, rate * model.equity_gaps(subjects, sales)))
    keys = pairs.filter(["row", "property_id", "rank", "sale_row", "sale_property_id"])
    keys = keys.assign(price=price, adjusted_price=adjusted)
    return _balanced(lines, keys, "price", "adjusted_price", last=last)


def steps(model: AppraisalModel, homes: Properties, subjects: Properties, log_value: np.ndarray) -> pd.DataFrame:
    """The table `steps`: from the typical of `homes`, in a middling place, to each subject. Those share a date."""
    uncorrected = model.without_equity()
    typical = typical_features(homes.features)
    places = homes.take(np.linspace(0, len(homes) - 1, TYPICAL_PLACES).astype(int))
    day = None if subjects.day is None else np.full(TYPICAL_PLACES, subjects.day[0])
    everywhere = replace(places, features=_repeated(typical, TYPICAL_PLACES), day=day)
    typical_value = np.full(len(subjects), np.exp(np.median(uncorrected.log_values(everywhere, places))))
    value = np.exp(log_value)
    found = attribute(uncorrected, subjects, _repeated(typical, len(subjects)))
    keys = pd.DataFrame({"row": subjects.row, **subjects.ids, "typical_value": typical_value, "value": value})
    if uncorrected is model:
        lines = [_feature_lines(found, _logarithmic_mean(typical_value, value))]
    else:  # it comes last, so its line is just what the value would lack without it
        before = np.exp(log_value - _equity(model, subjects))
        lines = [_feature_lines(found, _logarithmic_mean(typical_value, before)), _line(EQUITY, value - before)]
    return _balanced(lines, keys, "typical_value", "value", last=LOCATION)


def _equity(model: AppraisalModel, properties: Properties) -> np.ndarray:
    return model.explain(properties).parts["log_equity"]


def _repeated(row: pd.DataFrame, count: int) -> pd.DataFrame:
    return row.take(np.zeros(count, int)).reset_index(drop=True)


def _logarithmic_mean(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return before * special.exprel(np.log(after / before))


def _line(kind: str, amount: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"pair": np.arange(len(amount)), "kind": kind, "line": kind, "amount": amount})


def _feature_lines(found: Attribution, rate: np.ndarray) -> pd.DataFrame:
    pair, feature = np.nonzero(found.differs.to_numpy(bool))
    amount = rate[pair] * found.effects.to_numpy(float)[pair, feature]
    return pd.DataFrame({"pair": pair, "kind": FEATURE, "line": found.effects.columns[feature], "amount": amount})


def _balanced(lines: list[pd.DataFrame], keys: pd.DataFrame, start: str, end: str, last: str) -> pd.DataFrame:
    """The lines in cents beside their pair's keys, with a last one that takes the column `start` exactly to `end`."""
    table = pd.concat(lines, ignore_index=True)
    table["amount"] = (CENTS * table["amount"]).round()
    ends = (CENTS * keys[[start, end]]).round()
    rest = ends[end] - ends[start] - np.bincount(table["pair"], table["amount"], len(keys))
    table = pd.concat([table, _line(last, rest.to_numpy())]).sort_values("pair", kind="stable", ignore_index=True)
    table["amount"] /= CENTS
    keys = keys.assign(**(ends / CENTS)).take(table.pop("pair")).reset_index(drop=True)
    return pd.concat([keys, table.astype({"kind": "str", "line": "str"})], axis=1)
