"""What an office publishes beside the index, and how it changes a live series."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from tests.jobs.series import Cron, register, rows_of
from tests.support import DATA, contents, hedonic, on_disk, warned

KEYS = ["method", "stratum", "period"]


def two_speeds(weeks=110):
    """The east rises by a fifth a year, and the west is flat."""
    sales = register(weeks)
    years = (sales["date"] - sales["date"].min()).dt.days / 365
    return sales.assign(price=sales["price"] * np.exp(0.2 * years * (sales["side"] == "east")))


def assert_final_changes_kept(before, after):
    final = before["index"].query("status == 'final'")
    now = final[KEYS].merge(after["index"])
    assert (now["status"] == "final").all()
    np.testing.assert_allclose(*(rows.groupby(KEYS[:2])["index"].pct_change() for rows in (final, now)), atol=1e-12)


AMENDMENTS = {
    "weights": {"index.weights": {"east": 1, "west": 9}},
    "reweights": {"index.reweights": {"2022-08-01": {"east": 1, "west": 9}}},
    "base": {"index.base": 2021},
    "methods": {"index.methods": ["joint", "ss_pc"]},
    "provisional": {"index.provisional": 12},
}


@pytest.mark.parametrize("key", AMENDMENTS)
def test_a_live_series_changes_only_when_asked_and_keeps_its_final_changes(key, tmp_path):
    sales = two_speeds()
    cron = Cron(changes={"index.strata": "side", "regions": ["side"]})
    before = cron.update("2022-07-03", sales)
    cron.set(AMENDMENTS[key])
    command = ["index", on_disk(tmp_path, cron.config, sales), "--update", "--out", "series", "--as-of", "2022-07-03"]
    stored = contents(tmp_path / "series")
    assert "--amend" in hedonic(*command, code=2).output
    assert contents(tmp_path / "series") == stored
    hedonic(*command, "--amend")
    hedonic("verify", "series")
    after = cron.update("2023-02-05", sales)
    assert_final_changes_kept(before, after)
    (record,) = after["amendments"].itertuples()
    assert (record.setting, record.vintage, record.as_of) == (f"index.{key}", 2, pd.Timestamp("2022-07-03"))
    assert json.loads(record.after) == cron.config.index.model_dump(mode="json")[key]
    assert (after["revisions"]["revision"].abs() < 0.05).all()

    rebuilt = jobs.index(cron.config, sales, as_of="2023-02-05")
    method = cron.config.index.methods[-1]
    gap = np.log(rows_of(after, method=method)["index"] / rows_of(rebuilt, method=method)["index"])
    assert np.ptp(gap["2022-06-06":]) < 0.02
    if key == "base":
        for table in ("index", "local"):
            in_2021 = after[table][after[table]["period"].dt.year == 2021]
            np.testing.assert_allclose(in_2021.groupby("stratum")["index"].mean(), 100)
        old_base = rows_of(after).loc[before.summary["base"]]
        assert old_base["lower"] < old_base["index"] < old_base["upper"]
    if key == "provisional":
        assert (rows_of(after)["status"] == "provisional").sum() == 12
    if key == "reweights":
        weights = rows_of(after, "east", table="contributions").query("horizon == 'period'")["weight"]
        assert weights["2022-07-25"] > 0.45
        assert weights["2022-08-01"] == pytest.approx(0.11, abs=0.01)


def test_a_live_series_takes_strata_and_then_a_further_one():
    sales = register(weeks=110, each_week=60, sides=("east", "west", "north"), growth=0.1)
    cron = Cron(changes={"sales.keep": {"side": {"in": ["east", "west"]}}})
    first = cron.update("2022-03-06", sales)
    cron.set({"index.strata": "side"})
    second = cron.update("2022-07-03", sales, amend=True)
    cron.set({"sales.keep": {"side": {"in": ["east", "west", "north"]}}})
    third = cron.update("2023-02-05", sales, amend=True)
    assert_final_changes_kept(first, second)
    assert_final_changes_kept(second, third)
    assert third.failures == third.notices == []
    for stratum in ("all", "north"):
        yearly = rows_of(third, stratum, table="changes").query("horizon == 'year'")["change"]
        assert yearly.iloc[-1] == pytest.approx(0.105, abs=0.04)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"index.frequency": "month"}, "start another series"),
        ({"index.methods": ["median"]}, "start another series"),
        ({"index.base": "2022-06-27"}, "wholly final"),
        ({"index.reweights": {"2022-01-01": {"east": 1}}}, "from 2022-06-06 on"),
        ({"index.reweights": {"2023-01-01": {"south": 1}}}, "south"),
    ],
)
def test_what_cannot_be_amended_is_refused(changes, message):
    cron = Cron(changes={"index.strata": "side"})
    cron.update("2022-07-03", two_speeds())
    cron.set(changes)
    with pytest.raises(InputError, match=message):
        cron.update("2022-07-10", two_speeds(), amend=True)


def test_an_earlier_releases_series_can_be_rebased():
    office = shutil.copytree(DATA / "format_2_full", Path("office"))
    before = {"index": pd.read_parquet(office / "index" / "index.parquet")}
    after = jobs.index(
        jobs.load_config(office / "index.yaml", ["index.base=2015"]), update=office / "index", amend=True
    )
    assert_final_changes_kept(before, after)
    assert rows_of(after)["index"]["2015"].mean() == pytest.approx(100)


@pytest.mark.parametrize(("table", "rule"), [("monthly", "MS"), ("quarterly", "QS")])
def test_months_and_quarters_are_the_means_of_their_days_and_stay_final(table, rule):
    cron = Cron(changes={"index.strata": "side"})
    before = cron.update("2022-05-11", two_speeds())
    for stratum in ("all", "east"):
        weekly = rows_of(before, stratum)["index"]
        daily = weekly.reindex(pd.date_range(weekly.index[0], "2022-05-15"), method="ffill")
        np.testing.assert_allclose(rows_of(before, stratum, table=table)["index"], daily.resample(rule).mean())
    rows = rows_of(before, table=table)
    assert rows.index[rows["status"] != "final"][0] == pd.Timestamp("2022-04-01")
    assert rows["unfinished"].tolist() == [False] * (len(rows) - 1) + [True]
    final = before[table].query("status == 'final'").reset_index(drop=True)
    pd.testing.assert_frame_equal(final[KEYS].merge(cron.update("2022-09-04", two_speeds(), refit=True)[table]), final)


@pytest.mark.parametrize("frequency", ["week", "month", "quarter"])
@pytest.mark.parametrize("amplitude", [0, 0.04])
def test_the_seasons_are_taken_out_and_none_is_made_up(frequency, amplitude):
    sales = register(weeks=209, each_week=80, growth=0.05)
    sales["price"] *= np.exp(amplitude * np.sin(2 * np.pi * sales["date"].dt.day_of_year / 365))
    result = jobs.index(Cron(changes={"index.frequency": frequency, "index.methods": ["time_dummy"]}).config, sales)
    rows = rows_of(result, method="time_dummy", table="seasonal")[:-1]
    middle = rows.index + (rows.index[1] - rows.index[0]) / 2
    truth = amplitude * np.sin(2 * np.pi * middle.day_of_year / 365)
    assert np.abs(np.log(rows["factor"]) - truth).max() < 0.003 + amplitude / 5
    np.testing.assert_allclose(rows["adjusted"] * rows["factor"], rows["index"])


def test_contributions_add_up_and_go_to_the_stratum_that_moved():
    cron = Cron(changes={"index.strata": "side", "index.methods": ["joint", "time_dummy"]})
    cron.update("2021-11-07", two_speeds())
    result = cron.update("2023-02-05", two_speeds(), refit=True)
    sums = result["contributions"].groupby(["method", "horizon", "period"])["contribution"].sum()
    changes = result["changes"].query("stratum == 'all'").set_index(sums.index.names)["change"]
    np.testing.assert_allclose(sums[changes.index], changes, atol=1e-10)
    yearly = result["contributions"].query("method == 'joint' and horizon == 'year'").groupby("stratum")["contribution"]
    assert yearly.mean().to_dict() == pytest.approx({"east": 0.115, "west": 0}, abs=0.02)


def test_the_report_comes_with_the_run_and_leads_with_a_full_week(tmp_path):
    path = on_disk(tmp_path, Cron(changes={"index.strata": "side"}).config, two_speeds())
    command = ["index", path, "--update", "--out", "series", "--as-of", "2023-01-30"]
    assert "with enough sales is from 2023-01-23" in " ".join(hedonic(*command).output.split())
    assert not Path("series/report.html").exists()
    assert hedonic(*command, "--report", "--quiet").output == ""
    page = Path("series/report.html").read_text()
    assert "for the week from 2023-01-23" in page
    assert all(title in page for title in ("latest monthly figures", "Without the seasons", "part in the latest"))
    hedonic("verify", "series")


def test_a_method_that_is_far_from_the_others_has_not_passed():
    sales = register(weeks=157)
    larger = np.exp(0.1 * (sales["date"] - sales["date"].min()).dt.days / 365)  # homes grow, and the median with them
    sales = sales.assign(area=sales["area"] * larger, price=sales["price"] * larger**0.8)
    result = jobs.index(Cron(changes={"index.methods": ["joint", "time_dummy", "median"]}).config, sales, report=True)
    assert result["quality"]["standing"].tolist() == ["passed", "passed", "far from the others"]
    assert warned(result, "median by +")
    page = result.files["report.html"].decode()
    assert "has not passed" in page
    assert "passed the checks" not in page
