import json
import statistics
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config.index import Method
from hedonic_cli.errors import InputError
from hedonic_cli.series.ledger import series_order
from hedonic_cli.series.stratum import estimate_stratum
from hedonic_cli.synthetic.city import city
from tests.support import cleaned, configure, contents, hedonic, on_disk, town

METHODS = list(get_args(Method))
RESALE_METHODS = ["repeat_sales", "weighted_repeat_sales"]
POOLED_METHODS = ["time_dummy", *RESALE_METHODS]
KEYS = ["method", "stratum", "period"]


def market(changes=None):
    """40 sales a week, from January 2015 to July 2016."""
    return town(3200, 1.53, changes={"index.knots": 20, "index.min_gap_days": 0, "index.window": 20} | (changes or {}))


def series(result, method="joint", stratum="all"):
    return result["index"].query("method == @method and stratum == @stratum").set_index("period")


def days_from_start(sales):
    return (sales["sold"] - sales["sold"].min()).dt.days


def test_joint_has_under_half_the_error_of_its_rivals_and_honest_intervals():
    methods = ["joint", "time_dummy", "gam"]
    errors = []
    covered = []
    for seed in range(4):
        simulated = city(40 * 157, 3, seed)
        truth = np.log(simulated.tables["true_index"].set_index("period")["index"])
        sales = simulated.tables["sales"]
        sales = sales[~sales["sold"].between("2016-03-07", "2016-03-20")]
        result = jobs.index(configure(simulated.config, {"index.methods": methods}), sales)
        errors.append([(np.log(series(result, method)["index"]) - truth)[26:].std() for method in methods])
        changes = result["changes"].query("method == 'joint' and horizon == 'quarter'").set_index("period")[26:]
        covered += np.expm1(truth.diff(13))[changes.index].between(changes["lower"], changes["upper"]).tolist()
    joint, time_dummy, gam = np.mean(errors, axis=0)
    assert joint < 0.5 * min(time_dummy, gam)
    assert 0.8 < np.mean(covered) < 0.97  # about 36 independent quarters


@pytest.mark.parametrize(
    "changes", [{}, {"index.imputation": "single", "index.region_shifts": True, "index.seasonal": 2}]
)
def test_every_method_has_a_marked_row_for_every_week(changes):
    config, sales = market({"index.methods": METHODS} | changes)
    week = days_from_start(sales) // 7
    sales = pd.concat([sales[:1], sales[(week > 1) & (week != 30)]])
    result = jobs.index(config, sales, as_of="2016-07-27")
    for method in METHODS:
        found = series(result, method)
        assert found.index.tolist() == pd.date_range("2015-01-05", "2016-07-25", freq="7D").tolist()
        assert found["n_sales"].sum() == len(sales)
        assert found["imputed"].iloc[[0, 1, 30, -1]].all()
        assert found["index"][result.summary["base"]] == pytest.approx(100)
        assert found["index"].between(found["lower"], found["upper"]).all()
        assert (found["lower"] > 0).all()
        assert found["status"].tolist() == ["final"] * 77 + ["provisional"] * 5
    assert result["quality"][["vol", "ac1", "hp", "d", "forecast_rmse"]].notna().all(axis=None)
    assert "coarser" in result.summary["warnings"][0]
    assert series(result)[["laspeyres", "paasche"]].notna().all(axis=None)


@pytest.mark.parametrize(("frequency", "periods"), [("day", 560), ("month", 19), ("quarter", 7), ("year", 2)])
def test_other_frequencies_follow_a_known_rise(frequency, periods):
    config, sales = market({"index.frequency": frequency, "index.methods": ["joint", "time_dummy"]})
    plain = jobs.index(config, sales)
    risen = jobs.index(config, sales.assign(price=sales["price"] * np.exp(days_from_start(sales) / 2000)))
    gap = np.log(series(risen)["index"] / series(plain)["index"])
    assert len(gap) == periods
    assert series(plain)["status"].iloc[-1] == "provisional"
    assert gap.iloc[-1] - gap.iloc[0] == pytest.approx({"year": 0.14, "quarter": 0.25}.get(frequency, 0.27), abs=0.03)


def test_a_mistyped_price_hardly_moves_joint():
    config, sales = market({"index.methods": ["joint", "ss_pc"]})
    clean = jobs.index(config, sales)
    spoilt = jobs.index(config, sales.assign(price=sales["price"] * np.where(sales.index == 2000, 1000, 1)))
    moved = {
        method: np.log(series(spoilt, method)["index"] / series(clean, method)["index"]).abs().max()
        for method in ("joint", "ss_pc")
    }
    assert moved["joint"] < 0.002
    assert moved["ss_pc"] > 0.01


