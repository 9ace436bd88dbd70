"""Coordinates to metres, and the signs that a CRS is wrong.

Points are arrays (n, 2) with the longitude or easting first, whatever order their CRS defines.
"""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from pyproj import CRS, Proj, Transformer
from pyproj.database import CRSInfo, query_crs_info
from pyproj.enums import PJType
from pyproj.exceptions import CRSError

from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings, warn

PLANAR = "planar"  # in place of a CRS: the coordinates are used as they are
DEGREES = "EPSG:4326"  # longitude and latitude on WGS 84
LONGITUDE = re.compile(r"(?i)(.*[_ ])?(lon|lng|long|longitude)")
LATITUDE = re.compile(r"(?i)(.*[_ ])?(lat|latitude)")

MOST_DISTORTION = 0.005  # the relative error of distances at which a file's own grid is given up
CHECKED_POINTS = 10_000  # a larger file is thinned to about this many to find its middle

# How many degrees the middle point may lie outside the area of use of its CRS.
MOST_DEGREES_OUTSIDE = 10
MOST_DEGREES_OUTSIDE_IF_SWAP_FITS = 0.5  # if exchanging x and y, or metres and feet, would put it inside
FOOT = 0.3048  # metres
TALLEST_ZONE = 15  # degrees. In one as long as a UTM zone, a point fits in either unit

_UTM_ZONES = 60
_UTM_ZONE_DEGREES = 6
_FIRST_NORTHERN_UTM_CODE = 32601  # EPSG's code for zone 1N on WGS 84
_FIRST_SOUTHERN_UTM_CODE = 32701


@dataclass(frozen=True)
class Projection:
    """The file's CRS, and the metric one in which models work."""

    source: str  # anything that `crs_of` takes, or PLANAR
    working: str  # the same as `source`, or the EPSG code of a UTM zone
    overruled: str | None = None  # the wrong CRS that the sales' layer named, in place of which `source` was used
    origin_is_blank: bool = False  # on an unnamed grid, whether (0, 0) is too far from the sales to be a place

    def to_metres(self, points: np.ndarray, source: str | None = None) -> np.ndarray:
        """Project points (n, 2) given in the file's CRS, or in another. NaN where that is impossible."""
        return _reproject(points, source or self.source, self.working)

    def to_source(self, xy: np.ndarray) -> np.ndarray:
        """Back to the file's CRS."""
        return _reproject(xy, self.working, self.source)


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


def same_crs(first: str | None, second: str | None) -> bool:
    """Whether two names mean one CRS, as a code and a .prj file's text may."""
    if first == second or first is None or second is None or PLANAR in (first, second):
        return first == second
    one = crs_of(first)
    other = crs_of(second)
    return one.equals(other, ignore_axis_order=True) or one.to_epsg() == (other.to_epsg() or 0)


def choose_projection(source: str, points: np.ndarray) -> Projection:
    """Keep a CRS whose units are true metres here; otherwise use the UTM zone of the middle point."""
    if source == PLANAR:
        return Projection(source=PLANAR, working=PLANAR)
    longitude, latitude = _in_degrees(_middle(points, source), source)
    if np.isnan(longitude):
        raise InputError(f"The points are not on the map of {crs_of(source).name}. Check sales.crs and its units.")
    if _has_true_metres(crs_of(source), longitude, latitude):
        return Projection(source=source, working=source)
    return Projection(source=source, working=_utm_zone(longitude, latitude))


def working_crs_of_each(points: np.ndarray, source: str) -> np.ndarray:
    """The same choice for each point (n, 2) by the degree that it is in; empty text for one that is off the map."""
    working = np.full(len(points), "", object)
    degrees = _reproject(points, source, DEGREES)
    known = np.flatnonzero(np.isfinite(degrees).all(axis=1))
    if source == PLANAR:
        working[known] = PLANAR
        return working
    known = known[in_degree_range(degrees[known])]
    cells, cell = np.unique(np.floor(degrees[known]) @ [1, 1j] + (0.5 + 0.5j), return_inverse=True)
    crs = crs_of(source)
    names = [source if _has_true_metres(crs, at.real, at.imag) else _utm_zone(at.real, at.imag) for at in cells]
    working[known] = np.array(names, object)[cell]
    return working


