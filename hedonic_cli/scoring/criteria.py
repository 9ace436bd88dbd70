"""Predictive criteria, and how sure a difference between two models' criteria is.

With log prices y (n,), the predicted medians μ (n,) of log price, and a central interval (l, u) of level 1 − α:

    rmse, mad          √mean (μ − y)², and mean |μ − y|
    mdape, pmad        100 × the median of |exp μ / price − 1|, and its mean as a fraction
    ppe10, ppe20       the per cent of those errors that are within 10% and 20%
    log_score, crps    the means of the log density at y, and of the continuous ranked probability score
    coverage           the fraction of y inside (l, u)
    interval_score     mean of (u − l) + (2/α)(l − y)₊ + (2/α)(y − u)₊      (Gneiting and Raftery 2007)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.models.predictive import Predictive
from hedonic_cli.scoring import ratios

LEVELS = (90, 95, 99)  # of the intervals that are scored, in per cent
METRICS = (
    "rmse",
    "mad",
    "pmad",
    "mdape",
    "ppe10",
    "ppe20",
    "log_score",
    "lpred",
    "crps",
    *(f"coverage_{level}" for level in LEVELS),
    *(f"interval_score_{level}" for level in LEVELS),
    *ratios.RANGES,
)
PAIRED_METRICS = ("rmse", "mad", "log_score", "crps", "mdape")
RESAMPLES = 400


def criteria(predictive: Predictive, price: np.ndarray) -> dict[str, float]:
    """Every criterion in `METRICS` but LPRED, which needs the model, for sales with these prices (n,)."""
    y = np.log(price)
    value = np.exp(predictive.location)
    log_error = predictive.location - y
    relative_error = np.abs(value / price - 1)
    scores = {
        "rmse": np.sqrt(np.mean(log_error**2)),
        "mad": np.mean(np.abs(log_error)),
        "pmad": relative_error.mean(),
        "mdape": 100 * np.median(relative_error),
        "ppe10": 100 * np.mean(relative_error <= 0.1),
        "ppe20": 100 * np.mean(relative_error <= 0.2),
        "log_score": predictive.log_density(y).mean(),
        "crps": predictive.crps(y).mean(),
    }
    for level in LEVELS:
        lower, upper = predictive.interval(level / 100)
        alpha = 1 - level / 100
        miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        scores[f"coverage_{level}"] = np.mean(miss == 0)
        scores[f"interval_score_{level}"] = np.mean(upper - lower + 2 / alpha * miss)
    for name, statistic in ratios.statistics(value, price, resamples=0).items():
        scores[name] = statistic.estimate
    return {name: float(score) for name, score in scores.items()}


@dataclass(frozen=True)
class _Losses:
    """One model's loss on each of n predictions, arranged so that a resample needs no sorting."""

    pointwise: np.ndarray  # (4, n): squared and absolute log error, log score, CRPS
    order: np.ndarray  # (n,): the predictions, from the least relative error to the greatest
    ranked_errors: np.ndarray  # (n,): the relative errors in that order

    @classmethod
    def of(cls, predictions: pd.DataFrame) -> "_Losses":
        relative_error = np.abs(predictions["value"] / predictions["price"] - 1).to_numpy()
        log_error = (predictions["log_mean"] - np.log(predictions["price"])).to_numpy()
        order = np.argsort(relative_error)
        return cls(
            pointwise=np.array([log_error**2, np.abs(log_error), predictions["log_score"], predictions["crps"]]),
            order=order,
            ranked_errors=relative_error[order],
        )

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """The `PAIRED_METRICS`, with these weights (n,) on the predictions."""
        total = weights.sum()
        mean_square, mad, log_score, crps = self.pointwise @ weights / total
        median_rank = np.searchsorted(np.cumsum(weights[self.order]), total / 2)
        mdape = 100 * self.ranked_errors[median_rank]
        return np.array([np.sqrt(mean_square), mad, log_score, crps, mdape])


def paired_differences(first: pd.DataFrame, second: pd.DataFrame, seed: int, interval: float) -> pd.DataFrame:
    """The second model's criteria less the first's, on the same rows of `predictions`.

    The interval is a bootstrap over sales, with exponential weights, so a sale that several hold-outs drew counts
    once. It does not cover the luck of the training sample.
    """
    first_losses = _Losses.of(first)
    second_losses = _Losses.of(second)

    def difference(weights: np.ndarray) -> np.ndarray:
        return second_losses.scores(weights) - first_losses.scores(weights)

    return bootstrapped_difference(difference, PAIRED_METRICS, first["row"], seed, interval)


def bootstrapped_difference(
    difference: Callable[[np.ndarray], np.ndarray], metrics: Sequence[str], rows: pd.Series, seed: int, interval: float
) -> pd.DataFrame:
    """The table of differences, from a function of weights on the predictions, which are of the sales in `rows`."""
    sale_of_row, sales = pd.factorize(rows)
    rng = np.random.default_rng(seed)
    draws = []
    for _ in range(RESAMPLES):
        sale_weights = rng.exponential(size=len(sales))
        draws.append(difference(sale_weights[sale_of_row]))
    lower, upper = np.quantile(draws, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    observed = difference(np.ones(len(rows)))
    return pd.DataFrame({"metric": list(metrics), "difference": observed, "lower": lower, "upper": upper})
