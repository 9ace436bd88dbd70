"""A series stays right through years of unattended updates: late sales, held weeks and changed exports."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from tests.jobs.series import Cron, register, rows_of
from tests.support import DATA, fault, fault_table, warned


def test_a_held_week_that_is_mended_months_later_leaves_no_trace():
    cron = Cron(fault("index_held_week_leaks_into_finals"))
    assert not cron.update("2022-04-04").failures
    assert cron.update("2022-04-18").failures
    held = cron.update("2022-05-23")
    assert held.summary["waiting_periods"] == ["2022-04-18"]
    mended = cron.update("2022-09-19", fault_table("index_held_week_leaks_into_finals", "mended"))
    assert mended.summary["held_periods"] == mended.summary["waiting_periods"] == []
    assert rows_of(mended)["index"]["2022":].between(97, 103).all()


def test_nothing_becomes_final_while_prices_stay_where_a_held_week_put_them():
    sales = register(weeks=80)
    wrong = sales.assign(price=sales["price"] * np.where(sales["date"] >= "2022-01-03", 1.3, 1))
    cron = Cron()
    for as_of in ("2021-12-19", "2022-01-16", "2022-03-20", "2022-06-05"):
        rows = rows_of(cron.update(as_of, wrong))
    assert rows.index[rows["status"] == "final"].max() == pd.Timestamp("2021-12-27")
    assert rows_of(cron.update("2022-07-10", sales))["index"]["2022":].between(96, 104).all()


def test_dear_sales_that_come_late_are_allowed_for():
    result = jobs.index(fault("index_dear_sales_late"), as_of="2022-04-04")
    week = rows_of(result).loc["2022-03-28"]
    change = result["changes"].query("horizon == 'year'").set_index("period").loc["2022-03-28"]
    assert change["lower"] < 0 < change["upper"]
    assert abs(change["change"]) < 0.04
    in_the_end = pd.to_datetime(fault_table("index_dear_sales_late")["date"]).between("2022-03-28", "2022-04-03").sum()
    assert week["completeness"] == pytest.approx(week["n_sales"] / in_the_end, abs=0.05)
    assert result.summary["headline"]["period"] == "2022-03-14"
    assert not warned(result, "too short")


@pytest.mark.parametrize("recorded", ["recorded", None])
def test_provisional_intervals_hold_the_final_values(recorded):
    sales = register(weeks=75, each_week=120, delay=12, dear_delay=1.0)
    cron = Cron(changes={"sales.recorded": recorded, "index.provisional": 6, "index.methods": ["joint", "median"]})
    for as_of in pd.date_range("2021-11-07", periods=24, freq="7D"):
        result = cron.update(as_of, sales[sales["recorded"] <= as_of])
    learned = result["vintages"].query("vintage > 8 and status != 'final'")
    both = learned.merge(result["index"].query("status == 'final'"), on=["method", "period"], suffixes=("", "_final"))
    assert both["index_final"].between(both["lower"], both["upper"]).mean() > 0.9
    first = both[both["as_of"] - both["period"] == pd.Timedelta(days=6)].query("method == 'joint'")
    assert first["allowance"].mean() > 0.02
    assert abs(np.log(first["index_final"] / first["index"]).mean()) < 0.012
    assert first["completeness"].mean() == pytest.approx(
        first["n_sales"].sum() / first["n_sales_final"].sum(), abs=0.07
    )

    summary = result["revision_summary"].set_index(["method", "periods_later"]).loc["joint", 0]
    releases = result["vintages"].query("method == 'joint'").drop_duplicates("period")
    releases = releases[releases["as_of"] - releases["period"] == pd.Timedelta(days=6)].set_index("period")["index"]
    revisions = (rows_of(result).query("status == 'final'")["index"] / releases - 1).dropna()
    assert (summary["releases"], summary["mean_revision"]) == pytest.approx((len(revisions), revisions.mean()))


@pytest.mark.parametrize("recorded", ["recorded", None])
def test_a_window_that_is_too_short_is_told_of_once(recorded):
    sales = register(weeks=70, delay=25)
    cron = Cron(changes={"sales.recorded": recorded})
    dates = pd.date_range("2021-12-05", periods=9, freq="14D")
    results = [cron.update(as_of, sales[sales["recorded"] <= as_of]) for as_of in dates]
    assert sum("index.provisional is too short" in " ".join(result.notices) for result in results) == 1
    assert warned(results[-1], "index.provisional is too short")
    assert not any(result.failures for result in results)


@pytest.mark.parametrize("recorded", ["recorded", "null"])
def test_a_district_that_files_after_the_window_is_waited_for(recorded):
    sales = fault_table("index_late_district_frozen")
    cron = Cron(fault("index_late_district_frozen", f"sales.recorded={recorded}"))
    dates = pd.date_range("2022-02-28", periods=11, freq="14D").astype("str")
    results = [cron.update(as_of, sales[sales["recorded"] <= as_of]) for as_of in dates]
    assert "west has had 0% of its usual sales" in results[0].failures[0]
    assert not any(result.failures for result in results[1:])
    west = rows_of(results[-1], "west").query("status == 'final'")
    rebuilt = rows_of(jobs.index(cron.config, sales[sales["recorded"] <= dates[-1]], as_of=dates[-1]), "west")
    assert west["n_sales"].tail(20).all()
    assert west["index"].iloc[-1] == pytest.approx(rebuilt["index"][west.index[-1]], rel=0.02)


@pytest.mark.parametrize("refit", [False, True])
def test_a_district_that_froze_catches_up_under_a_wider_window(refit):
    cron = Cron(fault("index_late_district_frozen", "index.checks=none"))
    for as_of in pd.date_range("2022-02-28", periods=11, freq="14D"):
        frozen = rows_of(cron.update(as_of), "west")
    cron.set({"index.provisional": 8})
    west = rows_of(cron.update("2022-08-29", amend=True, refit=refit), "west")
    rebuilt = rows_of(jobs.index(cron.config, as_of="2022-08-29"), "west")
    assert frozen["index"].iloc[-1] < 0.95 * rebuilt["index"].iloc[-1]
    assert west["index"].iloc[-1] == pytest.approx(rebuilt["index"].iloc[-1], rel=0.04)


def test_a_stratum_that_has_truly_stopped_is_accepted_once():
    sales = register(weeks=80)
    sales = sales[(sales["side"] == "east") | (sales["date"] < "2022-01-03")]
    cron = Cron(changes={"index.strata": "side"})
    cron.update("2021-12-26", sales)
    assert "index.accept: [2022-01-03" in cron.update("2022-02-20", sales).failures[0]
    cron.set({"index.accept": ["2022-01-03"]})
    for as_of in ("2022-02-20", "2022-04-03"):
        result = cron.update(as_of, sales)
        assert result.failures == result.summary["held_periods"] == []


def test_a_recoded_export_is_refused_until_a_refit_on_all_of_it():
    regraded = fault_table("index_recoded_export", "sales_regraded")
    cron = Cron(fault("index_recoded_export"))
    cron.update("2023-12-31")
    with pytest.raises(InputError, match=r"grade differs in 100% of the past sales \(such as \d, now \d\)"):
        cron.update("2024-01-31", regraded)
    with pytest.raises(InputError, match="export all the past sales"):
        cron.update("2024-01-31", regraded[regraded["date"] >= "2023"], refit=True)
    cron.update("2024-01-31", regraded, refit=True)
    assert rows_of(cron.update("2024-03-31", regraded))["index"].iloc[-1] == pytest.approx(130.2, abs=1.5)


RECODINGS = {
    "area differs": lambda sales: sales.assign(area=sales["area"] * 1.1),
    "the price differs": lambda sales: sales.assign(price=sales["price"] / 1000),
    "other dates": lambda sales: sales.assign(date=sales["date"] - pd.Timedelta(days=30)),
    "side differs": lambda sales: sales.assign(side=sales["side"].replace("east", "orient")),
}


@pytest.mark.parametrize("said", RECODINGS)
def test_other_recodings_are_named(said):
    sales = register(weeks=60)
    cron = Cron(changes={"index.strata": "side", "sales.screen": "none"})
    cron.update("2021-10-31", sales)
    with pytest.raises(InputError, match=said):
        cron.update("2021-11-28", RECODINGS[said](sales))


def test_changes_that_bend_nothing_pass():
    sales = register(weeks=60)
    cron = Cron()
    cron.update("2021-10-31", sales)
    remeasured = sales.assign(area=sales["area"] + np.random.default_rng(0).choice([-1, 0, 1], len(sales)))
    result = cron.update("2021-11-28", remeasured.assign(parcel="new" + sales["parcel"]))
    assert result.failures == result.notices == []


def test_an_earlier_releases_series_whose_past_reads_otherwise_is_warned_once():
    office = shutil.copytree(DATA / "format_2_full", Path("office"))
    config = jobs.load_config(office / "index.yaml")
    sales = pd.read_parquet(office / "register.parquet")
    expected = rows_of(jobs.index(config, sales, update=office / "index"))["index"]
    reread = sales.assign(age=sales["age"] * 1000)
    first = jobs.index(config, reread, as_of="2016-05-29", update=office / "index")
    jobs.save(first, office / "index")
    second = jobs.index(config, reread, update=office / "index")
    assert len(first.notices) == len(warned(first, "past sales differ in age")) == 1
    assert first.failures == second.failures == second.notices == warned(second, "late or corrected") == []
    np.testing.assert_allclose(rows_of(second)["index"], expected, rtol=0.02)


def test_a_renamed_stratum_fails_a_check_and_can_be_given_its_name():
    def growth(result):
        return rows_of(result)["index"]["2024-12-01"] / rows_of(result)["index"]["2023-12-01"] - 1

    as_it_is = jobs.index(fault("index_renamed_stratum"))
    assert "index.same_as: {Eastside: East}" in as_it_is.failures[0]
    assert growth(as_it_is) == pytest.approx(0.109, abs=0.025)
    cron = Cron(fault("index_renamed_stratum"))
    cron.update("2023-12-31")
    assert "East ends and Eastside begins" in cron.update("2024-03-31").failures[0]
    cron.set({"index.same_as": {"Eastside": "East"}})
    named = cron.update("2024-12-31")
    assert named.failures == named.summary["held_periods"] == []
    assert growth(named) == pytest.approx(0.109, abs=0.01)


def test_the_aggregate_of_noisy_strata_does_not_drift():
    sales = register(weeks=417, each_week=56, noise=0.5, sides=list("ABCDEFGH"))
    sales["date"] -= pd.Timedelta(weeks=417)
    methods = ["time_dummy", "median"]
    result = jobs.index(Cron(changes={"index.strata": "side", "index.methods": methods}).config, sales)
    for method in methods:
        level = np.log(rows_of(result, method=method)["index"])
        assert abs(level["2019":].mean() - level["2014":"2015"].mean()) < 0.03
    assert result.failures == []


def test_an_aggregate_that_drifts_fails_its_own_check(monkeypatch):
    from hedonic_cli.series.aggregation import Weighting

    sound = Weighting.level
    monkeypatch.setattr(Weighting, "level", lambda self, levels: sound(self, levels) + np.arange(levels.shape[1]) / 300)
    flagged = jobs.index(Cron(changes={"index.strata": "side"}).config, register(weeks=110))["flagged_periods"]
    assert set(zip(flagged["stratum"], flagged["check"])) == {("all", "year")}


@pytest.mark.parametrize("seed", range(3))
def test_skewed_prices_make_no_jump(seed):
    sales = register(weeks=60, each_week=500, noise=0, seed=seed)
    sales["price"] *= np.exp(-np.random.default_rng(seed).gamma(2, 0.3, len(sales)))
    level = np.log(rows_of(jobs.index(Cron().config, sales))["index"])[10:]
    assert level.diff().abs().max() < 0.02


def test_a_thin_markets_fall_is_inside_its_intervals():
    cron = Cron(fault("index_thin_market_misses_fall"))
    cron.update("2023-01-01")
    after = rows_of(cron.update("2023-07-02"))["2023-01-02":]
    assert ((after["lower"] < 85) & (after["upper"] > 85)).all()
    assert after["index"].iloc[13] == pytest.approx(85, abs=3)


def test_a_drafted_index_finds_its_places_in_the_parcel_number():
    assert rows_of(jobs.index(fault("index_no_location")))["index"].iloc[-1] == pytest.approx(100, abs=3)


@pytest.mark.parametrize("seed", range(4))
def test_a_troubled_chain_of_updates_stays_within_its_intervals_of_a_clean_rebuild(seed):
    """Random delays, corrections, missed runs, a year's end, and a bad week that is mended long after its alarm."""
    random = np.random.default_rng(seed)
    clean = register(weeks=85, each_week=80, delay=random.uniform(3, 9), dear_delay=0.5, growth=0.08, seed=seed)
    bad_week = pd.Timestamp("2021-12-06") + pd.Timedelta(weeks=int(random.integers(8)))
    is_bad = (clean["date"] - bad_week).dt.days.between(0, 6)
    mended_on = bad_week + pd.Timedelta(weeks=int(random.integers(7, 14)))
    is_mistyped = random.random(len(clean)) < 0.02
    corrected_on = clean["recorded"] + pd.to_timedelta(random.integers(1, 70, len(clean)), "D")
    changes = {"index.strata": "side", "index.methods": ["joint", "time_dummy"], "index.base": "2021-06-07"}
    cron = Cron(changes=changes | {"sales.recorded": "recorded" if seed % 2 else None})
    dates = pd.date_range("2021-10-31", "2022-06-26", freq="7D")
    finals = pd.DataFrame()
    failures = 0
    for as_of in dates[(random.random(len(dates)) < 0.45) | (dates == dates[-1])]:
        factor = np.where(is_bad & (as_of < mended_on), 1.5, 1) * np.where(is_mistyped & (as_of < corrected_on), 1.2, 1)
        result = cron.update(as_of, clean.assign(price=clean["price"] * factor)[clean["recorded"] <= as_of])
        failures += bool(result.failures)
        rows = result["index"].set_index(["method", "stratum", "period"])
        if len(finals):
            pd.testing.assert_frame_equal(rows.loc[finals.index], finals, check_exact=True)
        finals = rows[rows["status"] == "final"]
    assert failures
    assert result.summary["held_periods"] == result.summary["waiting_periods"] == []
    rebuilt = jobs.index(cron.config, clean, as_of=dates[-1])["index"].set_index(rows.index.names)["index"]
    is_inside = rebuilt[rows.index].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9)
    assert is_inside[rows["status"] == "final"].all()
    assert is_inside.mean() > 0.98


