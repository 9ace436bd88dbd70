"""Streets and water to lie under a map, with no more corners than it can show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from hedonic_cli.config import Config

COLOURS = {"water": "#a9cfe8", "line": "#b4bac3"}
COARSER = 1.6  # each try's tolerance over the last's
DOT_SHARE = 0.004  # of the map's width: the radius with which a point is drawn


@dataclass(frozen=True)
class Drawn:
    """The shapes of one colour, as arrays of corners (any, 2)."""

    colour: str
    lines: list[np.ndarray]
    areas: list[list[np.ndarray]]  # each with its outer ring first, and then its holes


@dataclass(frozen=True)
class Backdrop:
    """A run's table of that name, in the metres of its models."""

    styles: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Backdrop":
        """From one market's rows."""
        return cls(styles=table["style"].to_numpy(object), shapes=shapely.from_wkb(table["shape"].to_numpy(object)))

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    def within(self, low: np.ndarray, high: np.ndarray, tolerance: float, most_corners: int) -> list[Drawn]:
        """What is in a box, water first. Past `most_corners` it is drawn more coarsely, and small shapes go."""
        rows = np.sort(self._tree.query(shapely.box(*low, *high)))
        shapes = self.shapes[rows]
        is_point = shapely.get_dimensions(shapes) == 0
        shapes[is_point] = shapely.boundary(
            shapely.buffer(shapes[is_point], DOT_SHARE * (high - low).max(), quad_segs=2)
        )
        shapes, owner = shapely.get_parts(shapely.clip_by_rect(shapes, *low, *high), return_index=True)
        styles = self.styles[rows][owner]
        while True:
            is_shown = shapely.length(shapes) > 4 * tolerance
            simple = shapely.simplify(shapes[is_shown], tolerance)
            if shapely.get_num_coordinates(simple).sum() <= most_corners:
                return [_drawn(simple[styles[is_shown] == style], colour) for style, colour in COLOURS.items()]
            tolerance *= COARSER


def _drawn(shapes: np.ndarray, colour: str) -> Drawn:
    is_area = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    corners, line = shapely.get_coordinates(shapes[~is_area], return_index=True)
    lines = np.split(corners, np.flatnonzero(np.diff(line)) + 1) if len(line) else []
    oriented = [shapely.geometry.polygon.orient(area) for area in shapes[is_area]]
    areas = [[shapely.get_coordinates(ring) for ring in shapely.get_rings(area)] for area in oriented]
    return Drawn(colour=colour, lines=lines, areas=areas)


def credit_line(config: Config | None) -> str:
    """For the layers that are drawn; empty if none asks for one."""
    credits = [layer.credit for layer in config.layers if layer.draw and layer.credit] if config else []
    return f"Map: {'; '.join(dict.fromkeys(credits))}" if credits else ""
