"""What mattered to the values: each thing's share of their variation among the sales.

The first stage's part of a feature is known exactly. What the trees add is shared out by their gains, and an input that
describes the neighbourhood counts for location.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from hedonic_cli.features import blanks
from hedonic_cli.models.appraisal.location import LocationEstimate
from hedonic_cli.models.appraisal.trees import Corrector
from hedonic_cli.models.tree_inputs import FILLED

LOCATION = "(location)"
DATE = "(date)"


def _owner(column: str) -> str:
    """The feature that a column is, fills or marks as blank."""
    if column == blanks.LOCATION + blanks.INDICATOR:
        return LOCATION
    return column.removesuffix(blanks.INDICATOR).removesuffix(FILLED)


def _subject(input_name: str) -> str:
    kind, _, name = input_name.partition(":")
    if kind in ("feature", "above_neighbours"):
        return _owner(name)
    return DATE if kind == "day" else LOCATION


def importance(
    first_stage: LocationEstimate, correctors: list[Corrector], predictions: np.ndarray, input_names: list[str]
) -> pd.DataFrame:
    """`feature`, `share` and `typical_effect`, the largest first. `predictions` is (correctors, n)."""
    variances: dict[str, float] = defaultdict(float)
    for corrector, predicted in zip(correctors, predictions):
        variances[DATE] += corrector.weight * first_stage.market.var()
        if corrector.columns is None:
            variances[LOCATION] += corrector.weight * corrector.local_share * first_stage.location.var()
            for name, effect in first_stage.features.items():
                variances[_owner(name)] += corrector.weight * effect.var()
        gains = corrector.trees.gains()
        names = input_names if corrector.columns is None else [input_names[column] for column in corrector.columns]
        added = corrector.weight * (predicted - corrector.start(first_stage)).var()
        for name, gain in zip(names, gains):
            variances[_subject(name)] += added * gain / (gains.sum() or 1)
    table = pd.DataFrame({"feature": list(variances), "variance": list(variances.values())})
    table["share"] = table["variance"] / (table["variance"].sum() or 1)
    table["typical_effect"] = np.expm1(np.sqrt(table.pop("variance")))
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)
