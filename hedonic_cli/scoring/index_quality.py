"""The measures of an index's quality in section 2.3 of Hill, Rambaldi and Scholz."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def hp_lambda(per_year: float) -> float:
    """Hodrick and Prescott's 1600 for quarters, rescaled by the fourth power of the frequency."""
    return 1600 * (per_year / 4) ** 4


def hp_trend(level: np.ndarray, smoothing: float) -> np.ndarray:
    """The Hodrick–Prescott trend, solved for its cycle, which stays accurate at a daily λ."""
    bend = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(level) - 2, len(level)))
    system = (bend @ bend.T + sparse.eye_array(len(level) - 2) / smoothing).tocsc()
    return level - bend.T @ np.atleast_1d(spsolve(system, bend @ level))


def index_quality(
    level: np.ndarray, per_year: float, pair_errors: np.ndarray, forecast: np.ndarray
) -> dict[str, float]:
    """VOL, AC1, HP and D of a log index, and the RMSE of its forecasts. NaN where there is too little to go on.

    D leaves each resale's own price out of the model that imputes it. With the prices in, as in the paper and in
    `d_in_sample`, a model that passed through every sale would score a perfect zero.
    """
    returns, (squares, forecasts) = np.diff(level), forecast.sum(axis=0)
    long = len(returns) >= 3
    lagged = returns[:-1] @ returns[:-1]
    return {
        "vol": float(returns.std(ddof=1)) if long else np.nan,
        "ac1": float(returns[1:] @ returns[:-1] / lagged) if long and lagged else np.nan,
        "hp": float(np.sum((returns - np.diff(hp_trend(level, hp_lambda(per_year)))) ** 2)) if long else np.nan,
        "d": float(np.mean(pair_errors[:, 0] ** 2)) if len(pair_errors) else np.nan,
        "d_in_sample": float(np.mean(pair_errors[:, 1] ** 2)) if len(pair_errors) else np.nan,
        "pairs": len(pair_errors),
        "forecast_rmse": float(np.sqrt(squares / forecasts)) if forecasts else np.nan,
        "log_growth": float(returns.sum()),
    }
