"""A file's cells, before any of them is interpreted."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from hedonic_cli.config.sales import FileFormat, Limits
from hedonic_cli.errors import InputError, suggestion

Codes = dict[str, dict[str, str]]  # for a layer's coded columns, by `header_key`: the code behind each label


@dataclass(frozen=True)
class Request:
    """What the caller wants of a file."""

    form: FileFormat = field(default_factory=FileFormat)  # what the config says of how the file is written
    wanted: tuple[str, ...] = ()  # columns it expects, which mark the header row and the right sheet
    limits: Limits = field(default_factory=Limits)  # of which the reader applies `columns`
    batch_rows: int | None = None  # about how many rows to hold at once; None for all
    # A column of WKT is the geometry, unless the file has these columns. None is for never.
    wkt_unless: tuple[str, ...] | None = None


@dataclass(frozen=True)
class RawTable:
    """Rows as the file has them: typed columns from a typed file, text otherwise."""

    cells: pa.Table  # n rows, under the file's own column names, which may repeat
    source: str  # what messages call the file
    damaged: dict[int, str] = field(default_factory=dict)  # position -> why that row's cells cannot be trusted
    separator: str | None = None  # between the cells of a text file
    untyped: bool = False  # the file could not say which columns are numbers
    geometry: str | None = None  # the column that holds WKB
    crs: str | None = None  # the geometry's
    from_wkt: bool = False  # whether the geometry was a column of text
    numbers: np.ndarray | None = None  # (n,), the rows' numbers in the file, if this is only a part of it
    joined: int = 0  # how many of the last columns came from other tables, or were extracted
    codes: Codes = field(default_factory=dict)

    def __len__(self) -> int:
        return self.cells.num_rows

    @cached_property
    def _positions_by_key(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self.cells.column_names):
            found.setdefault(header_key(name), []).append(position)
        return found

    def has(self, name: str) -> bool:
        """Whether a column has this name, case and padding aside."""
        return header_key(name) in self._positions_by_key

    def column(self, name: str, setting: str) -> pa.Array:
        """The column that a setting names, in one piece. Text of any kind, or no value at all, is `large_string`."""
        column = self._find(name, setting)
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_nested(column.type) or "binary" in str(column.type):
            raise InputError(f"Column '{name}' of {self.source} holds {column.type}. Give {setting} a plain column.")
        if pa.types.is_null(column.type) or "string" in str(column.type):
            column = column.cast(pa.large_string())
        return column.combine_chunks()

    def as_labels(self, name: str, values: list[str]) -> list[str]:
        """Values that a config names, with the label in place of any that is a code of this column."""
        codes = self.codes.get(header_key(name), {})
        label_of = {code: label for label, code in codes.items() if code not in codes}
        return [label_of.get(value, value) for value in values]

    def _find(self, name: str, setting: str) -> pa.ChunkedArray:
        """The exact spelling is preferred to a similar one. Columns that share a name must be copies."""
        names = self.cells.column_names
        similar = self._positions_by_key.get(header_key(name), [])
        exact = [position for position in similar if names[position] == name]
        found = [self.cells[position] for position in exact or similar]
        if not found:
            raise InputError(f"{self.source} has no column '{name}', which {setting} names. {suggestion(name, names)}")
        if not all(other.equals(found[0]) for other in found[1:]):
            raise InputError(f"{self.source} has {len(found)} different columns named '{name}'. Rename all but one.")
        return found[0]

    @property
    def rows(self) -> np.ndarray:
        """Each row's number among the file's data rows, from 1."""
        return np.arange(1, len(self) + 1) if self.numbers is None else self.numbers

    def with_column(
        self, name: str, cells: pa.Array | pa.ChunkedArray, codes: dict[str, str] | None = None
    ) -> "RawTable":
        """With one more joined column, and the codes behind its labels; unless it has its own of that name."""
        if self.has(name):
            return self
        table = replace(self, cells=self.cells.append_column(name, cells), joined=self.joined + 1)
        return replace(table, codes=self.codes | {header_key(name): codes}) if codes else table

    def without_joined(self) -> "RawTable":
        """The table with its own columns alone."""
        if not self.joined:
            return self
        cells = self.cells.select(range(self.cells.num_columns - self.joined))
        if self.geometry in cells.column_names:
            return replace(self, cells=cells, joined=0)
        return replace(self, cells=cells, joined=0, geometry=None, crs=None)

    def without_rows(self) -> "RawTable":
        """Its columns alone."""
        return replace(self, cells=self.cells.schema.empty_table(), damaged={}, numbers=None)

    def take(self, positions: np.ndarray) -> "RawTable":
        """The rows at these positions, which keep their numbers."""
        damaged = self.damaged_among(positions)
        return replace(self, cells=self.cells.take(positions), damaged=damaged, numbers=self.rows[positions])

    def damaged_among(self, positions: np.ndarray) -> dict[int, str]:
        """`damaged`, for a table of just these rows."""
        damaged_positions = np.flatnonzero(np.isin(positions, list(self.damaged)))
        return {int(new): self.damaged[positions[new]] for new in damaged_positions}


def is_text(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether a column holds strings."""
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def header_key(name: str) -> str:
    """A column name without its case, padding, or choice between spaces, hyphens and underscores."""
    unpadded = unicodedata.normalize("NFKC", name).strip("\ufeff\u200b").strip()
    return re.sub(r"[\s_-]+", "_", unpadded.casefold())
