"""Spreadsheets."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from hedonic_cli.errors import InputError, listing, suggestion
from hedonic_cli.sales.reading.table import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Request,
    find_header,
    matches,
    without_furniture,
)


def read_workbook(path: Path, request: Request) -> RawTable:
    """The one sheet that holds the wanted columns."""
    try:
        with path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except CalamineError as error:
        raise InputError(f"{path} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV.") from None
    heads = {name: [[_text(c) for c in row] for row in rows[: 2 * HEADER_SEARCH_ROWS]] for name, rows in sheets.items()}
    merit = {
        name: (max((matches(row, request.wanted) for row in head), default=0), len(head) > 1 and len(head[0]) > 1)
        for name, head in heads.items()
    }
    name = choose_part(merit, request, path)
    start, names = find_header(heads[name], request, str(path))
    columns = [_column([row[n] for row in sheets[name][start:]]) for n in range(len(names))]
    return without_furniture(RawTable(pa.table(columns, names=names), str(path)))


def choose_part(merit: dict[str, Any], request: Request, path: Path) -> str:
    """The sheet or layer that the config names, or the only one that fits best."""
    if (name := request.form.sheet) is not None:
        if name not in merit:
            raise InputError(f"{path} has no '{name}', which sales.sheet names. {suggestion(name, merit)}")
        return name
    best = [name for name in merit if merit[name] == max(merit.values())]
    if len(best) != 1:
        raise InputError(f"{path} has {len(best)} tables that could be meant ({listing(best)}). Set sales.sheet.")
    return best[0]


def _column(cells: Sequence[Any]) -> pa.Array:
    if all(cell == "" or type(cell) in (int, float) for cell in cells):
        numbers = [None if cell == "" else cell for cell in cells]
        whole = all(number is None or (number % 1 == 0 and abs(number) < 2**53) for number in numbers)
        return pa.array(numbers, pa.float64()).cast(pa.int64() if whole else pa.float64())
    if all(cell == "" or isinstance(cell, datetime.date) for cell in cells):
        return pa.array([_text(cell) or None for cell in cells]).cast(pa.date32())
    return pa.array([_text(cell) for cell in cells], pa.large_string())


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." else text  # a fourth decimal, so that 1.234 cannot mean 1234
    return str(cell)
