"""What Excel does to a table, on the way in and on the way out."""

import datetime
import io
import zipfile
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import xlsxwriter
from python_calamine import CalamineWorkbook

from hedonic_cli.feedback import collect_warnings
from hedonic_cli.runs.copies import as_csv, as_xlsx
from tests.sales.test_files import FRAME, assert_is_the_clean_table, check

TEXT_DATES = FRAME.assign(sold=FRAME["sold"].dt.strftime("%Y-%m-%d"))


def write_sheet(book, name, table, top=0, left=0):
    sheet = book.add_worksheet(name)
    for row, cells in enumerate([list(table), *table.itertuples(index=False)], top):
        sheet.write_row(row, left, cells)
    return sheet


def columns_in(workbook):
    header, *rows = CalamineWorkbook.from_filelike(io.BytesIO(workbook)).get_sheet_by_index(0).to_python()
    return dict(zip(header, map(list, zip(*rows))))


def arrow(values, kind):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


def test_one_new_kind_of_error_cell_is_a_blank():
    with xlsxwriter.Workbook("plain.xlsx") as book:
        write_sheet(book, "sales", TEXT_DATES).write_formula(5, list(FRAME).index("lot_area"), "=A1", value="#REF!")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("a.xlsx", "w") as spilt:
        for name in plain.namelist():
            spilt.writestr(name, plain.read(name).replace(b"#REF!", b"#SPILL!"))
    lot_area = check("a.xlsx")["sales"]["lot_area"]
    assert lot_area.isna().tolist() == [row == 4 for row in range(240)]


def test_a_cell_merged_down_a_column_is_in_each_of_its_rows():
    table = TEXT_DATES.sort_values("district", kind="stable", ignore_index=True)
    column = 1 + list(FRAME).index("district")
    with xlsxwriter.Workbook("a.xlsx") as book:
        sheet = write_sheet(book, "sales", table, top=2, left=1)
        for district, rows in table.groupby("district").indices.items():
            sheet.merge_range(3 + rows[0], column, 3 + rows[-1], column, district, book.add_format())
    assert check("a.xlsx")["sales"]["district"].tolist() == table["district"].tolist()


def test_a_hidden_sheet_gives_way_to_a_visible_one_unless_it_is_named():
    with xlsxwriter.Workbook("a.xlsx") as book:
        old = write_sheet(book, "old", TEXT_DATES[:60])
        write_sheet(book, "new", TEXT_DATES).activate()
        old.hide()
    assert_is_the_clean_table(check("a.xlsx"))
    assert check("a.xlsx", {"sales.sheet": "old"}).summary["rows_read"] == 60


def test_long_ids_stay_distinct_and_short_numbers_stay_numbers():
    ids = [123456789012345000 + number for number in range(300)]
    table = pd.DataFrame({"id": arrow([*ids[:-1], None], pa.int64()), "plain": ids, "beds": 3, "huge": 1e300})
    found = columns_in(as_xlsx(table, "values"))
    assert found["id"] == [*map(str, ids[:-1]), ""]
    assert found["plain"] == list(map(str, ids))
    assert (found["beds"][0], found["huge"][0]) == (3, 1e300)


def test_decimals_are_numbers_unless_they_are_too_long():
    table = pd.DataFrame(
        {
            "longitude": arrow([Decimal("-122.30"), None], pa.decimal128(38, 20)),
            "pin": arrow([Decimal("12345678901234567890"), Decimal(1)], pa.decimal128(20, 0)),
            "note": ["-1+cmd", "-1.234"],
        }
    )
    found = columns_in(as_xlsx(table, "values"))
    assert found["longitude"] == [-122.3, ""]
    assert found["pin"] == ["12345678901234567890", "1"]
    Path("a.csv").write_bytes(as_csv(table))
    text = pd.read_csv("a.csv")
    assert text["longitude"][0] == -122.3
    assert text["note"].tolist() == ["'-1+cmd", "-1.234"]


def test_an_early_date_is_written_out_and_cut_text_is_said_to_be():
    dates = [datetime.date(1885, 6, 1), datetime.date(1985, 6, 1)]
    table = pd.DataFrame(
        {"built": arrow(dates, pa.date32()), "sold": pd.to_datetime(dates), "legal": ["x" * 40_000, "y"]}
    )
    with collect_warnings() as warnings:
        found = columns_in(as_xlsx(table, "values"))
    assert found["built"] == found["sold"] == ["1885-06-01", dates[1]]
    assert found["legal"][0].endswith("x [cut]")
    assert "some of legal are cut" in warnings[0]
