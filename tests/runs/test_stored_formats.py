"""Runs that a release wrote open, whole, in every later version. Those in data/format_* are never regenerated."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.runs.read import StoredRun
from tests.support import DATA, configure

FORMAT_1 = DATA / "format_1"
FULL = DATA / "format_1_full"
FORMAT_2 = DATA / "format_2"
FULL_2 = DATA / "format_2_full"
FORMAT_3 = DATA / "format_3"
RUNS = sorted(path.parent.relative_to(DATA).as_posix() for path in DATA.glob("format_*/*/manifest.json"))
SALES = pd.read_parquet(FORMAT_1 / "simulate" / "sales.parquet")
PUBLISHED = pd.read_csv(FORMAT_1 / "published_values.csv")
PUBLISHED_IN_FULL = pd.read_parquet(FULL / "published_values.parquet")
PUBLISHED_IN_2 = pd.read_parquet(FORMAT_2 / "published_values.parquet")
PUBLISHED_IN_FULL_2 = pd.read_parquet(FULL_2 / "published_values.parquet")
PUBLISHED_IN_3 = pd.read_parquet(FORMAT_3 / "published_values.parquet")
FIGURES = ["value", "lower", "upper"]


@pytest.mark.parametrize("name", RUNS)
def test_every_file_opens_and_the_run_can_be_reported_and_replaced(name):
    run = StoredRun(shutil.copytree(DATA / name, "run"))
    assert all(map(run.intact, run.manifest.outputs))
    assert all(len(run.table(table).columns) for table in run.table_names)
    assert b"<h1>" in jobs.report("run").files["report.html"]
    jobs.save(jobs.simulate(sales=20), "run", replace=True)
    assert not (run.path / "model").exists()


@pytest.mark.parametrize("name", PUBLISHED["run"].unique())
def test_a_saved_model_gives_the_values_that_it_gave_when_it_was_saved(name):
    values = jobs.value(FORMAT_1 / name, pd.read_parquet(FORMAT_1 / "simulate" / "roll.parquet")[:20])["values"]
    np.testing.assert_allclose(values[FIGURES], PUBLISHED.query("run == @name")[FIGURES], rtol=1e-6)


@pytest.mark.parametrize("name", PUBLISHED_IN_FULL["run"].unique())
def test_a_saved_model_gives_its_values_and_bounds_before_during_and_after_its_sales(name):
    figures = [*FIGURES, "confidence"]
    for date, published in PUBLISHED_IN_FULL.query("run == @name").groupby("date"):
        values = jobs.value(FULL / name, FULL / "roll.parquet", date=date)["values"]
        np.testing.assert_allclose(values[figures], published[figures], rtol=1e-6, err_msg=date)
        assert values["flags"].tolist() == published["flags"].tolist()


def test_a_saved_basis_is_reused():
    """The vectors come from the stored run, though the config now asks for others."""
    changes = {"select.basis": str(FORMAT_1 / "eigenfilter"), "eigenfilter.d_max": 300}
    config = configure(StoredRun(FORMAT_1 / "select").manifest.config, changes)
    stored = StoredRun(FORMAT_1 / "eigenfilter").table("eigenvectors").filter(regex=r"^E\d")
    reused = jobs.select(config, SALES)["eigenvectors"]
    np.testing.assert_allclose(reused[stored.columns], stored, atol=1e-9)
    rebuilt = jobs.select(configure(config.model_dump(), {"select.basis": None}), SALES)["eigenvectors"]
    assert not np.allclose(rebuilt[stored.columns], stored, atol=1e-4)


def test_a_saved_series_goes_on_with_its_final_values_and_vintages():
    run = StoredRun(FORMAT_1 / "index")
    final = run.table("index").query("status == 'final'")
    result = jobs.index(run.config, SALES, update=run.path)
    kept = final[["method", "period"]].merge(result["index"])
    assert kept["index"].tolist() == final["index"].tolist()
    assert len(result["index"]) > len(run.table("index"))
    assert result["vintages"]["vintage"].unique().tolist() == [1, 2, 3]
    assert result.summary["late_sales"] == 0


def test_a_saved_series_has_the_next_update_that_its_release_gave():
    as_then = ["regions=district", "index.basket=chained", "sales.screen=none"]
    config = jobs.load_config(FULL / "config.yaml", as_then)
    published = pd.read_parquet(FULL / "next_index.parquet")
    updated = jobs.index(config, update=FULL / "index")["index"]
    pd.testing.assert_frame_equal(updated[published.columns], published, rtol=1e-6)


@pytest.mark.parametrize("name", PUBLISHED_IN_2["run"].unique())
def test_a_model_of_format_2_gives_its_values_and_flags(name):
    for date, published in PUBLISHED_IN_2.query("run == @name").groupby("date"):
        values = jobs.value(FORMAT_2 / name, FORMAT_2 / "roll.parquet", date=date)["values"]
        np.testing.assert_allclose(values[FIGURES], published[FIGURES], rtol=1e-6, err_msg=date)
        assert values["flags"].tolist() == published["flags"].tolist()


def joined_values(run, roll, date=None):
    """The runs in `format_2_full` name the joined tables where they were then."""
    joins = jobs.load_config(FULL_2 / "config.yaml").model_dump(mode="json")["joins"]
    return jobs.value(FULL_2 / run, roll, date=date, settings=[f"joins={json.dumps(joins)}"])["values"]


@pytest.mark.parametrize("name", PUBLISHED_IN_FULL_2["run"].unique())
def test_a_model_of_flats_and_dated_records_gives_its_values_and_flags(name):
    figures = [*FIGURES, "confidence"]
    for (roll, date), published in PUBLISHED_IN_FULL_2.query("run == @name").groupby(["roll", "date"]):
        values = joined_values(name, FULL_2 / roll, date)
        np.testing.assert_allclose(values[figures], published[figures], rtol=1e-6, err_msg=date)
        assert values["flags"].tolist() == published["flags"].tolist()


@pytest.mark.parametrize("folder", [FORMAT_2, FULL_2], ids=lambda folder: folder.name)
def test_a_run_of_format_2_gives_the_grids_that_it_gave(folder):
    published = StoredRun(folder / "explain")
    asked = published.manifest.arguments
    today = jobs.explain(folder / "appraise", rows=asked["rows"], changes=asked["changes"])
    for name in ("adjustments", "steps", "pages"):
        pd.testing.assert_frame_equal(today[name], published.table(name), rtol=1e-6, atol=0.05)


@pytest.mark.parametrize("config", [FORMAT_2 / "config.yaml", FULL_2 / "index.yaml"], ids=lambda path: path.parent.name)
def test_a_series_of_format_2_has_the_next_update_that_its_release_gave(config):
    published = pd.read_parquet(config.parent / "next_index.parquet")
    updated = jobs.index(config, update=config.parent / "index")["index"]
    pd.testing.assert_frame_equal(updated[published.columns], published, rtol=1e-6)


def test_a_basis_of_format_2_is_reused():
    settings = ["sales.keep.sold.min=2017-10-01", f"select.basis={FORMAT_2 / 'eigenfilter'}", "eigenfilter.d_max=300"]
    reused = jobs.select(jobs.load_config(FORMAT_2 / "config.yaml", settings))["eigenvectors"].filter(regex=r"^E\d")
    stored = StoredRun(FORMAT_2 / "eigenfilter").table("eigenvectors")
    np.testing.assert_allclose(reused, stored[reused.columns], atol=1e-9)


def test_a_model_of_several_markets_gives_what_its_appraise_gave_in_a_file_of_any_size():
    published = StoredRun(FULL_2 / "appraise").table("values")
    roll = pd.read_parquet(FULL_2 / "roll.parquet")
    for rows in (slice(None), slice(0, 1), slice(100, 160)):
        np.testing.assert_allclose(joined_values("appraise", roll[rows])[FIGURES], published[FIGURES][rows], rtol=1e-6)


@pytest.mark.parametrize("run", [FORMAT_2 / "appraise", FULL_2 / "appraise"], ids=["rounded", "joined"])
def test_an_appraisal_of_format_2_verifies_by_its_saved_model(run):
    summary = jobs.verify(run).summary
    assert summary["differences"] == []
    assert "values" in summary["tables"]


def test_a_run_of_format_2_can_be_last_years_roll():
    config = jobs.load_config(FULL_2 / "config.yaml", [f"appraise.previous={FULL_2 / 'appraise'}"])
    changes = jobs.appraise(config)["changes"]
    np.testing.assert_allclose(changes[["change_market", "change_characteristics"]], 0, atol=1e-9)
    assert changes["change_model"].abs().median() < 0.08


@pytest.mark.parametrize("name", PUBLISHED_IN_3["run"].unique())
def test_a_model_of_format_3_gives_its_values_land_and_flags(name):
    for date, published in PUBLISHED_IN_3.query("run == @name").groupby("date"):
        values = jobs.value(FORMAT_3 / name, FORMAT_3 / "roll.parquet", date=date)["values"]
        figures = [*FIGURES, "land_value"]
        np.testing.assert_allclose(values.reindex(columns=figures), published[figures], rtol=1e-6, err_msg=date)
        assert values["flags"].tolist() == published["flags"].tolist()


def test_a_run_of_format_3_gives_the_grids_and_the_final_roll_that_it_gave():
    published = StoredRun(FORMAT_3 / "explain")
    asked = published.manifest.arguments
    today = jobs.explain(FORMAT_3 / "review", rows=asked["rows"], changes=asked["changes"])
    for name in ("adjustments", "steps", "pages"):
        pd.testing.assert_frame_equal(today[name], published.table(name), rtol=1e-6, atol=0.05)
    settings = [f"appraise.overrides={FORMAT_3 / 'overrides.csv'}", "appraise.round_to=100"]
    final = jobs.review(FORMAT_3 / "appraise", settings=settings)["values"]
    np.testing.assert_array_equal(final[FIGURES], StoredRun(FORMAT_3 / "review").table("values")[FIGURES])


def test_a_series_of_format_3_has_the_next_update_that_its_release_gave():
    published = pd.read_parquet(FORMAT_3 / "next_index.parquet")
    updated = jobs.index(FORMAT_3 / "index.yaml", update=FORMAT_3 / "index")["index"]
    pd.testing.assert_frame_equal(updated[published.columns], published, rtol=1e-6)


def test_an_appraisal_of_format_2_can_be_rounded_anew():
    final = jobs.review(FULL_2 / "appraise", settings=["appraise.round_to=1000"])["values"]
    np.testing.assert_allclose(final["value"], StoredRun(FULL_2 / "appraise").table("values")["value"], atol=500)
