"""Coefficient maps: where they are computed, and their table."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from hedonic_cli.engines.geometry import neighbour_distance, width
from hedonic_cli.limits import require_memory
from hedonic_cli.models.contract import Model


def masked_grid(xy: np.ndarray, cell: float | None) -> np.ndarray:
    """The centres of the grid cells that have a sale nearby."""
    cell = cell or float(f"{width(xy) / 150:.2g}")
    reach = max(cell, neighbour_distance(xy, 3, 0.9))
    occupied = np.unique(np.floor(xy / cell), axis=0)
    around = np.arange(-np.ceil(reach / cell), np.ceil(reach / cell) + 1)
    require_memory(100.0 * len(occupied) * len(around) ** 2, f"A grid of {cell:g} cells", "Raise maps.cell")
    cells = (occupied @ [1, 1j])[:, None, None] + around[:, None] + 1j * around
    cells = np.unique(cells)
    centres = (np.column_stack([cells.real, cells.imag]) + 0.5) * cell
    return centres[KDTree(xy).query(centres)[0] <= reach]


def coefficient_table(model: Model, xy: np.ndarray, interval: float) -> pd.DataFrame:
    """For each term a column of estimates, and `_se`, `_lower` and `_upper` beside it."""
    z, columns = special.ndtri((1 + interval) / 2), {}
    for term, (estimate, error) in model.coefficients(xy).items():
        columns[term], columns[f"{term}_se"] = estimate, error
        columns[f"{term}_lower"], columns[f"{term}_upper"] = estimate - z * error, estimate + z * error
    return pd.DataFrame(columns, index=range(len(xy)), copy=False)
