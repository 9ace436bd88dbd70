import json
import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.pipeline import valuing
from tests.support import hedonic, numbers, town

OURS = ["valuation_date", "value", "lower", "upper", "log_mean", "log_sd", "confidence", "flags"]
SALES = town()[1]
ROLL = SALES.drop(columns=["price", "sold"])


@pytest.fixture(scope="module", params=["fit_svc", "select", "fit_star", "appraise"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "run"
    jobs.save(getattr(jobs, request.param)(*town(changes={"sales.keep": {"grade": {"min": 4}}})), folder)
    return folder


def values(run, roll, **options):
    return jobs.value(run, roll, **options)["values"]


def test_a_property_has_one_value_however_it_is_asked_for(run, tmp_path, monkeypatch):
    whole = values(run, ROLL)
    assert list(whole.columns[: len(ROLL.columns) + len(OURS)]) == [*ROLL.columns, *OURS]
    assert whole["value"].notna().all()
    assert (whole["valuation_date"] == SALES.query("grade >= 4")["sold"].max()).all()
    np.testing.assert_allclose(values(run, ROLL[7:8])["value"], whole["value"][7], rtol=1e-9)
    monkeypatch.setattr(valuing, "BATCH_ROWS", 150)
    moved = shutil.copytree(run, tmp_path / "moved")
    pd.concat([ROLL[::-1]] * 3).to_csv("roll.csv", index=False)
    hedonic("value", moved, "roll.csv", "--out", "values")
    again = geopandas.read_parquet("values/values.parquet")
    np.testing.assert_allclose(again["value"], np.tile(whole["value"][::-1], 3), rtol=1e-9)
    assert again["parcel"].tolist() == ROLL["parcel"][::-1].tolist() * 3
    assert again["age"].dtype.kind in "if"
    assert again.crs.to_epsg() == 32631
    np.testing.assert_allclose(again.geometry.x, again["easting"])


def test_the_columns_mean_what_they_say(run):
    found = values(run, ROLL)
    np.testing.assert_allclose(np.log(found["value"]), found["log_mean"])
    np.testing.assert_allclose(np.log(found["upper"] / found["lower"]) / found["log_sd"], 2 * 1.645, rtol=0.12)
    assert found["confidence"].corr(found["log_sd"], method="spearman") < -0.99
    assert (values(run, ROLL, settings=["interval=0.5"])["upper"] < found["upper"]).all()


def test_only_date_own_uses_a_rolls_old_sale_dates(run):
    np.testing.assert_array_equal(values(run, SALES)["value"], values(run, ROLL)["value"])
    own = values(run, SALES, date="own")
    assert own["valuation_date"].tolist() == SALES["sold"].tolist()
    assert own["value"][3] == pytest.approx(values(run, ROLL[3:4], date=SALES["sold"][3])["value"][0])
    now, soon, late, later = (
        values(run, ROLL[:9], date=date) for date in (None, "2017-06-01", "2019-01-01", "2030-01-01")
    )
    np.testing.assert_allclose(late["value"], later["value"], rtol=0.03)
    assert (now["log_sd"] < soon["log_sd"]).all()
    assert (late["log_sd"] < later["log_sd"]).all()
    assert soon["flags"].str.contains("date_outside_sales").all()
    assert not now["flags"].str.contains("date").any()


def test_odd_properties_get_a_sane_value_or_a_reason(run):
    roll = pd.concat([ROLL[:1].assign(parcel="new", easting=ROLL["easting"] + 5)] * 8, ignore_index=True).astype(
        {"age": object}
    )
    roll["parcel"] += roll.index.astype("str")
    roll.loc[1, "floor_area"] = 3000
    roll.loc[2, "easting"] = 560_000
    roll.loc[3, "kind"] = "houseboat"
    roll.loc[4, "age"] = "old"
    roll.loc[5, "lot_area"] = 0
    roll.loc[6, "northing"] = np.nan
    roll.loc[7, "grade"] = 1e9
    result = jobs.value(run, roll)
    found = result["values"]
    assert found["flags"][:7].tolist() == [
        "",
        "outside_data:floor_area",
        "far_from_sales",
        "unseen_category:kind",
        "imputed:age",
        "not_valued: lot_area has no log: '0.0'",
        "not_valued: northing is missing",
    ]
    assert found["value"].isna().tolist() == [False] * 5 + [True] * 2 + [False]
    assert result.summary["valued"] == 6
    assert found["flags"][7] == "outside_data:grade; implausible:grade"
    assert found["value"][7] < 2 * found["value"][0]
    assert 2 < found["value"][1] / found["value"][0] < 30
    assert 0.3 < found["value"][2] / found["value"][0] < 3


def test_a_column_with_one_of_our_names_is_kept(run):
    found = values(run, ROLL.assign(value=7, value_input=8, Flags="x"))
    assert (numbers(found["value_input"]) == 7).all()
    assert (numbers(found["value_input_input"]) == 8).all()
    assert (found["Flags_input"] == "x").all()
    assert found["value"].min() > 1000


def test_a_layer_in_another_crs_keeps_its_outlines(run):
    points = geopandas.points_from_xy(ROLL["easting"], ROLL["northing"], crs="EPSG:32631")
    layer = geopandas.GeoDataFrame(ROLL.drop(columns=["easting", "northing"]), geometry=points.buffer(0.001)).to_crs(
        "EPSG:4326"
    )
    layer.to_file("roll.gpkg")
    hedonic("value", run, "roll.gpkg", "--out", "values")
    found = geopandas.read_parquet("values/values.parquet")
    assert np.median(np.abs(np.log(found["value"] / values(run, ROLL)["value"]))) < 1e-3
    assert found.crs.to_epsg() == 4326
    assert set(found.geom_type) == {"Polygon"}


def test_what_cannot_be_done_is_refused(run, tmp_path):
    with pytest.raises(InputError, match="no column 'grade'"):
        values(run, ROLL.drop(columns="grade"))
    with pytest.raises(InputError, match="swapped"):
        values(run, ROLL.rename(columns={"easting": "northing", "northing": "easting"}))
    with pytest.raises(InputError, match="already fitted"):
        values(run, ROLL, settings=["features.age.transform=log"])
    copy = shutil.copytree(run, tmp_path / "copy")
    ROLL.to_parquet("roll.parquet")
    assert "would delete it" in hedonic("value", copy, "roll.parquet", "--out", copy, code=2).output
    (copy / "model" / "record.json").write_text("{}")
    assert "was changed" in hedonic("value", copy, "roll.parquet", code=2).output
    manifest = json.loads((copy / "manifest.json").read_text())
    (copy / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    assert "Upgrade" in hedonic("value", copy, "roll.parquet", code=2).output


def test_a_model_that_ignores_regions_needs_none_in_the_roll():
    assert values(jobs.fit_svc(*town()), ROLL.drop(columns=["district", "neighbourhood"]))["value"].notna().all()


def test_a_date_set_now_overrides_the_runs_and_impossible_points_get_no_value():
    run = jobs.fit_svc(*town(changes={"appraise.valuation_date": "2016-01-01"}))
    roll = ROLL[:3].assign(easting=[ROLL["easting"][0], 0, 3.1], northing=[ROLL["northing"][0], 0, 47.8])
    found = values(run, roll, settings=["valuation_date=2015-06-01"])
    assert found["valuation_date"][0] == pd.Timestamp("2015-06-01")
    assert found["value"].isna().tolist() == [False, False, True]
    assert "imputed:" in found["flags"][1]  # (0, 0) is a missing point, and the home has a region


def test_a_run_without_a_model_is_refused():
    with pytest.raises(InputError, match="holds no model"):
        jobs.value(jobs.check(*town()), ROLL)


def test_a_point_that_cannot_be_in_the_crs_gets_no_value_in_a_file_of_any_size(run):
    roll = ROLL.copy()
    roll.loc[0, ["easting", "northing"]] = 3.0, 47.85
    alone = values(run, roll[:1])
    among_many = values(run, roll)
    assert "degrees, but" in alone["flags"][0]
    assert among_many["flags"][0] == alone["flags"][0]
    assert among_many["value"].isna().tolist() == [True] + [False] * (len(roll) - 1)
