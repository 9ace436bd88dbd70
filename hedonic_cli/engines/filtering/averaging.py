"""Posteriors of sets of models: their moments, and their exact joint predictive density."""

import numpy as np
from scipy import linalg, special

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.engines.filtering.problem import Posterior, Prior, Problem, condition


def mix(problem: Problem, prior: Prior, models: np.ndarray, weights: np.ndarray) -> Posterior:
    """The Student-t with the mixture's mean and spread, on all columns. Exact for one model."""
    size = problem.starts[-1]
    means, within, variance = np.zeros((len(models), size)), np.zeros((size, size)), 0.0
    with serial_blas():
        for mean, included, weight in zip(means, models, weights):
            columns = problem.columns(included)
            fit = condition(problem, prior, columns)
            mean[columns] = fit.mean
            variance += weight * fit.variance
            if len(columns):
                inverse = linalg.lapack.dpotri(fit.factor, lower=True)[0]
                within[np.ix_(columns, columns)] += (weight * prior.shrink * fit.variance) * inverse
    centre = weights @ means
    between = (means - centre).T * weights @ (means - centre) * max(1 - 2 / problem.dof, 0)
    return problem.with_fixed(np.arange(size), centre, within + np.tril(within, -1).T + between, variance)


def joint_log_density(posterior: Posterior, gram: np.ndarray, rows: int) -> float:
    """The multivariate Student-t density of new sales, from the cross-products of their [columns, y]."""
    xx, xy, yy = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
    cross, relative = xy - xx @ posterior.mean, posterior.covariance / posterior.noise
    factor = linalg.lu_factor(np.eye(len(xx)) + relative @ xx, check_finite=False)
    squares = yy - posterior.mean @ (xy + cross) - cross @ linalg.lu_solve(factor, relative @ cross, check_finite=False)
    spread = rows * np.log(np.pi * posterior.df * posterior.noise) + np.log(np.abs(np.diag(factor[0]))).sum()
    power = (posterior.df + rows) / 2
    normaliser = special.gammaln(power) - special.gammaln(posterior.df / 2) - spread / 2
    return float(normaliser - power * np.log1p(squares / (posterior.df * posterior.noise)))


def mixture_log_density(
    problem: Problem, prior: Prior, models: np.ndarray, weights: np.ndarray, gram: np.ndarray, rows: int
) -> float:
    """The joint density under each model, mixed."""
    densities = []
    with serial_blas():
        for included in models:
            columns = problem.columns(included)
            fit = condition(problem, prior, columns)
            inverse = linalg.cho_solve((fit.factor, True), np.eye(len(columns)), check_finite=False)
            posterior = problem.with_fixed(columns, fit.mean, prior.shrink * fit.variance * inverse, fit.variance)
            used = np.r_[: problem.fixed, problem.fixed + columns, -1]
            densities.append(joint_log_density(posterior, gram[np.ix_(used, used)], rows))
    return float(special.logsumexp(densities, b=weights))
