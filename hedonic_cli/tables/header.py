"""Find the data among what people put around it: other sheets, titles, blank rows and totals."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from hedonic_cli.errors import InputError, listing, suggestion
from hedonic_cli.tables.labels import MISSING
from hedonic_cli.tables.table import RawTable, Request, header_key, is_text

HEADER_SEARCH_ROWS = 60
LEAST_FULL_SHARE = 0.7  # of the usual number of filled cells; a row with fewer is a title
MOST_DATA_LIKE_SHARE = 0.3  # of a header's cells; a row with more numbers and dates is data
SECOND_HEADER = "a second header"
ROWS_UNDER_HEADER = 10
FEWEST_NUMBER_COLUMNS = 2
TOTALS_SEARCH_ROWS = 3  # the last of the table
TOTALS_SEARCH_COLUMNS = 3  # the first of the table

_DATA_LIKE = re.compile(r"[-+($€£ ]*\d[\d\s.,:/T+eE)-]*")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_BLANK_CHARACTERS = " \t\u00a0\x1a"  # the last is DOS's end of file


class PartFit(NamedTuple):
    """How well a sheet or layer fits a request. The greater fits better, field by field."""

    named: int  # wanted columns that it has
    plausible: bool  # a sheet has several rows and columns; a layer has geometry
    visible: bool = True


def choose_part(fits: Mapping[str, PartFit], request: Request, path: Path) -> str:
    """The sheet or layer that the config names, or the only one that fits best."""
    configured = request.form.sheet
    if configured is not None:
        if configured not in fits:
            raise InputError(f"{path} has no '{configured}', which sales.sheet names. {suggestion(configured, fits)}")
        return configured
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    if len(best) != 1:
        raise InputError(f"{path} has {len(best)} tables that could be meant ({listing(best)}). Set sales.sheet.")
    return best[0]


def count_named(row: Sequence[str], wanted: Iterable[str]) -> int:
    """How many of the wanted columns a row names."""
    return len({header_key(cell) for cell in row} & {header_key(name) for name in wanted})


def check_width(columns: int, request: Request, source: str) -> None:
    """Refuse a file with more columns than the limit."""
    if columns > request.limits.columns:
        raise InputError(
            f"{source} has {columns:,} columns, over the limit of {request.limits.columns:,}. "
            "Remove some, or raise limits.columns."
        )


def find_header(rows: Sequence[Sequence[str]], request: Request, source: str) -> tuple[int, list[str]]:
    """The position of the first row of data among a file's first `rows`, and the column names.

    The header is the row that names the most wanted columns, or if none names any, the first that is not a title.
    `sales.columns` gives the names instead, unless a row names over half of the wanted columns.
    """
    if not any(_count_filled(row) for row in rows):
        raise InputError(f"{source} is empty. Give a file with a header and at least one row.")
    check_width(max(map(len, rows)), request, source)
    first_full = _first_full_row(rows)
    named = [count_named(row, request.wanted) for row in rows[:HEADER_SEARCH_ROWS]]
    most_named = max(named)

    configured = request.form.columns
    if configured and most_named <= len(set(request.wanted)) / 2:
        return _start_under_configured_names(rows, configured, first_full, source), list(configured)
    if most_named:
        header = named.index(most_named)
    else:
        header = first_full
        _refuse_data_as_header(rows[header], source)
    return header + 1, _column_names(rows[header])


def _count_filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def _first_full_row(rows: Sequence[Sequence[str]]) -> int:
    """The position of the first row that has about as many filled cells as most do, or 0."""
    filled = [_count_filled(row) for row in rows]
    usual = Counter(count for count in filled if count).most_common(1)[0][0]
    enough = 1 if usual == 1 else max(2, LEAST_FULL_SHARE * usual)
    for position, count in enumerate(filled[:HEADER_SEARCH_ROWS]):
        if count >= enough:
            return position
    return 0


def _start_under_configured_names(rows: Sequence[Sequence[str]], names: list[str], first_full: int, source: str) -> int:
    """The position of the first row of data. A file that has these names as its header after all is read past it."""
    row = rows[first_full]
    if not _count_filled(row) <= len(names) <= len(row):
        raise InputError(f"sales.columns has {len(names)} names, but {source} has {len(row)} columns.")
    for position, candidate in enumerate(rows[:HEADER_SEARCH_ROWS]):
        if count_named(candidate, names) > len(names) / 2:
            return position + 1
    return first_full


def _refuse_data_as_header(row: Sequence[str], source: str) -> None:
    data_like = sum(1 for cell in row if _DATA_LIKE.fullmatch(cell.strip()))
    if data_like > MOST_DATA_LIKE_SHARE * _count_filled(row):
        raise InputError(
            f"{source} seems to have no header: it starts with {listing(row, 4)}. "
            "Name its columns in order with sales.columns: [a, b, c]."
        )


def _column_names(header: Sequence[str]) -> list[str]:
    """The header's cells with single spaces. An empty one is named by its place."""
    names = [" ".join(cell.strip("\ufeff").split()) for cell in header]
    return [name or f"column_{number}" for number, name in enumerate(names, 1)]


