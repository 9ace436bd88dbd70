"""The broken line against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from hedonic_cli.features.trend import BrokenLine

YEAR = 365.25
DAYS = np.arange(0.0, 1097)
LAST = DAYS[-1]


def fitted(trend, level):
    return np.linalg.lstsq(trend.matrix(DAYS), level(DAYS) - level(LAST))[0]


def test_the_seasons_are_two_annual_harmonics_that_go_on_unfaded():
    def level(day):
        angle = 2 * np.pi * day / YEAR
        return 0.03 * np.sin(angle) - 0.02 * np.cos(angle) + 0.01 * np.sin(2 * angle + 1)

    trend = replace(BrokenLine.learn(DAYS), seasonal=True)
    days = np.array([100, 700, LAST + 90, LAST + 1000])
    np.testing.assert_allclose(trend.matrix(days) @ fitted(trend, level), level(days) - level(LAST), atol=1e-10)


@pytest.mark.parametrize("seasonal", [False, True])
def test_growth_fades_to_nothing_over_a_year(seasonal):
    trend = replace(BrokenLine.learn(DAYS), seasonal=seasonal)
    coefficients = fitted(trend, lambda day: 0.1 * day / YEAR)
    years_ahead = np.array([0, 0.5, 1, 3])
    # The rate falls in a line from 0.1 to 0, so the level gains 0.1 × (t − t² / 2).
    np.testing.assert_allclose(
        trend.matrix(LAST + YEAR * years_ahead) @ coefficients, [0, 0.0375, 0.05, 0.05], atol=1e-10
    )


def test_the_variance_grows_with_the_square_of_the_time_outside_the_sales():
    trend = BrokenLine.learn(DAYS)
    coefficients = fitted(trend, lambda day: 0.1 * day / YEAR)
    variance = trend.drift_variance(np.array([500, LAST + YEAR, -2 * YEAR]), coefficients)
    np.testing.assert_allclose(variance, [0, 0.04**2, 0.08**2])
