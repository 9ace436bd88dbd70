"""The columns that describe a property, read alike from a sales file and from a roll.

No row is dropped here. One that cannot be used is given a reason in `cells.faults`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config import Config
from hedonic_cli.config.sales import SalesSource
from hedonic_cli.engines.geometry import distinct_sites
from hedonic_cli.errors import InputError
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import ExtraColumns, Properties
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.geometry import geometry_points
from hedonic_cli.tables.labels import BLANK_LEVEL, loose
from hedonic_cli.tables.layer_crs import configured_crs, layer_crs
from hedonic_cli.tables.project import (
    DEGREES,
    LATITUDE,
    LONGITUDE,
    PLANAR,
    Projection,
    check_crs,
    fits,
    in_degree_range,
)

LEAST_POINTS_TO_JUDGE_A_FILE = 20  # among fewer rows, a point outside its CRS is that row's fault and not the file's
PLACE_DIGITS = 3  # significant digits of a coordinate, which say what part of the world it is in


def read_points(
    cells: Cells, source: SalesSource, sales: Projection | None = None, needed: bool | np.ndarray = True
) -> tuple[np.ndarray, str] | None:
    """Coordinates (n, 2) as the file has them, with their CRS; None if there are none.

    The x and y columns are preferred to a geometry. `sales` is their projection, when this is another file. A row
    with no point at all has NaN, and a fault only where one is `needed`.
    """
    table = cells.table
    if source.x and source.y and (table.geometry is None or (table.has(source.x) and table.has(source.y))):
        axes = {source.x: "sales.x", source.y: "sales.y"}
        points = np.column_stack([cells.numbers(name, setting, needed=False) for name, setting in axes.items()])
        damaged = np.isfinite(points).any(axis=1)  # half a point is not a blank
        for name, axis in zip(axes, points.T):
            cells.faults.add(np.isnan(axis) & (damaged | needed), f"{name} is missing")
        crs = configured_crs(source) or (sales.source if sales else table.crs)
        if _look_like_degrees(points, source.x, source.y):
            if crs == PLANAR:
                warn(
                    f"{source.x} and {source.y} look like degrees, which `crs: planar` distorts. "
                    "Set sales.crs: EPSG:4326."
                )
            crs = crs or DEGREES
    elif table.geometry is not None:
        points = geometry_points(table)
        cells.faults.add(np.isnan(points[:, 0]) & needed, "the geometry is missing")
        crs = layer_crs(table, source, sales)
    else:
        return None
    if crs is None:
        raise InputError(
            "The coordinates' CRS is not known. Set sales.crs: EPSG:4326 for degrees, an EPSG code for a map grid, "
            "or `planar` to use them as they are."
        )
    return points, crs or DEGREES


def _look_like_degrees(points: np.ndarray, x_name: str, y_name: str) -> bool:
    """Whether the columns are named longitude and latitude, and most of the points could be that."""
    if not (LONGITUDE.fullmatch(x_name) and LATITUDE.fullmatch(y_name)):
        return False
    known = points[np.isfinite(points).all(axis=1)]
    return not len(known) or in_degree_range(known).mean() > 0.5


def read_characteristics(cells: Cells, config: Config, extras: ExtraColumns) -> Properties:
    """Everything but the place and the date, for every row of the table."""
    features = {name: _read_feature(cells, config, name) for name in config.features}
    regions = {name: cells.labels(name, "regions", needed=False) for name in config.regions}
    readers: dict[str, Callable[[str, str], object]] = {
        "number": cells.numbers,
        "label": cells.labels,
        "date": cells.dates,
        "optional number": cells.optional_numbers,
        "positive number": cells.positive_numbers,
        "positive count": partial(cells.positive_numbers, whole=True),
    }
    extra_columns = {name: readers[kind](name, "the config") for name, kind in extras.items()}
    ids = {}
    id_column = config.sales.property_id
    if id_column and has_columns(cells.table, id_column):
        ids["property_id"] = read_key(cells.table, id_column, "sales.property_id")
    index = range(len(cells.table))  # so that a frame with no columns still has its rows
    return Properties(
        row=cells.table.rows,
        features=pd.DataFrame(features, index=index),
        regions=pd.DataFrame(regions, index=index),
        extras=pd.DataFrame(extra_columns, index=index),
        ids=pd.DataFrame(ids, index=index),
        xy=None,
        day=None,
    )


def _read_feature(cells: Cells, config: Config, name: str) -> pd.Series | np.ndarray:
    """A feature's labels, or its numbers before their transform. A number outside the transform's domain is a fault."""
    feature = config.features[name]
    column = config.column_of(name)
    setting = f"features.{name}"
    needed = feature.missing == "reject"
    if feature.type == "category":
        labels = cells.labels(column, setting, needed=False)
        labels = labels.mask(_is_code(labels, feature.missing_codes))
        cells.faults.add(labels.isna().to_numpy() & needed, f"{column} is missing")
        return labels if needed else labels.fillna(BLANK_LEVEL)
    parts = np.array([_read_number(cells, each, setting, feature.missing_codes) for each in feature.sum or [column]])
    blank = np.isnan(parts).any(axis=0) if needed else np.isnan(parts).all(axis=0)
    cells.faults.add(blank & needed, f"{column} is missing")
    values = np.where(blank & (feature.missing != "zero"), np.nan, np.nansum(parts, axis=0))
    undefined = np.isfinite(values) & ~np.isfinite(transformed(values, feature.transform))
    quoted = pa.array(values) if feature.sum else cells.table.column(column, setting)
    cells.faults.add(undefined, f"{column} has no {feature.transform}", quoted)
    return values


def _is_code(labels: pd.Series, codes: list[str]) -> np.ndarray:
    if not codes:
        return np.zeros(len(labels), bool)
    meant = {loose(code) for code in codes}
    spellings = [label for label in labels.dropna().unique() if loose(label) in meant]
    return labels.isin(spellings).to_numpy()


def _read_number(cells: Cells, column: str, setting: str, codes: list[str]) -> np.ndarray:
    """One column's numbers, with NaN for a blank or for one of the codes, which may be words."""
    before = cells.faults.clear
    values = cells.numbers(column, setting, advice="If it is one, add `type: category`.", needed=False)
    if not codes:
        return values
    coded = _is_code(cells.labels(column, setting, needed=False), codes)
    coded = coded | np.isin(values, pd.to_numeric(pd.Series(codes), errors="coerce").dropna())
    cells.faults.forget(coded & before)
    return np.where(coded, np.nan, values)


