"""A whole roll is never silently too high or too low."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.laws.markets import LAST_DAY, make

QUARTER = pd.Timedelta(days=91)


def assert_level_is_right_or_doubted(values, truth, warnings):
    if abs((values["value"] / truth).median() - 1) > 0.05:
        assert any("rests on little" in warning or "only if" in warning for warning in warnings)
    assert truth.between(values["lower"], values["upper"]).mean() > 0.85


def test_three_months_after_the_sales(case):
    market = case.market
    roll = market.whole_records()
    roll = roll[roll["town"] == "T0"] if "town" in roll else roll  # the other's sales end sooner
    later = jobs.value(case.result, roll, date=(LAST_DAY + QUARTER).date())
    truth = later["values"]["true_value"] * np.exp(market.recipe.growth / 4)
    assert_level_is_right_or_doubted(later["values"], truth, later.summary["warnings"])


def test_the_correction_leaves_the_median_home(case):
    assert case.result["values"]["log_equity"].median() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("model", ["appraisal", "svc", "constant", "gwr", "star"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_busy_half_year_and_a_few_old_sales(tmp_path, model, seed):
    market = make("last sales", seed, sales=500, noise_sd=0.15, growth=0)
    sales = market.sales
    is_old = sales.index < 15
    days_ago = np.random.default_rng(seed).uniform(np.where(is_old, 200, 0), np.where(is_old, 2500, 200)).round()
    later = market.roll[::3].assign(price=market.roll["true_value"].round(), sold=LAST_DAY + QUARTER, part="test")
    both = pd.concat([sales.assign(sold=LAST_DAY - pd.to_timedelta(days_ago, "D"), part="train"), later])
    settings = {"evaluate": {"models": [model], "split": {"kind": "column", "column": "part"}}, "star.iterations": 400}
    predictions = jobs.evaluate(override(market.config(tmp_path), settings), both)["predictions"]
    assert (predictions["value"] / predictions["price"]).median() == pytest.approx(1, abs=0.05)


def test_a_correction_that_acts_is_the_same_on_every_date_and_has_its_own_line(tmp_path):
    market = make("steep rise", sales=1100, noise_sd=0.16)
    config = override(market.config(tmp_path), {"regions": []})
    result = jobs.appraise(config, market.sales, market.roll)
    values = result["values"]
    assert result.summary["equity_finding"] == "stretched"
    assert values["log_equity"].median() == pytest.approx(0, abs=0.01)
    earlier = jobs.value(result, market.roll, date="2022-06-01")["values"]
    assert (earlier["log_equity"] - values["log_equity"]).abs().median() < 0.001

    dearest = values.loc[values["value"].idxmax()]
    explained = jobs.explain(result, rows=[dearest["row"]])
    (step,) = explained["steps"].query("kind == 'equity'")["amount"]
    assert step == pytest.approx(dearest["value"] * -np.expm1(-dearest["log_equity"]), abs=0.02)
    assert (explained["adjustments"].query("kind == 'equity'")["amount"] > 0).all()
    assert (
        next(iter(explained.files.values())).decode().count("Fairness correction") >= 2
    )  # in the steps, and in the grid
