import numpy as np
import pytest
from scipy import linalg

from hedonic_cli.engines.star import bases, checks
from hedonic_cli.engines.star.equations import Equation
from hedonic_cli.engines.star.gibbs import FLAT_PRECISION
from hedonic_cli.engines.star.reduced import Reduced, cross
from hedonic_cli.engines.star.sampler import sample
from hedonic_cli.engines.star.states import FIXED_VARIANCE

RNG = np.random.default_rng(0)


def test_reduced_cross_products_are_the_dense_ones():
    designs = [
        Reduced(rows=RNG.normal(size=(m, k)), index=RNG.integers(m, size=90), multiplier=RNG.normal(size=90))
        for m, k in ((7, 3), (30, 4))
    ]
    x = np.hstack([design.rows[design.index] * design.multiplier[:, None] for design in designs])
    weights = RNG.random(90)
    np.testing.assert_allclose(cross(designs, designs, weights), x.T * weights @ x)


@pytest.mark.parametrize("make", [lambda x: bases.pspline(x, 10, 2), lambda x: bases.random_walk(x, 2)])
def test_a_second_order_term_sums_to_zero_and_leaves_a_line_free(make):
    x = RNG.uniform(0, 5, (200, 1)).round(1) ** 2
    basis = make(x)
    np.testing.assert_allclose(basis.at(x).sum(axis=0), 0, atol=1e-9)
    free = basis.at(x)[:, basis.penalty == 0]
    assert free.shape[1] == 1
    assert abs(np.corrcoef(free[:, 0], x[:, 0])[0, 1]) == pytest.approx(1)
    np.testing.assert_allclose(np.diff(basis.at(np.array([[30.0], [40], [50]])), 2, axis=0), 0, atol=1e-8)


def test_adjacency_from_the_sales_joins_only_regions_that_touch():
    xy = RNG.uniform(0, [4, 1], (800, 2))
    pairs = bases.touching(xy, codes=xy[:, 0].astype(int))
    assert {tuple(sorted(pair)) for pair in pairs.tolist()} == {(0, 1), (1, 2), (2, 3)}


def test_a_markov_field_penalises_differences_between_neighbours():
    basis = bases.markov_field(np.arange(4)[:, None], 4, np.array([[0, 1], [1, 2], [2, 3], [1, 0]]))
    beta = RNG.normal(size=3)
    assert basis.penalty @ beta**2 == pytest.approx(np.sum(np.diff(basis.turn @ beta) ** 2))


def test_with_variances_held_the_draws_have_the_closed_form_posterior():
    n = 60
    region = np.arange(n) % 6
    parent = np.arange(6) // 2
    x = RNG.normal(size=(n, 1))
    covariate = RNG.normal(size=(6, 1))
    y = RNG.normal(size=n)
    weights = RNG.uniform(0.5, 2, n)
    basis = bases.pspline(x, 4, 2)
    equations = [
        Equation(designs=[Reduced.full(basis.at(x))], penalties=[basis.penalty], region=region, observations=n),
        Equation(designs=[Reduced.full(covariate)], penalties=[np.zeros(1)], region=parent, observations=6),
        Equation(designs=[Reduced.full(np.ones((3, 1)))], penalties=[np.zeros(1)], region=None, observations=3),
    ]
    draws = sample(
        equations, [], y, weights, iterations=8000, burn_in=200, chains=2, draws=15_600, seed=1, hold_variances=True
    ).draws
    found = np.hstack([draws[0].beta, draws[0].theta, draws[1].beta, draws[1].theta, draws[2].beta])

    # Each equation as a regression on all 16 parameters, in the order of `found`.
    first = np.hstack([basis.at(x), np.eye(6)[region], np.zeros((n, 5))])
    second = np.hstack([np.zeros((6, 5)), np.eye(6), -covariate, -np.eye(3)[parent], np.zeros((6, 1))])
    third = np.hstack([np.zeros((3, 12)), np.eye(3), -np.ones((3, 1))])
    prior = linalg.block_diag(np.diag(basis.penalty), np.zeros((11, 11)))
    precision = (first.T * weights @ first + second.T @ second + third.T @ third + prior) / FIXED_VARIANCE
    covariance = np.linalg.inv(precision + FLAT_PRECISION * np.eye(16))
    mean = covariance @ (first.T @ (weights * y)) / FIXED_VARIANCE
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((found.mean(axis=0) - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose((np.cov(found.T) - covariance) / np.outer(sd, sd), 0, atol=0.06)


def test_simultaneous_bands_hold_whole_draws():
    draws = np.cumsum(RNG.normal(size=(30, 4000)), axis=0)
    bands = {name: values[:, None] for name, values in checks.bands(draws, 0.95).items()}
    assert np.mean((bands["lower"] <= draws) & (draws <= bands["upper"])) == pytest.approx(0.95, abs=0.002)
    inside = ((bands["simultaneous_lower"] <= draws) & (draws <= bands["simultaneous_upper"])).all(axis=0)
    assert inside.mean() == pytest.approx(0.95, abs=0.002)


def test_information_criteria_count_one_parameter_for_a_mean():
    y = RNG.normal(size=400)
    means = np.tile(y.mean() + RNG.normal(size=3000) / 20, (400, 1))
    found = checks.assess(
        lambda part: means[:, part], noise=np.ones(3000), y=y, weights=np.ones(400), offset=np.zeros(400), seed=0
    ).criteria
    aic = np.sum((y - y.mean()) ** 2 + np.log(2 * np.pi)) + 2
    assert found == pytest.approx({"dic": aic, "waic": aic, "p_dic": 1, "p_waic": 1}, abs=0.3)
