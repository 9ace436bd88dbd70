"""Identical neighbours agree, and a value does not move for no reason."""

import numpy as np
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override


def twins_of(homes):
    """Unsold homes with the same facts, two metres away or under the next parcel number."""
    twins = homes.assign(parcel=homes["parcel"] + "a")
    return twins.assign(x=twins["x"] + 2) if "x" in twins else twins


def test_a_sold_home_and_its_unsold_twin_differ_by_what_that_sale_says(case):
    market = case.market
    sold_once = market.sales.drop_duplicates(market.keys, keep=False)
    sold = sold_once[[*market.keys, "price", "sold"]].merge(market.whole_records()).dropna()

    def uncorrected(homes, **options):
        values = jobs.value(case.result, homes, **options)["values"]
        return (values["log_mean"] - values["log_equity"]).to_numpy()

    gap = uncorrected(twins_of(sold)) - uncorrected(sold)
    surprise = np.log(sold["price"].to_numpy()) - uncorrected(sold, date="own")
    assert np.median(np.abs(gap[np.abs(surprise) < 0.02])) < 0.008
    assert np.mean(np.abs(gap) < 0.6 * np.abs(surprise) + 0.015) > 0.95


def test_one_sale_fewer_far_away_and_another_seed_hardly_move_a_value(case):
    market = case.market
    sales = market.sales
    middle_date = sales["sold"].between(*sales["sold"].quantile([0.3, 0.7]))
    withdrawn = sales["parcel"][middle_date].idxmin()
    again = jobs.appraise(override(case.config, {"seed": 99}), sales.drop(withdrawn), market.roll)
    moved = np.abs(again["values"]["log_mean"] - case.result["values"]["log_mean"])
    assert moved.median() < 0.007
    assert moved[market.sold_homes.index].median() < 0.007


def test_the_seed_changes_no_value_of_a_schedule(case):
    if case.market.model != "schedule":
        pytest.skip("Trees depend on it a little.")
    again = jobs.appraise(override(case.config, {"seed": 99}), case.market.sales, case.market.roll)
    np.testing.assert_allclose(again["values"]["value"], case.result["values"]["value"], rtol=0.005)


def test_the_location_line_is_near_nothing_next_door(case):
    if "x" not in case.market.roll:
        pytest.skip("There are no distances.")
    sold = case.market.whole_records().loc[case.market.sold_homes.index].dropna()[:25]
    run = jobs.appraise(case.config, case.market.sales, twins_of(sold))
    lines = jobs.explain(run, rows=range(1, 26))["adjustments"].query("kind == 'location'")
    lines = lines.merge(run["comparables"][["row", "rank", "distance"]])
    share = (lines["amount"] / lines["price"]).abs()
    assert (lines["distance"] < 3).sum() >= 15
    assert share[lines["distance"] < 3].median() < 0.002
    assert share[lines["distance"] < 3].max() < 0.02
    assert share[lines["distance"] > 100].median() > 0.01
