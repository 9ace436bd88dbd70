"""The compiled steps of a Gibbs sweep. They see only cross-products, so their cost does not depend on n.

An equation is  response = Xβ + θ[region] + ε,  ε ~ N(0, noise / weight),  θ ~ N(centre, spread).
At the first level the response is log price. At each later one it is the θ of the level before, and `centre` is what
that later equation predicts: the hierarchical centring of the slides. β is drawn with θ integrated out and θ then given
β, so a feature that goes with location does not slow the chain.
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import kernel

SHAPE = RATE = 0.001  # of every variance's inverse-gamma prior
FLAT = 1e-6  # the prior precision of an unpenalised coefficient


class Moments(NamedTuple):
    """An equation's weighted cross-products."""

    gram: np.ndarray  # X′X (D, D)
    xy: np.ndarray  # (D,)
    yy: float
    by_region: np.ndarray  # sums of X's rows (R, D)
    mass: np.ndarray  # sums of weights (R,)
    totals: np.ndarray  # sums of the response (R,)


@kernel
def draw_coefficients(
    moments: Moments,
    noise: float,
    centre: np.ndarray,
    spread: float,
    penalty: np.ndarray,
    term: np.ndarray,
    variances: np.ndarray,
    normals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """β, θ, the residual sum of squares, and each term's β′Kβ. `term` says whose variance scales each penalty."""
    gram, xy, yy, by_region, mass, totals = moments
    regions, size = by_region.shape
    theta, pull, scaled = np.empty(regions), xy / noise, np.empty((regions, size))
    for r in range(regions):
        precision = mass[r] / noise + 1 / spread
        theta[r], share = (totals[r] / noise + centre[r] / spread) / precision, 1 / (noise * np.sqrt(precision))
        for i in range(size):
            scaled[r, i] = by_region[r, i] * share
            pull[i] -= by_region[r, i] * theta[r] / noise
    joint = gram / noise
    if regions and size:
        joint -= np.dot(scaled.T, scaled)
    for i in range(size):
        joint[i, i] += FLAT + (penalty[i] / variances[term[i]] if penalty[i] else 0.0) + 1e-12 * gram[i, i] / noise
    factor = np.linalg.cholesky(joint).T if size else joint  # upper, and with contiguous rows
    for i in range(size):
        pull[i] /= factor[i, i]
        for j in range(i + 1, size):
            pull[j] -= factor[i, j] * pull[i]
    beta, squares, roughness = np.zeros(size), yy, np.zeros(len(variances))
    for i in range(size - 1, -1, -1):
        rest = pull[i] + normals[i]
        for j in range(i + 1, size):
            rest -= factor[i, j] * beta[j]
        beta[i] = rest / factor[i, i]
    for i in range(size):
        if penalty[i]:
            roughness[term[i]] += penalty[i] * beta[i] ** 2
        along = 0.0
        for j in range(size):
            along += gram[i, j] * beta[j]
        squares += beta[i] * (along - 2 * xy[i])
    for r in range(regions):
        precision, fitted = mass[r] / noise + 1 / spread, 0.0
        for i in range(size):
            fitted += by_region[r, i] * beta[i]
        theta[r] += normals[size + r] / np.sqrt(precision) - fitted / (noise * precision)
        squares += theta[r] * (mass[r] * theta[r] + 2 * (fitted - totals[r]))
    return beta, theta, max(squares, 0.0), roughness


@kernel
def rescaled_gram(gram: np.ndarray, local: np.ndarray, scaled: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """X′X when each region multiplies the columns by factors (R, D), which are one outside `scaled`.

    `local` is each region's own X′X[:, scaled], (R, D, S).
    """
    sums, own = np.zeros(local.shape[1:]), np.empty(len(scaled))
    for r in range(len(local)):
        for k in range(len(scaled)):
            own[k] = factors[r, scaled[k]]
        for i in range(len(gram)):
            for k in range(len(scaled)):
                sums[i, k] += factors[r, i] * own[k] * local[r, i, k]
    gram = gram.copy()
    for i in range(len(gram)):
        for k in range(len(scaled)):
            gram[i, scaled[k]] = gram[scaled[k], i] = sums[i, k]
    return gram
