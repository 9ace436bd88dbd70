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
from hedonic_cli.sales.reading.encoding import blocks, detect_encoding
from hedonic_cli.sales.reading.table import RawTable, Request, find_header, matches, without_furniture

SEPARATORS = ("\t", "|", ";", ",")
HEAD_LINES = 200


@dataclass(frozen=True)
class Layout:
    """Where the data is in a text file."""

    path: Path
    encoding: str
    separator: str
    skip_lines: int
    names: list[str]
    padded: bool  # a space stands between a separator and an opening quote

    def table(self, cells: pa.Table, damaged: dict[int, str]) -> RawTable:
        """Cells of this file as a raw table."""
        return without_furniture(RawTable(cells, str(self.path), damaged, self.separator, untyped=True))


def read_delimited(path: Path, request: Request) -> Iterator[RawTable]:
    """The file's rows as text, in one or more batches."""
    encoding = detect_encoding(path, request.form.encoding)
    try:
        layout = _layout(path, encoding, request)
        done = 0
        try:
            if not layout.padded:
                for cells in _regular(layout, request.batch_rows):
                    yield layout.table(cells, {})
                    done += cells.num_rows
                return
        except pa.ArrowInvalid:
            pass
        yield from _ragged(layout, request.batch_rows, done)
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding}. Set sales.encoding, or save it as UTF-8.") from None
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as text ({error}). Look for a quote that is never closed.") from None


def _open(path: Path, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(pa.input_stream(path), encoding=encoding, newline="")


def _layout(path: Path, encoding: str, request: Request) -> Layout:
    with _open(path, encoding) as stream:
        lines = list(islice(stream, HEAD_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    given = request.form.separator or (declared[1] if declared else None)
    if declared:
        lines[0] = "\n"

    def merit(separator: str) -> tuple[int, int]:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        named = max((matches(row, request.wanted) for row in rows), default=0)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return named, max(widths.values(), default=0) if separator != " " else -1

    separator = given or max((*SEPARATORS, " "), key=merit)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    numbered = [(row, reader.line_num) for row in reader]
    start, names = find_header([row for row, _ in numbered], request, str(path))
    padded = separator == " " or any(f'{separator} "' in line for line in lines)
    return Layout(path, encoding, separator, numbered[start - 1][1] if start else 0, names, padded)


def _regular(layout: Layout, batch_rows: int | None) -> Iterator[pa.Table]:
    quoted = any(b'"' in block for block in blocks(layout.path))
    places = [str(position) for position in range(len(layout.names))]
    options = {
        "read_options": arrow_csv.ReadOptions(
            skip_rows=layout.skip_lines,
            column_names=places,
            encoding="utf8" if layout.encoding in ("utf-8", "utf-8-sig") else layout.encoding,
        ),
        "parse_options": arrow_csv.ParseOptions(delimiter=layout.separator, newlines_in_values=quoted),
        "convert_options": arrow_csv.ConvertOptions(column_types=dict.fromkeys(places, pa.large_string())),
    }

    def named(cells: pa.Table) -> pa.Table:
        if quoted:
            _refuse_swallowed_rows(cells, layout)
        return cells.rename_columns(layout.names)

    if batch_rows is None:
        yield named(arrow_csv.read_csv(layout.path, **options))
        return
    held: list[pa.RecordBatch] = []
    with arrow_csv.open_csv(layout.path, **options) as reader:
        for batch in reader:
            if sum(map(len, held)) >= batch_rows:
                yield named(pa.Table.from_batches(held))
                held = []
            held.append(batch)
        yield named(pa.Table.from_batches(held, reader.schema))


def _ragged(layout: Layout, batch_rows: int | None, done: int) -> Iterator[RawTable]:
    width = len(layout.names)
    with _open(layout.path, layout.encoding) as stream:
        lines = islice(stream, layout.skip_lines, None)
        reader = islice(filter(None, csv.reader(lines, delimiter=layout.separator, skipinitialspace=True)), done, None)
        while rows := list(islice(reader, batch_rows)):
            short = sum(len(row) < width for row in rows)
            # Some programs leave out a row's last cells when they are empty. Otherwise a short row has lost a
            # separator, and its cells may sit under the wrong names.
            trims = short > max(2, 0.05 * len(rows)) and all(row[-1].strip() for row in rows if len(row) == width)
            spare = Counter(len(row) for row in rows).most_common(1)[0][0]
            damaged = {
                position: f"{len(row)} cells where the header has {width}"
                for position, row in enumerate(rows)
                if (len(row) < min(width, spare) and not trims) or len(row) > max(width, spare) or any(row[width:])
            }
            columns = [pa.array([row[n] if n < len(row) else "" for row in rows], "large_string") for n in range(width)]
            cells = pa.table(columns, names=layout.names)
            _refuse_swallowed_rows(cells, layout)
            yield layout.table(cells, damaged)


def _refuse_swallowed_rows(cells: pa.Table, layout: Layout) -> None:
    """A quote that is never closed hides the rows after it inside one cell."""
    least = max(1, cells.num_columns - 1)
    for column in cells.columns:
        long = column.filter(pc.greater(pc.binary_length(column), 2 * least))
        broken = long.filter(pc.match_substring_regex(long, "[\r\n]"))
        hidden = broken.filter(pc.greater_equal(pc.count_substring(broken, layout.separator), least))
        if len(hidden):
            raise InputError(
                f"{layout.path} has a quote that is not closed, before {hidden[0].as_py()[:40]!r}. Close or remove it."
            )
