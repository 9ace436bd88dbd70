"""What mattered to the values: each thing's share of their variation among the sales.

The regression's part of a feature is known exactly. What the trees add to it is shared out by their gains.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from hedonic_cli.features import blanks
from hedonic_cli.models.tree_inputs import FEATURE, FILLED

LOCATION = "(location)"
DATE = "(date)"


def _owner(column: str) -> str:
    """The feature that a column is, fills or marks as blank."""
    if column == blanks.LOCATION + blanks.INDICATOR:
        return LOCATION
    return column.removesuffix(blanks.INDICATOR).removesuffix(FILLED)


def _subject(input_name: str) -> str:
    if input_name.startswith(FEATURE):
        return _owner(input_name.removeprefix(FEATURE))
    return DATE if input_name == "day" else LOCATION


def importance(parts: dict[str, np.ndarray], gains: dict[str, float]) -> pd.DataFrame:
    """`feature`, `share` and `typical_effect`, the largest first, from the sales' parts and each input's gain."""
    variances: dict[str, float] = defaultdict(float)
    variances[DATE] = parts["log_market"].var()
    variances[LOCATION] = parts["log_location"].var()
    for name, part in parts.items():
        if name.startswith("log_feature_"):
            variances[_owner(name.removeprefix("log_feature_"))] += part.var()
    added = parts["log_correction"].var()
    for name, gain in gains.items():
        variances[_subject(name)] += added * gain / (sum(gains.values()) or 1)
    table = pd.DataFrame({"feature": list(variances), "variance": list(variances.values())})
    table["share"] = table["variance"] / (table["variance"].sum() or 1)
    table["typical_effect"] = np.expm1(np.sqrt(table.pop("variance")))
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)
