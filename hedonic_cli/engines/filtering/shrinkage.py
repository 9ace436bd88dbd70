"""Bayesian lasso (Park and Casella) and ridge by block Gibbs sampling, on columns of about unit length.

b_j ~ N(0, σ²τ_j²). Lasso: τ_j² ~ Exponential(λ²/2) and λ² ~ Gamma(shape, rate).
Ridge: every τ_j⁻² is one precision ~ Gamma(shape, rate). σ² ~ InverseGamma(noise_shape, noise_rate).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.engines.filtering.problem import Posterior, Problem
from hedonic_cli.feedback import progress


@dataclass(frozen=True)
class Hyperprior:
    """Vague by default. Proper values are for simulating from the prior."""

    shape: float = 1.0
    rate: float = 0.1
    noise_shape: float = 0.0
    noise_rate: float = 0.0


def gibbs(
    net: np.ndarray, dof: float, lasso: bool, unshrunk: np.ndarray, draws: int, seed: int, prior: Hyperprior
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of b (draws, P) and of σ², from the cross-products of [Z, y], after a burn-in of a fifth as many."""
    rng = np.random.default_rng(seed)
    zz, zy, yy = np.asfortranarray(net[:-1, :-1]), net[:-1, -1], net[-1, -1]
    shrunk, burn_in = ~unshrunk, draws // 5
    precision, strength = np.where(shrunk, 1.0, 1e-8), 1.0
    kept, variances = np.empty((draws, len(zy))), np.empty(draws)
    with serial_blas(), progress("Gibbs sampling", burn_in + draws) as advance:
        for step in range(-burn_in, draws):
            block = zz.copy(order="F")
            block[np.diag_indices_from(block)] += precision
            factor = lapack.dpotrf(block, lower=True, overwrite_a=True, clean=False)[0]
            half = lapack.dtrtrs(factor, zy, lower=True)[0]
            # σ² is drawn with b integrated out, which mixes far better than drawing each given the other.
            squares = max(yy - half @ half, 1e-14 * yy)
            variance = (prior.noise_rate + squares / 2) / rng.gamma(prior.noise_shape + (dof - unshrunk.sum()) / 2)
            b = lapack.dtrtrs(factor, half + np.sqrt(variance) * rng.standard_normal(len(zy)), lower=True, trans=1)[0]
            relative = b[shrunk] / np.sqrt(variance)
            if lasso:
                precision[shrunk] = rng.wald(np.sqrt(strength) / np.maximum(np.abs(relative), 1e-6), strength) + 1e-10
                strength = rng.gamma(prior.shape + len(relative)) / (prior.rate + np.sum(0.5 / precision[shrunk]))
            else:
                precision[shrunk] = rng.gamma(prior.shape + len(relative) / 2) / (prior.rate + relative @ relative / 2)
            if step >= 0:
                kept[step], variances[step] = b, variance
            advance(1)
    return kept, variances


def shrunk_posterior(
    problem: Problem, lasso: bool, lengths: np.ndarray, forced: np.ndarray, draws: int, seed: int
) -> Posterior:
    """The Student-t with the draws' mean and spread. Columns are divided by `lengths`; forced terms are not shrunk."""
    length = np.append(lengths, 1.0)
    unshrunk = np.repeat(forced, np.diff(problem.starts))
    b, variances = gibbs(
        problem.net / np.outer(length, length), problem.dof, lasso, unshrunk, draws, seed, Hyperprior()
    )
    b /= length[:-1]
    as_scale = max(1 - 2 / problem.dof, 0.1)
    covariance = np.atleast_2d(np.cov(b.T)) * as_scale
    return problem.with_fixed(np.arange(b.shape[1]), b.mean(axis=0), covariance, float(1 / np.mean(1 / variances)))
