"""Predictive criteria. Those in per cent are `mdape`, `ppe10`, `ppe20`, `cod` and `vei`."""

import numpy as np
import pandas as pd

from hedonic_cli.models.predictive import Predictive
from hedonic_cli.scoring import ratios

LEVELS = (90, 95, 99)
METRICS = (
    *("rmse", "mad", "pmad", "mdape", "ppe10", "ppe20", "log_score", "lpred", "crps"),
    *(f"{name}_{level}" for name in ("coverage", "interval_score") for level in LEVELS),
    *ratios.RANGES,
)
RESAMPLES = 400


def criteria(predictive: Predictive, price: np.ndarray) -> dict[str, float]:
    """Every criterion but LPRED, which needs the model. Errors and intervals are on the log scale."""
    y = np.log(price)
    errors, relative = predictive.location - y, np.abs(np.exp(predictive.location) / price - 1)
    scores = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "mad": np.mean(np.abs(errors)),
        "pmad": relative.mean(),
        "mdape": 100 * np.median(relative),
        "ppe10": 100 * np.mean(relative <= 0.1),
        "ppe20": 100 * np.mean(relative <= 0.2),
        "log_score": predictive.log_density(y).mean(),
        "crps": predictive.crps(y).mean(),
    }
    for level in LEVELS:
        lower, upper = predictive.interval(level / 100)
        miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        scores[f"coverage_{level}"] = np.mean(miss == 0)
        scores[f"interval_score_{level}"] = np.mean(upper - lower + 2 / (1 - level / 100) * miss)
    study = ratios.statistics(np.exp(predictive.location), price, resamples=0)
    return {name: float(value) for name, value in scores.items()} | {name: found[0] for name, found in study.items()}


def paired_differences(first: pd.DataFrame, second: pd.DataFrame, seed: int, interval: float) -> pd.DataFrame:
    """The second model's criteria less the first's, on the same rows of `predictions`.

    The interval is a bootstrap over sales, so one that several hold-outs drew counts once. It does not cover the
    luck of the training sample.
    """
    sale = pd.factorize(first["row"])[0]
    rng, losses = np.random.default_rng(seed), []
    for table in (first, second):
        relative = np.abs(table["value"] / table["price"] - 1).to_numpy()
        errors, order = (table["log_mean"] - np.log(table["price"])).to_numpy(), np.argsort(relative)
        losses.append(
            (np.array([errors**2, np.abs(errors), table["log_score"], table["crps"]]), relative[order], order)
        )

    def difference(weights: np.ndarray) -> np.ndarray:
        scores = []
        for pointwise, ranked, order in losses:
            means = pointwise @ weights / weights.sum()
            middle = ranked[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
            scores.append([np.sqrt(means[0]), *means[1:], 100 * middle])
        return np.diff(scores, axis=0)[0]

    draws = [difference(rng.exponential(size=sale.max() + 1)[sale]) for _ in range(RESAMPLES)]
    lower, upper = np.quantile(draws, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    names = ["rmse", "mad", "log_score", "crps", "mdape"]
    return pd.DataFrame({"metric": names, "difference": difference(np.ones(len(sale))), "lower": lower, "upper": upper})
