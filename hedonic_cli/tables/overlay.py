"""The columns that `layers` and `outline` give each row of the sales or of a roll."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.geometry import geometry_points
from hedonic_cli.tables.layer_crs import layer_crs
from hedonic_cli.tables.points import read_points
from hedonic_cli.tables.table import RawTable, header_key, is_text

if TYPE_CHECKING:
    from hedonic_cli.tables.shapes import Match, Shapes

OUTSIDE = "in_no_polygon"
OVERLAP = "in_several_polygons"
FEWEST_TO_JUDGE = 20
FAR_METRES = 50_000


class Problem(NamedTuple):
    """Rows that a layer could not serve as asked."""

    layer: str
    kind: str
    rows: np.ndarray  # a mask


@dataclass(frozen=True)
class Overlay:
    """A config's layers. Each is read when it is first needed."""

    config: Config
    _read: dict[int, "Shapes"] = field(default_factory=dict)

    def shapes(self, number: int) -> "Shapes":
        """One layer's."""
        from hedonic_cli.tables.shapes import Shapes  # a run without layers need not load Shapely

        if number not in self._read:
            self._read[number] = Shapes.read(self.config.layers[number], self.config)
        return self._read[number]

    @property
    def paths_read(self) -> list[str]:
        """Of the layers that have been needed so far."""
        return [shapes.layer.path for shapes in self._read.values()]

    def onto(self, table: RawTable, is_roll: bool) -> tuple[RawTable, list[Problem]]:
        """The table with the columns that it lacks. A roll may bring its own, and then needs no layer to hand."""
        made = self.config.map_columns
        if not is_roll and (taken := [name for name in made if table.has(name)]):
            raise InputError(
                f"{table.source} already has a column {listing(taken)}, which `layers` or `outline` would add. "
                "Give the new one another name, as in `take: {new name: its column}`."
            )
        if all(map(table.has, made)):
            return table, []
        table = self._with_outline(table)
        wanted = [n for n, layer in enumerate(self.config.layers) if not all(map(table.has, layer.columns))]
        problems: list[Problem] = []
        if wanted:
            points, crs = self._points(table)
            for number in wanted:
                shapes = self.shapes(number)
                match = shapes.match(points, crs)
                _warn_if_missed(shapes, match)
                problems += _problems(shapes, match)
                table = _with_layer(table, shapes, match)
        return table, problems

    def _points(self, table: RawTable) -> tuple[np.ndarray, str]:
        with collect_warnings():  # they are given when the rows are parsed
            located = read_points(Cells(table, self.config.sales), self.config.sales, needed=False)
        if located is None:
            raise InputError(f"`layers` need to know where each row of {table.source} is. Set sales.x and sales.y.")
        return located

    def _with_outline(self, table: RawTable) -> RawTable:
        outline = self.config.outline
        if all(map(table.has, outline.columns)):
            return table
        from hedonic_cli.tables.shapes import outline_measures

        with collect_warnings():
            crs = layer_crs(table, self.config.sales) if table.geometry else None
        if crs is None:
            raise InputError(
                f"`outline` needs the parcels' outlines and their CRS, which {table.source} lacks. Join a layer of "
                "parcels, or set sales.crs."
            )
        measures = outline_measures(table.cells[table.geometry].to_numpy(), geometry_points(table), crs)
        for name, values in zip((outline.area, outline.compactness), measures):
            table = table.with_column(name, pa.array(values, from_pandas=True)) if name else table
        return table


def _with_layer(table: RawTable, shapes: "Shapes", match: "Match") -> RawTable:
    layer = shapes.layer
    picks = pa.array(match.shape, mask=match.shape < 0)
    for name, own_name in layer.taken.items():
        column = shapes.table.column(own_name, "layers.take").take(picks)
        if layer.otherwise is not None:
            text = column if is_text(column) else column.cast(pa.large_string())
            column = pc.if_else(pa.array(match.is_located & (match.shape < 0)), layer.otherwise, text)
        table = table.with_column(name, column, shapes.table.codes.get(header_key(own_name)))
    if layer.distance:  # to a millimetre, so that the last bits of a projection do not matter
        table = table.with_column(layer.distance, pa.array(match.distance.round(3), from_pandas=True))
    return table


def _problems(shapes: "Shapes", match: "Match") -> Iterator[Problem]:
    if not shapes.layer.distance:
        yield Problem(layer=shapes.name, kind=OVERLAP, rows=match.overlaps)
        if shapes.layer.otherwise is None:
            yield Problem(layer=shapes.name, kind=OUTSIDE, rows=match.is_located & (match.shape < 0))


def _warn_if_missed(shapes: "Shapes", match: "Match") -> None:
    if match.is_located.sum() < FEWEST_TO_JUDGE:
        return
    if shapes.layer.distance and not (match.distance < FAR_METRES).any():
        how = f"no property is within {FAR_METRES / 1000:g} km of it"
    elif not shapes.layer.distance and (match.shape < 0).all():
        how = "none of its polygons holds a property"
    else:
        return
    warn(f"The layer {shapes.name} misses the market: {how}. Check that it is of this area, and its CRS.")