def test_local_indexes_and_feature_prices_follow_their_own_truth():
    config, sales = market()
    years = days_from_start(sales) / 365
    place = sales["district"].mode()[0]
    yearly_growth = np.where(sales["district"] == place, 0.2, 0) + 0.04 * (sales["grade"] - 6)
    result = jobs.index(config, sales.assign(price=sales["price"] * np.exp(years * yearly_growth)))
    local = result["local"].query("level == 'district'").pivot(index="period", columns="region", values="index")
    growth = np.log(local.iloc[-1] / local.iloc[-53])
    assert growth[place] - growth.drop(place).mean() == pytest.approx(0.2, abs=0.07)
    grade = result["feature_prices"].query("term == 'grade'")["mean"]
    assert grade.iloc[-1] - grade.iloc[-53] == pytest.approx(0.04, abs=0.02)
    assert result["smoothed"]["smoothed"].diff().std() < series(result)["index"].diff().std()


def test_strata_aggregate_with_their_weights_and_a_base_year_averages_100():
    weights = {"detached": 3, "terraced": 1, "castle": 0.01}
    config, sales = market(
        {"index": {"strata": "kind", "weights": weights, "base": 2015, "frequency": "month", "methods": METHODS}}
    )
    sales.loc[[100, 2000, 2500], "kind"] = "castle"
    result = jobs.index(config, sales)
    for method in METHODS:
        wide = result["index"].query("method == @method").pivot(index="period", columns="stratum", values="index")
        np.testing.assert_allclose(wide[:12].mean(), 100)
        np.testing.assert_allclose(wide["all"], np.average(wide[list(weights)], axis=1, weights=list(weights.values())))
        assert series(result, method, "castle")["imputed"].all()
    factors = result["adjustments"].query("method == 'joint' and stratum == 'all'")["factor"]
    np.testing.assert_allclose(factors, series(result)["index"].iloc[-1] / series(result)["index"])


def test_as_of_ignores_whatever_was_not_yet_recorded():
    config, sales = market({"sales.recorded": "recorded"})
    sales["recorded"] = sales["sold"] + pd.to_timedelta(sales.index % 30, "D")
    known = sales[sales["recorded"] <= "2016-02-10"]
    first = jobs.index(config, sales, as_of="2016-02-10")
    second = jobs.index(config, known, as_of="2016-02-10")
    pd.testing.assert_frame_equal(first["index"], second["index"])
    assert first["index"]["n_sales"].sum() == len(known)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sales.date": None}, r"sales\.date"),
        ({"regions": [], "index.methods": ["ss_pc"]}, "regions"),
        ({"sales.property_id": None, "index.methods": ["repeat_sales"]}, "property_id"),
        ({"index.base": 2009}, "do not cover"),
        ({"index.strata": "kind", "index.weights": {"detached": 1}}, "terraced"),
    ],
)
def test_what_an_index_needs_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        jobs.index(*town(changes=changes))


def with_villas(sales):
    """From 2016 every other sale is of a new kind at twice the price. The market itself is unchanged."""
    villa = (sales["sold"] >= "2016-01-01") & (sales.index % 2 == 0)
    return sales.assign(kind=sales["kind"].mask(villa, "villa"), price=sales["price"] * np.where(villa, 2, 1))


def test_a_new_kind_of_house_is_not_price_growth():
    methods = ["joint", "ss_pc", "gam", "ss_gam", "time_dummy"]
    config, sales = market({"index": {"frequency": "month", "methods": methods}})
    plain = jobs.index(config, sales)
    rebuilt = jobs.index(config, with_villas(sales))
    jobs.save(jobs.index(config, sales, as_of="2015-12-31", update="series"), "series")
    updated = jobs.index(config, with_villas(sales), update="series")
    assert "kind that is new to this series" in " ".join(updated.summary["warnings"])
    for method in methods:
        last = [series(result, method)["index"].iloc[-1] for result in (plain, rebuilt, updated)]
        np.testing.assert_allclose(last[1:], last[0], rtol=0.05, err_msg=method)


def test_a_mistyped_year_cannot_freeze_a_series():
    config, sales = market()
    sales.loc[3000, "sold"] = pd.Timestamp("2017-06-20")
    with pytest.raises(InputError, match="Row 3001 is dated 2017-06-20"):
        jobs.index(config, sales, update="series")
    assert "check the year" in " ".join(jobs.check(config, sales).summary["warnings"])


