"""What is read off the draws: credible bands, information criteria and the posterior predictive check.

Let ℓᵢ be the log density of sale i under one draw, and let E and Var be taken over the draws.

    p_DIC  = 2 Σᵢ (ℓᵢ at the posterior mean − E ℓᵢ)    DIC  = p_DIC − 2 Σᵢ E ℓᵢ              Spiegelhalter et al. (2002)
    p_WAIC = Σᵢ Var ℓᵢ                                 WAIC = 2 (p_WAIC − Σᵢ log E exp ℓᵢ)   Watanabe (2010)

The predictive check simulates all the sales afresh under some of the draws, and sets each replicate's mean, standard
deviation and quantiles beside the observed ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.star.families import GAUSSIAN, Family, Response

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
REPLICATES = 200  # the check makes from this many to twice as many, if there are draws enough
BLOCK_CELLS = 4_000_000  # sales × draws held at once
LEAST_HALF_WIDTH = 1e-12  # spares a division by zero where a band has no width


def bands(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Summarise draws of a function, (points, draws), as columns of shape (points,).

    `lower` and `upper` hold the share `level` of the draws at each point. `simultaneous_lower` and `simultaneous_upper`
    are that band, stretched about the mean until the same share of the draws lies inside it at every point at once.
    """
    mean = draws.mean(axis=1, keepdims=True)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1, keepdims=True)
    half_widths_above = (draws - mean) / np.maximum(upper - mean, LEAST_HALF_WIDTH)
    half_widths_below = (mean - draws) / np.maximum(mean - lower, LEAST_HALF_WIDTH)
    stretch_to_hold = np.maximum(half_widths_above, half_widths_below).max(axis=0)  # for each draw
    stretch = max(1.0, float(np.quantile(stretch_to_hold, level)))
    columns = {
        "mean": mean,
        "sd": draws.std(axis=1, keepdims=True),
        "lower": lower,
        "upper": upper,
        "simultaneous_lower": mean + stretch * (lower - mean),
        "simultaneous_upper": mean + stretch * (upper - mean),
    }
    return {name: column[:, 0] for name, column in columns.items()}


@dataclass(frozen=True)
class Assessment:
    """The fit to the training sales."""

    criteria: dict[str, float]  # DIC and WAIC, with their effective numbers of parameters
    fitted: np.ndarray  # the posterior mean of each sale's linear predictor (n,)
    observed: np.ndarray  # the sales' statistics (STATISTICS,)
    replicated: np.ndarray  # those of simulated sales (replicates, STATISTICS)


def assess(
    means: Callable[[slice], np.ndarray],
    *,
    noise: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    seed: int,
    family: Family = GAUSSIAN,
    size: np.ndarray | None = None,
) -> Assessment:
    """The criteria and the predictive check, in one pass over the draws.

    `means` gives the sales' linear predictors under a slice of the draws, (n, draws), and is asked for a few draws at a
    time. `noise` is the dispersion in every draw. `y`, `weights`, `offset` and `size` are (n,). The check is of y, on
    the family's scale for it, less the offset.
    """
    rng = np.random.default_rng(seed)
    draws = len(noise)
    block_size = int(np.clip(BLOCK_CELLS // len(y), 1, draws))
    replicate_every = max(1, draws // REPLICATES)
    response = Response(family=family, y=y, size=np.ones(len(y)) if size is None else size, weights=weights)
    sums = _SumsOverDraws(response)
    replicated = []
    for block in blocks(draws, block_size):
        block_means = means(block)
        sums.add(block_means, noise[block])
        for column, draw in enumerate(range(block.start, block.stop)):
            if draw % replicate_every == 0:
                simulated = family.simulate(rng, block_means[:, column], response.size, weights / noise[draw])
                replicated.append(_statistics(family.checked(simulated) - offset))
    return Assessment(
        criteria=sums.criteria(noise.mean()),
        fitted=sums.fitted(),
        observed=_statistics(family.checked(y) - offset),
        replicated=np.array(replicated),
    )


def _statistics(values: np.ndarray) -> np.ndarray:
    """The values' STATISTICS."""
    return np.array([values.mean(), values.std(), *np.quantile(values, list(QUANTILES.values()))])


class _SumsOverDraws:
    """The running sums from which the criteria follow. Each has an entry for every sale."""

    def __init__(self, response: Response) -> None:
        y = response.y
        self.response = response
        self.draws = 0
        self.mean = np.zeros(len(y))
        self.log_density = np.zeros(len(y))  # Σ ℓ
        self.squared_log_density = np.zeros(len(y))  # Σ ℓ²
        self.log_summed_density = np.full(len(y), -np.inf)  # log Σ exp ℓ

    def add(self, means: np.ndarray, noise: np.ndarray) -> None:
        """Count some draws, given the sales' means (n, draws) and σ² (draws,)."""
        log_density = self._log_density(means, noise)
        self.draws += len(noise)
        self.mean += means.sum(axis=1)
        self.log_density += log_density.sum(axis=1)
        self.squared_log_density += (log_density**2).sum(axis=1)
        self.log_summed_density = np.logaddexp(self.log_summed_density, special.logsumexp(log_density, axis=1))

    def fitted(self) -> np.ndarray:
        """Each sale's posterior mean."""
        return self.mean / self.draws

    def criteria(self, mean_noise: np.ndarray) -> dict[str, float]:
        """DIC and WAIC, given the posterior mean of σ²."""
        draws = self.draws
        mean_log_density = self.log_density / draws
        at_posterior_mean = self._log_density(self.fitted()[:, None], mean_noise)
        p_dic = 2 * (at_posterior_mean.sum() - mean_log_density.sum())
        p_waic = np.sum(self.squared_log_density / draws - mean_log_density**2) * draws / (draws - 1)
        log_predictive_density = np.sum(self.log_summed_density - np.log(draws))
        return {
            "dic": p_dic - 2 * mean_log_density.sum(),
            "p_dic": p_dic,
            "waic": 2 * (p_waic - log_predictive_density),
            "p_waic": p_waic,
        }

    def _log_density(self, means: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """ℓ, (n, draws)."""
        response = self.response
        precision = response.weights[:, None] / noise
        return response.family.log_density(response.y[:, None], means, response.size[:, None], precision)
