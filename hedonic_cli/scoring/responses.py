"""Scores of a model of `star.response`. They are on the response's own scale, and have no ratio study."""

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Sales
from hedonic_cli.models.star.predictions import ResponsePredictive
from hedonic_cli.scoring.criteria import LEVELS, bootstrapped_difference
from hedonic_cli.scoring.predictions import with_sale_columns

PAIRED_METRICS = ("rmse", "mad", "log_score")


def response_criteria(predictive: ResponsePredictive, y: np.ndarray) -> dict[str, float]:
    """The errors of the expected response, the mean log density, and the intervals' coverage."""
    error = predictive.expected - y
    scores = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mad": np.mean(np.abs(error)),
        "log_score": predictive.response_log_density(y).mean(),
    }
    for level in LEVELS:
        lower, upper = predictive.response_interval(level / 100)
        scores[f"coverage_{level}"] = np.mean((lower <= y) & (y <= upper))
    return {name: float(score) for name, score in scores.items()}


def response_predictions(predictive: ResponsePredictive, rows: Sales, y: np.ndarray, interval: float) -> pd.DataFrame:
    """A row of `predictions` for each of these."""
    columns = {"response": y, **predictive.figures(interval), "log_score": predictive.response_log_density(y)}
    return with_sale_columns(columns, rows)


def response_differences(first: pd.DataFrame, second: pd.DataFrame, seed: int, interval: float) -> pd.DataFrame:
    """As `paired_differences`, for tables from `response_predictions`."""

    def losses(predictions: pd.DataFrame) -> np.ndarray:
        error = (predictions["value"] - predictions["response"]).to_numpy()
        return np.array([error**2, np.abs(error), predictions["log_score"]])

    both = np.array([losses(first), losses(second)])

    def difference(weights: np.ndarray) -> np.ndarray:
        scores = both @ weights / weights.sum()
        scores[:, 0] = np.sqrt(scores[:, 0])
        return scores[1] - scores[0]

    return bootstrapped_difference(difference, PAIRED_METRICS, first["row"], seed, interval)