def test_an_error_in_the_last_final_value_is_not_carried_on_after_a_refit():
    """A thin market's filter lags a fall, and a refit lags it by another amount."""
    for seed in range(3):
        sales = register(weeks=200, each_week=4, seed=seed)
        fallen = np.clip((sales["date"] - pd.Timestamp("2023-06-05")).dt.days / 56, 0, 1)
        sales["price"] *= np.exp(-0.2 * fallen)
        shutil.rmtree("series", ignore_errors=True)
        cron = Cron(changes={"index.checks": "warn"})
        cron.update("2023-06-04", sales)
        cron.update("2023-08-20", sales)
        cron.update("2023-08-27", sales, refit=True)
        live = rows_of(cron.update("2024-10-27", sales))["index"]
        rebuilt = rows_of(jobs.index(cron.config, sales))["index"]
        growth = [each["2024-05":"2024-09"].mean() / each["2022-06":"2023-05"].mean() for each in (live, rebuilt)]
        assert growth[0] == pytest.approx(growth[1], abs=0.025)


def test_a_change_is_final_only_when_both_its_ends_are():
    cron = Cron(fault("index_held_week_leaks_into_finals"))
    cron.update("2022-04-04")
    cron.update("2022-06-20")
    mended = cron.update("2022-09-19", fault_table("index_held_week_leaks_into_finals", "mended"))
    index = rows_of(mended)["index"]
    for horizon, lag in {"period": 1, "quarter": 13}.items():
        rows = rows_of(mended, table="changes")
        changes = rows["change"][rows["horizon"] == horizon]
        np.testing.assert_allclose(changes, index.pct_change(lag).dropna(), atol=1e-9)


