"""Random-effects eigenvector filtering (Murakami and Griffith), by REML on cross-products.

The coefficient of eigenvector k in varying term j has the variance σ² exp(level_j + decay_j log(λ_k/λ_1)),
so each term has its own strength and its own mix of broad and fine patterns.
"""

import numpy as np
from scipy import linalg, optimize

from hedonic_cli.engines.filtering.problem import Posterior, Problem


def random_effects(problem: Problem, term: np.ndarray, log_eigenvalue: np.ndarray) -> tuple[Posterior, np.ndarray]:
    """The posterior, and each term's (level, decay). `term` and `log_eigenvalue` describe Z's columns."""
    zz, zy, yy, count = problem.net[:-1, :-1], problem.net[:-1, -1], problem.net[-1, -1], term.max() + 1

    def solve(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
        sd = np.exp((theta[:count][term] + theta[count:][term] * log_eigenvalue) / 2)
        factor = linalg.cholesky(zz * np.outer(sd, sd) + np.eye(len(sd)), lower=True, check_finite=False)
        half = linalg.lapack.dtrtri(factor, lower=True)[0]
        effects = half.T @ (half @ (sd * zy))
        return sd, half, effects, max(yy - effects @ (sd * zy), 1e-14 * yy), 2 * np.log(np.diag(factor)).sum()

    def deviance(theta: np.ndarray) -> tuple[float, np.ndarray]:
        _, half, effects, squares, log_determinant = solve(theta)
        slope = 1 - (half**2).sum(axis=0) - effects**2 * problem.dof / squares
        gradient = np.append(np.bincount(term, slope), np.bincount(term, slope * log_eigenvalue))
        return log_determinant + problem.dof * np.log(squares), gradient

    start = np.log(10 * np.bincount(term) / np.bincount(term, np.diag(zz)))
    bounds = [(level - 20, level + 12) for level in start] + [(0.0, 6.0)] * count
    theta = optimize.minimize(
        deviance, np.append(start, np.ones(count)), jac=True, bounds=bounds, options={"ftol": 1e-8}
    ).x
    sd, half, effects, squares, _ = solve(theta)
    variance = squares / problem.dof
    posterior = problem.with_fixed(np.arange(len(sd)), sd * effects, variance * (half * sd).T @ (half * sd), variance)
    return posterior, theta.reshape(2, count).T
