"""Tables for spreadsheets, in which no text can become a formula."""

import datetime
import io
import math
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.worksheet import Worksheet

from hedonic_cli.feedback import warn

SHEET_ROWS = 1_048_575  # a sheet has 2²⁰ rows, and the header takes one
COLUMN_WIDTH = 12  # in characters
FILTER_WIDTH = 4
WRAPPED_CHARACTERS = 45  # in a line
LINE_HEIGHT = 15  # in points
TINT = "#FFF6D5"
FIXED_CREATION = datetime.datetime(2000, 1, 1)  # so that the same table always gives the same bytes
IN_MEMORY_CELLS = 1_000_000
WIDEST_COLUMN = 50
MEASURED_ROWS = 200
WORKBOOK_OPTIONS = {
    "constant_memory": True,
    "nan_inf_to_errors": True,
    "default_date_format": "yyyy-mm-dd",
    "use_zip64": True,
}
MOST_DIGITS = 15  # of a number in a sheet. A whole one with more is an id, and is written as text
LONGEST_TEXT = 32_767
CUT_MARK = " [cut]"
FIRST_DATE = datetime.date(1900, 3, 1)  # a sheet has none before 1900, and programs disagree on its first two months
_NEGATIVE = r"-\d[\d.,]*"
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"  # the start of a cell that a spreadsheet may run


def _is_number_or_date(column: pd.Series) -> bool:
    """A time with a zone does not count, since a workbook cannot hold one."""
    if column.dtype.kind == "M":
        return getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None) is None
    return column.dtype.kind in "iufb"


