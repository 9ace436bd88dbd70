"""A property's own columns, as trees take them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.records import Properties
from hedonic_cli.sales.regions import region_paths

MOST_REGIONS = 250  # finer ones overfit as categories, and the coordinates say as much


def _columns(properties: Properties) -> list[pd.Series]:
    return [values for frame in (properties.features, region_paths(properties.regions)) for _, values in frame.items()]


@dataclass(frozen=True)
class TreeInputs:
    """Features and regions, then the coordinates with their diagonals, then the date."""

    used: list[int]
    levels: list[list[str]]  # for each column used; empty for a number

    @classmethod
    def learn(cls, sales: Properties) -> "TreeInputs":
        """From the training sales."""
        columns, features = _columns(sales), len(sales.features.columns)
        used = [n for n, values in enumerate(columns) if n < features or 1 < values.nunique() <= MOST_REGIONS]
        return cls(used, [[] if columns[n].dtype.kind == "f" else sorted(columns[n].dropna().unique()) for n in used])

    @property
    def categorical(self) -> list[int]:
        """Which columns are categories."""
        return [n for n, levels in enumerate(self.levels) if levels]

    def matrix(self, properties: Properties) -> np.ndarray:
        """The columns, with NaN for an unseen level."""
        every, columns = _columns(properties), []
        for n, levels in zip(self.used, self.levels):
            columns.append(
                np.append(np.arange(len(levels)), np.nan)[match_labels(every[n], levels)]
                if levels
                else every[n].to_numpy()
            )
        if properties.xy is not None:
            columns += list((properties.xy @ [[1, 0, 1, 1], [0, 1, 1, -1]]).T)
        return np.column_stack([*columns, np.zeros(len(properties)) if properties.day is None else properties.day])
