"""Where a run maps its coefficients, and the table of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.jobs.common import located
from hedonic_cli.models.contract import Model
from hedonic_cli.roll.maps import coefficient_table, masked_grid
from hedonic_cli.sales.clean import Cleaned
from hedonic_cli.sales.properties import locate
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.project import Projection
from hedonic_cli.tables.requests import request_for_other


@dataclass(frozen=True)
class MapPoints:
    """The places that `maps` asks for."""

    rows: np.ndarray | None  # their rows in a file; None for a grid
    xy: np.ndarray | None  # (n, 2) metres; None if the sales have no locations


def map_points(config: Config, cleaned: Cleaned) -> MapPoints:
    """A file's points, a grid, or the sales' own places."""
    maps = config.maps
    sales = cleaned.sales
    if maps.at == "points" and not maps.points:
        raise InputError("maps.at is `points`. Name their file with maps.points.")
    if maps.points and cleaned.projection:
        return _read_points(maps.points, config, cleaned.projection)
    if maps.at == "grid" or maps.points:
        return MapPoints(rows=None, xy=masked_grid(sales.points, maps.cell))
    file_order = np.argsort(sales.row)
    return MapPoints(rows=sales.row[file_order], xy=None if sales.xy is None else sales.xy[file_order])


def _read_points(path: str, config: Config, projection: Projection) -> MapPoints:
    cells = Cells(read_table(path, request_for_other(config)), config.sales)
    xy = locate(cells, config.sales, projection)
    faulty = np.flatnonzero(~cells.faults.clear)
    if len(faulty):
        reason = cells.faults.texts(faulty[:1])[0]
        raise InputError(f"{path}, row {faulty[0] + 1}: {reason}. Mend or remove it.")
    return MapPoints(rows=cells.table.rows, xy=xy)


def map_table(model: Model, points: MapPoints, config: Config, cleaned: Cleaned) -> pd.DataFrame:
    """The model's coefficients at the points."""
    xy = np.zeros((len(cleaned.sales), 2)) if points.xy is None else points.xy
    table = coefficient_table(model, xy, config.interval)
    if points.rows is not None:
        table = pd.concat([pd.DataFrame({"row": points.rows}), table], axis=1)
    return located(table, cleaned.projection, points.xy)
