"""The columns that trees take, by name.

A booster knows its inputs by position alone. So a model saves their names in order, and asks for those: a later release
may compute more inputs without disturbing it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.features.blanks import BLANK_VARIANCE, INDICATOR
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import region_paths
from hedonic_cli.tables.labels import match_labels

FILLED = ":filled"
MOST_REGIONS = 250  # finer ones overfit as categories, and the coordinates say as much


def _own_columns(properties: Properties) -> dict[str, pd.Series | np.ndarray]:
    """Features and regions, then the coordinates with their diagonals, then the date."""
    columns = {f"feature:{name}": values for name, values in properties.features.items()}
    for name in [name for name in columns if name.endswith(INDICATOR) and name.removesuffix(INDICATOR) in columns]:
        filled = name.removesuffix(INDICATOR)  # trees do better with the blank itself, and get the fill beside it
        columns[f"{filled}{FILLED}"] = columns[filled]
        columns[filled] = columns[filled].mask(columns[name] > 0)
    columns |= {f"region:{name}": paths for name, paths in region_paths(properties.regions).items()}
    if properties.xy is not None:
        x, y = properties.xy.T
        columns |= {"x": x, "y": y, "x_plus_y": x + y, "x_minus_y": x - y}
    columns["day"] = np.zeros(len(properties)) if properties.day is None else properties.day
    if any(name.endswith(INDICATOR) for name in properties.features):
        columns[BLANK_VARIANCE] = properties.extras[BLANK_VARIANCE]
    return columns


@dataclass(frozen=True)
class TreeInputs:
    """A property's own columns, then any that an earlier stage of the model derives."""

    names: list[str]
    levels: dict[str, list[str]]  # of the inputs that are categories; a level's code is its position

    @classmethod
    def learn(cls, sales: Properties, derived: list[str] | None = None) -> "TreeInputs":
        """From the training sales. `derived` names the inputs that `matrix` will be given."""
        names = []
        levels = {}
        for name, values in _own_columns(sales).items():
            if isinstance(values, pd.Series) and values.dtype.kind != "f":
                if name.startswith("region:") and not 1 < values.nunique() <= MOST_REGIONS:
                    continue
                levels[name] = sorted(values.dropna().unique())
            names.append(name)
        return cls(names=names + (derived or []), levels=levels)

    @property
    def categorical(self) -> list[int]:
        """The positions of the categories."""
        return [position for position, name in enumerate(self.names) if name in self.levels]

    def matrix(self, properties: Properties, derived: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """The inputs, (n, names), with NaN for an unseen level."""
        available = {**_own_columns(properties), **(derived or {})}
        matrix = np.empty((len(properties), len(self.names)))
        for position, name in enumerate(self.names):
            values = available[name]
            if name in self.levels:
                codes = match_labels(values, self.levels[name])
                values = np.where(codes < 0, np.nan, codes)
            matrix[:, position] = values
        return matrix
