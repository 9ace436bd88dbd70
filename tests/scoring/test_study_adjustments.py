"""Ratio studies of rolls whose groups differ in trend or in legal share, and chasing that either could hide."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.jobs.reporting import page_of
from tests.support import hedonic, warned

VALUATION_DATE = pd.Timestamp("2024-12-31")
GROWTH = {"flat": -0.03, "house": 0.12}


def exact_roll(growth=GROWTH, sales=1200):
    rng = np.random.default_rng(0)
    kind = pd.Series(rng.choice(list(growth), sales))
    days_before = rng.integers(0, 3 * 365, sales)
    value = rng.lognormal(12, 0.4, sales)
    price = value * np.exp(-kind.map(growth) * days_before / 365 + rng.normal(0, 0.07, sales))
    sold = VALUATION_DATE - pd.to_timedelta(days_before, "D")
    return pd.DataFrame({"value": value, "price": price, "sale_date": sold, "kind": kind})


def study(roll, **options):
    return jobs.ratio_study(roll, "value", "price", by=["kind"], **options)


def medians(result):
    return result["ratios"].query("statistic == 'median' and by != 'value_decile'")["estimate"].tolist()


def source_of_trends(name, roll):
    if name == "table":
        months = pd.date_range("2022-01-01", VALUATION_DATE, freq="MS")
        years_before = ((VALUATION_DATE - months).days - 15) / 365
        parts = [
            pd.DataFrame({"kind": kind, "month": months, "factor": np.exp(growth * years_before)})
            for kind, growth in GROWTH.items()
        ]
        pd.concat(parts).to_csv("table.csv", index=False)
        return "table.csv"
    if name == "index":
        config = {
            "sales": {"price": "price", "date": "sale_date"},
            "features": {"value": {"transform": "log"}},
            "index": {"frequency": "quarter", "methods": ["time_dummy"], "strata": "kind"},
        }
        jobs.save(jobs.index(config, roll), "index")
    return name


@pytest.mark.parametrize("source", ["ratios", "table", "index"])
def test_groups_with_their_own_trends_are_each_on_level(source):
    roll = exact_roll()
    result = study(roll, adjust=source_of_trends(source, roll), adjust_by="kind", valuation_date="2024-12-31")
    assert medians(result) == pytest.approx([1, 1, 1], abs=0.03)
    assert not result.summary["warnings"]


def test_one_trend_is_said_not_to_fit_only_when_it_does_not():
    (warning,) = warned(study(exact_roll(), adjust="ratios"), "One trend does not fit")
    assert "--adjust-by kind" in warning
    alike = {f"kind {number}": 0.1 for number in range(30)}
    assert not warned(study(exact_roll(alike), adjust="ratios"), "One trend does not fit")


def test_factors_for_other_groups_are_refused():
    roll = exact_roll()
    table = source_of_trends("table", roll)
    with pytest.raises(InputError, match="no factors for any kind"):
        study(roll.assign(kind="shop"), adjust=table, adjust_by="kind")
    with pytest.raises(InputError, match="--adjust-by does nothing"):
        study(roll, adjust_by="kind")


def test_the_headline_is_of_adjusted_prices():
    page = page_of(study(exact_roll({"house": 0.2}), adjust="ratios")).decode()
    assert "adjusted for time, half of the values were within 4." in page


def test_classes_are_judged_against_their_legal_shares():
    roll = exact_roll({"home": 0, "shop": 0})
    roll["value"] *= roll["kind"].map({"home": 0.1, "shop": 0.2})
    settings = ["ratio_study.class_column=kind", "ratio_study.class_levels={Home: 0.1, shop: 0.25}"]
    result = study(roll, settings=settings)
    assert medians(result)[1:] == pytest.approx([1, 0.8], abs=0.01)
    whole = roll.assign(before=roll["value"] / 1.1, price=roll["price"].where(roll.index % 3 == 0))
    changes = study(whole, settings=settings, previous="before").summary["value_changes"]
    assert (changes["sold"], changes["unsold"]) == pytest.approx((0.1, 0.1))
    assert result["sales"]["value"].tolist() == roll["value"].tolist()
    assert warned(study(roll, settings=[settings[0], "ratio_study.class_levels={home: 0.1}"]), "does not name shop")


@pytest.mark.parametrize("adjust", [None, "ratios"])
def test_values_copied_from_prices_are_found_with_an_adjustment_too(adjust):
    roll = exact_roll({"house": 0.1})
    assert not study(roll, adjust=adjust).summary["sales_chasing"]
    roll.loc[::3, "value"] = roll["price"]
    assert study(roll, adjust=adjust).summary["sales_chasing"]


@pytest.mark.parametrize("rise", [0.2, 1.4])
@pytest.mark.parametrize("chased", [False, True])
def test_new_and_improved_homes_are_no_sign_of_chasing_and_hide_none(rise, chased):
    roll = exact_roll({"house": 0}, sales=3000)
    rng = np.random.default_rng(1)
    sold = rng.random(3000) < 0.2
    is_new = rng.random(3000) < np.where(sold, 0.15, 0.01)
    roll["before"] = roll["value"] * np.exp(-rng.normal(0.05, 0.03, 3000) - rise * is_new)
    if chased:
        roll.loc[sold, "value"] = roll["price"] * rng.lognormal(0, 0.03, 3000)
    changes = study(roll.assign(price=roll["price"].where(sold)), previous="before").summary["value_changes"]
    assert changes["differ"] == chased


@pytest.mark.parametrize("asked", [False, True])
def test_mki_counts_only_when_it_is_given_a_range(asked):
    rng = np.random.default_rng(0)
    value = rng.lognormal(12, 0.45, 4000)
    pd.DataFrame({"value": value, "price": value * rng.lognormal(0, 0.12, 4000)}).to_csv("roll.csv", index=False)
    options = ["--set", "ratio_study.ranges.mki=[0.95,1.05]"] if asked else []
    done = hedonic("ratio-study", "roll.csv", "--value", "value", "--price", "price", "--out", "run", *options)
    assert ("every measure of the ratio study is within" in done.stdout) != asked
    mki = pd.read_parquet("run/ratios.parquet").query("by == 'all' and statistic == 'mki'").iloc[0]
    assert mki["verdict"] == "fail"
    assert mki["if_unbiased"] == pytest.approx(mki["estimate"], abs=0.015)
