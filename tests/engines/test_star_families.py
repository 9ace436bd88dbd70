"""The sampler of every family, against importance sampling of the written-out posterior."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from hedonic_cli.engines.star import checks
from hedonic_cli.engines.star.equations import Equation, Scaling
from hedonic_cli.engines.star.families import FAMILIES, Response
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.engines.star.sampler import sample
from hedonic_cli.engines.star.states import FIXED_VARIANCE

N = 45
REGION = np.arange(N) % 3
X = np.random.default_rng(0).normal(size=N)
COVARIATE = np.array([-1.0, 0.2, 0.8])
SIZES = {"gaussian": np.ones(N), "gamma": np.ones(N), "poisson": np.full(N, 0.7), "binomial": 1.0 + np.arange(N) % 2}


def scipys(family, eta, size, dispersion):
    if family == "gaussian":
        return stats.norm(eta, np.sqrt(dispersion))
    if family == "gamma":
        return stats.gamma(1 / dispersion, scale=size * np.exp(eta) * dispersion)
    return (
        stats.poisson(size * np.exp(eta)) if family == "poisson" else stats.binom(size.astype(int), special.expit(eta))
    )


def scipys_log_density(family, y, eta, size, dispersion):
    distribution = scipys(family, eta, size, dispersion)
    return distribution.logpdf(y) if family in ("gaussian", "gamma") else distribution.logpmf(y)


def importance_moments(log_posterior, dimensions):
    """The mean and standard deviation, from a wide Student-t that is refitted to its own weighted draws."""
    mode = optimize.minimize(lambda point: -log_posterior(point[None])[0], np.zeros(dimensions))
    mean = mode.x
    covariance = mode.hess_inv
    for seed in range(3):
        proposal = stats.multivariate_t(mean, 1.2 * covariance, df=5, seed=seed)
        points = proposal.rvs(40_000)
        weights = special.softmax(log_posterior(points) - proposal.logpdf(points))
        mean = weights @ points
        covariance = np.cov(points.T, aweights=weights)
    return mean, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_scaled_hierarchy_has_the_exact_posterior(family):
    size = SIZES[family]
    y = scipys(family, 0.8 * X + 0.3 * (REGION - 1), size, FIXED_VARIANCE).rvs(random_state=1).astype(float)
    response = Response(family=FAMILIES[family], y=y, size=size, weights=np.ones(N))
    centre = 0.0 if family == "gaussian" else response.centre_and_scale()[0]

    def log_posterior(points):
        """A point is the slope, three θ, the intercept, two of the three α, and their covariate's slope."""
        slope, theta, intercept, free, gamma = np.split(points, [1, 4, 5, 7], axis=1)
        alpha = np.column_stack([free, -free.sum(axis=1)])
        eta = centre + (1 + alpha[:, REGION]) * slope * X + theta[:, REGION]
        squares = np.hstack([slope, gamma, theta - intercept, alpha - gamma * COVARIATE]) ** 2
        with np.errstate(all="ignore"):
            likelihood = scipys_log_density(family, y, eta, size, FIXED_VARIANCE).sum(axis=1)
        return np.nan_to_num(likelihood, nan=-np.inf) - squares.sum(axis=1) / (2 * FIXED_VARIANCE)

    equations = [
        Equation(designs=[Reduced.full(X[:, None])], penalties=[np.ones(1)], region=REGION, observations=N),
        Equation(designs=[Reduced.intercept(3)], penalties=[np.zeros(1)], region=None, observations=3),
    ]
    of_alpha = Equation(designs=[Reduced.full(COVARIATE[:, None])], penalties=[np.ones(1)], region=None, observations=3)
    first, second, scaling = sample(
        equations,
        [Scaling(term=0, group=np.arange(3), equation=of_alpha)],
        y,
        response.weights,
        iterations=5000,
        burn_in=300,
        chains=1,
        draws=4700,
        seed=1,
        hold_variances=True,
        family=response.family,
        size=size,
    ).draws
    found = np.hstack([first.beta, first.theta, second.beta, scaling.theta[:, :2], scaling.beta])
    mean, sd = importance_moments(log_posterior, 8)
    np.testing.assert_allclose(scaling.theta.sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose((found.mean(axis=0) - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose(found.std(axis=0), sd, rtol=0.07)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_criteria_use_the_familys_density(family):
    size = SIZES[family]
    y = scipys(family, X, size, 0.3).rvs(random_state=2).astype(float)
    rng = np.random.default_rng(3)
    etas = X[:, None] + rng.normal(0, 0.2, (N, 50))
    dispersions = rng.uniform(0.2, 0.4, 50)
    found = checks.assess(
        lambda block: etas[:, block],
        noise=dispersions,
        y=y,
        weights=np.ones(N),
        offset=np.zeros(N),
        seed=1,
        family=FAMILIES[family],
        size=size,
    )
    log_density = scipys_log_density(family, y[:, None], etas, size[:, None], dispersions)
    at_mean = scipys_log_density(family, y, etas.mean(axis=1), size, dispersions.mean()).sum()
    p_waic = log_density.var(axis=1, ddof=1).sum()
    assert found.criteria["dic"] == pytest.approx(2 * at_mean - 4 * log_density.mean(axis=1).sum())
    assert found.criteria["waic"] == pytest.approx(2 * p_waic - 2 * np.log(np.exp(log_density).mean(axis=1)).sum())
    assert found.replicated[:, 0].min() < found.observed[0] < found.replicated[:, 0].max()
