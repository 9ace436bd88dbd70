"""Control variates for inclusion probabilities, after Dellaportas and Kontoyiannis (2012).

Let p_j be term j's probability given the others. Over the posterior, γ_j − p_j has mean zero. So its mean along a chain
shows which way that chain has strayed, and with it every term that goes with j. If p is about linear in γ, the best
estimate of term i's probability is

    mean p_i − Σ_j W_ij mean(γ_j − p_j),    W = (Cov γ − D) D⁻¹,    D = diag E[p (1 − p)].

Any W leaves the estimate unbiased, provided that it was not learned from the same chain.
"""

import numpy as np

LEAST_CORRELATION_SDS = 2.5  # a weaker correlation between two terms is taken for noise
LEAST_VARIANCE = 1e-3


def control_weights(models: np.ndarray, conditional_variance: np.ndarray) -> np.ndarray:
    """W, (terms, terms), from a sample of models, (draws, terms), and D's diagonal."""
    centred = models - models.mean(axis=0, dtype=np.float32)
    covariance = (centred.T @ centred).astype(float) / len(models)
    variance = np.diag(covariance).copy()
    covariance[covariance**2 * len(models) < LEAST_CORRELATION_SDS**2 * np.outer(variance, variance)] = 0
    np.fill_diagonal(covariance, np.maximum(variance - conditional_variance, 0))
    return covariance / np.maximum(conditional_variance, LEAST_VARIANCE)