def test_a_refit_on_a_rolling_export_with_respelt_strata_keeps_the_history():
    config, sales = market({"index": {"frequency": "month", "strata": "kind"}})
    jobs.save(jobs.index(config, sales, as_of="2016-03-31", update="series"), "series")
    rolling = sales[(sales["sold"] >= "2016-01-01") | (sales.index == 0)]
    whole = jobs.index(config, sales, update="series", refit=True)
    cut = jobs.index(config, rolling.assign(kind=rolling["kind"].str.upper()), update="series", refit=True)
    pd.testing.assert_frame_equal(whole["index"], cut["index"], rtol=1e-6)


class Office:
    """A weekly job, and the file that it reads."""

    def __init__(self, folder, changes=None):
        self.folder = folder
        self.config, self.sales = market(changes)

    def update(self, as_of, *options, code=0):
        config = on_disk(self.folder, self.config, self.sales)
        return hedonic("index", config, "--update", "--as-of", as_of, "--out", "series", *options, code=code)

    def read(self, name="index"):
        return pd.read_parquet(self.folder / "series" / f"{name}.parquet")

    @property
    def summary(self):
        return json.loads((self.folder / "series" / "summary.json").read_text())


def assert_finals_kept(before, after, keys=KEYS):
    final = before[before["status"] == "final"].reset_index(drop=True)
    pd.testing.assert_frame_equal(final[keys].merge(after, on=keys)[final.columns], final, check_exact=True)


@pytest.mark.parametrize("changes", [{"index.methods": METHODS}, {"index.strata": "kind"}], ids=["methods", "strata"])
def test_final_values_never_change_and_every_vintage_is_kept(tmp_path, changes):
    office = Office(tmp_path, changes)
    week = pd.Timestamp("2016-02-22")
    office.update("2016-03-06")
    first = office.read()
    local = office.read("local")
    late = office.sales[office.sales["sold"].between("2015-06-01", "2015-06-07")]
    recent = office.sales[office.sales["sold"].between("2016-02-22", "2016-02-28")]
    office.sales.loc[recent.index, "price"] *= 1.04
    office.sales = pd.concat(
        [office.sales, late.assign(price=1.1 * late["price"], parcel="late" + late["parcel"])], ignore_index=True
    )
    office.update("2016-03-20")
    second = office.read()
    revisions = office.read("revisions")
    assert_finals_kept(first, second)
    assert_finals_kept(local, office.read("local"), [*KEYS, "level", "region"])
    assert office.summary["late_sales"] == len(late)
    assert office.summary["vintage"] == 2
    assert revisions["period"].min() >= week - pd.Timedelta(days=14)
    assert revisions.query("method == 'joint' and stratum == 'all' and period == @week")["revision"].item() > 0.003
    hedonic("verify", "series")

    before = contents(tmp_path / "series")
    assert "Nothing is new" in office.update("2016-03-20").output
    assert contents(tmp_path / "series") == before

    variances = office.summary["yearly_sd"]
    office.update("2016-07-03", "--refit")
    assert_finals_kept(second, office.read())
    assert office.summary["yearly_sd"] != variances
    assert np.log(office.read().query("method == 'joint' and stratum == 'all'")["index"]).diff()[55:].abs().max() < 0.05
    hedonic("verify", "series")
    vintages = office.read("vintages")
    for number, table in enumerate((first, second, office.read()), 1):
        pd.testing.assert_frame_equal(
            vintages[vintages["vintage"] == number][table.columns].reset_index(drop=True), table
        )


def continued(changes):
    """A series' first vintage, and its second, from a file in which a final week's prices were corrected by a half.

    Also the stratum computed afresh from the first period, with the first vintage's calibration but no checkpoint
    and no published value, on the sales as they were before the correction.
    """
    config, sales = market(changes)
    first = jobs.index(config, sales, as_of="2016-03-06", update="series")
    jobs.save(first, "series")
    corrected = sales["price"] * np.where(sales["sold"].between("2016-01-25", "2016-01-31"), 1.5, 1)
    second = jobs.index(config, sales.assign(price=corrected), as_of="2016-05-01", update="series")
    assert second.summary["late_sales"] > 0

    calendar = second.records["state"].calendar
    calibration = replace(first.records["state"].calibrations["all"], checkpoints={})
    known = cleaned(config, sales[sales["sold"] <= "2016-05-01"]).sales
    known = known.take(series_order(known))
    return first, second, estimate_stratum("all", known, config, calendar, calibration)


def resale_link(final_rows, recomputed):
    """The last estimated week's published over recomputed value, or the year's median if that is over 1.5% away."""
    ratios = (final_rows["index"] / recomputed)[~final_rows["imputed"]].tolist()
    usual = statistics.median_low(ratios[-53:])
    is_odd = abs(np.log(ratios[-1] / usual)) > 0.015
    return usual if is_odd else ratios[-1]


