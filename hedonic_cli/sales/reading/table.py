"""A file's cells, before any of them is interpreted, and the finding of its header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.config.sales import FileFormat, Limits
from hedonic_cli.errors import InputError, listing, suggestion

HEADER_SEARCH_ROWS = 60
_DATA_LIKE = re.compile(r"[-+($€£ ]*\d[\d\s.,:/T+eE)-]*")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What the caller wants of a file."""

    form: FileFormat = field(default_factory=FileFormat)
    wanted: tuple[str, ...] = ()  # columns it expects, which mark the header row and the right sheet
    limits: Limits = field(default_factory=Limits)
    batch_rows: int | None = None  # about how many rows to hold at once; None for all


@dataclass(frozen=True)
class RawTable:
    """Rows as the file has them: typed columns from a typed file, text otherwise."""

    cells: pa.Table
    source: str
    damaged: dict[int, str] = field(default_factory=dict)  # position -> why that row's cells cannot be trusted
    separator: str | None = None
    untyped: bool = False  # the file could not say which columns are numbers
    geometry: str | None = None  # the column that holds WKB
    crs: str | None = None  # the geometry's
    numbers: np.ndarray | None = None  # the rows' numbers in the file, if this is only a part of it

    def __len__(self) -> int:
        return self.cells.num_rows

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self.cells.column_names):
            found.setdefault(header_key(name), []).append(position)
        return found

    def has(self, name: str) -> bool:
        """Whether a column has this name, case and padding aside."""
        return header_key(name) in self._positions

    def column(self, name: str, setting: str) -> pa.Array:
        """The column that a setting names."""
        names = self.cells.column_names
        matches = self._positions.get(header_key(name), [])
        matches = [position for position in matches if names[position] == name] or matches
        if not matches:
            raise InputError(f"{self.source} has no column '{name}', which {setting} names. {suggestion(name, names)}")
        if any(not self.cells[other].equals(self.cells[matches[0]]) for other in matches[1:]):
            raise InputError(f"{self.source} has {len(matches)} different columns named '{name}'. Rename all but one.")
        column = self.cells[matches[0]]
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_nested(column.type) or "binary" in str(column.type):
            raise InputError(f"Column '{name}' of {self.source} holds {column.type}. Give {setting} a plain column.")
        if pa.types.is_null(column.type) or "string" in str(column.type):
            column = column.cast(pa.large_string())
        return column.combine_chunks()

    @property
    def rows(self) -> np.ndarray:
        """Each row's number among the file's data rows, from 1."""
        return np.arange(1, len(self) + 1) if self.numbers is None else self.numbers

    def take(self, positions: np.ndarray) -> "RawTable":
        """The rows at these positions, which keep their numbers."""
        hit = np.flatnonzero(np.isin(positions, list(self.damaged)))
        damaged = {int(new): self.damaged[positions[new]] for new in hit}
        return replace(self, cells=self.cells.take(positions), damaged=damaged, numbers=self.rows[positions])


def is_text(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether a column holds strings."""
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def header_key(name: str) -> str:
    """A column name without its case, padding, or choice between spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip("\ufeff\u200b").strip().casefold())


def matches(row: Sequence[str], wanted: Iterable[str]) -> int:
    """How many of the wanted columns a row names."""
    return len({header_key(cell) for cell in row} & {header_key(name) for name in wanted})


def find_header(rows: Sequence[Sequence[str]], request: Request, source: str) -> tuple[int, list[str]]:
    """The position of the first row of data, and the column names. Title rows are passed over."""
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    if not any(filled):
        raise InputError(f"{source} is empty. Give a file with a header and at least one row.")
    check_width(max(map(len, rows)), request, source)
    usual = Counter(count for count in filled if count).most_common(1)[0][0]
    top = range(min(len(rows), HEADER_SEARCH_ROWS))
    full = next((n for n in top if filled[n] >= min(usual, max(2, 0.7 * usual))), 0)
    best = max(top, key=lambda n: matches(rows[n], request.wanted))
    if (names := request.form.columns) and matches(rows[best], request.wanted) <= len(set(request.wanted)) / 2:
        named = next((n for n in top if matches(rows[n], names) > len(names) / 2), None)
        if not filled[full] <= len(names) <= len(rows[full]):
            raise InputError(f"sales.columns has {len(names)} names, but {source} has {len(rows[full])} columns.")
        return (full if named is None else named + 1), list(names)
    if not matches(rows[best], request.wanted):
        best = full
        if sum(bool(_DATA_LIKE.fullmatch(cell.strip())) for cell in rows[best]) > 0.3 * filled[best]:
            raise InputError(
                f"{source} seems to have no header: it starts with {listing(rows[best], 4)}. "
                "Name its columns in order with sales.columns: [a, b, c]."
            )
    header = [" ".join(cell.strip("\ufeff").split()) for cell in rows[best]]
    return best + 1, [name or f"column_{position + 1}" for position, name in enumerate(header)]


def check_width(columns: int, request: Request, source: str) -> None:
    """Refuse a file with more columns than the limit."""
    if columns > request.limits.columns:
        raise InputError(
            f"{source} has {columns:,} columns, over the limit of {request.limits.columns:,}. "
            "Remove some, or raise limits.columns."
        )


def without_furniture(table: RawTable) -> RawTable:
    """Drop blank rows, and mark a closing line of totals, which would pass for a very dear house."""
    blank = np.arange(len(table))
    for column in table.cells.columns:
        if len(blank):
            column = column if len(blank) == len(table) else column.take(blank)
            empty = pc.equal(pc.utf8_trim(column, " \t\u00a0\x1a"), "") if is_text(column) else column.is_null()
            blank = blank[empty.fill_null(True).to_numpy()]
    if len(blank):
        table = table.take(np.delete(np.arange(len(table)), blank))
    damaged = dict(table.damaged)
    for position in range(max(0, len(table) - 3), len(table)):
        if any(_TOTAL.fullmatch(str(column[position].as_py()).strip()) for column in table.cells.columns[:3]):
            damaged[position] = "a line of totals"
    return replace(table, damaged=damaged, numbers=None)
