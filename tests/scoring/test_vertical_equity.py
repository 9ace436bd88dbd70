"""PRB and VEI, against cases worked by hand and against statsmodels."""

import math
import statistics

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hedonic_cli.engines.equity import (
    VERTICAL,
    price_related_bias,
    standard_errors,
    value_proxy,
    vertical_measures,
)
from hedonic_cli.scoring import ratios


def noisy_roll(n, bias, seed=0):
    """Values and prices. The log ratio changes by `bias` for each unit of log worth."""
    rng = np.random.default_rng(seed)
    log_worth = rng.normal(12, 0.5, n)
    value = np.exp(log_worth + bias * (log_worth - 12) + rng.normal(0.1, 0.07, n))
    price = np.exp(log_worth + rng.normal(0, 0.07, n))
    return value, price


def roll_with(worth, ratio):
    """The values and prices that have these value proxies and these ratios."""
    price = 2 * worth / (1 + ratio / np.median(ratio))
    return ratio * price, price


def regression_for_prb(value, price):
    ratio = value / price
    median = np.median(ratio)
    doublings = np.log(0.5 * price + 0.5 * value / median) / math.log(2)
    return sm.OLS((ratio - median) / median, sm.add_constant(doublings)).fit()


def test_the_value_proxy_is_midway_between_the_price_and_the_value_at_market_level():
    value = np.array([40.0, 100, 240])
    price = np.array([100.0, 200, 400])  # the median ratio is 0.5
    assert value_proxy(value, price) == pytest.approx([90, 200, 440])


def test_prb_of_a_case_worked_by_hand():
    """Worth doubles twice, and the ratios are 20% above, at, and 10% below their median of 0.5.

    The slope is (−0.1 − 0.2) / 2. The residuals are 1/60, −2/60 and 1/60, with one degree of freedom.
    """
    value = np.array([60.0, 110, 0.45 * 440 / 0.95])
    price = np.array([100.0, 220, 440 / 0.95])
    assert value_proxy(value, price) == pytest.approx([110, 220, 440])
    prb, standard_error = price_related_bias(value, price)
    assert prb == pytest.approx(-0.15, rel=1e-12)
    assert standard_error == pytest.approx(math.sqrt(6 / 60**2 / 2), rel=1e-12)


@pytest.mark.parametrize("bias", [-0.2, 0, 0.1])
def test_prb_and_its_interval_are_those_of_least_squares(bias):
    value, price = noisy_roll(40, bias)
    fit = regression_for_prb(value, price)
    assert price_related_bias(value, price) == pytest.approx((fit.params[1], fit.bse[1]), rel=1e-9)
    lower, upper = fit.conf_int(alpha=0.1)[1]
    assert ratios.statistics(value, price, resamples=0)["prb"] == pytest.approx((fit.params[1], lower, upper), rel=1e-9)


def test_prb_is_unknown_when_every_home_is_worth_the_same():
    assert np.isnan(price_related_bias(np.full(6, 90.0), np.full(6, 100.0))).all()


def test_vei_of_a_case_worked_by_hand():
    """Twenty ratios fall from 1.19 to 1.00 as worth rises. The halves' medians are 1.145 and 1.045."""
    value, price = roll_with(worth=100.0 * np.arange(1, 21), ratio=np.linspace(1.19, 1.0, 20))
    assert ratios.statistics(value, price, resamples=0)["vei"][0] == pytest.approx(-10 / 1.095, rel=1e-12)


@pytest.mark.parametrize(
    ("n", "bottom_size", "top_size"),
    [
        (20, 10, 10),
        (21, 11, 10),
        (50, 25, 25),
        (51, 13, 13),
        (53, 14, 13),
        (500, 125, 125),
        (501, 51, 50),
        (510, 51, 51),
    ],
)
def test_vei_and_its_interval_compare_the_right_groups(n, bottom_size, top_size):
    """Halves up to 50 sales, quarters up to 500, then tenths. Group i of k ends at rank ⌊i(n − 1)/k⌋ + 1.

    Worth rises so slowly that the order by worth is not the order by price.
    """
    ratio = np.random.default_rng(n).lognormal(np.linspace(0, -0.3, n), 0.1)
    value, price = roll_with(worth=1000.0 + np.arange(n), ratio=ratio)
    bottom = ratio[:bottom_size]
    top = ratio[-top_size:]

    def standard_error(group):
        return statistics.median(group) * math.sqrt(math.pi / 2 / len(group)) * statistics.stdev(np.log(group).tolist())

    per_cent = 100 / statistics.median(ratio)
    vei = per_cent * (statistics.median(top) - statistics.median(bottom))
    half_width = per_cent * 1.645 * math.hypot(standard_error(bottom), standard_error(top))
    found = ratios.statistics(value, price, resamples=0)["vei"]
    assert found == pytest.approx((vei, vei - half_width, vei + half_width), rel=1e-9)


def test_vei_needs_twenty_sales():
    assert np.isnan(ratios.statistics(*noisy_roll(19, 0), resamples=0)["vei"]).all()


def test_the_quick_measures_are_the_studys():
    value, price = noisy_roll(700, -0.1)
    price = price.round(-4)
    found = ratios.statistics(value, price, resamples=0)
    assert vertical_measures(value, price) == pytest.approx({name: found[name].estimate for name in VERTICAL})


def test_the_standard_errors_are_the_spread_of_the_measures_over_samples():
    measured = pd.DataFrame([vertical_measures(*noisy_roll(2000, -0.05, seed)) for seed in range(200)])
    shares = pd.Series(standard_errors(*noisy_roll(2000, -0.05))) / measured.std()
    assert shares.drop("mki").between(0.85, 1.2).all()
    assert 1 < shares["mki"] < 1.4