def _as_text(column: pd.Series) -> pd.Series:
    def text(cell: object) -> str:
        return f"{cell:f}" if isinstance(cell, Decimal) else str(cell)

    return column.astype(object).map(text, na_action="ignore").astype("str")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Without geometry, and with anything that is not a number or a plain date as text."""
    table = table.drop(columns="geometry", errors="ignore")
    return table.assign(**{name: _as_text(column) for name, column in table.items() if not _is_number_or_date(column)})


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV has no types, so text that a spreadsheet would run, other than a number, gets an apostrophe before it."""
    table = _flat(table)
    for name, texts in table.select_dtypes("str").items():
        table[name] = texts.where(texts.str.fullmatch(_NEGATIVE), texts.str.replace(_FORMULA, r"'\1", regex=True))
    table.columns = table.columns.str.replace(_FORMULA, r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig")


def _for_a_sheet(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each column in a form that a sheet holds without loss, or with a warning."""
    flat = _flat(table)
    for name, column in flat.items():
        if _holds_decimals(table[name]):
            digits = column.str.replace(r"\.(\d*?)0*$", r"\1", regex=True).str.lstrip("-0").str.len()
            if not digits.max() > MOST_DIGITS:
                flat[name] = column.astype(float)
        elif column.dtype.kind in "iuf":
            sizes = np.abs(column.dropna().to_numpy(float))
            if (sizes >= 10.0**MOST_DIGITS).any() and (sizes < 2.0**64).all() and (sizes == np.floor(sizes)).all():
                flat[name] = pd.Series(
                    [None if pd.isna(cell) else str(int(cell)) for cell in column], flat.index, "str"
                )
        elif column.dtype == "str" and column.str.len().max() > LONGEST_TEXT:
            warn(
                f"A workbook's cell holds {LONGEST_TEXT:,} characters, so some of {name} are cut. The Parquet is whole."
            )
            cut = column.str[: LONGEST_TEXT - len(CUT_MARK)] + CUT_MARK
            flat[name] = column.mask(column.str.len() > LONGEST_TEXT, cut)
    return flat


def _holds_decimals(column: pd.Series) -> bool:
    first = column.first_valid_index()
    return first is not None and isinstance(column[first], Decimal)


@dataclass(frozen=True)
class Sheet:
    """A table, and how its columns look."""

    name: str
    table: pd.DataFrame
    formats: dict[str, str] = field(default_factory=dict)  # of numbers
    choices: dict[str, list[str]] = field(default_factory=dict)  # that a column offers as a list
    typed_in: tuple[str, ...] = ()  # the columns for people to fill in, which are tinted
    wrapped: tuple[str, ...] = ()  # columns of long text
    frozen_columns: int = 0


def as_xlsx(
    table: pd.DataFrame, name: str, choices: dict[str, list[str]] | None = None, formats: dict[str, str] | None = None
) -> bytes:
    """A workbook of one table."""
    return workbook([Sheet(name=name, table=table, formats=formats or {}, choices=choices or {})])


def workbook(sheets: list[Sheet]) -> bytes:
    """Each has a frozen header with filters. Rows that overflow a sheet go on in another."""
    content = io.BytesIO()
    # Rows are streamed through temporary files only when there are many.
    options = WORKBOOK_OPTIONS | {"in_memory": sum(sheet.table.size for sheet in sheets) <= IN_MEMORY_CELLS}
    with xlsxwriter.Workbook(content, options) as book:
        book.set_properties({"created": FIXED_CREATION})
        for sheet in sheets:
            table = _for_a_sheet(sheet.table.reset_index(drop=True))
            starts = range(0, max(1, len(table)), SHEET_ROWS)  # an empty table still gets its header
            for number, start in enumerate(starts, start=1):
                part = replace(sheet, table=table[start : start + SHEET_ROWS])
                page = book.add_worksheet(sheet.name if number == 1 else f"{sheet.name} {number}")
                _lay_out(book, page, part)
                _fill(page, part.table)
    return content.getvalue()


def _lay_out(book: xlsxwriter.Workbook, page: Worksheet, sheet: Sheet) -> None:
    table = sheet.table
    page.freeze_panes(1, sheet.frozen_columns)
    page.set_row(0, None, book.add_format({"bold": True, "bottom": 1}))
    page.autofilter(0, 0, len(table), len(table.columns) - 1)
    page.set_landscape()
    page.repeat_rows(0)
    for column, (heading, cells) in enumerate(table[:MEASURED_ROWS].items()):
        lengths = [len(cell) + 1 for cell in cells if isinstance(cell, str)]
        width = min(WIDEST_COLUMN, max(COLUMN_WIDTH, len(str(heading)) + FILTER_WIDTH, *lengths))
        style = {"valign": "top", "text_wrap": heading in sheet.wrapped, "num_format": sheet.formats.get(heading, 0)}
        if cells.dtype.kind not in "iufM":
            style["indent"] = 1
        if heading in sheet.typed_in:
            style |= {"bg_color": TINT, "border": 4}
        if heading in sheet.wrapped:
            width = WIDEST_COLUMN
        page.set_column(column, column, width, book.add_format(style))
        if heading in sheet.choices:
            choices = {"validate": "list", "source": sheet.choices[heading]}
            page.data_validation(1, column, max(1, len(table)), column, choices)
    lines = table[list(sheet.wrapped)].map(lambda text: math.ceil(len(str(text)) / WRAPPED_CHARACTERS)).max(axis=1)
    for row, count in enumerate(lines, start=1):  # not every program fits a row to its text
        if count > 1:
            page.set_row(row, LINE_HEIGHT * count)


def _fill(sheet: Worksheet, table: pd.DataFrame) -> None:
    rows = table.astype(object).itertuples(index=False)
    for row, cells in enumerate([table.columns, *rows]):
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                sheet.write_string(row, column, cell)  # `write` would make a formula of "=…"
            elif type(cell) in (float, int) and not math.isnan(cell):  # most cells, and quicker than `write`
                sheet.write_number(row, column, cell)
            elif pd.isna(cell):
                continue
            elif isinstance(cell, datetime.date) and cell.toordinal() < FIRST_DATE.toordinal():
                sheet.write_string(row, column, cell.isoformat().removesuffix("T00:00:00"))
            else:
                sheet.write(row, column, cell)
