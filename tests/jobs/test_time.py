"""What `appraise` shows of the market's trend, and an office's own adjustment in its place."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from tests.laws.markets import LAST_DAY, make
from tests.support import hedonic, on_disk, warned

GROWTH = 0.3
MARKET = make("steep rise")
CONFIG = MARKET.config(".")


@cache
def appraised(date):
    return jobs.appraise(override(CONFIG, {"valuation_date": date}), MARKET.sales, MARKET.roll)


def factors(growth=GROWTH, first="2022-01-01", last="2023-12-01"):
    """The config with a table of factors that bring prices to the last day."""
    months = pd.date_range(first, last, freq="MS")
    years_before = ((LAST_DAY - months).days - 15) / 365
    pd.DataFrame({"month": months, "factor": np.exp(growth * years_before)}).to_csv("factors.csv", index=False)
    return override(CONFIG, {"appraise.time_adjustment": str(Path("factors.csv").absolute())})


def test_the_table_has_the_true_trend_and_the_sales_behind_it():
    result = appraised("2024-01-01")
    trend = result["trend"]
    dates = pd.to_datetime(trend["date"])
    assert dates.iloc[-1] == pd.Timestamp("2024-01-01")
    assert trend[["level", "factor", "n_sales"]].iloc[-1].tolist() == [100, 1, 0]
    assert trend["n_sales"].sum() == result.summary["rows_used"]
    np.testing.assert_allclose(trend["level"], 100 * np.exp(GROWTH * (dates - dates.iloc[-1]).dt.days / 365), rtol=0.04)
    assert (trend["sales_level"] / trend["level"] - 1).abs().median() < 0.03
    assert b"The market over time" in result.files["report.html"]


def test_the_table_serves_a_ratio_study_as_factors():
    appraised("2024-01-01")["trend"].to_parquet("trend.parquet")
    roll = MARKET.sales.merge(MARKET.roll[["parcel", "true_value"]])
    study = jobs.ratio_study(roll, "true_value", "price", date="sold", adjust="trend.parquet")
    assert study["ratios"]["estimate"][0] == pytest.approx(1, abs=0.03)
    assert not study.summary["warnings"]


@pytest.mark.parametrize(("date", "matters"), [("2024-01-01", False), ("2024-07-01", True)])
def test_a_carried_trend_is_mentioned_when_it_matters(date, matters):
    result = appraised(date)
    days_after_mid_quarter = (pd.Timestamp(date) - LAST_DAY).days + 45
    assert result.summary["market_level"]["gap"] == pytest.approx(GROWTH * days_after_mid_quarter / 365, abs=0.04)
    assert bool(warned(result, "above the prices of")) == matters
    assert bool(warned(result, "rests on little")) == matters
    assert bool(warned(jobs.value(result, MARKET.roll[:3]), "only if its trend held")) == matters
    (page,) = jobs.explain(result, rows=[1]).files.values()
    assert (b"carried on" in page) == matters


def test_the_offices_factors_alone_move_values_in_time(tmp_path):
    done = hedonic("appraise", on_disk(tmp_path, factors(), MARKET.sales), "--out", "run")
    assert "On that date the market is put" in done.stdout
    assert "Warning" not in done.stderr
    hedonic("verify", "run")
    Path("factors.csv").unlink()

    then, now, later = (jobs.value("run", MARKET.roll, date=day) for day in ("2022-12-20", "2023-12-20", "2024-09-01"))
    values = now["values"]
    np.testing.assert_allclose(values["log_mean"] - then["values"]["log_mean"], GROWTH, atol=1e-9)
    assert (values["value"] / values["true_value"]).median() == pytest.approx(np.exp(-GROWTH * 15 / 365), abs=0.015)
    np.testing.assert_allclose(later["values"]["value"], values["value"])
    assert warned(later, "rests on little")
    comparables = pd.read_parquet("run/comparables.parquet")
    assert set(comparables["price"]) <= set(MARKET.sales["price"])


def test_a_table_that_stops_short_brings_prices_to_the_valuation_date():
    config = override(factors(), {"valuation_date": "2024-03-01"})
    values = jobs.appraise(config, MARKET.sales, MARKET.roll)["values"]
    assert (values["value"] / values["true_value"]).median() == pytest.approx(1, abs=0.015)


def test_an_index_run_serves_and_must_reach_the_date():
    index = override(CONFIG, {"index": {"frequency": "quarter", "methods": ["time_dummy"]}})
    jobs.save(jobs.index(index, MARKET.sales), "index")
    config = override(CONFIG, {"appraise.time_adjustment": str(Path("index").absolute())})
    level = jobs.appraise(config, MARKET.sales)["trend"]["level"].to_numpy()[::3]
    published = pd.read_parquet("index/index.parquet")["index"].to_numpy()
    np.testing.assert_allclose(level, 100 * published / published[-1])
    with pytest.raises(InputError, match="does not reach the valuation date"):
        jobs.appraise(override(config, {"valuation_date": "2024-06-01"}), MARKET.sales)


def test_factors_that_are_upside_down_or_too_short_are_not_taken_in_silence():
    assert warned(jobs.appraise(factors(-GROWTH), MARKET.sales), "does not fit these sales")
    with pytest.raises(InputError, match=r"has no factor for .* sales, dated from 2022-01"):
        jobs.appraise(factors(first="2023-01-01"), MARKET.sales)


@pytest.mark.parametrize(
    ("date", "level", "warning"),
    [
        ("2024-01-01", 1, None),
        ("2023-12-31", np.exp(-GROWTH / 2), "were divided by"),
        ("2025-01-01", 1, "stop 367 days"),
    ],
)
def test_what_is_assumed_of_a_yearly_table_is_said(date, level, warning):
    pd.DataFrame({"year": [2022, 2023], "factor": np.exp(GROWTH * np.array([1.5, 0.5]))}).to_csv("y.csv", index=False)
    config = override(CONFIG, {"appraise.time_adjustment": str(Path("y.csv").absolute()), "valuation_date": date})
    result = jobs.appraise(config, MARKET.sales, MARKET.roll)
    assert (result["values"]["value"] / MARKET.roll["true_value"]).median() == pytest.approx(level, abs=0.02)
    assert [warning in each for each in warned(result, "in y.csv ") if "factors" in each] == [True] * bool(warning)


def test_a_kind_of_home_that_parts_from_the_market_is_warned_of():
    market = make("houses", sales=900, years=4)
    sales = market.sales
    years_before = (LAST_DAY - sales["sold"]).dt.days / 365
    falling = sales.assign(price=sales["price"] * np.exp(0.12 * years_before * (sales["kind"] == "terraced")))
    (warning,) = warned(jobs.appraise(CONFIG, falling), "off the level")
    assert "kind terraced (+" in warning
    assert not warned(appraised("2024-01-01"), "off the level")


def test_a_model_that_carries_no_slope_on_says_so():
    config = override(CONFIG, {"star": {"iterations": 400, "terms": {"date": {"type": "random_walk"}}}})
    values = jobs.value(jobs.fit_star(config, MARKET.sales), MARKET.roll, date="2024-04-01")
    assert warned(values, "At the pace of their nearest year")
