"""A map layer's shapes, and which of them holds or is nearest to each point.

Distances are worked in metres where the points are, so that a property gets the same answer in any file.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath

import numpy as np
import shapely

from hedonic_cli.config import Config
from hedonic_cli.config.land import Layer
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.keep import apply_keep_rules
from hedonic_cli.tables.project import DEGREES, PLANAR, Projection, crs_of, in_degree_range, working_crs_of_each
from hedonic_cli.tables.table import RawTable, Request

NONE = -1
AREAS = 2  # the dimension of a polygon


def reprojected(shapes: np.ndarray, source: str, target: str) -> np.ndarray:
    """Shapes in another CRS. One that is off its map is None."""
    coordinates, owner = shapely.get_coordinates(shapes, return_index=True)
    coordinates = Projection(source=source, working=target).to_metres(coordinates)
    moved = shapely.set_coordinates(shapes.copy(), np.nan_to_num(coordinates))  # a ring of NaN cannot be closed
    moved[owner[np.isnan(coordinates).any(axis=1)]] = None
    return moved


def by_working_crs(points: np.ndarray, crs: str) -> Iterator[tuple[str, np.ndarray]]:
    """The positions of the points (n, 2) that are on the map, by the CRS in which each is measured."""
    working = working_crs_of_each(points, crs)
    for name in sorted(set(working) - {""}):
        yield name, np.flatnonzero(working == name)


@dataclass(frozen=True)
class Match:
    """What a layer has for n points."""

    shape: np.ndarray  # the row of its table, or `NONE`
    distance: np.ndarray  # NaN if it was not asked for, or there is no point
    overlaps: np.ndarray  # whether more than one polygon holds the point, and not merely on its edge
    is_located: np.ndarray


@dataclass(frozen=True)
class _Index:
    """The shapes in one working CRS."""

    shapes: np.ndarray

    @cached_property
    def _polygons(self) -> np.ndarray:
        """Their positions, the smallest first."""
        positions = np.flatnonzero(shapely.get_dimensions(self.shapes) == AREAS)
        shapely.prepare(self.shapes[positions])
        return positions[np.argsort(shapely.area(self.shapes[positions]), kind="stable")]

    @cached_property
    def _pieces(self) -> tuple[shapely.STRtree, np.ndarray]:
        """A tree of points and short segments, and the shape that each is of. Long lines make a search slow."""
        parts, owner = shapely.get_parts(self.shapes, return_index=True)
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts, of_part = shapely.get_parts(parts, return_index=True)
            owner = owner[of_part]
        dimension = shapely.get_dimensions(parts)
        rings, of_ring = shapely.get_rings(parts[dimension == AREAS], return_index=True)
        lines = np.concatenate([parts[dimension == 1], rings])
        owner_of_line = np.concatenate([owner[dimension == 1], owner[dimension == AREAS][of_ring]])
        corners, line = shapely.get_coordinates(lines, return_index=True)
        starts = np.flatnonzero(line[1:] == line[:-1])
        segments = shapely.linestrings(np.stack([corners[starts], corners[starts + 1]], axis=1))
        pieces = np.concatenate([parts[dimension == 0], segments])
        return shapely.STRtree(pieces), np.concatenate([owner[dimension == 0], owner_of_line[line[starts]]])

    def holding(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smallest polygon that holds each point, and whether several have it inside them."""
        polygons = self.shapes[self._polygons]
        polygon, point = shapely.STRtree(shapely.points(xy)).query(polygons, "intersects")
        smallest = np.full(len(xy), len(polygons))
        np.minimum.at(smallest, point, polygon)
        shared = np.bincount(point, minlength=len(xy))[point] > 1
        inside = shapely.contains_xy(polygons[polygon[shared]], *xy[point[shared]].T)
        return np.append(self._polygons, NONE)[smallest], np.bincount(point[shared][inside], minlength=len(xy)) > 1

    def nearest(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest shape, and its distance."""
        shape = self.holding(xy)[0] if len(self._polygons) else np.full(len(xy), NONE)
        distance = np.where(shape == NONE, np.nan, 0)
        outside = np.flatnonzero(shape == NONE)
        tree, owner = self._pieces
        (point, piece), found = tree.query_nearest(shapely.points(xy[outside]), return_distance=True, all_matches=False)
        shape[outside[point]] = owner[piece]
        distance[outside[point]] = found
        return shape, distance


@dataclass(frozen=True)
class Shapes:
    """The rows of a layer that pass its rules, in an order that owes nothing to the file's."""

    layer: Layer
    table: RawTable
    shapes: np.ndarray
    crs: str | None  # None if neither the file nor the config says
    _indexes: dict[tuple[str, str], _Index] = field(default_factory=dict)

    @classmethod
    def read(cls, layer: Layer, config: Config) -> "Shapes":
        """From the layer's file."""
        form = FileFormat(sheet=layer.sheet, encoding=config.sales.encoding)
        axes = (layer.x, layer.y) if layer.x and layer.y else ()
        table = read_table(layer.path, Request(form=form, wanted=axes, limits=config.limits, wkt_unless=axes))
        cells = Cells(table, form)
        for column in layer.taken.values():
            table.column(column, "layers.take")
        if axes:
            points = np.column_stack([cells.numbers(axis, "layers.x and y", needed=False) for axis in axes])
            shapes = shapely.points(np.nan_to_num(points))
            shapes[np.isnan(points).any(axis=1)] = None
        elif table.geometry:
            shapes = shapely.force_2d(shapely.from_wkb(table.cells[table.geometry].to_numpy(), on_invalid="ignore"))
        else:
            raise InputError(f"{table.source} has no geometry. If it is a table of points, give the layer x and y.")
        judged = Cells(table, cells.form)
        is_wanted = apply_keep_rules(judged, layer.keep, "layers.keep").clear
        if (unjudged := is_wanted & ~judged.faults.clear).any():
            warn(f"{unjudged.sum():,} shapes of {table.source} have a blank for layers.keep, and were not used.")
        is_wanted &= judged.faults.clear
        is_empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
        if (is_wanted & is_empty).any():
            warn(f"{(is_wanted & is_empty).sum():,} rows of {table.source} have no shape, and were not used.")
        rows = np.flatnonzero(is_wanted & ~is_empty)
        if not len(rows):
            raise InputError(f"No shape of {table.source} passes its rules. Loosen layers.keep.")
        rows = rows[np.argsort(shapely.to_wkb(shapes[rows]), kind="stable")]
        shapes = shapes[rows]
        is_broken = (shapely.get_dimensions(shapes) == AREAS) & ~shapely.is_valid(shapes)
        shapes[is_broken] = shapely.make_valid(shapes[is_broken])
        if layer.take and not layer.distance and not (shapely.get_dimensions(shapes) == AREAS).any():
            raise InputError(f"{table.source} has no polygon to hold a property. Add `distance`, to take the nearest.")
        crs = layer.crs or table.crs
        if crs is None and config.sales.crs != PLANAR and in_degree_range(shapely.get_coordinates(shapes)).all():
            crs = DEGREES
        return cls(layer=layer, table=replace(table.take(rows), numbers=None), shapes=shapes, crs=crs)

    @property
    def name(self) -> str:
        """For messages."""
        return PurePath(self.layer.path).name + (f" ({self.layer.sheet})" if self.layer.sheet else "")

    def in_crs(self, working: str, source: str) -> np.ndarray:
        """The shapes beside points that were given in `source`, and are measured in `working`."""
        if working == PLANAR and self.crs not in (None, PLANAR) and crs_of(self.crs).is_geographic:
            raise InputError(f"{self.name} is in degrees, and the sales are on an unnamed grid. Set sales.crs.")
        return reprojected(self.shapes, self.crs or source, working)

    def match(self, points: np.ndarray, crs: str) -> Match:
        """For points (n, 2) in that CRS, which may be NaN."""
        count = len(points)
        match = Match(
            shape=np.full(count, NONE),
            distance=np.full(count, np.nan),
            overlaps=np.zeros(count, bool),
            is_located=np.isfinite(points).all(axis=1),
        )
        for working, rows in by_working_crs(points, crs):
            if (working, crs) not in self._indexes:
                self._indexes[working, crs] = _Index(self.in_crs(working, crs))
            index = self._indexes[working, crs]
            sites, site = np.unique(Projection(crs, working).to_metres(points[rows]) @ [1, 1j], return_inverse=True)
            xy = np.column_stack([sites.real, sites.imag])
            if self.layer.distance:
                shape, distance = index.nearest(xy)
                match.distance[rows] = distance[site]
            else:
                shape, overlaps = index.holding(xy)
                match.overlaps[rows] = overlaps[site]
            match.shape[rows] = shape[site]
        return match


def outline_measures(wkb: np.ndarray, points: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
    """The area and the compactness of each outline; NaN for any that is no polygon. `points` are inside them."""
    shapes = shapely.from_wkb(wkb, on_invalid="ignore")
    area = np.full(len(shapes), np.nan)
    perimeter = area.copy()
    for working, rows in by_working_crs(points, crs):
        in_metres = reprojected(shapes[rows], crs, working)
        area[rows] = shapely.area(in_metres)
        perimeter[rows] = shapely.length(in_metres)
    area[~(area > 0)] = np.nan
    return area, 4 * np.pi * area / perimeter**2
