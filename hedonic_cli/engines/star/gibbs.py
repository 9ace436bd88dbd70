"""The compiled steps of a Gibbs sweep. They see only cross-products, so their cost does not depend on n.

One equation is

    y = Xβ + θ[region] + ε,    ε ~ N(0, σ² / weight),    θ ~ N(μ, ω²).

At the first level y is log price. At each later one it is the θ of the level before. μ and ω² are the prediction and
the noise of the equation above. This is known as hierarchical centring.

β is drawn with θ integrated out, and then θ given β, so a feature that goes with location does not slow the chain. Let
wᵣ, sᵣ (D,) and tᵣ be the weighted sums of 1, of X's rows and of y in region r. Then

    pᵣ = wᵣ / σ² + 1 / ω²                             the precision of θᵣ given β
    mᵣ = (tᵣ / σ² + μᵣ / ω²) / pᵣ                     its mean if β were zero
    Q  = X′WX / σ² − Σᵣ sᵣsᵣ′ / (σ⁴ pᵣ) + K / τ²      the precision of β
    b  = X′Wy / σ² − Σᵣ sᵣmᵣ / σ²

    β ~ N(Q⁻¹b, Q⁻¹),    θᵣ | β ~ N(mᵣ − sᵣ′β / (σ² pᵣ), 1 / pᵣ).

A draw costs O(D³ + R D²).
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import kernel

FLAT_PRECISION = 1e-6  # in every coefficient's prior, and all that an unpenalised one has
JITTER = 1e-12  # this share of X′WX's diagonal is added to Q, against rounding in its factorisation


class Moments(NamedTuple):
    """An equation's weighted cross-products."""

    gram: np.ndarray  # X′WX (D, D)
    xy: np.ndarray  # X′Wy (D,)
    yy: float  # y′Wy
    region_x: np.ndarray  # s (R, D)
    region_weight: np.ndarray  # w (R,)
    region_y: np.ndarray  # t (R,)


@kernel
def draw_coefficients(
    moments: Moments,
    noise: float,
    theta_mean: np.ndarray,
    theta_variance: float,
    penalty: np.ndarray,
    term: np.ndarray,
    variances: np.ndarray,
    normals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Draw β and θ jointly, given the variances.

    Takes σ² as `noise`, μ (R,) as `theta_mean` and ω² as `theta_variance`. `penalty` (D,) is K's diagonal, and `term`
    (D,) says which of `variances` is each coefficient's τ². `normals` (D + R,) are standard normal: β's, then θ's.

    Returns β, θ, the weighted residual sum of squares, and each term's β′Kβ in an array shaped like `variances`.

    The steps share one function because the compiler may reorder arithmetic: splitting it changes the draws' last bits.
    """
    gram, xy, yy, region_x, region_weight, region_y = moments
    regions, size = region_x.shape

    # Integrate θ out, which gives m (held in `theta` for now), b and Q.
    theta = np.empty(regions)
    linear_term = xy / noise
    scaled_x = np.empty((regions, size))  # sᵣ / (σ² √pᵣ)
    for r in range(regions):
        theta_precision = region_weight[r] / noise + 1 / theta_variance
        theta[r] = (region_y[r] / noise + theta_mean[r] / theta_variance) / theta_precision
        scale = 1 / (noise * np.sqrt(theta_precision))
        for i in range(size):
            scaled_x[r, i] = region_x[r, i] * scale
            linear_term[i] -= region_x[r, i] * theta[r] / noise
    precision = gram / noise
    if regions and size:
        precision -= np.dot(scaled_x.T, scaled_x)
    for i in range(size):
        smoothing = penalty[i] / variances[term[i]] if penalty[i] else 0.0
        precision[i, i] += FLAT_PRECISION + smoothing + JITTER * gram[i, i] / noise

    # With Q = U′U, draw β = U⁻¹(U′⁻¹b + normals): a forward substitution that overwrites b, then a backward one.
    upper = np.linalg.cholesky(precision).T if size else precision  # its rows are contiguous
    for i in range(size):
        linear_term[i] /= upper[i, i]
        for j in range(i + 1, size):
            linear_term[j] -= upper[i, j] * linear_term[i]
    beta = np.zeros(size)
    for i in range(size - 1, -1, -1):
        remainder = linear_term[i] + normals[i]
        for j in range(i + 1, size):
            remainder -= upper[i, j] * beta[j]
        beta[i] = remainder / upper[i, i]

    # The sum of squares of y − Xβ, and the penalties.
    residual_squares = yy
    roughness = np.zeros(len(variances))
    for i in range(size):
        if penalty[i]:
            roughness[term[i]] += penalty[i] * beta[i] ** 2
        gram_beta = 0.0
        for j in range(size):
            gram_beta += gram[i, j] * beta[j]
        residual_squares += beta[i] * (gram_beta - 2 * xy[i])

    # θ given β, and what it changes in the sum of squares.
    for r in range(regions):
        theta_precision = region_weight[r] / noise + 1 / theta_variance
        fitted = 0.0
        for i in range(size):
            fitted += region_x[r, i] * beta[i]
        theta[r] += normals[size + r] / np.sqrt(theta_precision) - fitted / (noise * theta_precision)
        residual_squares += theta[r] * (region_weight[r] * theta[r] + 2 * (fitted - region_y[r]))
    return beta, theta, max(residual_squares, 0.0), roughness


@kernel
def scaled_products(products: np.ndarray, factors: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
    """The rows of `products`, (pairs, k), each times its factor and added to the row `column` of a (size, k) result."""
    total = np.zeros((size, products.shape[1]))
    for pair in range(len(products)):
        row = total[column[pair]]
        for k in range(len(row)):
            row[k] += factors[pair] * products[pair, k]
    return total
