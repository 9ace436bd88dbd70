"""The measures of an index's quality in section 2.3 of Hill, Rambaldi and Scholz (2016).

With r_t the change in the log index from one period to the next:

| vol | volatility                  | the standard deviation of r_t
| ac1 | first-order autocorrelation | the slope of r_t on r_{t−1}, with no intercept
| hp  | deviation from the trend    | Σ (r_t − the change in the Hodrick–Prescott trend)²
| d   | error on resales            | the mean of (a resale's change in log price − its imputed change)²
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

QUARTERLY_HP_LAMBDA = 1600  # Hodrick and Prescott (1997)
LEAST_RETURNS = 3  # for vol, ac1 and hp
UNCHECKED = ("median",)  # it adjusts for nothing, so it owes nothing to a time dummy
# The values of `standing`.
PASSED = "passed"
FAILED = "failed"
FAR = "far from the others"
NOT_CHECKED = "not checked"


def series_label(method: str, stratum: str) -> str:
    """Such as `joint in West`."""
    return method if stratum == "all" else f"{method} in {stratum}"


def hp_lambda(per_year: float) -> float:
    """The quarterly λ, rescaled by the fourth power of the frequency (Ravn and Uhlig 2002)."""
    return QUARTERLY_HP_LAMBDA * (per_year / 4) ** 4


def hp_trend(level: np.ndarray, smoothing: float) -> np.ndarray:
    """The trend τ that minimises |level − τ|² + λ|Dτ|², where D takes second differences and λ is `smoothing`.

    It is found through the cycle, level − τ = D′(DD′ + I/λ)⁻¹ D level, which stays accurate at a daily λ.
    """
    inner = len(level) - 2
    differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(inner, len(level)))
    system = (differences @ differences.T + sparse.eye_array(inner) / smoothing).tocsc()
    cycle = differences.T @ np.atleast_1d(spsolve(system, differences @ level))
    return level - cycle


def index_quality(
    level: np.ndarray, per_year: float, pair_errors: np.ndarray, forecast: np.ndarray
) -> dict[str, float]:
    """The measures of a log index, (T,), and the RMSE of its forecasts. NaN where there is too little to go on.

    pair_errors: (resales, 2) each one's error without, and with, its own prices in the model that imputes it.
    forecast: (T, 2) each period's sum of squared forecast errors, and their number.

    `d` leaves the prices out. `d_in_sample` has them in, as Hill, Rambaldi and Scholz do, and so would give a perfect
    zero to a model that passed through every sale.
    """
    returns = np.diff(level)
    squares, forecasts = forecast.sum(axis=0)
    return {
        **_noise_measures(level, per_year),
        "d": _mean_square(pair_errors[:, 0]),
        "d_in_sample": _mean_square(pair_errors[:, 1]),
        "pairs": len(pair_errors),
        "forecast_rmse": float(np.sqrt(squares / forecasts)) if forecasts else np.nan,
        "log_growth": float(returns.sum()),
    }


def _noise_measures(level: np.ndarray, per_year: float) -> dict[str, float]:
    returns = np.diff(level)
    if len(returns) < LEAST_RETURNS:
        return {"vol": np.nan, "ac1": np.nan, "hp": np.nan}
    lagged = returns[:-1]
    lagged_squares = lagged @ lagged
    trend_returns = np.diff(hp_trend(level, hp_lambda(per_year)))
    return {
        "vol": float(returns.std(ddof=1)),
        "ac1": float(returns[1:] @ lagged / lagged_squares) if lagged_squares else np.nan,
        "hp": float(np.sum((returns - trend_returns) ** 2)),
    }


def _mean_square(errors: np.ndarray) -> float:
    return float(np.mean(errors**2)) if len(errors) else np.nan
