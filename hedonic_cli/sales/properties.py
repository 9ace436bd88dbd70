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
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import ExtraColumns, Properties
from hedonic_cli.feedback import warn
from hedonic_cli.sales.screen.strays import STRAY_POINT, origin_is_far
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.geometry import geometry_points
from hedonic_cli.tables.labels import BLANK_LEVEL, is_code, with_synonyms
from hedonic_cli.tables.layer_crs import configured_crs, layer_crs
from hedonic_cli.tables.numbers import Parsed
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
from hedonic_cli.tables.table import header_key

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
        crs = configured_crs(source) or (sales.source if sales else table.crs)
        _blank_origin(cells, points, crs, sales, needed)
        damaged = np.isfinite(points).any(axis=1)  # half a point is not a blank
        for name, axis in zip(axes, points.T):
            cells.faults.add(np.isnan(axis) & (damaged | needed), f"{name} is missing")
        if _look_like_degrees(points, source.x, source.y):
            if crs == PLANAR:
                warn(
                    f"{source.x} and {source.y} look like degrees, which `crs: planar` distorts. "
                    "Set sales.crs: EPSG:4326."
                )
            crs = crs or DEGREES
    elif table.geometry is not None:
        points = geometry_points(table)
        crs = layer_crs(table, source, sales)
        _blank_origin(cells, points, crs, sales, needed)
        cells.faults.add(np.isnan(points[:, 0]) & needed, "the geometry is missing")
    else:
        return None
    if crs is None:
        raise InputError(
            "The coordinates' CRS is not known. Set sales.crs: EPSG:4326 for degrees, an EPSG code for a map grid, "
            "or `planar` to use them as they are."
        )
    return points, crs or DEGREES


def _blank_origin(
    cells: Cells, points: np.ndarray, crs: str | None, sales: Projection | None, needed: bool | np.ndarray
) -> None:
    """Make each (0, 0) a missing point, as a geocoder means it. On an unnamed grid it may be a place."""
    at_origin = np.count_nonzero(points, axis=1) == 0
    if crs == PLANAR and at_origin.any():
        at_origin &= sales.origin_is_blank if sales else origin_is_far(points)
    if isinstance(needed, np.ndarray) and at_origin.sum() == 1:  # of sales; one alone is a slip, like any stray
        cells.faults.add(at_origin, STRAY_POINT)
    cells.faults.add(at_origin & needed, "the point is (0, 0)")
    points[at_origin] = np.nan


def _look_like_degrees(points: np.ndarray, x_name: str, y_name: str) -> bool:
    """Whether the columns are named longitude and latitude, and most of the points could be that."""
    if not (LONGITUDE.fullmatch(x_name) and LATITUDE.fullmatch(y_name)):
        return False
    known = points[np.isfinite(points).all(axis=1)]
    return not len(known) or in_degree_range(known).mean() > 0.5


def read_characteristics(cells: Cells, config: Config, extras: ExtraColumns, lenient: bool = False) -> Properties:
    """Everything but the place and the date, for every row. If `lenient`, a feature that is no number is a blank."""
    features = {name: _read_feature(cells, config, name, lenient) for name in config.features}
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


def _read_feature(cells: Cells, config: Config, name: str, lenient: bool) -> pd.Series | np.ndarray:
    """A feature's labels, or its numbers before their transform. A number outside the transform's domain is a fault."""
    feature = config.features[name]
    column = config.column_of(name)
    setting = f"features.{name}"
    needed = feature.missing == "reject"
    if feature.type == "category":
        labels = cells.labels(column, setting, needed=False)
        labels = labels.mask(is_code(labels, cells.table.as_labels(column, feature.missing_codes)))
        if feature.order:
            labels = with_synonyms(labels, cells.table.codes.get(header_key(column), {}), among=feature.order)
        cells.faults.add(labels.isna().to_numpy() & needed, f"{column} is missing")
        return labels if needed else labels.fillna(BLANK_LEVEL)
    read = [
        _read_number(cells, each, setting, feature.missing_codes, lenient and not needed)
        for each in feature.sum or [column]
    ]
    parts = np.array([each.values for each in read])
    blank = np.isnan(parts).any(axis=0) if needed else np.isnan(parts).all(axis=0)
    cells.faults.add(blank & needed, f"{column} is missing")
    values = np.where(blank & (feature.missing != "zero"), np.nan, np.nansum(parts, axis=0))
    values[np.any([each.unreadable for each in read], axis=0)] = np.nan
    undefined = np.isfinite(values) & ~np.isfinite(transformed(values, feature.transform))
    quoted = pa.array(values) if feature.sum else cells.table.column(column, setting)
    cells.faults.add(undefined, f"{column} has no {feature.transform}", quoted)
    return values


def _read_number(cells: Cells, column: str, setting: str, codes: list[str], lenient: bool) -> Parsed:
    """One column's numbers, with NaN for a blank or for one of the codes, which may be words."""
    parsed = cells.parse_measures(column, setting)
    coded = cells.are_codes(column, setting, codes, parsed.values)
    unreadable = parsed.unreadable & ~coded
    if lenient:
        _warn_of_unreadable(cells, column, setting, unreadable & cells.faults.clear)
    elif unreadable.any():
        cells.note_faults(
            Parsed(values=parsed.values, unreadable=unreadable),
            column,
            setting,
            expected="a number",
            advice="If it is one, add `type: category`.",
            needed=False,
        )
    return Parsed(values=np.where(coded, np.nan, parsed.values), unreadable=unreadable)


def _warn_of_unreadable(cells: Cells, column: str, setting: str, rows: np.ndarray) -> None:
    if rows.any():
        examples = listing(cells.labels(column, setting, needed=False)[rows].unique(), 2)
        warn(f"{column} is no number in {rows.sum():,} rows, such as {examples}. Each is flagged as a blank.")


def locate(cells: Cells, source: SalesSource, projection: Projection, needed: bool = True) -> np.ndarray:
    """Another file's points (n, 2), projected to metres as the sales were. Unless `needed`, a row may have none."""
    found = read_points(cells, source, projection, needed)
    if found is None:
        raise InputError(f"{cells.table.source} has no geometry, and the model needs it. Give a file like the sales.")
    points, crs = found
    names = (source.x or "x", source.y or "y")
    given = np.isfinite(points).all(axis=1)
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
