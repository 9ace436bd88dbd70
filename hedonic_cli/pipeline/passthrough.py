"""A roll's own columns, carried into the table of values."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.config import Config
from hedonic_cli.config.sales import columns_of
from hedonic_cli.runs.parquet import point_geometry
from hedonic_cli.tables.table import RawTable, header_key, is_text

_PLAIN = r"^(-?(0|[1-9]\d{0,14})(\.\d+)?)?$"  # no leading zero, and no more digits than a float holds
_THOUSANDS = r"^(-?\d+|-?[1-9]\d{0,2}\.\d{3})?$"  # 1.234 may be a decimal, or a thousand and more


@dataclass
class _Evidence:
    """What the cells of one column have shown so far."""

    plain: bool  # all are plain numbers or blank
    has_point: bool = False
    point_is_decimal: bool = False

    def read(self, cells: pa.ChunkedArray) -> None:
        if not self.plain or not len(cells):
            return
        self.plain = _all_match(cells, _PLAIN)
        if self.plain and pc.any(pc.match_substring(cells, ".")).as_py():
            self.has_point = True
            self.point_is_decimal = self.point_is_decimal or not _all_match(cells, _THOUSANDS)


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(cells, pattern)).as_py()


def number_types(batches: Iterable[RawTable], config: Config) -> dict[int, str]:
    """The columns of a text file that hold only plain numbers, by position. Ids, and all else, stay as written."""
    keys = [*columns_of(config.sales.property_id), *(name for join in config.joins for name in join.key)]
    id_columns = {header_key(name) for name in keys}
    columns: dict[int, _Evidence] = {}
    for table in batches:
        if not table.untyped:
            return {}
        for position, (name, cells) in enumerate(zip(table.cells.column_names, table.cells.columns)):
            could_be_numbers = is_text(cells) and header_key(name) not in id_columns
            columns.setdefault(position, _Evidence(plain=could_be_numbers)).read(cells)
    types = {}
    for position, evidence in columns.items():
        if evidence.plain and not evidence.has_point:
            types[position] = "int64"
        elif evidence.plain and evidence.point_is_decimal:
            types[position] = "float64"
    return types


def beside_input(table: RawTable, ours: pd.DataFrame, types: dict[int, str], points: np.ndarray | None) -> pd.DataFrame:
    """The file's columns, then ours. A column of the file's that has one of our names gets the suffix `_input`.

    The last is the file's own geometry, parcel outlines and all, or else the points.
    """
    if table.geometry:
        ours = ours.assign(geometry=pd.arrays.ArrowExtensionArray(table.cells[table.geometry].cast(pa.large_binary())))
    elif points is not None:
        ours = ours.assign(geometry=point_geometry(points))
    own = {}
    taken = {name.casefold() for name in ours.columns}
    for n, (name, column) in enumerate(zip(table.cells.column_names, table.cells.columns)):
        if name == table.geometry or name.startswith("__index_level_"):
            continue
        if n in types and table.untyped:
            column = pc.if_else(pc.equal(column, ""), None, column).cast(types[n])
        elif pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        while name.casefold() in taken:
            name += "_input"
        taken.add(name.casefold())
        own[name] = pd.arrays.ArrowExtensionArray(column)
    return pd.concat([pd.DataFrame(own, index=ours.index), ours], axis=1)