def test_one_outage_is_not_taken_for_the_usual_delay():
    sales = register(weeks=110)
    is_withheld = sales["side"].eq("west") & sales["date"].between("2022-06-06", "2022-08-28")
    cron = Cron(changes={"index.strata": "side"})
    for as_of in pd.date_range("2022-06-05", periods=19, freq="W"):
        known = sales[~is_withheld | (as_of > pd.Timestamp("2022-08-28"))]
        result = cron.update(str(as_of.date()), known)
    assert not (rows_of(result, "west")["completeness"] < 0.95).any()


def test_new_weights_on_strata_that_part_raise_no_alarm():
    sales = register(weeks=140, noise=0.08)
    years = (sales["date"] - sales["date"].min()).dt.days / 365
    sales["price"] *= np.exp(years * sales["side"].map({"east": 0.2, "west": -0.1}))
    for change in ({"index.reweights": {"2023-03-20": {"east": 3, "west": 1}}}, {"index.weights.east": 9}):
        shutil.rmtree("series", ignore_errors=True)
        cron = Cron(changes={"index.strata": "side", "index.weights": {"east": 1, "west": 3}})
        cron.update("2023-02-12", sales)
        cron.set(change)
        cron.update("2023-02-19", sales, amend=True)
        result = cron.update("2023-08-06", sales)
        assert not result.failures
        assert set(result["quality"]["standing"]) == {"passed"}


