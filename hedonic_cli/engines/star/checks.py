"""What is read off the draws: bands, information criteria and the posterior predictive check."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hedonic_cli.engines.compiled import blocks

QUANTILES = {
    "min": 0.0,
    "q01": 0.01,
    "q05": 0.05,
    "q25": 0.25,
    "q50": 0.5,
    "q75": 0.75,
    "q95": 0.95,
    "q99": 0.99,
    "max": 1.0,
}
STATISTICS = ("mean", "sd", *QUANTILES)
REPLICATES = 200


def bands(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """From draws (points, draws): pointwise bands, and those stretched until whole draws lie inside at that level."""
    mean = draws.mean(axis=1, keepdims=True)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1, keepdims=True)
    excess = np.maximum(
        (draws - mean) / np.maximum(upper - mean, 1e-12), (mean - draws) / np.maximum(mean - lower, 1e-12)
    )
    stretch = max(1.0, float(np.quantile(excess.max(axis=0), level)))
    columns = {"mean": mean, "sd": draws.std(axis=1, keepdims=True), "lower": lower, "upper": upper}
    columns |= {
        "simultaneous_lower": mean + stretch * (lower - mean),
        "simultaneous_upper": mean + stretch * (upper - mean),
    }
    return {name: column[:, 0] for name, column in columns.items()}


@dataclass(frozen=True)
class Assessment:
    """The fit to the training sales."""

    criteria: dict[str, float]  # DIC and WAIC, with their effective numbers of parameters
    fitted: np.ndarray
    observed: np.ndarray  # STATISTICS
    replicated: np.ndarray  # (replicates, STATISTICS)


def assess(
    means: Callable[[slice], np.ndarray],
    noise: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    seed: int,
) -> Assessment:
    """`means(draws)` is (n, draws), and is asked for a few at a time. The check is of y − offset."""

    def statistics(values: np.ndarray) -> np.ndarray:
        return np.array([values.mean(), values.std(), *np.quantile(values, list(QUANTILES.values()))])

    def log_density(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        precision = weights[:, None] / variance
        return 0.5 * (np.log(precision / (2 * np.pi)) - precision * (y[:, None] - mean) ** 2)

    rng, count, replicated = np.random.default_rng(seed), len(noise), []
    (fitted, first, second), mixed = np.zeros((3, len(y))), np.full(len(y), -np.inf)
    for part in blocks(count, int(np.clip(4_000_000 // len(y), 1, count))):
        mean = means(part)
        density = log_density(mean, noise[part])
        fitted, first, second = fitted + mean.sum(1), first + density.sum(1), second + (density**2).sum(1)
        mixed = np.logaddexp(mixed, special.logsumexp(density, axis=1))
        for draw in range(part.start, part.stop):
            if draw % max(1, count // REPLICATES) == 0:
                errors = np.sqrt(noise[draw] / weights) * rng.standard_normal(len(y))
                replicated.append(statistics(mean[:, draw - part.start] + errors - offset))
    fitted, first = fitted / count, first / count
    p_dic = 2 * (log_density(fitted[:, None], noise.mean()).sum() - first.sum())
    p_waic = np.sum(second / count - first**2) * count / (count - 1)
    criteria = {
        "dic": p_dic - 2 * first.sum(),
        "p_dic": p_dic,
        "waic": 2 * (p_waic - np.sum(mixed - np.log(count))),
        "p_waic": p_waic,
    }
    return Assessment(criteria, fitted, statistics(y - offset), np.array(replicated))
