import gzip

import geopandas
import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.tables.files import read_batches
from hedonic_cli.tables.table import Request
from tests.support import DATA, OFFICE, configure

INPUTS = DATA / "inputs"
CSV = (INPUTS / "clean.csv").read_text("utf-8")
HEADER, BODY = CSV.split("\n", 1)
FRAME = pd.read_csv(INPUTS / "clean.csv", dtype={"parcel": str}, parse_dates=["sold"])


def check(path, changes=None):
    return jobs.check(configure(OFFICE, {"sales.path": str(path)} | (changes or {})))


def assert_is_the_clean_table(result, tolerance=0.0):
    sales = result["sales"]
    assert sales["property_id"].tolist() == FRAME["parcel"].tolist()
    assert sales["district"].tolist() == FRAME["district"].tolist()
    assert sales["date"].tolist() == FRAME["sold"].tolist()
    ours = sales[["price", "floor_area", "lot_area", "built", "x", "y"]]
    theirs = FRAME[["price", "floor_area", "lot_area", "built", "easting", "northing"]]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
    assert result.summary["rows_read"] == len(sales) + len(result["rejected"])


@pytest.mark.parametrize("name", sorted(path.name for path in INPUTS.iterdir()))
def test_every_office_file_gives_the_clean_table(name):
    changes = {"sales.columns": list(FRAME)} if name == "no_header.csv" else None
    assert_is_the_clean_table(check(INPUTS / name, changes))


def test_a_file_without_a_header_asks_for_the_columns():
    with pytest.raises(InputError, match=r"sales\.columns"):
        check(INPUTS / "no_header.csv")


def test_each_bad_row_has_its_own_reason():
    rejected = check(INPUTS / "seven_bad_rows.csv")["rejected"]
    assert rejected["row"].tolist() == list(range(241, 248))
    words = [
        "not positive",
        "price is missing",
        "easting is missing",
        "no log",
        "not a date",
        "far from all",
        "duplicate",
    ]
    for word, reason in zip(words, rejected["reason"], strict=True):
        assert word in reason


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-16"),
        CSV.replace(",", "\t").encode("utf-16-le"),
        CSV.replace("\n", "\r\n,,,,,,,,\r\n\r\n").encode("cp1252"),
        ("sep=;\n" + CSV.replace(",", ";")).encode(),
        ('Sales\n"made\ntoday"\n\n' + CSV).encode(),
        CSV.replace(",", ", ").replace("Peña Sur", '"Peña Sur"').encode(),
        CSV.replace("floor_area", "Floor Area").encode(),
        (HEADER + "\n" + BODY.replace("\n", ",\n")).encode(),
        CSV.replace("Sur,", "Sur\0\0,").encode(),
        (CSV + "Total,99999999,,,,,,,\n").encode(),
    ],
    ids=[
        "utf-16",
        "tabs in utf-16 with no mark",
        "blank rows",
        "declared separator",
        "titles",
        "spaces before quotes",
        "respelt header",
        "trailing separators",
        "nul padding",
        "totals",
    ],
)
def test_other_ways_to_save_text(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert_is_the_clean_table(check(tmp_path / "a.csv"))


def test_a_compressed_file(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    assert_is_the_clean_table(check(tmp_path / "a.csv.gz"))


def test_a_folder_a_glob_and_partitions(tmp_path):
    (tmp_path / "parts").mkdir()
    FRAME[:100].to_parquet(tmp_path / "parts" / "a.parquet")
    FRAME[100:][FRAME.columns[::-1]].to_csv(tmp_path / "parts" / "b.csv", index=False)
    assert_is_the_clean_table(check(tmp_path / "parts"))
    assert_is_the_clean_table(check(tmp_path / "parts" / "*.*"))
    FRAME.to_parquet(tmp_path / "hive", partition_cols=["district"])
    sales = check(tmp_path / "hive")["sales"].sort_values("property_id")
    assert sales["district"].tolist() == FRAME["district"].tolist()


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "parquet"])
def test_polygons_give_a_point_in_the_files_own_crs(tmp_path, suffix):
    points = geopandas.points_from_xy(FRAME["easting"], FRAME["northing"], crs="EPSG:2834")
    parcels = geopandas.GeoDataFrame(
        FRAME.drop(columns=["easting", "northing"]), geometry=points.buffer(5, cap_style="square")
    )
    parcels["sold"] = parcels["sold"].dt.strftime("%Y-%m-%d")
    path = tmp_path / f"a.{suffix}"
    if suffix == "parquet":
        parcels.to_parquet(path)
    else:
        parcels.to_file(path)
    config = OFFICE["sales"] | {"x": None, "y": None, "crs": None, "path": str(path)}
    assert_is_the_clean_table(check("", {"sales": config}), tolerance=1e-6)


def test_two_sheets_that_both_fit_need_the_setting(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame({"note": ["about"]}).to_excel(book, sheet_name="notes")
        FRAME[:9].to_excel(book, sheet_name="old", index=False)
        FRAME.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError, match=r"old, new.*sales\.sheet"):
        check(tmp_path / "a.xlsx")
    assert_is_the_clean_table(check(tmp_path / "a.xlsx", {"sales.sheet": "new"}))


def test_a_row_with_a_cell_too_many_or_too_few_is_listed_and_the_rest_stay_aligned(tmp_path):
    content = CSV.replace("0000002,60000", "0000002,60,000")
    content = content.replace("0000004,61000,", "0000004,")
    (tmp_path / "a.csv").write_text(content, "utf-8")
    result = check(tmp_path / "a.csv")
    assert result["rejected"]["row"].tolist() == [2, 4]
    assert result["sales"]["price"].tolist() == FRAME["price"].drop([1, 3]).tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER.encode(), "has no rows"),
        (b"PAR1 and then nothing", "not whole Parquet"),
        (b"PK\x03\x04 and then nothing", "cannot be opened"),
        (bytes(range(256)) * 3, "is not text"),
        (CSV.replace("Peña Sur", '"Peña Sur', 1).encode(), "quote"),
        (CSV.replace("price", "prize").encode(), "no column 'price'.*Did you mean 'prize'"),
        (CSV.replace("built", "price").encode(), "2 different columns named 'price'"),
        (CSV.replace("Peña Sur", "Москва").replace("ô", "o").encode("cp1251", "replace"), r"sales\.encoding"),
        (
            FRAME.assign(price=FRAME["price"].map("{:,}".format).str.replace(",", ".")).to_csv(index=False).encode(),
            r"sales\.decimal",
        ),
    ],
    ids=[
        "empty",
        "header only",
        "cut parquet",
        "cut workbook",
        "binary",
        "open quote",
        "misspelt column",
        "repeated column",
        "cyrillic",
        "points between thousands",
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        check(tmp_path / "a.csv")


@pytest.mark.parametrize("ragged", [False, True])
def test_batches_hold_every_row_once(tmp_path, ragged):
    lines = [f"{n},{'x' * 40}" for n in range(80_000)]
    if ragged:
        lines[70_000] += ",y"
    (tmp_path / "a.csv").write_text("n,text\n" + "\n".join(lines))
    batches = list(read_batches(tmp_path / "a.csv", Request(batch_rows=10_000)))
    assert len(batches) > 2
    assert [int(n) for batch in batches for n in batch.cells["n"].to_pylist()] == list(range(80_000))
    assert sum(len(batch.damaged) for batch in batches) == (1 if ragged else 0)