def test_a_new_name_can_be_given_as_the_old_one_after_a_refit_has_taken_it_in():
    sales = register(weeks=130, growth=0.1)
    is_renamed = (sales["date"] >= "2022-09-05") & ((sales.index % 2 == 0) | (sales["date"] >= "2022-11-07"))
    sales["side"] = sales["side"].mask(is_renamed & sales["side"].eq("west"), "westside")
    cron = Cron(changes={"index.strata": "side"})
    cron.update("2022-09-04", sales)
    cron.update("2022-11-06", sales, refit=True)
    cron.update("2022-12-18", sales)
    cron.set({"index.same_as": {"westside": "west"}})
    cron.update("2022-12-25", sales)
    result = cron.update("2023-06-25", sales)
    assert result.summary["held_periods"] == []
    assert rows_of(result, "west")["index"].iloc[-5] == pytest.approx(
        rows_of(result, "east")["index"].iloc[-5], rel=0.05
    )


@pytest.mark.parametrize("west_growth", [0, 0.2])
def test_a_stratum_that_comes_back_brings_its_growth_to_the_aggregate(west_growth):
    sales = register(weeks=130, noise=0.05)
    years = (sales["date"] - sales["date"].min()).dt.days / 365
    sales["price"] *= np.exp(years * sales["side"].map({"east": 0.2, "west": west_growth}))
    is_silent = sales["side"].eq("east") & sales["date"].between("2022-02-01", "2022-10-31")
    config = Cron(changes={"index.strata": "side", "index.weights": {"east": 1, "west": 1}}).config
    result = jobs.index(config, sales[~is_silent])
    last = {name: rows_of(result, name)["index"].iloc[-1] for name in ("all", "east", "west")}
    assert last["all"] == pytest.approx((last["east"] + last["west"]) / 2, rel=0.002)


