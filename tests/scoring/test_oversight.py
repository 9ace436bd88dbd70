"""What an oversight body asks of a study beyond its formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.scoring.horizontal import Likeness
from hedonic_cli.scoring.ratios import Bounded
from hedonic_cli.scoring.standing import VERDICTS, standing
from tests.support import fault_table, hedonic, town, warned

TRIM = ["ratio_study.trim=1.5"]


def group(result, name="all"):
    return result["ratios"][result["ratios"]["group"] == name].set_index("statistic")


def rising(noise=0.05):
    """An exact roll as of 2024, and three years of prices before it that rise by 10% a year."""
    rng = np.random.default_rng(0)
    days_before = rng.integers(1, 3 * 365, 1500)
    value = rng.lognormal(12, 0.4, 1500)
    price = value * 1.1 ** (-days_before / 365.25) * rng.lognormal(0, noise, 1500)
    sold = pd.Timestamp("2024-01-01") - pd.to_timedelta(days_before, "D")
    return pd.DataFrame({"value": value, "price": price, "sale_date": sold})


@pytest.mark.parametrize(
    ("statistic", "found", "word", "verdict"),
    [
        ("median", (1.0, 0.95, 1.12), "within", "pass"),
        ("median", (0.83, 0.75, 0.92), "inconclusive", "pass"),
        ("median", (0.83, 0.8, 0.89), "outside", "fail"),
        ("median", (0.5, 0.1, 0.89), "outside", "fail"),
        ("mean", (5.8, -2.1, 13.7), "too_few", "too_few"),
        ("median", (1.0, 0.7, 1.3), "too_few", "too_few"),
        ("cod", (0.2, 0.1, 0.3), "low", "pass"),
    ],
)
def test_standings(statistic, found, word, verdict):
    assert standing(statistic, Bounded(*found), (0.9, 1.1)) == word
    assert VERDICTS[word] == verdict


def test_trimming_keeps_a_district_that_is_assessed_low():
    sales = fault_table("trim_drops_district", "study")
    result = jobs.ratio_study(sales, "value", "price", by=["district"], settings=TRIM)
    median = group(result, "Z").loc["median"]
    assert median["verdict"] == "fail"
    assert median["n_sales"] + median["n_trimmed"] == sales["district"].eq("Z").sum()
    assert result.summary["groups_off_level"] == ["Z"]
    gap = result["levels"].set_index("group")["gap"]["Z"]
    assert gap == pytest.approx(median["estimate"] / group(result)["estimate"]["median"] - 1)
    assert warned(result, "The level of Z")


def test_trimming_is_capped_and_the_untrimmed_figures_stand_beside_it():
    ratio = np.concatenate([np.linspace(0.95, 1.05, 160), np.linspace(1.5, 2.5, 40)])
    sales = pd.DataFrame({"price": np.arange(200) + 1e5}).assign(value=lambda d: d["price"] * ratio)
    trimmed = jobs.ratio_study(sales, "value", "price", settings=TRIM)
    assert trimmed["sales"]["trimmed"].tolist() == [False] * 180 + [True] * 20
    plain = jobs.ratio_study(sales, "value", "price")
    np.testing.assert_allclose(group(trimmed)["untrimmed"], group(plain)["estimate"])
    sales.to_csv("a.csv")
    assert "untrimmed" in hedonic("ratio-study", "a.csv", "--value", "value", "--price", "price", "--iqr", 3).output


def test_an_absurd_ratio_earns_no_pass_and_is_named():
    result = jobs.ratio_study(fault_table("absurd_ratio_passes", "study"), "value", "price")
    assert group(result)["verdict"][["mean", "vei"]].tolist() == ["too_few", "too_few"]
    assert result["sales"].query("doubt != ''")[["row", "doubt"]].values.tolist() == [[1, "token price"]]
    assert warned(result, "row 1.")


def test_the_terminal_and_the_report_say_what_the_table_does():
    ratio = 0.83 * np.exp(0.24 * np.linspace(-1.7, 1.7, 31))
    price = np.random.default_rng(0).lognormal(12, 0.5, 31)
    pd.DataFrame({"value": ratio * price, "price": price}).to_csv("a.csv")
    output = hedonic("ratio-study", "a.csv", "--value", "value", "--price", "price", "--out", "run").output
    assert pd.read_parquet("run/ratios.parquet")["standing"][0] == "inconclusive"
    assert "inconclusive" in next(line for line in output.splitlines() if line.strip().startswith("median"))
    hedonic("report", "run")
    assert "83.0% of the price, which is outside the standard, though" in Path("run/report.html").read_text("utf-8")


def test_a_class_has_its_own_ranges():
    sales = rising(noise=0.22).assign(kind=["Rural", "urban"] * 750)
    settings = ["ratio_study.class_column=kind", "ratio_study.class_ranges.rural.cod=[10, 25]"]
    result = jobs.ratio_study(sales, "value", "price", settings=settings)
    assert [group(result, name)["standing"]["cod"] for name in ("Rural", "urban")] == ["within", "outside"]


def test_prices_are_brought_to_the_valuation_date_by_the_ratios_trend():
    raw = jobs.ratio_study(rising(), "value", "price")
    assert raw.summary["ratio_trend"] == pytest.approx(1 / 1.1 - 1, abs=0.005)
    assert warned(raw, "--adjust")
    adjusted = jobs.ratio_study(rising(), "value", "price", adjust="ratios", valuation_date="2024-01-01")
    assert group(adjusted)["estimate"]["median"] == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(group(adjusted)["raw"], group(raw)["estimate"])
    assert not warned(adjusted, "--adjust")
    level = rising().assign(sale_date=lambda d: d["sale_date"].to_numpy()[::-1])
    assert not warned(jobs.ratio_study(level, "value", "price"), "--adjust")


def test_or_by_a_table_of_factors_which_the_run_verifies():
    months = pd.date_range("2021-01-01", "2023-12-01", freq="MS")
    factors = pd.DataFrame({"month": months, "factor": 1.1 ** ((35.5 - np.arange(36)) / 12)})
    factors.to_csv("f.csv", index=False)
    rising().to_csv("a.csv")
    hedonic("ratio-study", "a.csv", "--value", "value", "--price", "price", "--adjust", "f.csv", "--out", "run")
    assert pd.read_parquet("run/ratios.parquet")["estimate"][0] == pytest.approx(1, abs=0.01)
    hedonic("verify", "run")
    factors[18:].to_csv("f.csv", index=False)
    with pytest.raises(InputError, match="no factor for its date"):
        jobs.ratio_study("a.csv", "value", "price", adjust="f.csv")


def test_or_by_an_index_run():
    made = jobs.simulate(sales=4000, years=3)
    made["sales"]["price"] *= 1.1 ** ((made["sales"]["sold"] - made["sales"]["sold"].max()).dt.days / 365)
    jobs.save(jobs.index(town(changes={"index.frequency": "month"})[0], made["sales"]), "series")
    sales = made["sales"].merge(made["truth"][["parcel", "value"]])
    for adjust in ("series", "series/adjustments.parquet"):
        median = group(jobs.ratio_study(sales, "value", "price", date="sold", adjust=adjust)).loc["median"]
        assert median["estimate"] == pytest.approx(1, abs=0.02)
        assert abs(median["raw"] - 1) > 0.04
    with pytest.raises(InputError, match="does not reach the valuation date"):
        jobs.ratio_study(sales, "value", "price", date="sold", adjust="series", valuation_date="2020-01-01")


@pytest.mark.parametrize(("pull", "chased"), [(0, False), (0.6, True)])
def test_sales_chasing_shows_in_the_changes_of_sold_properties(pull, chased):
    """The dear ward both sells more and rose more, which is no sign of chasing."""
    rng = np.random.default_rng(0)
    ward = rng.integers(2, size=3000)
    before = rng.lognormal(12, 0.4, 3000)
    value = before * np.exp(0.02 + 0.1 * ward + rng.normal(0, 0.02, 3000))
    price = np.where(rng.random(3000) < 0.05 + 0.2 * ward, value * rng.lognormal(0, 0.12, 3000), np.nan)
    value = np.where(np.isnan(price), value, value ** (1 - pull) * price**pull)
    roll = pd.DataFrame({"value": value, "price": price, "before": before, "ward": ward})
    result = jobs.ratio_study(roll, "value", "price", by=["ward"], previous="before")
    assert result.summary["sales_chasing"] == chased
    assert bool(warned(result, "sales chasing")) == chased


def test_like_neighbours_are_those_of_a_plain_search():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000, (300, 2))
    size = rng.lognormal(5, 0.3, 300)
    value = size * rng.lognormal(7, 0.1, 300)
    scaled = np.log(size) / np.log(size).std(ddof=1)
    rank = cdist(xy, xy).argsort(axis=1).argsort(axis=1)
    alike = (rank > 0) & (rank <= 30) & (np.abs(scaled[:, None] - scaled) <= 0.25)
    expected = [own / np.median(value[row]) - 1 if row.sum() > 1 else np.nan for own, row in zip(value, alike)]
    np.testing.assert_allclose(
        Likeness.of(value, pd.DataFrame({"size": size}), xy, pd.Series([""] * 300)).gap, expected
    )


def test_horizontal_equity_sees_the_unsold():
    rng = np.random.default_rng(0)
    sold = np.arange(2000) < 300
    size = rng.choice([100.0, 150, 200], 2000)
    value = 1000 * size * rng.lognormal(0, np.where(sold, 0.01, 0.2))
    roll = pd.DataFrame({"value": value, "price": np.where(sold, 1000 * size, np.nan), "size": size})
    roll[["x", "y"]] = rng.uniform(1000, 2000, (2000, 2))
    found = jobs.ratio_study(roll, "value", "price", x="x", y="y", like=["size"]).summary["horizontal_equity"]
    assert found["compared"] > 1990
    assert found["spread_unsold"] > 2 * found["spread_sold"]


def test_a_sale_on_a_periods_first_day_takes_that_periods_factor():
    Path("f.csv").write_text("month,factor\n2021-01-01,1.3\n2021-02-01,1.2\n2021-03-01,1.1\n")
    dates = pd.to_datetime(["2021-01-01", "2021-01-31", "2021-02-01", "2021-02-28", "2021-03-01"])
    sales = pd.DataFrame({"sale_date": dates, "price": 1000.0, "value": [1300, 1300, 1200, 1200, 1100]})
    adjusted = jobs.ratio_study(sales, "value", "price", adjust="f.csv")["sales"]
    np.testing.assert_allclose(adjusted["adjusted_price"], sales["value"])


def test_the_ratios_trend_follows_a_market_that_turns():
    rng = np.random.default_rng(0)
    days_ago = rng.integers(0, 1460, 3000)
    level = 0.3 - 0.3 * np.abs(days_ago - 730) / 730
    value = np.exp(rng.normal(12, 0.4, 3000))
    price = value * np.exp(level + rng.normal(0, 0.03, 3000))
    sold = pd.Timestamp("2024-01-01") - pd.to_timedelta(days_ago, "D")
    sales = pd.DataFrame({"sale_date": sold, "value": value, "price": price})
    adjusted = jobs.ratio_study(sales, "value", "price", adjust="ratios", valuation_date="2024-01-01")["sales"]
    ratios = adjusted["value"] / adjusted["adjusted_price"]
    assert np.abs(ratios.groupby(days_ago // 146).median() - 1).max() < 0.02
