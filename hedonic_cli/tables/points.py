"""Where each row of a table is, from its coordinates or its geometry."""

import numpy as np

from hedonic_cli.config.sales import SalesSource
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.geometry import geometry_points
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

STRAY_POINT = "the point is far from all others"
ORIGIN_RADII = 5  # (0, 0) is a geocoder's failure unless the market is about this near it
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


def origin_is_far(points: np.ndarray) -> bool:
    """Whether (0, 0) is well outside the market that the other points make."""
    others = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if not len(others):
        return False
    middle = np.median(others, axis=0)
    return bool(np.hypot(*middle) > ORIGIN_RADII * np.quantile(np.hypot(*(others - middle).T), 0.9))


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
        rounded = np.round(points[suspects] / unit) * unit
        _, first, place = np.unique(rounded @ [1, 1j], return_index=True, return_inverse=True)
        suspects = suspects[~np.array([fits(crs, each[None]) for each in rounded[first]])[place]]
    for position in suspects:
        try:
            check_crs(crs, points[[position]], names)
        except InputError as error:
            cells.faults.add(np.arange(len(points)) == position, str(error))
