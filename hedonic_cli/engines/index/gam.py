"""The chained index of separate models for each period, the paper's GAM method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.engines.index.panel import Estimate, Panel, carried_covariance, chain, forecast_sums, latest, own_pull
from hedonic_cli.engines.index.spline import Gam, fit_gam
from hedonic_cli.feedback import progress

LEAST_SALES = 20


@dataclass(frozen=True)
class PeriodModels:
    """A model for each period. One with too few sales borrows the last before it."""

    models: list[Gam]
    fitted: np.ndarray

    def pulls(self, panel: Panel, surface_only: bool = False) -> np.ndarray:
        """Each sale's fitted value, or its surface's part of that, less what it would be without that sale."""
        assert panel.xy is not None
        pulls = np.zeros(len(panel.y))
        for t in np.flatnonzero(self.fitted).tolist():
            model, rows = self.models[t], panel.rows(t)
            x = model.columns(panel.features[rows], panel.xy[rows])
            parts = (x @ model.covariance) * x / model.variance
            leverage, spatial = parts.sum(axis=1), parts[:, 1 + panel.features.shape[1] :].sum(axis=1)
            pulls[rows] = own_pull(panel.y[rows] - x @ model.coefficients, leverage) * (
                spatial / leverage if surface_only else 1
            )
        return pulls


def fit_periods(panel: Panel, rank: int) -> PeriodModels | None:
    """Fit every period that has enough sales; None if none has."""
    assert panel.xy is not None
    k = panel.features.shape[1]
    fitted = panel.counts >= max(LEAST_SALES, panel.min_sales, k + 8)
    models, slopes = {}, np.zeros(k)
    with serial_blas(), progress("Fitting each period's surface", fitted.sum()) as advance:
        for t in np.flatnonzero(fitted).tolist():
            rows, count = panel.rows(t), panel.counts[t]
            models[t] = fit_gam(panel.y[rows], panel.features[rows], panel.xy[rows], min(rank, count // 3), slopes)
            slopes = models[t].coefficients[1 : 1 + k]
            advance(1)
    return PeriodModels([models[t] for t in latest(fitted)], fitted) if models else None


def pair_relatives(panel: Panel, impute: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
    """Each resold house, as described at its later sale, imputed at both dates."""
    prices = np.empty(panel.pairs.shape)
    when = panel.period[panel.pairs]
    for t in np.unique(when):
        pair, end = np.nonzero(when == t)
        prices[pair, end] = impute(t, panel.pairs[pair, 1])
    return prices[:, 1] - prices[:, 0]


def gam_index(panel: Panel, periods: PeriodModels, single: bool) -> Estimate:
    """Period t's model prices period t's houses and those of the periods on either side."""
    xy, steps = panel.xy, np.flatnonzero(periods.fitted)
    assert xy is not None

    def columns(t: int, rows: slice | np.ndarray) -> np.ndarray:
        return periods.models[t].columns(panel.features[rows], xy[rows])

    own, back, ahead, residual, alone, passed_on = np.zeros((6, len(steps)))
    for n, t in enumerate(steps.tolist()):
        model, around = periods.models[t], steps[np.clip([n - 1, n, n + 1], 0, len(steps) - 1)]
        before, here, after = (columns(t, panel.familiar(panel.rows(u))).mean(axis=0) for u in around)
        back[n], own[n] = before @ model.coefficients, here @ model.coefficients
        ahead[n + 1 : n + 2] = after @ model.coefficients
        residual[n] = panel.y[panel.familiar(panel.rows(t))].mean() - own[n]
        # A model's error enters one link and leaves by the next. On other houses it does not cancel: hence drift.
        entering, left = (before + here) / 2, (before - after) / 2
        alone[n], passed_on[n] = entering @ model.covariance @ entering, left @ model.covariance @ left
    place = np.searchsorted(steps, latest(periods.fitted))
    levels = {name: level[place] for name, level in chain(own, back, ahead, residual if single else None).items()}
    walk = (np.cumsum(passed_on) - passed_on)[place]
    covariance = carried_covariance(
        np.minimum.outer(walk, walk) + np.diag(alone[place]), periods.fitted, panel.per_year
    )

    def impute(t: int, rows: slice | np.ndarray) -> np.ndarray:
        return columns(t, rows) @ periods.models[t].coefficients

    later = slice(panel.starts[steps[0] + 1], None)
    forecasts = [np.empty(0)] + [impute(t - 1, panel.rows(t)) for t in range(steps[0] + 1, panel.periods)]
    forecast = forecast_sums(panel, panel.period[later], panel.y[later] - np.concatenate(forecasts))
    relatives = pair_relatives(panel, impute)
    return Estimate(
        levels.pop("fisher"), covariance, ~periods.fitted, relatives, forecast, levels, periods.pulls(panel)
    )