def _middle(points: np.ndarray, source: str) -> np.ndarray:
    """The median point, (2,). Of a market astride the 180th meridian, or the 0th if longitudes run to 360, it is one of
    the market's own points: the median of the numbers could be on the other side of the globe.
    """
    sample = points[:: max(1, len(points) // CHECKED_POINTS)]
    is_degrees = crs_of(source).is_geographic
    longitudes = (sample if is_degrees else _reproject(sample, source, DEGREES))[:, 0]
    known = np.flatnonzero(np.abs(longitudes) <= 360)
    if len(known):
        longitudes = longitudes[known]
        joined = unwrapped(longitudes)
        if np.abs(np.median(longitudes) - longitudes).min() > 90 > np.abs(np.median(joined) - joined).min():
            return sample[known[np.argsort(joined)[len(known) // 2]]]
    return np.nanmedian(points, axis=0)


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """The longitudes, moved by whole turns to within half a turn of their circular mean."""
    mean = np.degrees(np.angle(np.exp(1j * np.radians(longitudes)).sum()))
    return longitudes - 360 * np.round((longitudes - mean) / 360)


def _has_true_metres(crs: CRS, longitude: float, latitude: float) -> bool:
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        return False
    factors = Proj(crs).get_factors(longitude, latitude)
    distortion = max(abs(factors.meridional_scale - 1), abs(factors.parallel_scale - 1))
    return distortion < MOST_DISTORTION


def _utm_zone(longitude: float, latitude: float) -> str:
    first_code = _FIRST_NORTHERN_UTM_CODE if latitude >= 0 else _FIRST_SOUTHERN_UTM_CODE
    zones_east = int((longitude + 180) // _UTM_ZONE_DEGREES) % _UTM_ZONES
    return f"EPSG:{first_code + zones_east}"


def in_degree_range(points: np.ndarray) -> np.ndarray:
    """Which points could be a longitude and a latitude. Longitudes may run from 0 to 360."""
    return (np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90)


def check_crs(source: str, points: np.ndarray, names: tuple[str, str]) -> None:
    """Refuse coordinates whose numbers or names show that they are not in this CRS.

    Only the middle point is judged, ignoring blanks and (0, 0). `names` are those of the x and y columns.
    """
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if source == PLANAR or not len(points):
        return
    crs = crs_of(source)
    stride = max(1, len(points) // CHECKED_POINTS)
    middle = _middle(points[::stride], source)
    swapped = middle[::-1]
    x_name, y_name = names
    found = f"{x_name} and {y_name} are about {middle[0]:.7g} and {middle[1]:.7g}"
    seem_swapped = f"{found}, so they seem swapped. sales.x is the longitude or easting: exchange x and y."

    degrees, degrees_if_swapped = in_degree_range(np.array([middle, swapped]))
    if crs.is_geographic:
        if not degrees and not degrees_if_swapped:
            raise InputError(f"{found}: metres or feet, but {crs.name} is in degrees. Set sales.crs to their CRS.")
        names_swapped = LATITUDE.fullmatch(x_name) and LONGITUDE.fullmatch(y_name)
        if not degrees or names_swapped:
            raise InputError(seem_swapped)
    elif degrees or degrees_if_swapped:
        raise InputError(f"{found}: degrees, but {crs.name} is a projected CRS. Set sales.crs to EPSG:4326.")

    outside = _degrees_outside(source, middle)
    if outside > MOST_DEGREES_OUTSIDE_IF_SWAP_FITS and _degrees_outside(source, swapped) == 0:
        raise InputError(seem_swapped)
    other_unit = _other_unit_that_fits(source, middle) if outside else None
    if other_unit and outside > MOST_DEGREES_OUTSIDE_IF_SWAP_FITS:
        raise InputError(f"{found}. {other_unit}")
    if other_unit:
        warn(f"{found}. {other_unit}")
    if outside > MOST_DEGREES_OUTSIDE:
        raise InputError(f"{found}, far outside the area of {crs.name}. Check sales.crs and its units.")


def fits(source: str, points: np.ndarray) -> bool:
    """Whether `check_crs` lets these points be in that CRS."""
    try:
        with collect_warnings():
            check_crs(source, points, ("x", "y"))
    except InputError:
        return False
    return True


def _other_unit_that_fits(source: str, middle: np.ndarray) -> str | None:
    """What to say of a point outside its zone that would be inside if metres were feet, or feet metres."""
    crs = crs_of(source)
    area = crs.area_of_use
    if not crs.is_projected or area is None or area.north - area.south > TALLEST_ZONE:
        return None
    in_feet = abs(crs.axis_info[0].unit_conversion_factor - FOOT) < 1e-5
    if not in_feet and "United States" not in area.name:
        return None
    if _degrees_outside(source, middle / FOOT if in_feet else middle * FOOT) > 0:
        return None
    seem, stated = ("metres", "feet") if in_feet else ("feet", "metres")
    return (
        f"They look like {seem}, but {crs.name} is in {stated}, which puts them outside its zone and makes distances "
        f"3.3 times too {'short' if in_feet else 'long'}. Set sales.crs to {_twin_of(crs) or f'its code in {seem}'}."
    )


def _twin_of(crs: CRS) -> str | None:
    """The codes of the same zone in the other unit."""
    metric_name = re.sub(r" \(ft(US)?\)$", "", crs.name)
    names = [metric_name] if metric_name != crs.name else [f"{metric_name} (ftUS)", f"{metric_name} (ft)"]
    return " or ".join(f"EPSG:{each.code}" for each in _projected_systems() if each.name in names)


@cache
def _projected_systems() -> list[CRSInfo]:
    return query_crs_info("EPSG", PJType.PROJECTED_CRS)


def _degrees_outside(source: str, point: np.ndarray) -> float:
    """How far a point (2,) lies outside the area of use of its CRS: 0 inside, and infinite if it is off the map."""
    longitude, latitude = _in_degrees(point, source)
    if np.isnan(longitude):
        return np.inf
    area = crs_of(source).area_of_use
    if area is None:
        return 0.0
    # Longitudes are measured eastwards from the area's west edge, since an area may cross the antimeridian.
    position = (longitude - area.west) % 360
    width = (area.east - area.west) % 360 or 360
    sideways = 0 if position <= width else min(position - width, 360 - position)
    return float(max(sideways, area.south - latitude, latitude - area.north, 0))


def _in_degrees(point: np.ndarray, source: str) -> np.ndarray:
    """The longitude and latitude of one point (2,)."""
    return _reproject(point[np.newaxis], source, DEGREES)[0]


@cache
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(crs_of(source), crs_of(target), always_xy=True)


def _reproject(points: np.ndarray, source: str, target: str) -> np.ndarray:
    if source == target or PLANAR in (source, target):
        return points
    x, y = points.T.tolist() if len(points) == 1 else points.T  # pyproj takes an array of one for a scalar
    projected = np.column_stack(_transformer(source, target).transform(x, y))
    return np.where(np.isfinite(projected), projected, np.nan)
