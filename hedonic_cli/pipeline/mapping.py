"""Where a run maps its coefficients, and the table of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.engines.geometry import neighbour_distance, width
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales
from hedonic_cli.limits import require_memory
from hedonic_cli.models.contract import Model
from hedonic_cli.pipeline.job import located
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.points import locate
from hedonic_cli.tables.project import Projection
from hedonic_cli.tables.requests import request_for_other

CELLS_ACROSS = 150  # by default
# A cell is mapped if a sale is as near as the third neighbour of nine sales in ten is.
NEARBY_SALES = 3
USUAL_SHARE = 0.9
BYTES_PER_CELL = 100.0


@dataclass(frozen=True)
class MapPoints:
    """The places that `maps` asks for."""

    rows: np.ndarray | None  # their rows in a file; None for a grid
    xy: np.ndarray  # (n, 2) metres; zeros if the sales have no locations


def map_points(config: Config, sales: Sales, projection: Projection | None) -> MapPoints:
    """A file's points, a grid, or the sales' own places."""
    maps = config.maps
    if maps.at == "points" and not maps.points:
        raise InputError("maps.at is `points`. Name their file with maps.points.")
    if maps.points and projection:
        return _read_points(maps.points, config, projection)
    if maps.at == "grid" or maps.points:
        return MapPoints(rows=None, xy=_masked_grid(sales.points, maps.cell))
    file_order = np.argsort(sales.row)
    xy = np.zeros((len(sales), 2)) if sales.xy is None else sales.xy
    return MapPoints(rows=sales.row[file_order], xy=xy[file_order])


def _read_points(path: str, config: Config, projection: Projection) -> MapPoints:
    cells = Cells(read_table(path, request_for_other(config)), config.sales)
    xy = locate(cells, config.sales, projection)
    faulty = np.flatnonzero(~cells.faults.clear)
    if len(faulty):
        reason = cells.faults.texts(faulty[:1])[0]
        raise InputError(f"{path}, row {faulty[0] + 1}: {reason}. Mend or remove it.")
    return MapPoints(rows=cells.table.rows, xy=xy)


def _masked_grid(xy: np.ndarray, cell: float | None) -> np.ndarray:
    """The centres of the grid cells that have a sale nearby."""
    cell = cell or float(f"{width(xy) / CELLS_ACROSS:.2g}")
    reach = max(cell, neighbour_distance(xy, NEARBY_SALES, USUAL_SHARE))
    occupied = np.unique(np.floor(xy / cell), axis=0) @ [1, 1j]  # complex, so that a cell is one number
    steps = np.arange(-np.ceil(reach / cell), np.ceil(reach / cell) + 1)
    require_memory(BYTES_PER_CELL * len(occupied) * len(steps) ** 2, f"A grid of {cell:g} cells", "Raise maps.cell")
    cells = np.unique(occupied[:, None, None] + steps[:, None] + 1j * steps)
    centres = (np.column_stack([cells.real, cells.imag]) + 0.5) * cell
    return centres[KDTree(xy).query(centres)[0] <= reach]


def coefficient_table(model: Model, xy: np.ndarray, interval: float) -> pd.DataFrame:
    """For each term a column of estimates, and `_se`, `_lower` and `_upper` beside it."""
    z = special.ndtri((1 + interval) / 2)
    columns = {}
    for term, (estimate, error) in model.coefficients(xy).items():
        columns[term] = estimate
        columns[f"{term}_se"] = error
        columns[f"{term}_lower"] = estimate - z * error
        columns[f"{term}_upper"] = estimate + z * error
    return pd.DataFrame(columns, index=range(len(xy)), copy=False)


def map_table(valuer: Valuer, points: MapPoints) -> pd.DataFrame:
    """The model's coefficients at the points."""
    table = coefficient_table(valuer.model, points.xy, valuer.config.interval)
    if points.rows is not None:
        table = pd.concat([pd.DataFrame({"row": points.rows}), table], axis=1)
    return located(table, valuer.projection, points.xy)