def locate(cells: Cells, source: SalesSource, projection: Projection, needed: bool = True) -> np.ndarray:
    """Another file's points (n, 2), projected to metres as the sales were. Unless `needed`, a row may have none."""
    found = read_points(cells, source, projection, needed)
    if found is None:
        raise InputError(f"{cells.table.source} has no geometry, and the model needs it. Give a file like the sales.")
    points, crs = found
    names = (source.x or "x", source.y or "y")
    given = np.isfinite(points).all(axis=1)
    if crs != PLANAR:
        cells.faults.add(np.count_nonzero(points, axis=1) == 0, "the point is (0, 0)")
    if given.sum() >= LEAST_POINTS_TO_JUDGE_A_FILE:
        check_crs(crs, points[given], names)
    _check_each_point(cells, crs, points, names)
    xy = projection.to_metres(points, crs)
    cells.faults.add(given & np.isnan(xy).any(axis=1), "the point is not on the map")
    return xy


def _check_each_point(cells: Cells, crs: str, points: np.ndarray, names: tuple[str, str]) -> None:
    """Give a fault to each point that cannot be in the CRS. In a large file, most are passed a district at a time."""
    suspects = np.flatnonzero(np.isfinite(points).all(axis=1) & points.any(axis=1))
    if len(suspects) >= LEAST_POINTS_TO_JUDGE_A_FILE:
        unit = 10 ** (np.floor(np.log10(np.abs(points[suspects]) + 1)) + 1 - PLACE_DIGITS)
        places, place, _ = distinct_sites(np.round(points[suspects] / unit) * unit)
        suspects = suspects[~np.array([fits(crs, each[None]) for each in places])[place]]
    for position in suspects:
        try:
            check_crs(crs, points[[position]], names)
        except InputError as error:
            cells.faults.add(np.arange(len(points)) == position, str(error))
