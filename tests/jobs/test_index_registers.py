"""An index stays right on a raw register, and says when it may not be."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.made_up_register import with_non_market_sales
from hedonic_cli import jobs
from hedonic_cli.engines.index.basket import Span, spans
from hedonic_cli.errors import InputError
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.series import checks
from hedonic_cli.synthetic.city import city
from tests.support import DATA, cleaned, configure, fault, fault_table, hedonic, on_disk, town

FULL = DATA / "format_1_full"


def market(changes=None, years=2.5):
    return town(int(2000 * years), years, changes={"index.knots": 20} | (changes or {}))


def series(result, method="joint", stratum="all", column="index"):
    return result["index"].query("method == @method and stratum == @stratum").set_index("period")[column]


def log_gap(first, second):
    return np.log(first / second).dropna()


def test_blocks_of_flats_leave_the_index_as_it_is_without_them():
    config = fault("blocks_of_flats")
    sales = fault_table("blocks_of_flats")
    result = jobs.index(config)
    without = jobs.index(config, sales[sales.groupby(["sold", "easting"]).transform("size") < 3])
    assert series(result).iloc[-1] == pytest.approx(86, abs=3)
    assert log_gap(series(result, "time_dummy"), series(without, "time_dummy")).std() < 0.01
    assert result["quality"]["vol"][0] < 1.1 * without["quality"]["vol"][0]
    assert series(result, column="n_sales").sum() == result.summary["rows_used"]


@pytest.mark.parametrize("screen", ["auto", "none"])
def test_a_deed_does_not_break_the_index(screen):
    result = jobs.index(fault("deed_breaks_index", f"sales.screen={screen}"))
    assert series(result)["2018-06-11"] == pytest.approx(108, abs=2)
    assert result.failures == []


def test_a_late_stratum_is_linked_in_with_no_movement():
    result = jobs.index(fault("late_stratum_jump"))
    first = series(result, stratum="new", column="n_sales").gt(0).idxmax()
    assert series(result, stratum="new")[:first].tolist() == pytest.approx([100] * len(series(result)[:first]))
    np.testing.assert_allclose(series(result)[:first], series(result, stratum="old")[:first])


def test_a_stratum_that_stops_stays_flat_and_does_not_hold_the_aggregate_back():
    config, sales = market({"index.strata": "kind", "index.frequency": "quarter"})
    sales["price"] *= np.exp(0.2 * (sales["sold"] - sales["sold"].min()).dt.days / 365)
    result = jobs.index(config, sales[(sales["kind"] == "terraced") | (sales["sold"] < "2016-01-01")])
    assert np.ptp(series(result, stratum="detached")["2015-10-01":]) == 0
    assert np.ptp(log_gap(series(result), series(result, stratum="terraced"))["2015-10-01":]) < 1e-9


def test_the_weights_of_strata_are_the_value_sold_in_the_year_before():
    config, sales = market({"index.strata": "kind", "index.frequency": "quarter", "sales.screen": "none"})
    sales = sales[(sales["sold"] < "2016-01-01") | (sales["kind"] == "terraced") | (sales.index % 4 == 0)]
    result = jobs.index(config, sales)
    sold = sales[sales["sold"].dt.year == 2016].groupby("kind")["price"].sum()
    wide = result["index"].pivot(index="period", columns="stratum", values="index")
    relatives = wide.loc["2017-04-01"] / wide.loc["2016"].mean()
    assert relatives["all"] == pytest.approx(np.average(relatives[sold.index], weights=sold), rel=1e-4)
    assert result.summary["weights"] == pytest.approx((sold / sold.sum()).to_dict(), abs=0.002)


def test_repeat_sales_leave_out_changed_houses_and_resist_wild_pairs():
    assert series(jobs.index(fault("repeat_sales_extended")), "repeat_sales").iloc[-1] == pytest.approx(113, abs=3)
    config, sales = market({"index": {"frequency": "quarter", "methods": ["repeat_sales"], "checks": "none"}})
    resold = sales.index[sales["parcel"].duplicated() & (sales["sold"] >= "2017-01-01")]
    spoilt = sales.assign(
        price=sales["price"] * np.where(sales.index.isin(resold[::15]), 5, 1),
        age=sales["age"] + sales["sold"].dt.year - 2015,  # growing older is no change
    )
    clean, wild = (jobs.index(config, frame) for frame in (sales, spoilt))
    assert log_gap(series(wild, "repeat_sales"), series(clean, "repeat_sales")).abs().max() < 0.02
    assert wild["quality"]["pairs"][0] == clean["quality"]["pairs"][0]


def test_the_basket_is_linked_at_each_years_end_and_sooner_at_the_start():
    year_ends = np.isin(np.arange(30), [1, 13, 25])  # months, from a November
    found = spans(year_ends, first=0, per_year=12)
    assert [span.link for span in found] == [0, 1, 2, 4, 8, 13, 25]
    assert found[-1] == Span(link=25, last=29)


def test_within_a_year_the_index_is_the_filtered_price_of_last_years_sales():
    config, sales = town(1500, 2.5, changes={"index.frequency": "month", "index.knots": 0, "regions": []})
    result = jobs.index(config, sales, update="series")
    known = cleaned(config, sales).sales
    calibration = result.records["state"].calibrations["all"]
    states = calibration.checkpoints["joint"].history.means
    in_2015 = known.take((known.days < 16801) & calibration.clusters.representatives(known))
    house = np.concatenate([[1, 0], calibration.design.matrix(in_2015)[:, 1:].mean(axis=0)])
    np.testing.assert_allclose(np.diff(np.log(series(result)[11:24])), np.diff(states[11:24] @ house), atol=1e-10)


def test_gam_does_not_drift_on_the_annual_basket_and_chained_is_fishers():
    config, sales = market({"index.methods": ["gam", "ss_gam", "joint"]})
    annual = jobs.index(config, sales)
    for method in ("gam", "ss_gam"):
        gap = log_gap(series(annual, method), series(annual))
        assert abs(gap[-40:].mean() - gap[26:66].mean()) < 0.03
    chained = jobs.index(configure(config.model_dump(), {"index.basket": "chained"}), sales)
    laspeyres, paasche = (series(chained, column=name) for name in ("laspeyres", "paasche"))
    np.testing.assert_allclose(series(chained), np.sqrt(laspeyres * paasche))
    np.testing.assert_allclose(series(annual, column="laspeyres"), laspeyres)


@pytest.mark.parametrize("screen", ["auto", "none"])
def test_joint_is_as_good_on_a_raw_register_as_on_a_clean_one(screen):
    simulated = city(40 * 130, 2.5, 3)
    config = configure(simulated.config, {"index.knots": 20, "index.burn_in": 26, "sales.screen": screen})
    truth = simulated.tables["true_index"].set_index("period")["index"]
    sales = simulated.tables["sales"]
    raw = with_non_market_sales(sales, np.random.default_rng(0))
    clean_error, raw_error = (log_gap(series(jobs.index(config, frame)), truth)[26:].std() for frame in (sales, raw))
    assert raw_error < 1.2 * clean_error


def test_a_week_by_week_replay_agrees_with_one_rebuild():
    config, sales = market(years=1.5)
    for as_of in pd.date_range("2015-12-06", "2016-07-03", freq="7D"):
        replayed = jobs.index(config, sales, as_of=as_of, update="series")
        assert replayed.failures == []
        jobs.save(replayed, "series")
    rebuilt = jobs.index(configure(config.model_dump(), {"index.base": replayed.summary["base"]}), sales, as_of=as_of)
    assert (
        series(replayed).between(series(rebuilt, column="lower") - 1e-9, series(rebuilt, column="upper") + 1e-9).all()
    )


def test_an_unfinished_period_is_marked():
    result = jobs.index(*market({"index.frequency": "year"}))
    assert series(result, column="unfinished").tolist() == [False, False, True]
    assert result["changes"].query("horizon == 'year'")["unfinished"].tolist() == [False, True]


def crashed(changes=None):
    """A market that falls by a quarter on Monday 2016-09-05."""
    config, sales = market(changes, years=2)
    return config, sales.assign(price=sales["price"] * np.where(sales["sold"] >= "2016-09-05", 0.75, 1))


def update(path, as_of, *settings, code=0):
    options = [option for setting in settings for option in ("--set", setting)]
    return hedonic("index", path, "--update", "--as-of", as_of, "--out", "series", "--quiet", *options, code=code)


def held():
    return json.loads(Path("series/summary.json").read_text())["held_periods"]


def test_a_true_sudden_move_is_followed_flagged_once_and_can_be_accepted(tmp_path):
    path = on_disk(tmp_path, *crashed())
    assert update(path, "2016-09-04").output == ""
    assert "failed its checks" in update(path, "2016-10-02", code=1).stderr
    flagged = held()
    assert flagged[0] in ("2016-09-05", "2016-09-12")
    assert set(pd.read_parquet("series/flagged_sales.parquet")["period"].astype("str")) == set(flagged)
    hedonic("verify", "series")

    assert update(path, "2016-12-18").output == ""
    index = pd.read_parquet("series/index.parquet").set_index("period")
    assert index["index"]["2016-09-26"] / index["index"]["2016-08-29"] == pytest.approx(0.75, abs=0.04)
    assert (index["status"]["2016-09-05":] == "provisional").all()

    update(path, "2016-12-18", f"index.accept=[{', '.join(flagged)}]")
    accepted = pd.read_parquet("series/index.parquet").set_index("period")
    assert (accepted["status"][:"2016-11-14"] == "final").all()
    np.testing.assert_allclose(accepted["index"], index["index"], rtol=1e-9)


def test_a_bad_week_that_is_overridden_long_after_is_mended_and_becomes_final(tmp_path):
    config, sales = market({"index.methods": ["time_dummy", "joint"]}, years=2)
    bad = sales["sold"].between("2016-06-06", "2016-06-12") & (sales.index % 4 > 0)
    path = on_disk(tmp_path, config, sales.assign(price=sales["price"] * np.where(bad, 10, 1)))
    update(path, "2016-05-01")
    update(path, "2016-06-12", code=1)
    update(path, "2016-10-02")
    assert held() == ["2016-06-06"]
    before = pd.read_parquet("series/index.parquet")
    listed = pd.read_parquet("series/flagged_sales.parquet")
    worst = listed[listed["price"] > 4 * listed["expected_price"]]
    assert sorted(worst["row"] - 1) == sales.index[bad].tolist()
    worst.assign(decision="leave_out").to_csv("reviewed.csv", index=False)
    update(path, "2016-10-02", "sales.overrides=reviewed.csv")
    after = pd.read_parquet("series/index.parquet")
    final = before["status"] == "final"
    pd.testing.assert_frame_equal(after[final], before[final])
    assert held() == []
    assert after["index"].max() < 150 < before["index"].max()


def test_a_level_that_its_own_sales_do_not_bear_out_is_held():
    """The filter gives a week of misplaced decimals no weight, so it does not move, and only its sales show it."""
    config, sales = market(years=1.5)
    bad = sales["sold"].between("2016-02-01", "2016-02-07") & (sales.index % 5 > 0)
    result = jobs.index(config, sales.assign(price=sales["price"] * np.where(bad, 10, 1)))
    alarm = result["flagged_periods"].query("check == 'sales'")
    assert alarm["period"].astype("str").tolist() == result.summary["held_periods"] == ["2016-02-01"]
    assert alarm["observed"].item() == pytest.approx(-np.log(10), abs=0.2)


def test_the_checks_can_be_warnings():
    result = jobs.index(*crashed({"index.checks": "warn"}))
    assert result.failures == []
    assert "failed its checks" in " ".join(result.summary["warnings"])
    assert result.summary["held_periods"] == []


def test_a_slow_drift_fails_the_yearly_check(monkeypatch):
    from hedonic_cli.engines.index import filtered

    sound = filtered.basket_levels
    monkeypatch.setattr(
        filtered, "basket_levels", lambda panel, *rest, **named: sound(panel, *rest, **named) - np.arange(130) / 400
    )
    flagged = jobs.index(*market())["flagged_periods"]
    assert set(flagged["check"]) == {"year"}
    assert (flagged["observed"] < -checks.LEAST_YEAR_GAP).all()


def test_a_stopped_feed_and_sales_that_await_a_refit_exit_0_unless_gated(tmp_path):
    config, sales = market(years=1.5)
    sales["kind"] = sales["kind"].mask((sales["sold"] >= "2016-06-01") & (sales.index % 9 == 0), "villa")
    path = on_disk(tmp_path, config, sales)
    update(path, "2016-05-01")
    assert update(path, "2016-08-28").output == ""
    assert "Check the feed" in update(path, "2016-08-28", "index.gates.max_days_without_sale=21", code=1).stderr
    assert "--refit" in update(path, "2016-09-04", "index.gates.max_awaiting_refit=0", code=1).stderr
    with pytest.raises(InputError, match=r"index\.basket"):
        jobs.index(jobs.load_config(path, ["index.basket=chained"]), update="series")


def test_a_first_release_series_keeps_its_final_rows_and_goes_on_as_a_new_one_would():
    config = jobs.load_config(FULL / "config.yaml", ["regions=district"])
    final = StoredRun(FULL / "index").table("index").query("status == 'final'").reset_index(drop=True)
    sales = pd.read_parquet(FULL / "sales.parquet")
    sales.loc[2200:2230:3, "price"] = 1
    updated = jobs.index(config, sales, update=FULL / "index")
    pd.testing.assert_frame_equal(final[["method", "period"]].merge(updated["index"])[final.columns], final)
    assert updated.summary["rejected_by_reason"]["a token price"] == 11
    gap = log_gap(series(updated), series(jobs.index(config, sales)))[final["period"].max() :]
    assert np.ptp(gap) < 1e-3


def test_a_first_release_series_that_has_drifted_is_told_so_once():
    office = shutil.copytree(FULL, Path("office"))
    sales = pd.read_parquet(FULL / "sales.parquet")  # against these prices, its past is a third too flat
    sales["price"] *= np.exp(0.15 * (sales["sold"] - sales["sold"].min()).dt.days / 365)
    sales.to_parquet(office / "sales.parquet")
    command = ["index", office / "config.yaml", "--set", "regions=district", "--update", "--out", office / "index"]
    assert "--replace" in hedonic(*command, "--quiet", "--as-of", "2017-12-31").stderr
    assert hedonic(*command, "--quiet").output == ""
