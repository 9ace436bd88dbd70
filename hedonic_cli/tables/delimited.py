"""Delimited text: Arrow's parser for a regular file, Python's where rows differ in length."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from hedonic_cli.errors import InputError
from hedonic_cli.tables.encoding import blocks, detect_encoding
from hedonic_cli.tables.header import count_named, find_header, without_blanks_and_totals
from hedonic_cli.tables.table import RawTable, Request

SEPARATORS = ("\t", "|", ";", ",", " ")  # of two that fit equally well, the first is taken
LONGEST_CELL = 2**31 - 1  # an outline as WKT can pass the 131,072 characters that Python allows by default
HEAD_LINES = 200  # read to find the separator and the header

# Short rows are the habit of the program that wrote the file only if there are more of them than both of these.
MOST_ACCIDENTAL_SHORT_ROWS = 2
MOST_ACCIDENTAL_SHORT_SHARE = 0.05


@dataclass(frozen=True)
class Layout:
    """Where the data is in a text file."""

    path: Path
    encoding: str  # by Python's name for it
    separator: str
    skip_lines: int  # before the first row of data, the header's included
    names: list[str]  # of the columns
    padded: bool  # spaces separate the cells, or stand before an opening quote; only Python's parser skips them

    def table(self, cells: pa.Table, damaged: dict[int, str]) -> RawTable:
        """Cells of this file as a raw table."""
        table = RawTable(cells=cells, source=str(self.path), damaged=damaged, separator=self.separator, untyped=True)
        return without_blanks_and_totals(table)


def read_delimited(path: Path, request: Request) -> Iterator[RawTable]:
    """The file's rows as text, in one or more batches."""
    csv.field_size_limit(LONGEST_CELL)
    encoding = detect_encoding(path, request.form.encoding)
    try:
        yield from _read_rows(_find_layout(path, encoding, request), request.batch_rows)
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding}. Set sales.encoding, or save it as UTF-8.") from None
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as text ({error}). Look for a quote that is never closed.") from None


def _open(path: Path, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(pa.input_stream(path), encoding=encoding, newline="")


def _find_layout(path: Path, encoding: str, request: Request) -> Layout:
    with _open(path, encoding) as stream:
        lines = list(islice(stream, HEAD_LINES))
    separator = request.form.separator
    declaration = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's convention
    if declaration:
        separator = separator or declaration[1]
        lines[0] = "\n"
    if not separator:
        separator = max(SEPARATORS, key=lambda candidate: _separator_fit(candidate, lines, request.wanted))

    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = []
    lines_before_row = [0]  # a quoted cell may span several lines
    for row in reader:
        rows.append(row)
        lines_before_row.append(reader.line_num)
    first_data_row, names = find_header(rows, request, str(path))
    return Layout(
        path=path,
        encoding=encoding,
        separator=separator,
        skip_lines=lines_before_row[first_data_row],
        names=names,
        padded=separator == " " or any(f'{separator} "' in line for line in lines),
    )


def _separator_fit(separator: str, lines: list[str], wanted: tuple[str, ...]) -> tuple[int, int]:
    """How many wanted columns a separator finds in one row, and, to break a tie, how many rows it gives one width."""
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    named = max((count_named(row, wanted) for row in rows), default=0)
    if separator == " ":  # any text has spaces, so they lose every tie
        return named, -1
    rows_by_width = Counter(len(row) for row in rows if len(row) > 1)
    return named, max(rows_by_width.values(), default=0)


def _read_rows(layout: Layout, batch_rows: int | None) -> Iterator[RawTable]:
    """Start with Arrow's parser. If it meets a row that it cannot read, go on with Python's from that batch."""
    rows_done = 0
    if not layout.padded:
        try:
            for cells in _read_regular(layout, batch_rows):
                yield layout.table(cells, damaged={})
                rows_done += cells.num_rows
            return
        except pa.ArrowInvalid:
            pass
    yield from _read_ragged(layout, batch_rows, skip_rows=rows_done)


def _read_regular(layout: Layout, batch_rows: int | None) -> Iterator[pa.Table]:
    has_quotes = any(b'"' in block for block in blocks(layout.path))
    for cells in _arrow_batches(layout, batch_rows, has_quotes):
        if has_quotes:
            _refuse_swallowed_rows(cells, layout)
        yield cells.rename_columns(layout.names)


def _arrow_batches(layout: Layout, batch_rows: int | None, has_quotes: bool) -> Iterator[pa.Table]:
    """Tables of text, whose columns are named by position because the file's own names may repeat."""
    positions = [str(position) for position in range(len(layout.names))]
    encoding = "utf8" if layout.encoding in ("utf-8", "utf-8-sig") else layout.encoding
    options = {
        "read_options": arrow_csv.ReadOptions(skip_rows=layout.skip_lines, column_names=positions, encoding=encoding),
        "parse_options": arrow_csv.ParseOptions(delimiter=layout.separator, newlines_in_values=has_quotes),
        "convert_options": arrow_csv.ConvertOptions(column_types=dict.fromkeys(positions, pa.large_string())),
    }
    if batch_rows is None:
        yield arrow_csv.read_csv(layout.path, **options)
        return
    waiting: list[pa.RecordBatch] = []
    with arrow_csv.open_csv(layout.path, **options) as reader:
        for batch in reader:
            if sum(map(len, waiting)) >= batch_rows:
                yield pa.Table.from_batches(waiting)
                waiting = []
            waiting.append(batch)
        yield pa.Table.from_batches(waiting, reader.schema)


def _read_ragged(layout: Layout, batch_rows: int | None, skip_rows: int) -> Iterator[RawTable]:
    """Rows of any length, cut or filled to the header's width."""
    with _open(layout.path, layout.encoding) as stream:
        lines = islice(stream, layout.skip_lines, None)
        reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True)
        filled_rows = filter(None, reader)  # Arrow did not count empty lines either
        remaining = islice(filled_rows, skip_rows, None)
        while rows := list(islice(remaining, batch_rows)):
            cells = _as_columns(rows, layout.names)
            _refuse_swallowed_rows(cells, layout)
            yield layout.table(cells, damaged=_misaligned_rows(rows, width=len(layout.names)))


