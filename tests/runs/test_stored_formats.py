"""Runs that a release wrote open, whole, in every later version. The folders in data/format_1 are never regenerated."""

import shutil

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.runs.read import StoredRun
from tests.support import DATA, configure

FORMAT_1 = DATA / "format_1"
RUNS = sorted(path.name for path in FORMAT_1.iterdir() if path.is_dir())
SALES = pd.read_parquet(FORMAT_1 / "simulate" / "sales.parquet")
PUBLISHED = pd.read_csv(FORMAT_1 / "published_values.csv")


@pytest.mark.parametrize("name", RUNS)
def test_every_file_opens_and_the_run_can_be_reported_and_replaced(name):
    run = StoredRun(shutil.copytree(FORMAT_1 / name, "run"))
    assert all(map(run.intact, run.manifest.outputs)) and all(
        len(run.table(table).columns) for table in run.table_names
    )
    assert b"<h1>" in jobs.report("run").files["report.html"]
    jobs.save(jobs.simulate(sales=20), "run", replace=True)
    assert not (run.path / "model").exists()


@pytest.mark.parametrize("name", PUBLISHED["run"].unique())
def test_a_saved_model_gives_the_values_that_it_gave_when_it_was_saved(name):
    values = jobs.value(FORMAT_1 / name, pd.read_parquet(FORMAT_1 / "simulate" / "roll.parquet")[:20])["values"]
    np.testing.assert_allclose(
        values[["value", "lower", "upper"]], PUBLISHED.query("run == @name")[["value", "lower", "upper"]], rtol=1e-6
    )


def test_a_saved_basis_is_reused():
    config = configure(StoredRun(FORMAT_1 / "select").manifest.config, {"select.basis": str(FORMAT_1 / "eigenfilter")})
    assert (
        jobs.select(config, SALES)["inclusion"]["term"].tolist()
        == StoredRun(FORMAT_1 / "select").table("inclusion")["term"].tolist()
    )


def test_a_saved_series_goes_on_with_its_final_values_and_vintages():
    run = StoredRun(FORMAT_1 / "index")
    result, final = jobs.index(run.config, SALES, update=run.path), run.table("index").query("status == 'final'")
    kept = final[["method", "period"]].merge(result["index"])
    assert kept["index"].tolist() == final["index"].tolist() and len(result["index"]) > len(run.table("index"))
    assert result["vintages"]["vintage"].unique().tolist() == [1, 2, 3] and result.summary["late_sales"] == 0
