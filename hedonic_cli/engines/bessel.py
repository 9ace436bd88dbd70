"""The modified Bessel functions that the Matérn of smoothness 1 needs, for kernels, which cannot call SciPy's.

With q = h² / 4, L = log(h / 2) + Euler's constant, and H_k = 1 + 1/2 + … + 1/k, their power series are

    K₀(h) = Σ_k q^k / (k!)² × (H_k − L)
    h K₁(h) = 1 + q Σ_k q^k / (k! (k + 1)!) × (2L − H_k − H_(k+1)).

Those cancel badly for a large h. There the trapezoid rule is used, on integrals whose integrands are smooth bells:

    K₀(h) = exp(−h) ∫ exp(−s²) / √(2h + s²) ds,    K₁(h) is the same with the factor 1 + s² / h.
"""

import numpy as np

from hedonic_cli.engines.compiled import decay, kernel

SERIES_LIMIT = 2.0  # of h
SERIES_TERMS = 13
TRAPEZOID_STEP = 1 / 3
TRAPEZOID_WEIGHTS = 2 * TRAPEZOID_STEP * np.exp(-((TRAPEZOID_STEP * np.arange(18)) ** 2))  # for s and −s together
TRAPEZOID_WEIGHTS[0] /= 2


@kernel
def scaled_bessels(h: float) -> tuple[float, float]:
    """h K₁(h) and h² K₀(h) for h ≥ 0, to about thirteen digits."""
    if h == 0:
        return 1.0, 0.0
    k0_sum = 0.0
    k1_sum = 0.0
    if h <= SERIES_LIMIT:
        q = h * h / 4
        logarithm = np.log(h / 2) + np.euler_gamma
        power = 1.0  # q^k / (k!)²
        harmonic = 0.0
        for k in range(SERIES_TERMS):
            reciprocal = 1 / (k + 1)
            k0_sum += power * (harmonic - logarithm)
            k1_sum += power * reciprocal * (2 * (logarithm - harmonic) - reciprocal)
            power *= q * reciprocal**2
            harmonic += reciprocal
        return 1 + q * k1_sum, h * h * k0_sum
    for k in range(len(TRAPEZOID_WEIGHTS)):
        s_squared = (TRAPEZOID_STEP * k) ** 2
        integrand = TRAPEZOID_WEIGHTS[k] / np.sqrt(2 * h + s_squared)
        k0_sum += integrand
        k1_sum += integrand * (h + s_squared)
    return decay(h) * k1_sum, decay(h) * h * h * k0_sum
