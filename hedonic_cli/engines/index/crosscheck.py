"""A second opinion on an index: a pooled time dummy that wild prices cannot move.

    y = μ_t + z′β + location + ε

β and the location effects are fitted once for all periods, by Tukey's biweight. μ_t is then the median of period t's
adjusted prices. The index is noisy and its coefficients never change, but it has no chain, no state and no memory, so
it cannot drift.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.index.panel import FALLBACK_VARIANCE, Panel, Rows
from hedonic_cli.engines.robust import ResistantFit, biweight, robust_sd
from hedonic_cli.engines.surface import Surface

FITTED_SALES = 6000  # the coefficients are learned from about so many, or up to twice that
BINS_PER_YEAR = 6  # while they are learned, the level is constant within such a bin
REWEIGHTINGS = 4
LEAST_SD = 1e-6
MEDIAN_ERROR_RATIO = (np.pi / 2) ** 0.5  # a median's standard error over a mean's
RIDGE = 0.1  # in sales
CHUNK_ROWS = 256  # whose columns stay in the cache


@dataclass(frozen=True)
class Crosscheck:
    """The pooled regression, and the index that it gives."""

    surface: Surface | None
    coefficients: np.ndarray
    level: np.ndarray  # (T,) μ; NaN in a period without sales
    error: np.ndarray  # (T,) its standard error
    adjusted: np.ndarray  # (n,) each sale's log price, less what its features and place add

    @classmethod
    def fit(cls, panel: Panel, surface: Surface | None) -> "Crosscheck":
        """From a panel's sales."""
        sample = panel.sample(FITTED_SALES)
        _, time_bin = np.unique(
            (panel.period[sample] * BINS_PER_YEAR / panel.per_year).astype(int), return_inverse=True
        )
        coefficients = _resistant_slopes(_columns(panel, surface, sample), panel.y[sample], time_bin)
        chunks = [slice(start, start + CHUNK_ROWS) for start in range(0, len(panel.y), CHUNK_ROWS)]
        adjusted = panel.y - np.concatenate([_columns(panel, surface, rows) @ coefficients for rows in chunks])
        level = pd.Series(adjusted).groupby(panel.period).median().reindex(range(panel.periods)).to_numpy()
        informative = panel.counts[panel.period] >= 3  # a lone sale is its own median
        enough = informative.sum() >= 2 * len(coefficients) + 10
        residuals = (adjusted - level[panel.period])[informative]
        sd = robust_sd(residuals, LEAST_SD) if enough else FALLBACK_VARIANCE**0.5
        error = MEDIAN_ERROR_RATIO * sd / np.sqrt(np.maximum(panel.counts, 1))
        return cls(surface=surface, coefficients=coefficients, level=level, error=error, adjusted=adjusted)

    def usual_level(self, per_year: float) -> np.ndarray:
        """(T,) the median level of the quarter before each period, for when the period's own is in doubt."""
        quarter = max(1, round(per_year / 4))
        return pd.Series(self.level).ffill().shift().rolling(quarter, min_periods=1).median().to_numpy()

    def quality(self, panel: Panel, rows: Rows) -> np.ndarray:
        """What these sales' features and places add to log price."""
        return _columns(panel, self.surface, rows) @ self.coefficients


def _columns(panel: Panel, surface: Surface | None, rows: Rows) -> np.ndarray:
    location = surface.at(panel.xy[rows]) if surface and panel.xy is not None else panel.dummies(rows)
    return np.hstack([panel.features[rows], location])


def _resistant_slopes(x: np.ndarray, y: np.ndarray, time_bin: np.ndarray) -> np.ndarray:
    """The coefficients of x, beside a level for each bin."""
    levels = np.eye(time_bin.max() + 1)[time_bin]
    fit = ResistantFit.of(
        np.hstack([x, levels]),
        y,
        weigh=biweight,
        rounds=REWEIGHTINGS,
        least_sd=LEAST_SD,
        ridge=np.repeat([RIDGE, 0], [x.shape[1], levels.shape[1]]),
        start=pd.Series(y).groupby(time_bin).transform("median").to_numpy(),
    )
    return fit.coefficients[: x.shape[1]]
