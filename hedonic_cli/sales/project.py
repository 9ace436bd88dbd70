"""Coordinates to metres, and the signs that a CRS is wrong."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from pyproj import CRS, Proj, Transformer
from pyproj.exceptions import CRSError

from hedonic_cli.errors import InputError

PLANAR = "planar"
LONGITUDE = re.compile(r"(?i)(.*[_ ])?(lon|lng|long|longitude)")
LATITUDE = re.compile(r"(?i)(.*[_ ])?(lat|latitude)")
MOST_DISTORTION = 0.005


@dataclass(frozen=True)
class Projection:
    """The file's CRS, and the metric one in which models work."""

    source: str
    working: str

    def to_metres(self, points: np.ndarray, source: str | None = None) -> np.ndarray:
        """Project points (n, 2) given in the file's CRS, or in another. NaN where that is impossible."""
        return _moved(points, source or self.source, self.working)

    def to_source(self, xy: np.ndarray) -> np.ndarray:
        """Back to the file's CRS."""
        return _moved(xy, self.working, self.source)


@cache
def crs_of(name: str) -> CRS:
    """The CRS that a code, WKT or PROJJSON describes."""
    try:
        crs = CRS.from_user_input(name).to_2d()
    except CRSError:
        raise InputError(f"sales.crs: '{name[:60]}' is not a known CRS. Give an EPSG code, or `planar`.") from None
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"sales.crs: {crs.name} does not place points on a map. Give another, or `planar`.")
    return crs


def choose_projection(source: str, points: np.ndarray) -> Projection:
    """Keep a CRS whose units are true metres here; otherwise use the UTM zone of the middle point."""
    if source == PLANAR:
        return Projection(PLANAR, PLANAR)
    longitude, latitude = _moved(np.nanmedian(points, axis=0)[None], source, "EPSG:4326")[0]
    crs = crs_of(source)
    if crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1:
        factors = Proj(crs).get_factors(longitude, latitude)
        if max(abs(factors.meridional_scale - 1), abs(factors.parallel_scale - 1)) < MOST_DISTORTION:
            return Projection(source, source)
    return Projection(source, f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}")


def in_degree_range(points: np.ndarray) -> np.ndarray:
    """Which points could be a longitude and a latitude."""
    return (np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90)


def check_crs(source: str, points: np.ndarray, names: tuple[str, str]) -> None:
    """Refuse coordinates whose numbers or names show that they are not in this CRS."""
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if source == PLANAR or not len(points):
        return
    crs, middle = crs_of(source), np.median(points[:: max(1, len(points) // 10_000)], axis=0)[None]
    found = f"{names[0]} and {names[1]} are about {middle[0, 0]:.7g} and {middle[0, 1]:.7g}"
    swapped = InputError(f"{found}, so they seem swapped. sales.x is the longitude or easting: exchange x and y.")
    degrees, degrees_swapped = in_degree_range(middle)[0], in_degree_range(middle[:, ::-1])[0]
    if crs.is_geographic:
        if not degrees and not degrees_swapped:
            raise InputError(f"{found}: metres or feet, but {crs.name} is in degrees. Set sales.crs to their CRS.")
        if not degrees or (LATITUDE.fullmatch(names[0]) and LONGITUDE.fullmatch(names[1])):
            raise swapped
    elif degrees or degrees_swapped:
        raise InputError(f"{found}: degrees, but {crs.name} is a projected CRS. Set sales.crs to EPSG:4326.")
    off, off_swapped = _degrees_outside(source, middle), _degrees_outside(source, middle[:, ::-1])
    if off > 0.5 and off_swapped == 0:
        raise swapped
    if off > 10:
        raise InputError(f"{found}, far outside the area of {crs.name}. Check sales.crs and its units.")


def _degrees_outside(source: str, point: np.ndarray) -> float:
    longitude, latitude = _moved(point, source, "EPSG:4326")[0]
    area = crs_of(source).area_of_use
    if np.isnan(longitude):
        return np.inf
    if area is None:
        return 0.0
    past_west, width = (longitude - area.west) % 360, (area.east - area.west) % 360 or 360
    sideways = 0 if past_west <= width else min(past_west - width, 360 - past_west)
    return float(max(sideways, area.south - latitude, latitude - area.north, 0))


@cache
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(crs_of(source), crs_of(target), always_xy=True)


def _moved(points: np.ndarray, source: str, target: str) -> np.ndarray:
    if source == target or PLANAR in (source, target):
        return points
    x, y = points.T.tolist() if len(points) == 1 else points.T  # pyproj takes an array of one for a scalar
    moved = np.column_stack(_transformer(source, target).transform(x, y))
    return np.where(np.isfinite(moved), moved, np.nan)
