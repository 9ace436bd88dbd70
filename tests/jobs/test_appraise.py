import csv
import io

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook
from scipy.spatial import KDTree

from hedonic_cli import jobs
from hedonic_cli.engines.geometry import spread_points
from hedonic_cli.errors import InputError
from hedonic_cli.report import page
from hedonic_cli.synthetic.city import city
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.requests import request_for_other
from tests.support import configure, numbers, rmse, town

MARKET = city(2600, 3, 7)
SALES = MARKET.tables["sales"]
ROLL = MARKET.tables["roll"]

ONLY_PRB_AND_VEI = {"regions": [], "ratio_study.ranges.prd": [0.8, 1.2]}  # so that noisy prices can be stretched


@pytest.fixture(scope="module")
def result():
    return jobs.appraise(MARKET.config, SALES, ROLL)


def test_the_roll_is_close_to_the_truth_and_the_self_test_is_honest(result):
    values = result["values"]
    truth = MARKET.tables["truth"]["value"]
    assert values["parcel"].tolist() == ROLL["parcel"].tolist()
    assert rmse(values["log_mean"], np.log(truth)) < 0.11
    prices = truth * np.exp(0.1 * np.random.default_rng(0).standard_t(6, len(truth)) * (4 / 6) ** 0.5)
    error = np.abs(values["value"] / prices - 1)
    inside = prices.between(values["lower"], values["upper"])
    assert result.summary["holdout"]["mdape"] == pytest.approx(100 * error.median(), rel=0.15)
    assert 0.87 < inside.mean() < 0.93
    assert inside.groupby(pd.qcut(values["value"], 5)).mean().between(0.85, 0.95).all()
    assert values["confidence"].mean() == pytest.approx(np.mean(np.abs(prices / values["value"] - 1) < 0.1), abs=0.03)
    assert set(result["ratios"]["by"]) == {"all", "district", "neighbourhood", "value_decile"}
    assert not result.summary["ratio_study"]["sales_chasing"]


def test_it_beats_plain_boosting():
    settings = {"evaluate": {"models": ["boosting", "appraisal"], "split": {"repeats": 1}}}
    assert (jobs.evaluate(MARKET.config | settings, SALES)["differences"].query("metric == 'rmse'")["upper"] < 0).all()


def test_each_part_of_a_value_is_what_its_own_source_gives(result):
    """Market, location and features against the plain regression. `test_appraisal_parts` has the correction."""
    valuer = result.records["model"]
    unsold = ~ROLL["parcel"].isin(SALES["parcel"]).to_numpy()
    values = result["values"][unsold]
    properties, _ = valuer.read(read_table(ROLL[unsold], request_for_other(valuer.config)))
    regression = valuer.model.estimator.regression.svc
    first_stage = values["log_market"] + values["log_location"] + values["log_features"]
    np.testing.assert_allclose(first_stage, regression.predict(properties).location, atol=1e-9)
    means = regression.tables()["parameters"].set_index("term")
    np.testing.assert_allclose(values["log_market"], means.loc["intercept", "mean"], atol=1e-9)
    grade = means.loc["grade", "mean"] * (properties.features["grade"] - means.loc["grade", "centre"])
    np.testing.assert_allclose(values["log_feature_grade"], grade, atol=1e-9)
    np.testing.assert_allclose(values.filter(like="log_feature_").sum(axis=1), values["log_features"], atol=1e-9)

    np.testing.assert_allclose(first_stage + values["log_correction"], values["log_mean"], atol=1e-9)
    assert result["values"]["log_location"].corr(MARKET.tables["truth"]["location"]) > 0.9


def test_comparables_are_five_other_properties_with_adjusted_prices(result):
    found = result["comparables"]
    assert (found.groupby("row")["sale_property_id"].nunique() == 5).all()
    assert found["row"].nunique() == len(ROLL)
    assert (found["property_id"] != found["sale_property_id"]).all()
    sale = SALES.iloc[found["sale_row"] - 1].reset_index()
    subject = result["values"].iloc[found["row"] - 1].reset_index()
    assert found["price"].tolist() == sale["price"].tolist()
    assert found["date"].tolist() == sale["sold"].tolist()
    np.testing.assert_allclose(
        found["distance"], np.hypot(*(numbers(sale[k]) - numbers(subject[k]) for k in ("easting", "northing")))
    )
    gaps = [
        rmse(np.log(found[name]), subject["log_mean"]) for name in ("price", "time_adjusted_price", "adjusted_price")
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] < 0.3


@pytest.mark.parametrize("changes", [{}, {"sales.property_id": None}], ids=["with ids", "without"])
def test_a_houses_own_price_does_not_reach_its_value(changes):
    config, sales = town(900, changes={"sales.screen": "rules"} | changes)
    xy = sales[[config.sales.x, config.sales.y]].to_numpy()
    _, far_apart = KDTree(xy).query(spread_points(xy, 12))  # since a neighbour's price should reach it
    chosen = sales["parcel"].isin(sales["parcel"][far_apart])
    raised = jobs.appraise(config, sales.assign(price=sales["price"] * np.where(chosen, 1.3, 1)))
    moved = raised["values"]["log_mean"] - jobs.appraise(config, sales)["values"]["log_mean"]
    assert abs(moved[chosen].mean() - moved[~chosen].mean()) < 0.01
    twins = jobs.value(raised, sales[chosen].drop(columns=["price", "sold"]).assign(parcel=None))["values"]
    np.testing.assert_allclose(twins["value"], raised["values"]["value"][chosen], rtol=1e-9)


