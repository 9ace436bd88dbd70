"""Tables for spreadsheets, in which no text can become a formula."""

import io

import pandas as pd
import xlsxwriter

SHEET_ROWS = 1_048_575
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Without geometry, and with anything that is not a number or a plain date as text."""
    table = table.drop(columns="geometry", errors="ignore")
    plain = {
        name
        for name, c in table.items()
        if c.dtype.kind in "iufb" or (c.dtype.kind == "M" and "tz=" not in str(c.dtype))
    }
    return table.assign(
        **{name: table[name].astype(object).map(str, "ignore").astype("str") for name in set(table) - plain}
    )


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV has no types, so text that a spreadsheet would run gets an apostrophe before it."""
    table = _flat(table)
    for name in table.select_dtypes("str"):
        table[name] = table[name].str.replace(_FORMULA, r"'\1", regex=True)
    table.columns = table.columns.str.replace(_FORMULA, r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig")


def as_xlsx(table: pd.DataFrame, name: str) -> bytes:
    """A workbook, with further sheets if the rows overflow one."""
    table, content = _flat(table), io.BytesIO()
    options = {
        "constant_memory": True,
        "nan_inf_to_errors": True,
        "default_date_format": "yyyy-mm-dd",
        "use_zip64": True,
    }
    with xlsxwriter.Workbook(content, options) as book:
        for start in range(0, max(1, len(table)), SHEET_ROWS):
            sheet = book.add_worksheet(f"{name} {start // SHEET_ROWS + 1}" if start else name)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(table.columns), 14)
            rows = table[start : start + SHEET_ROWS].astype(object).itertuples(index=False)
            for number, row in enumerate([table.columns, *rows]):
                for column, cell in enumerate(row):
                    if isinstance(cell, str):
                        sheet.write_string(number, column, cell)
                    elif not pd.isna(cell):
                        sheet.write(number, column, cell)
    return content.getvalue()