def test_the_stored_calibration_reproduces_final_values_and_new_periods_are_linked_on():
    first, second, afresh = continued({"index.methods": METHODS})
    final = first.summary["final_periods"]
    (base,) = first.records["state"].calendar.base
    for method in METHODS:
        level = afresh.estimates[method].level
        recomputed = 100 * np.exp(level - level[base])
        finals = series(first, method)["index"].to_numpy()[:final]
        if method in POOLED_METHODS:  # later sales revise their past, so the link has a real gap to bridge
            assert abs(recomputed[final - 1] / finals[-1] - 1) > 1e-5, method
        else:
            np.testing.assert_allclose(recomputed[:final], finals, rtol=1e-10, err_msg=method)
        scale = finals[-1] / recomputed[final - 1]
        if method in RESALE_METHODS:
            scale = resale_link(series(first, method)[:final], recomputed[:final])
        linked = scale * recomputed[final:]
        np.testing.assert_allclose(series(second, method)["index"][final:], linked, rtol=1e-10, err_msg=method)


def test_the_stored_calibration_reproduces_local_indexes_and_feature_prices():
    first, second, afresh = continued({"index.methods": ["joint"]})
    (base,) = first.records["state"].calendar.base
    calibration = afresh.calibration
    states = afresh.histories["joint"].means
    log_prices = states @ calibration.locality_houses.T
    published = second["local"]["index"].to_numpy().reshape(-1, len(states)).T
    np.testing.assert_allclose(published, 100 * np.exp(log_prices - log_prices[base]), rtol=1e-10)
    scales = [column.scale for column in calibration.design.columns[1:]]
    published = second["feature_prices"]["mean"].to_numpy().reshape(-1, len(states)).T
    np.testing.assert_allclose(published, states[:, calibration.dynamics["joint"].feature_states] / scales, atol=1e-10)


def test_a_refit_moves_as_a_rebuild_does_and_a_filter_drops_the_last_final_values_error():
    config, sales = market({"index": {"frequency": "month", "burn_in": 2, "methods": ["joint", "median"]}})
    first = jobs.index(config, sales, as_of="2015-12-31", update="series")
    jobs.save(first, "series")
    final = first.summary["final_periods"]
    sales["price"] *= np.where(sales["sold"] >= "2015-08-01", 1.2, 1)
    refitted = jobs.index(config, sales, update="series", refit=True)
    rebuilt = jobs.index(config, sales)
    for method, column in [("joint", "index"), ("joint", "laspeyres"), ("joint", "paasche"), ("median", "index")]:
        last_final = series(first, method)[column].iloc[final - 1]
        afresh = series(rebuilt, method)[column].to_numpy()
        assert afresh[final - 1] > 1.1 * last_final
        scale = series(refitted, method)[column][final:].to_numpy() / afresh[final:]
        np.testing.assert_allclose(scale, scale[0], rtol=1e-10)
        assert scale[0] == pytest.approx(1 if method == "joint" else last_final / afresh[final - 1], rel=0.02)
    assert any("the first open period is corrected: joint by +2" in text for text in refitted.summary["warnings"])


def test_many_small_updates_equal_one_large_one(tmp_path):
    office = Office(tmp_path, {"index.methods": ["joint", "ss_pc", "gam", "median"]})
    found = []
    for dates in (["2016-01-10", "2016-01-13", "2016-02-14", "2016-04-03"], ["2016-04-03"]):
        office.update("2016-01-03", "--replace")
        for date in dates:
            office.update(date)
        found.append([office.read(name) for name in ("index", "changes", "local", "smoothed", "quality")])
    for stepwise, at_once in zip(*found):
        pd.testing.assert_frame_equal(stepwise, at_once, rtol=1e-8)


def test_a_series_is_guarded(tmp_path):
    office = Office(tmp_path)
    office.update("2016-03-06")
    before = contents(tmp_path / "series")
    assert "features.grade" in office.update("2016-03-13", "--set", "features.grade.transform=log", code=2).output
    assert "before the series' last vintage" in office.update("2016-02-01", code=2).output
    assert "--replace" in hedonic("index", "town.yaml", "--out", "series", code=2).output
    assert "--replace" in hedonic("check", "town.yaml", "--out", "series", code=2).output
    office.sales = office.sales[:1500]
    assert "cut short" in office.update("2016-03-13", code=2).output
    assert contents(tmp_path / "series") == before
    hedonic("index", "town.yaml", "--out", "series", "--replace")
    assert not (tmp_path / "series" / "vintages.parquet").exists()