def test_a_house_is_recognised_by_its_point_when_it_has_no_id_and_its_age_has_changed():
    config, sales = town(300)
    found = jobs.appraise(config, sales, sales[:60].assign(parcel=None, age=sales["age"] + 1))
    assert found["comparables"]["distance"].min() > 0


def test_the_only_sale_of_its_kind_does_not_set_its_own_value():
    config, sales = town(300)
    sales.loc[5, ["kind", "parcel"]] = "castle", "only"
    low, high = (
        jobs.appraise(config, sales.assign(price=sales["price"] * np.where(sales.index == 5, k, 1))) for k in (1, 3)
    )
    assert high["values"]["value"][5] == pytest.approx(low["values"]["value"][5], rel=0.05)


def test_a_lender_may_let_earlier_sales_in_but_never_the_sale_itself():
    config, sales = town(900, changes={"appraise.own_sales": "earlier"})
    quirk = pd.Series(np.random.default_rng(0).normal(0, 0.3, 900)).groupby(sales["parcel"]).transform("first")
    sales["price"] *= np.exp(quirk)
    result = jobs.appraise(config, sales)
    first = ~sales["parcel"].duplicated()
    on_the_day, after = (
        jobs.value(result, sales, date=date)["values"]["log_location"] for date in ("own", "2017-01-10")
    )
    assert abs(on_the_day[first].corr(quirk[first])) < 0.1
    assert after[first].corr(quirk[first]) > 0.4


def test_flats_without_ids_are_kept_from_their_own_sale_only():
    config, sales = town(600, changes={"sales.property_id": None})
    sales[["easting", "northing"]] = sales[["easting", "northing"]] // 500 * 500
    found = jobs.appraise(config, sales)["comparables"]
    assert (found["row"] != found["sale_row"]).all()
    assert (found["distance"] == 0).mean() > 0.5


def test_the_summary_says_when_the_correction_is_needed_and_the_setting_applies_it():
    config, sales = town(1200, changes=ONLY_PRB_AND_VEI)
    sales["price"] *= np.exp(np.random.default_rng(0).normal(0, 0.3, 1200))
    off = jobs.appraise(config, sales)
    on = jobs.appraise(configure(config.model_dump(), {"appraise.vertical_equity": True}), sales)
    equity = off.summary["vertical_equity"]
    assert equity["needed"]
    assert not equity["applied"]
    assert "vertical_equity" in " ".join(off.summary["warnings"])
    assert on["ratios"].query("group == 'all' and statistic == 'prb'")["estimate"].item() == pytest.approx(
        equity["prb_with"]
    )
    assert abs(equity["prb_with"]) < 0.5 * abs(equity["prb_without"])
    assert on["values"]["value"].corr(off["values"]["value"], method="spearman") == pytest.approx(1)


def test_copies_keep_formulas_as_text():
    config, sales = town(200, changes={"appraise": {"formats": ["csv", "xlsx"], "valuation_date": "2016-06-01"}})
    notes = ["=1+1", "+1", "-2+3", "@SUM(A1)", "{=1}", "plain"]
    files = jobs.appraise(config, sales, sales[:6].assign(**{"=note": notes, "loss": -5})).files
    rows = list(csv.DictReader(io.StringIO(files["values.csv"].decode("utf-8-sig"))))
    assert [row["'=note"] for row in rows] == ["'=1+1", "'+1", "'-2+3", "'@SUM(A1)", "{=1}", "plain"]
    assert (rows[0]["loss"], rows[0]["valuation_date"], rows[0]["parcel"]) == ("-5", "2016-06-01", sales["parcel"][0])
    header, *cells = CalamineWorkbook.from_filelike(io.BytesIO(files["values.xlsx"])).get_sheet_by_index(0).to_python()
    sheet = pd.DataFrame(cells, columns=header)
    assert sheet["=note"].tolist() == notes
    assert sheet["parcel"][0] == sales["parcel"][0]
    assert sheet["value"][0] == pytest.approx(float(rows[0]["value"]))
    assert "comparables.xlsx" in files


def test_too_few_sales_and_a_bad_roll_are_refused():
    config, sales = town()
    with pytest.raises(InputError, match="30 sales are too few"):
        jobs.appraise(config, sales[:30])
    with pytest.raises(InputError, match="no column 'grade'"):
        jobs.appraise(config, sales, sales.drop(columns="grade"))


def test_intervals_and_comparables_rest_on_the_errors_of_the_corrected_values():
    config, sales = town(1200, changes={"appraise.vertical_equity": True, "sales.screen": "none", **ONLY_PRB_AND_VEI})
    sales["price"] *= np.exp(np.random.default_rng(0).normal(0, 0.3, 1200))
    result = jobs.appraise(config, sales)
    own = jobs.value(result, sales, date="own")["values"]
    assert own["log_equity"].std() > 0.03
    assert sales["price"].between(own["lower"], own["upper"]).mean() == pytest.approx(0.9, abs=0.006)
    found = result["comparables"]
    value_ratio = numbers(result["values"]["value"][found["row"] - 1]) / numbers(own["value"][found["sale_row"] - 1])
    np.testing.assert_allclose(found["adjusted_price"] / found["price"], value_ratio, rtol=1e-6)


def test_the_report_is_drawn_once_when_it_is_asked_for_and_shows_the_run_as_it_was(monkeypatch):
    drawn = []
    monkeypatch.setattr(page, "render", lambda content: drawn.append(content) or "the page")
    result = jobs.appraise(*town(100))
    result["values"].loc[:, "value"] = 0.0
    result.summary.clear()
    assert not drawn
    assert result.files["report.html"] == b"the page"
    assert type(result.files) is dict
    (content,) = drawn
    assert content.summary["valued"] == (content.tables["values"]["value"] > 0).sum() == 100