def test_one_month_is_enough_to_show_a_step():
    sales = register(weeks=130, each_week=20, noise=0.05)
    sales["price"] *= np.where(sales["date"] >= "2023-02-01", 0.9, 1)
    cron = Cron(changes={"index.frequency": "month", "index.checks": "warn"})
    cron.update("2022-12-31", sales)
    index = rows_of(cron.update("2023-06-30", sales))["index"]
    assert index["2023-02-01"] / index["2023-01-01"] == pytest.approx(0.9, abs=0.02)


def test_a_thin_repeat_sales_series_does_not_keep_an_odd_final_value_for_ever():
    random = np.random.default_rng(0)
    count = 1500
    years = random.uniform(0, 5, count)
    sales = pd.DataFrame({"id": random.integers(0, 1000, count), "sold": pd.Timestamp("2020-01-01")})
    sales["sold"] += pd.to_timedelta((365.25 * years).astype(int), "D")
    sales["price"] = 2e5 * np.exp(0.08 * years + random.normal(0, 0.03, count))
    # Resales in one quarter are dear. First sales in it are not, which only their own resales can show.
    is_resale = sales["sold"] > sales.groupby("id")["sold"].transform("min")
    sales.loc[is_resale & sales["sold"].between("2021-07-01", "2021-09-30"), "price"] *= 1.2
    config = {
        "sales": {"price": "price", "date": "sold", "property_id": "id", "screen": "none"},
        "index": {"methods": ["repeat_sales"], "frequency": "quarter", "checks": "none", "provisional": 1},
    }
    for date in ("2021-12-31", "2024-12-31"):
        live = jobs.index(config, sales, as_of=date, update="series")
        jobs.save(live, "series")
    index = live["index"]["index"]
    assert index.iloc[-1] / index.iloc[:4].mean() == pytest.approx(np.exp(0.08 * 4.375), rel=0.04)
