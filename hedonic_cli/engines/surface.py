"""A fixed low-rank basis for a price surface: a Matérn 3/2 process seen through its values at a few knots."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from hedonic_cli.engines.geometry import spacing, spread_points


@dataclass(frozen=True)
class Surface:
    """Columns whose independent unit coefficients give a surface of about unit variance, centred on the sales."""

    knots: np.ndarray
    reach: float
    whiten: np.ndarray
    centre: np.ndarray

    @classmethod
    def learn(cls, xy: np.ndarray | None, most_knots: int, sales_per_knot: int = 25) -> "Surface | None":
        """None without locations, or with too few sales."""
        if xy is None or (count := min(most_knots, len(xy) // sales_per_knot)) < 3:
            return None
        knots = spread_points(xy, count)
        reach = spacing(knots)
        whiten = np.linalg.inv(np.linalg.cholesky(_matern(knots, knots, reach) + 1e-8 * np.eye(len(knots)))).T
        return cls(knots, reach, whiten, _matern(xy[:: max(1, len(xy) // 5000)], knots, reach).mean(axis=0))

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The columns at any points."""
        return (_matern(xy, self.knots, self.reach) - self.centre) @ self.whiten


def _matern(xy: np.ndarray, knots: np.ndarray, reach: float) -> np.ndarray:
    h = cdist(xy, knots) / reach
    return (1 + h) * np.exp(-h)