def _as_columns(rows: list[list[str]], names: list[str]) -> pa.Table:
    columns = []
    for position in range(len(names)):
        cells = [row[position] if position < len(row) else "" for row in rows]
        columns.append(pa.array(cells, pa.large_string()))
    return pa.table(columns, names=names)


def _misaligned_rows(rows: list[list[str]], width: int) -> dict[int, str]:
    """The rows that have lost or gained a separator, so that their cells may sit under the wrong names.

    `width` is the header's. A row may also have the usual width, as when every line ends with a separator.
    """
    usual_width = Counter(len(row) for row in rows).most_common(1)[0][0]
    shortest = 0 if _omits_empty_last_cells(rows, width) else min(width, usual_width)
    longest = max(width, usual_width)
    return {
        position: f"{len(row)} cells where the header has {width}"
        for position, row in enumerate(rows)
        if not shortest <= len(row) <= longest or any(row[width:])
    }


def _omits_empty_last_cells(rows: list[list[str]], width: int) -> bool:
    """Some programs leave them out. Then many rows are short, and no full row ends with an empty cell."""
    short_rows = sum(len(row) < width for row in rows)
    if short_rows <= max(MOST_ACCIDENTAL_SHORT_ROWS, MOST_ACCIDENTAL_SHORT_SHARE * len(rows)):
        return False
    return all(row[-1].strip() for row in rows if len(row) == width)


def _refuse_swallowed_rows(cells: pa.Table, layout: Layout) -> None:
    """A quote that is never closed hides the rows after it in one cell, with their line breaks and separators."""
    separators_in_row = max(1, cells.num_columns - 1)
    for column in cells.columns:
        long = column.filter(pc.greater(pc.binary_length(column), 2 * separators_in_row))
        multiline = long.filter(pc.match_substring_regex(long, "[\r\n]"))
        separators = pc.count_substring(multiline, layout.separator)
        swallowing = multiline.filter(pc.greater_equal(separators, separators_in_row))
        if len(swallowing):
            start = swallowing[0].as_py()[:40]
            raise InputError(f"{layout.path} has a quote that is not closed, before {start!r}. Close or remove it.")
