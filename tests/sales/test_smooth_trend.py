"""The smooth trend against a dense Gaussian process, and what it makes of thin evidence."""

import numpy as np
import pytest

from hedonic_cli.engines import market_level
from hedonic_cli.engines.market_level import Motion, Periods, Shapes
from hedonic_cli.features.smooth_trend import SmoothTrend

YEAR = 365.25
NOISE_SD = 0.1


def plain_covariance(first, second, motion):
    """Each part from its own definition. The slope's is its exponential covariance, integrated twice on a grid."""
    step = 0.005
    times = np.arange(step / 2, 6, step)
    slope = np.exp(-np.abs(times[:, None] - times) / market_level.SLOPE_MEMORY_YEARS)
    integrated = (times < first[:, None]) @ slope @ (times < second[:, None]).T * step**2
    angle = 2 * np.pi * (first[:, None] - second)
    return (
        market_level.DRIFT_SD**2 * np.outer(first, second)
        + motion.slope * integrated
        + motion.walk * np.minimum.outer(first, second)
        + motion.season * (np.cos(angle) + np.cos(2 * angle) / 4)
    )


def test_the_shapes_give_the_posterior_of_a_dense_gaussian_process():
    rng = np.random.default_rng(0)
    motion = Motion(slope=0.08**2, walk=0.03**2, season=0.02**2)
    years = np.array([0.1, 0.5, 2.0, 3.1, 3.2, 3.5, 3.75, 4.0])
    periods = Periods(years=years, precision=rng.uniform(100, 5000, 8))
    levels = rng.normal(0, 0.05, 8)
    asked = np.append(years, [1.2, 4.25, 5.5])

    vague = 1e4  # the variance of the overall level
    prior = plain_covariance(asked, asked, motion) + vague
    gain = prior[:, :8] @ np.linalg.inv(prior[:8, :8] + np.diag(1 / periods.precision))
    about_mean = np.eye(11) - np.append(periods.shares, np.zeros(3))
    expected_variance = np.diag(about_mean @ (prior - gain @ prior[:8]) @ about_mean.T)

    shapes = Shapes.at(asked, periods, motion, least_precision=1e-8, most=8)
    x = shapes.values[:8]
    weighted = x.T * periods.precision
    coefficients = np.linalg.solve(weighted @ x + np.eye(7), weighted @ levels)
    np.testing.assert_allclose(shapes.values @ coefficients, about_mean @ gain @ levels, atol=1e-5)
    np.testing.assert_allclose(shapes.variance, expected_variance, rtol=1e-3)


def fitted(day, log_price):
    """The trend, and its level as a function of days."""
    trend = SmoothTrend.of_prices(day, log_price, NOISE_SD, shrunk=True)
    x = trend.matrix(day) - trend.matrix(day).mean(axis=0)
    coefficients = np.linalg.solve(x.T @ x + NOISE_SD**2 * trend.precision, x.T @ log_price)
    return trend, lambda days: trend.matrix(np.asarray(days, float)) @ coefficients


def seasonal(day):
    return 0.05 * np.cos(2 * np.pi * day / YEAR)


def test_a_coefficient_is_its_knots_level_less_the_closing_level():
    day = np.arange(0.0, 1500)
    trend, _ = fitted(day, seasonal(day))
    assert len(trend.names) > 5
    np.testing.assert_allclose(trend.matrix(trend.knots), np.eye(len(trend.knots))[:, :-1], atol=1e-9)


@pytest.mark.parametrize(("old_sales", "carried"), [(3000, True), (20, False)])
def test_seasons_are_carried_on_only_if_earlier_years_show_them(old_sales, carried):
    rng = np.random.default_rng(1)
    day = np.append(rng.uniform(0, 3 * YEAR, old_sales), rng.uniform(3 * YEAR, 4 * YEAR, 1000)).round()
    _, level = fitted(day, seasonal(day) + rng.normal(0, NOISE_SD, len(day)))
    (half_a_year_on,) = level([4.5 * YEAR])
    assert (half_a_year_on == pytest.approx(-0.1, abs=0.025)) == carried


@pytest.mark.parametrize(("sales", "least_share", "most_share"), [(5000, 0.8, 1.1), (10, 0, 0.5)])
def test_a_slope_is_carried_on_as_far_as_it_is_known(sales, least_share, most_share):
    day = np.linspace(0, YEAR, sales).round()
    _, level = fitted(day, 0.1 * day / YEAR)
    assert least_share < level([1.25 * YEAR])[0] / 0.025 < most_share


def test_the_doubt_holds_the_level_of_markets_that_wander():
    rng = np.random.default_rng(2)
    errors = []
    for _ in range(60):
        days = np.arange(0.0, 1200)
        growth = rng.normal(0.03, 0.04) + np.cumsum(rng.normal(0, 0.003, 1200))
        truth = np.cumsum(growth / YEAR)
        day = rng.integers(0, 1100, rng.choice([100, 2000]))
        trend, level = fitted(days[day], truth[day] + rng.normal(0, NOISE_SD, len(day)))
        error = level(days[-1:]) - level(days[day]).mean() - (truth[-1] - truth[day].mean())
        errors.append(error / np.sqrt(trend.level_variance(days[-1:])))
    assert 0.6 < np.std(errors) < 1.2


@pytest.mark.parametrize("days", [[7.0], [7.0, 8.0], [0.0, 9000.0]])
def test_one_or_two_dates_are_enough(days):
    day = np.repeat(days, 30)
    trend, level = fitted(day, np.zeros(len(day)))
    assert level([-500, 20_000]).tolist() == [0, 0]
    assert np.all(np.diff(trend.level_variance(day[-1] + np.array([0, 100, 1000]))) > 0)
