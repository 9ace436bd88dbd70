"""The trend in a roll's ratios: whether there is one, and the factors that bring prices to the valuation date by it."""

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.engines.robust import ResistantFit, huber
from hedonic_cli.features.smooth_trend import LEAST_NOISE_SD, SmoothTrend
from hedonic_cli.features.trend import YEAR, BrokenLine

HUBER_STEPS = 10
LEAST_SD = 1e-9
FEWEST_SALES = 20
SIGNIFICANCE = 0.01
LEAST_DRIFT = 0.03  # in log ratio, from the first sale to the last


def _huber_fit(x: np.ndarray, y: np.ndarray) -> ResistantFit:
    return ResistantFit.of(x, y, weigh=huber, rounds=HUBER_STEPS, least_sd=LEAST_SD)


def by_ratios(ratio: np.ndarray, day: np.ndarray, to_day: float) -> np.ndarray:
    """Each sale's factor, from the smooth trend of its price over its value. Wild ratios are first drawn in."""
    log_level = -np.log(ratio)
    line = np.column_stack([np.ones(len(day)), BrokenLine.learn(day).matrix(day)])
    fit = _huber_fit(line, log_level)
    rough = line @ fit.coefficients
    drawn_in = fit.weights * (log_level - rough) / np.mean(fit.weights == 1)
    noise_sd = max(float(drawn_in.std()), LEAST_NOISE_SD)
    trend = SmoothTrend.of_prices(day, rough + drawn_in, noise_sd, shrunk=True)
    x = trend.matrix(day)
    centred = x - x.mean(axis=0)
    coefficients = np.linalg.solve(centred.T @ centred + noise_sd**2 * trend.precision, centred.T @ (rough + drawn_in))
    return np.exp((trend.matrix(np.array([to_day])) - x) @ coefficients)


def by_ratios_in_groups(ratio: np.ndarray, day: np.ndarray, to_day: float, group: pd.Series) -> np.ndarray:
    """The same, with each group's departure from the common trend. A small group, or a blank, has none.

    The common trend is of ratios about their groups' medians, so that a change in the mix of sales is no trend.
    """
    labels = group.fillna("").to_numpy()
    relative = ratio / pd.Series(ratio).groupby(labels).transform("median").to_numpy()
    factor = by_ratios(relative, day, to_day)
    for label, rows in pd.Series(ratio).groupby(labels).indices.items():
        if label and len(rows) >= FEWEST_SALES:
            factor[rows] *= by_ratios(ratio[rows] / factor[rows], day[rows], to_day)
    return factor


def drifting_groups(ratio: np.ndarray, day: np.ndarray, groups: pd.DataFrame) -> dict[str, dict[str, float]]:
    """By column and label, the yearly change of each group whose ratios have a trend. Many groups make that harder."""
    rows_of = {by: groups.groupby(by).indices for by in groups}
    tested = sum(len(rows) >= FEWEST_SALES for own in rows_of.values() for rows in own.values())
    found: dict[str, dict[str, float]] = {}
    for by, own in rows_of.items():
        for label, rows in own.items():
            yearly, matters = ratio_trend(ratio[rows], day[rows], SIGNIFICANCE / max(tested, 1))
            if matters:
                found.setdefault(by, {})[str(label)] = yearly
    return found


def ratio_trend(ratio: np.ndarray, day: np.ndarray, significance: float = SIGNIFICANCE) -> tuple[float, bool]:
    """The ratios' yearly change, and whether it is both sure and large enough to matter."""
    known = np.isfinite(day)
    if known.sum() < FEWEST_SALES or not np.ptp(day[known]):
        return 0.0, False
    years = (day[known] - day[known].mean()) / YEAR
    log_ratio = np.log(ratio[known])
    fit = _huber_fit(np.column_stack([np.ones(len(years)), years]), log_ratio)
    level, slope = fit.coefficients
    drawn_in = fit.weights * (log_ratio - level - slope * years)
    standard_error = drawn_in.std() / np.mean(fit.weights == 1) / np.sqrt(years @ years)
    degrees = len(years) / 4  # that error is itself less sure than one from least squares
    sure = abs(slope) > special.stdtrit(degrees, 1 - significance / 2) * standard_error
    return float(np.expm1(slope)), bool(sure and abs(slope) * np.ptp(years) > LEAST_DRIFT)
