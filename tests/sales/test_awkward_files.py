"""Files that their own libraries misread, and paths and cells that used to be lost."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
from pyogrio import raw
from pyproj import CRS

from hedonic_cli import jobs
from hedonic_cli.config import load_config, override
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.tables import files
from hedonic_cli.tables.dates import date_of, parse_dates
from hedonic_cli.tables.numbers import parse_numbers
from hedonic_cli.tables.table import Request
from tests.support import hedonic, on_disk, town, unpacked


def layer(path, crs="EPSG:32616"):
    points = shapely.to_wkb(shapely.points([500_000, 500_100], [4_600_000, 4_600_100]))
    Path(path).parent.mkdir(exist_ok=True)
    raw.write(path, points, [np.array([1, 2])], ["price"], geometry_type="Point", crs=crs)


def test_geojsons_dates_are_read_as_the_config_says():
    unpacked("geojson_dates")
    summary = jobs.check("config.yaml").summary
    assert "2015" < summary["first_sale"] < summary["last_sale"] < "2020"


def test_a_local_midnight_keeps_its_day():
    features = [{"type": "Feature", "properties": {"sold": "2024-03-05T00:00:00+01:00"}, "geometry": None}]
    Path("sales.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    column = files.read_table("sales.geojson", Request()).column("sold", "")
    assert str(date_of(parse_dates(column, "sold").values[0])) == "2024-03-05"


def test_a_rule_may_name_a_code_or_its_label():
    unpacked("coded_domains")
    config = load_config("keep.yaml")
    label_of = {code: label for label, code in files.read_table("keep.gpkg", Request()).codes["valid"].items()}
    for rule in ({"not_in": [0]}, {"not_in": [label_of["0"]]}, {"min": 1}):
        assert (
            jobs.check(override(config, {"sales.keep": {"valid": rule}}))["rejected"]["kind"] == "keep"
        ).sum() == 100


def test_a_coded_column_is_a_number_or_a_category_and_a_roll_may_have_either():
    unpacked("coded_domains")
    assert jobs.check("labels.yaml")["sales"]["grade"].dtype == float
    result = jobs.appraise(load_config("labels.yaml", ["features.grade.type=category"]))
    roll = result["values"].loc[:, :"valuation_date"].drop(columns="valuation_date").assign(geometry=None)
    table = files.read_table("labels.gpkg", Request())
    coded = table.cells.set_column(
        table.cells.column_names.index("grade"), "grade", pa.array(roll["grade"].map(table.codes["grade"]), pa.string())
    )
    raw.write_arrow(coded, "roll.gpkg", geometry_name="geometry", geometry_type="Point", crs=table.crs)
    np.testing.assert_allclose(jobs.value(result, "roll.gpkg")["values"]["value"], result["values"]["value"])


def test_a_stray_code_stands_for_itself():
    unpacked("coded_domains")
    hedonic("appraise", "stray.yaml", "--out", "run", "--xlsx")
    assert pd.read_parquet("run/values.parquet")["value"].notna().all()


def test_a_far_cell_costs_only_its_own_sheet():
    unpacked("far_cell")
    assert jobs.check("config.yaml").summary["rows_used"] > 100
    with zipfile.ZipFile("sales.xlsx") as book:
        (other,) = set(pd.Series([book.read("xl/workbook.xml").decode()]).str.findall(r'sheet name="(.*?)"')[0]) - {
            "sales"
        }
    with pytest.raises(InputError, match="stray cell as far out as"):
        jobs.check(load_config("config.yaml", [f"sales.sheet={other}"]))


def test_a_far_cell_in_an_ods_file_is_refused():
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    rows = f'<table:table-row>{cell}</table:table-row><table:table-row table:number-rows-repeated="900000"/>'
    rows += f'<table:table-row><table:table-cell table:number-columns-repeated="9000"/>{cell}</table:table-row>'
    with zipfile.ZipFile("sales.ods", "w") as book:
        book.writestr("content.xml", f'<table:table table:name="sales">{rows}</table:table>')
    with pytest.raises(InputError, match="far from all others"):
        files.read_table("sales.ods", Request())


def test_a_zip_that_unpacks_too_far_is_refused(monkeypatch):
    monkeypatch.setattr(files, "SMALL_ZIP_BYTES", 1e6)
    with zipfile.ZipFile("sales.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sales.csv", "0" * 5_000_000)
    with pytest.raises(InputError, match="far more than"):
        files.read_table("sales.zip", Request())


@pytest.mark.parametrize("source", ["export", "export.zip"])
def test_files_of_another_format_are_not_dropped_in_silence(source):
    layer("export/2024.geojson")
    Path("export/2023.csv").write_text("price\n1\n")
    Path("export/README.txt").write_text("About the sales")
    shutil.make_archive("export", "zip", "export")
    with collect_warnings() as warnings:
        files.read_table(source, Request())
    (warning,) = warnings
    assert "also holds 2024.geojson, which" in warning


def test_a_time_zone_does_not_cost_a_workbook():
    unpacked("time_zone_workbook")
    hedonic("appraise", "config.yaml", "--out", "run", "--xlsx")
    assert zipfile.is_zipfile(io.BytesIO(Path("run/values.xlsx").read_bytes()))


@pytest.mark.parametrize("name", ["sales.gpkg", "sales.shp"])
def test_a_layer_under_any_folder(name):
    layer(f"plain/{name}")
    Path("plain").rename("!Current")
    assert len(files.read_table(f"!Current/{name}", Request())) == 2


def test_one_crs_spelt_in_two_ways():
    layer("both/a.gpkg")
    layer("both/b.shp")
    Path("both/b.prj").write_text(CRS("EPSG:32616").to_wkt("WKT1_ESRI").replace("WGS_1984_UTM_Zone_16N", "Ours"))
    assert len(files.read_table("both", Request())) == 4


def test_a_shapefiles_parts_are_inputs_in_either_case():
    layer("sales.shp")
    Path("sales.dbf").rename("sales.DBF")
    assert "sales.DBF" in [path.name for path in files.files_read("sales.shp")]


def test_ids_in_utf_16(tmp_path):
    config, sales = town(200)
    hedonic("appraise", on_disk(tmp_path, config, sales), "--out", "run")
    Path("ids.txt").write_text(f"{sales['parcel'][0]}\r\n", "utf-16")
    assert jobs.explain("run", id_file="ids.txt")["pages"]["property_id"][0] == sales["parcel"][0]


def test_a_year_with_a_thousands_mark():
    column = pa.array(["1.930", "2.005", "0"], pa.large_string())
    assert parse_numbers(column, "year_built", file_mark=lambda: ".").values.tolist() == [1930, 2005, 0]
    assert parse_numbers(column, "ratio", file_mark=lambda: ".").values.tolist() == [1.93, 2.005, 0]


@pytest.mark.parametrize(
    ("word", "date"),
    [
        ("2020-Q1", "2020-01-01"),
        ("Q3 2021", "2021-07-01"),
        ("4th quarter 2019", "2019-10-01"),
        ("2020年第2四半期", "2020-04-01"),
        ("1090721", "2020-07-21"),
        ("109/07/21", "2020-07-21"),
    ],
)
def test_quarters_and_dates_of_the_republic(word, date):
    assert str(date_of(parse_dates(pa.array([word], pa.large_string()), "sold").values[0])) == date