def without_blanks_and_totals(table: RawTable) -> RawTable:
    """Drop blank rows, and mark a second header as damaged; and a line of totals, which would pass for a house."""
    blank = _blank_rows(table)
    if len(blank):
        table = table.take(np.delete(np.arange(len(table)), blank))
    damaged = dict(table.damaged)
    first_columns = table.cells.columns[:TOTALS_SEARCH_COLUMNS]
    for position in range(max(0, len(table) - TOTALS_SEARCH_ROWS), len(table)):
        cells = [str(column[position].as_py()).strip() for column in first_columns]
        if any(_TOTAL.fullmatch(cell) for cell in cells):
            damaged[position] = "a line of totals"
    damaged |= dict.fromkeys(_header_rows(table), SECOND_HEADER)
    return replace(table, damaged=damaged, numbers=None)  # blank rows are not numbered


def _header_rows(table: RawTable) -> list[int]:
    """Where the header comes again, as between pages; and a first row with words over every column of numbers."""
    columns = list(zip(table.cells.column_names, table.cells.columns))
    if len(columns) < 2 or not all(is_text(cells) for _, cells in columns[:2]):
        repeated = np.empty(0, int)
    else:
        first, second = (pc.equal(cells, name).fill_null(False).to_numpy() for name, cells in columns[:2])
        repeated = np.flatnonzero(first & second)
    over_numbers = []
    for _, cells in columns:
        head = [str(cell).strip() for cell in cells[: 1 + ROWS_UNDER_HEADER].to_pylist()]
        below = [cell for cell in head[1:] if cell.casefold() not in (*MISSING, "none")]
        if len(below) > ROWS_UNDER_HEADER / 2 and all(map(_DATA_LIKE.fullmatch, below)):
            over_numbers.append(head[0])
    is_named = [
        bool(re.search(r"[^\W\d]", cell)) and cell.casefold() not in (*MISSING, "none") for cell in over_numbers
    ]
    is_header = sum(is_named) >= FEWEST_NUMBER_COLUMNS and not any(map(_DATA_LIKE.fullmatch, over_numbers))
    return [0] * is_header + repeated.tolist()


def _blank_rows(table: RawTable) -> np.ndarray:
    """The positions of the rows with nothing in them. Each column is read only where those before it were blank."""
    blank = np.arange(len(table))
    for column in table.cells.columns:
        if not len(blank):
            break
        cells = column if len(blank) == len(table) else column.take(blank)
        empty = pc.equal(pc.utf8_trim(cells, _BLANK_CHARACTERS), "") if is_text(cells) else cells.is_null()
        blank = blank[empty.fill_null(True).to_numpy()]
    return blank
