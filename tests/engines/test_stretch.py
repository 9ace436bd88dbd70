"""The correction for vertical equity: when it acts, and by how little."""

from dataclasses import replace

import numpy as np
import pytest

from hedonic_cli.engines.equity import VERTICAL, vertical_measures, within_fences
from hedonic_cli.engines.stretch import EquityCorrection, Standard, Stretch

IAAO = Standard(ranges={name: VERTICAL[name] for name in ("prd", "prb", "vei")}, areas=[], tolerance=0.05)
SAFE = {"prd": (0.985, 1.0225), "prb": (-0.0375, 0.0375), "vei": (-7.5, 7.5)}


def roll(sales=3001, bias=0.0, noise=0.07, spread=0.5):
    """Log values and log prices. The log ratio changes by `bias` for each unit of log worth."""
    rng = np.random.default_rng(0)
    worth = rng.normal(12, spread, sales)
    return worth + bias * (worth - 12), worth + rng.normal(0, noise, sales)


def measures(log_value, log_price):
    kept = within_fences(np.exp(log_value - log_price), iqrs=3, most_share=0.1)
    return vertical_measures(np.exp(log_value[kept]), np.exp(log_price[kept]))


def is_safe(log_value, log_price):
    found = measures(log_value, log_price)
    return all(least - 1e-9 <= found[name] <= most + 1e-9 for name, (least, most) in SAFE.items())


def test_a_stretch_moves_values_away_from_its_pivot():
    assert Stretch(slope=0.25, pivot=12).shift(np.array([10.0, 12, 13])).tolist() == [-0.5, 0, 0.25]


@pytest.mark.parametrize("bias", [-0.2, -0.1, 0.15])
def test_it_is_as_slight_as_the_best_of_a_grid_and_keeps_the_order_and_the_median_home(bias):
    log_value, log_price = roll(bias=bias)
    shift = EquityCorrection.learn(log_value, log_price, IAAO).stretch.shift(log_value)
    assert is_safe(log_value + shift, log_price)
    assert abs(np.median(shift)) < 0.005
    assert (np.argsort(log_value + shift) == np.argsort(log_value)).all()

    slopes = -np.sign(bias) * np.arange(0, 0.3, 0.015)
    centred = log_value - np.median(log_value)
    tried = [np.where(centred > 0, upper, lower) * centred for lower in slopes for upper in slopes]
    assert shift.std() < 1.05 * min(each.std() for each in tried if is_safe(log_value + each, log_price))


@pytest.mark.parametrize(
    ("market", "finding"),
    [
        ({"bias": -0.02}, "within"),
        ({"sales": 80, "bias": -0.07, "noise": 0.12}, "too_few"),
        ({"sales": 30, "bias": -0.3}, "too_few"),
        ({"noise": 0.4, "spread": 0.2}, "no_stretch"),
    ],
)
def test_it_does_nothing_without_cause_or_hope(market, finding):
    log_value, log_price = roll(**market)
    correction = EquityCorrection.learn(log_value, log_price, IAAO)
    assert correction.finding == finding
    assert not correction.stretch.shift(log_value).any()


def test_an_absurd_sale_is_no_cause():
    log_value, log_price = roll(500)
    log_price[0] = 4
    assert EquityCorrection.learn(log_value, log_price, IAAO).finding == "within"


def test_mki_is_an_aim_only_if_it_is_among_the_ranges():
    log_value, log_price = roll(noise=0.13)
    assert measures(log_value, log_price)["mki"] < 0.95
    assert EquityCorrection.learn(log_value, log_price, IAAO).finding == "within"
    stretch = EquityCorrection.learn(log_value, log_price, replace(IAAO, ranges=VERTICAL)).stretch
    assert measures(log_value + stretch.shift(log_value), log_price)["mki"] > 0.96


@pytest.mark.parametrize(("noise", "finding"), [(0.16, "stretched"), (0.24, "no_stretch")])
def test_it_takes_no_area_off_level(noise, finding):
    """The values are unbiased, and the areas are bands of worth, which any stretch moves apart."""
    log_value, log_price = roll(12_000, noise=noise, spread=0.4)
    areas = np.array_split(np.argsort(log_value), 20)
    assert EquityCorrection.learn(log_value, log_price, IAAO).finding == "stretched"
    correction = EquityCorrection.learn(log_value, log_price, replace(IAAO, areas=areas))
    assert correction.finding == finding
    shift = correction.stretch.shift(log_value)
    assert max(abs(np.median(shift[area])) for area in areas) < 0.045
