"""The schedule's engines beside dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hedonic_cli.engines.nested import Nested
from hedonic_cli.engines.shrunk import UNGROUPED, Posterior, Products


def test_nested_regions_agree_with_their_dense_covariance():
    rng = np.random.default_rng(0)
    district_of_block = np.arange(12) // 4
    block = np.append(np.arange(12), rng.integers(0, 12, 60))
    nested = Nested.at_first([np.zeros(3, int), district_of_block], block)
    nested = replace(nested, variances=np.array([0.04, 0.01]), noise=rng.uniform(1, 3, len(block)))
    among_blocks = 0.04 * np.equal.outer(district_of_block, district_of_block) + 0.01 * np.eye(12)
    with_sales = among_blocks[:, block]
    precision = np.linalg.inv(with_sales[block] + np.diag(nested.nugget * nested.noise))
    values = rng.normal(size=(len(block), 2))
    np.testing.assert_allclose(nested.weighted(values), precision @ values)
    np.testing.assert_allclose(nested.effects(values)[-1], with_sales @ precision @ values)
    np.testing.assert_allclose(nested.doubts[-1], np.diag(among_blocks - with_sales @ precision @ with_sales.T))
    every = np.arange(len(block))
    np.testing.assert_allclose(nested.precisions(every, every), np.diag(precision))


def test_the_evidence_for_columns_is_the_ratio_of_two_dense_likelihoods():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 5))
    y = x @ [1, 0.5, 0.3, 0, 0] + rng.normal(size=80)
    products = Products(gram=x.T @ x, moments=y @ x, squares=y @ y, rows=len(y))
    posterior = Posterior.of(products, np.array([UNGROUPED, 0, 0, 1, 1]), np.diag([0.1, 0, 0, 0, 0]))

    def log_likelihood(columns):
        variances = 1 / np.diag(posterior.prior)[columns]
        covariance = x[:, columns] * variances @ x[:, columns].T + posterior.scale * np.eye(len(y))
        return stats.multivariate_normal(cov=covariance).logpdf(y)

    expected = log_likelihood([0, 1, 2, 3, 4]) - log_likelihood([0, 3, 4])
    assert posterior.evidence(np.array([1, 2])) == pytest.approx(expected)
    kept = [0, 3, 4]
    precision = (x.T @ x / posterior.scale + posterior.prior)[np.ix_(kept, kept)]
    without = posterior.without(np.array([1, 2])).mean[kept]
    np.testing.assert_allclose(without, np.linalg.solve(precision, y @ x[:, kept] / posterior.scale))
