"""A home's own price is not in its value."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.laws.markets import NOISE_SD, make

RISE = 0.2  # in logs, which is too little for the screen


def test_errors_do_not_follow_the_noise_in_homes_own_prices(case):
    if case.counts_own_sales:
        pytest.skip("A region's factor includes them.")
    sold = case.market.sold_homes
    error = case.result["values"]["log_mean"][sold.index] - np.log(sold["true_value"])
    assert error.corr(sold["noise"]) < 0.3  # neighbours share their errors, so chance alone gives a tenth or two


def test_a_dearer_sale_does_not_raise_that_homes_value(case):
    if case.counts_own_sales:
        pytest.skip("A region's factor includes them.")
    market = case.market
    chosen = market.sold_homes.sample(1, random_state=0)
    is_chosen = market.sales.set_index(market.keys).index.isin(chosen.set_index(market.keys).index)
    dearer = market.sales.assign(price=market.sales["price"] * np.exp(RISE * is_chosen))
    after = jobs.appraise(case.config, dearer, market.roll.loc[chosen.index])["values"]
    before = case.result["values"].loc[chosen.index]
    uncorrected = [(values["log_mean"] - values["log_equity"]).item() for values in (before, after)]
    assert abs(uncorrected[1] - uncorrected[0]) < 0.08 * RISE  # it still has a say in the few covariance parameters


def test_intervals_hold_new_sales_of_sold_and_unsold_homes(case):
    values = case.result["values"]
    price = case.market.roll["true_value"] * np.exp(np.random.default_rng(0).normal(0, NOISE_SD, len(values)))
    inside = price.between(values["lower"], values["upper"])
    assert inside.groupby(values.index.isin(case.market.sold_homes.index)).mean().between(0.82, 0.98).all()


def test_a_renumbered_home_is_flagged_and_no_other_is(case):
    if case.counts_own_sales:
        pytest.skip("A region's factor includes them.")
    sold = case.market.whole_records().loc[case.market.sold_homes.index].dropna()
    flags = jobs.value(case.result, sold.assign(parcel=sold["parcel"] + "-new"))["values"]["flags"]
    assert flags.str.contains("looks_sold").all()
    assert not case.result["values"]["flags"].str.contains("looks_sold").any()


def test_an_honest_run_is_not_suspected_of_using_own_prices(case):
    assert [text for text in case.result.summary["warnings"] if "own prices" in text] == []


def test_a_house_that_sold_under_two_ids_is_flagged(tmp_path):
    market = make("150 sales")
    earlier = market.sales.drop_duplicates("parcel")[:100]
    earlier = earlier.assign(
        parcel="old " + earlier["parcel"], age=earlier["age"] - 2, sold=earlier["sold"] - pd.DateOffset(years=2)
    )
    result = jobs.appraise(market.config(tmp_path), pd.concat([market.sales, earlier]), market.roll)
    doubled = ("old " + market.roll["parcel"]).isin(earlier["parcel"])
    flagged = result["values"]["flags"].str.contains("looks_sold")
    assert flagged[doubled].mean() > 0.95  # a few share their point with a third home, as flats would
    assert not flagged[~doubled].any()


def test_a_flat_without_an_id_is_valued_without_its_own_price_or_flagged(tmp_path):
    market = make("flats")
    sales = market.sales.drop_duplicates("parcel", ignore_index=True)
    result = jobs.appraise(override(market.config(tmp_path), {"sales.property_id": None}), sales)
    unpriced = jobs.value(result, sales.drop(columns=["price", "sold"]))["values"]
    is_recognised = np.isclose(unpriced["value"], result["values"]["value"], rtol=1e-9)
    assert is_recognised.mean() > 0.8
    assert (is_recognised | unpriced["flags"].str.contains("looks_sold")).all()
