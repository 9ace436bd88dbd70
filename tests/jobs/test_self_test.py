"""Which sales test a roll, and what the test reports."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from hedonic_cli.scoring.holding_out import held_out
from tests.support import cleaned, fault, hedonic, town


def held_prices(config, frame, seed=1):
    sales = cleaned(config, frame).sales
    return set(sales.price[held_out(sales, config.appraise, seed)])


def test_dropping_a_feature_holds_out_the_same_sales():
    config = fault("holdout_changes")
    fewer = config.model_copy(update={"features": {"living_area": config.features["living_area"]}})
    assert set(jobs.appraise(config)["holdout"]["row"]) == set(jobs.appraise(fewer)["holdout"]["row"])


@pytest.mark.parametrize("without", [[], ["property_id"], ["property_id", "x", "y", "crs"]])
def test_a_sales_place_depends_on_no_other_row(without):
    config, sales = town(2000, changes={f"sales.{key}": None for key in without})
    sales["price"] += np.arange(2000) / 2000
    held = held_prices(config, sales)
    assert len(held) == pytest.approx(400, abs=60)
    assert held_prices(config, sales[::-3]) == held & set(sales["price"][::-3])
    assert len(held & held_prices(config, sales, seed=2)) < 0.35 * len(held)


def test_a_forward_test_is_of_the_last_days_and_says_so():
    config, sales = town(3000, years=3, changes={"appraise.test": "forward"})
    result = jobs.appraise(config, sales, roll=sales[:10])
    first = pd.Timestamp(result.summary["test_from"])
    assert set(result["holdout"]["row"]) == set(1 + np.flatnonzero(sales["sold"] >= first))
    assert b"in a forward test" in result.files["report.html"]
    bands = result["confidence"]
    holdout = result["holdout"]
    assert bands["n_sales"].sum() == len(holdout)
    realised = np.average(bands["realised"], weights=bands["n_sales"])
    assert realised == pytest.approx(np.mean(np.abs(holdout["price"] / holdout["value"] - 1) <= 0.1))
    assert np.average(bands["stated"], weights=bands["n_sales"]) == pytest.approx(realised, abs=0.07)

    # The town's model has little bias, so most of what its neighbourhoods show is what any would.
    mki = result["ratios"].query("by == 'neighbourhood' and statistic == 'mki'")[["estimate", "if_unbiased"]].median()
    assert mki["if_unbiased"] < 0.95
    assert mki["estimate"] == pytest.approx(mki["if_unbiased"], abs=0.06)
    with pytest.raises(InputError, match=r"needs sales\.date"):
        jobs.appraise(override(config, {"sales.date": None}), sales)


@pytest.mark.parametrize(("years", "test"), [(0.8, "random"), (3, "forward")])
def test_init_tests_forward_where_it_can_and_turns_the_correction_on(years, test):
    town(1000, years=years)[1].to_csv("a.csv", index=False)
    hedonic("init", "a.csv")
    settings = jobs.load_config("a.yaml").appraise
    assert settings.test == test
    assert settings.vertical_equity


def test_the_twin_knows_nothing_of_the_held_out_prices():
    config, sales = town(200)
    before = jobs.appraise(config, sales)["holdout"].sort_values("row")
    sales.loc[before["row"] - 1, "price"] *= 1.2
    after = jobs.appraise(config, sales)["holdout"].sort_values("row")
    np.testing.assert_allclose(after["value"], before["value"], rtol=1e-9)
