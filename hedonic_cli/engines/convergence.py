"""Convergence of Markov chains. Draws have the shape (chains, length, parameters)."""

import numpy as np
from scipy import fft


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The split potential scale reduction; 1 for a parameter that never moves."""
    halves = _halves(draws)
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    pooled = within * (1 - 1 / halves.shape[1]) + halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt(np.divide(pooled, within, out=np.ones_like(within), where=within > 1e-24))


def indicator_r_hat(shares: np.ndarray) -> np.ndarray:
    """Split R-hat of 0/1 draws, from the share of ones in each stretch of the chains."""
    means = _halves(shares).mean(axis=1)
    within = (means * (1 - means)).mean(axis=0)
    return np.sqrt(1 + means.var(axis=0, ddof=1) / (within + 1e-4))  # the floor spares terms that are always in or out


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size over all chains, by Geyer's initial monotone sequence."""
    halves = _halves(draws)
    chains, length = halves.shape[:2]
    spectrum = fft.rfft(halves - halves.mean(axis=1, keepdims=True), fft.next_fast_len(2 * length), axis=1)
    power = (np.abs(spectrum) ** 2).mean(axis=0)
    covariance = fft.irfft(power, fft.next_fast_len(2 * length), axis=0)[:length] / length
    pooled = covariance[0] + halves.mean(axis=1).var(axis=0, ddof=1)
    correlation = 1 - (covariance[0] - covariance) / np.maximum(pooled, 1e-300)
    pairs = np.minimum.accumulate(correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1), axis=0)
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1, 1)
    return chains * length / np.where(pooled > 1e-24, time, 1)
