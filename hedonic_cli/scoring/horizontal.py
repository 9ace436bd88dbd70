"""Horizontal equity: whether like neighbours are valued alike. It needs no prices, so it covers the unsold too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.features.records import Properties

LEADING_FEATURES = 3
NEIGHBOURS = 30
FEWEST_ALIKE = 2
ALIKE_SDS = 0.25  # in every number, on a log scale if it is positive
GROUP_GAP = 1e6  # standard deviations, which keeps groups and categories apart where there is no map
BLOCK_ROWS = 50_000


@dataclass(frozen=True)
class Likeness:
    """Each of n properties beside its like neighbours."""

    gap: np.ndarray  # (n,) its value as a share above their median; NaN if it has too few

    @classmethod
    def of(cls, value: np.ndarray, traits: pd.DataFrame, xy: np.ndarray | None, group: pd.Series) -> "Likeness":
        """`traits` are the columns in which they must be alike. Without `xy`, neighbours are those of one `group`."""
        scaled = np.column_stack([np.zeros(len(value)), *(_scaled(column) for _, column in traits.items())])
        place = np.column_stack([scaled, GROUP_GAP * pd.factorize(group)[0]]) if xy is None else xy
        if xy is None:
            scaled = place
        usable = np.flatnonzero(np.isfinite(np.column_stack([value, scaled, place])).all(axis=1))
        usable = usable[np.lexsort([value[usable], *place[usable].T])]  # so that ties do not fall by the file's order
        gap = np.full(len(value), np.nan)
        if len(usable) <= FEWEST_ALIKE:
            return cls(gap=gap)
        tree = KDTree(place[usable])
        for rows in np.array_split(usable, len(usable) // BLOCK_ROWS + 1):
            others = usable[tree.query(place[rows], min(NEIGHBOURS + 1, len(usable)))[1]]
            alike = others != rows[:, None]
            for trait in scaled.T:
                alike &= np.abs(trait[others] - trait[rows, None]) <= ALIKE_SDS
            counts = alike.sum(axis=1)
            ranked = np.sort(np.where(alike, value[others], np.inf), axis=1)
            middle = np.take_along_axis(ranked, np.column_stack([(counts - 1) // 2, counts // 2]), axis=1).mean(axis=1)
            gap[rows] = np.where(counts >= FEWEST_ALIKE, value[rows] / middle - 1, np.nan)
        return cls(gap=gap)

    @classmethod
    def among(cls, value: np.ndarray, properties: Properties, ranked_features: list[str]) -> "Likeness":
        """Of a roll's properties, which must be alike in the first few features."""
        traits = properties.features[ranked_features[:LEADING_FEATURES]]
        return cls.of(value, traits, properties.xy, properties.finest_region)

    def summary(self, sold: np.ndarray) -> dict[str, Any]:
        """How many could be compared, and the mean absolute gap in per cent: of all, of the sold and of the unsold."""
        spread = pd.Series(100 * np.abs(self.gap))
        return {
            "compared": int(spread.count()),
            "spread": float(spread.mean()),
            "spread_sold": float(spread[sold].mean()),
            "spread_unsold": float(spread[~sold].mean()),
        }


def _scaled(column: pd.Series) -> np.ndarray:
    if column.dtype.kind != "f":
        return GROUP_GAP * pd.factorize(column)[0]
    values = np.log(column) if column.min() > 0 else column
    return ((values - values.mean()) / (values.std() or 1)).to_numpy()
