"""The publishing pass of the Kalman filter. It only goes forward, so it can stop at a period and resume there.

Beside the state it tracks one number a period, the price w′α_s of a reference house w. With C holding each such
number's covariance with the current state, C gives the covariance of published errors, and fixed-point smoothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.engines.index.likelihood import StateSpace, absorb, estimate_variances
from hedonic_cli.engines.index.panel import Panel, own_pull
from hedonic_cli.limits import require_memory

DesignAt = Callable[[int, slice], np.ndarray]  # the design that period t's filter step uses for these sales
TRUSTED_Z = 2.5


@dataclass(frozen=True)
class History:
    """Filtered results: a row for each period, but in `pulls` for each sale."""

    means: np.ndarray  # (T, d)
    watched_variance: np.ndarray  # (T, watched) of the other linear functions that were asked for
    baskets: np.ndarray  # (T, d) the mean design row of each period's basket
    residual: np.ndarray  # (T,) the mean of the latest sales' residuals
    forecast: np.ndarray  # (T, 2)
    smoothed: np.ndarray  # (T,) w′α given every sale so far
    smoothed_variance: np.ndarray
    covariance: np.ndarray  # (T, T) of the errors of the filtered w′α, lower triangle
    pulls: np.ndarray  # (n,)


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to go on from the end of `history`."""

    history: History
    variance: np.ndarray  # (d, d)
    links: np.ndarray  # (d, T) C


def trust(errors: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Weights that fall with the square of an error beyond 2.5 sd, measured from the period's own median."""
    z = np.abs(errors - (np.median(errors) if len(errors) >= 5 else 0)) / spread
    return (TRUSTED_Z / np.maximum(z, TRUSTED_Z)) ** 2


def run_filter(
    model: StateSpace,
    panel: Panel,
    design: DesignAt,
    reference: np.ndarray,
    watched: np.ndarray,
    robust: bool,
    resume: Checkpoint | None = None,
    keep_at: int = 0,
    crosses: np.ndarray | None = None,
) -> tuple[History, Checkpoint | None]:
    """Filter all periods, and keep a checkpoint of the first `keep_at`. Weighted cross-products go to `crosses`."""
    count, d = panel.periods, len(reference)
    shapes = [(d,), (len(watched),), (d,), (), (2,), (), (), (count,)]
    history, links = (
        History(*[*(np.zeros((count, *shape)) for shape in shapes), np.zeros(len(panel.y))]),
        np.zeros((d, count)),
    )
    mean, variance, start = model.first_mean, np.diag(model.first_variance), 0
    if resume:
        mean, variance, start = resume.history.means[-1], resume.variance, len(resume.history.means)
        links[:, :start] = resume.links
        for field in fields(History):
            earlier = getattr(resume.history, field.name)
            getattr(history, field.name)[tuple(map(slice, earlier.shape))] = earlier
    kept = resume
    with serial_blas():
        for t in range(start, count):
            if t:
                mean, variance = model.predict(mean, variance)
                model.forward(links[:, :t])
            basket, y = design(t, panel.basket(t)), panel.y[panel.rows(t)]
            doubt = ((basket @ variance) * basket).sum(axis=1)
            # A house of a new kind, or in a new place, has no earlier price: what is learned about it is not growth.
            history.baskets[t] = basket[doubt <= 0.5 + 3 * np.quantile(doubt, 0.25)].mean(axis=0)
            history.residual[t] = history.residual[t - 1]
            if len(y):
                x = basket[-len(y) :]
                errors, weights = y - x @ mean, np.ones(len(y))
                if robust:
                    weights = trust(errors, np.sqrt(model.noise * (1 + doubt[-len(y) :])))
                both = np.column_stack([x, y]) * np.sqrt(weights)[:, None]
                cross = both.T @ both
                keep, surprise = absorb(variance, cross[:-1, :-1])[0], x.T @ (weights * errors)
                moved = keep @ links[:, :t]
                history.smoothed[:t] += surprise @ moved
                history.smoothed_variance[:t] -= model.noise * (links[:, :t] * (cross[:-1, :-1] @ moved)).sum(axis=0)
                links[:, :t], variance = moved, keep @ variance
                mean = mean + variance @ surprise
                residuals, leverage = y - x @ mean, weights * ((x @ variance) * x).sum(axis=1)
                history.residual[t] = np.average(residuals, weights=weights)
                history.pulls[panel.rows(t)] = own_pull(residuals, leverage)
                history.forecast[t] = errors @ errors, len(y)
                if crosses is not None:
                    crosses[t] = cross
            links[:, t] = variance @ reference
            history.means[t], history.covariance[t, : t + 1] = mean, model.noise * reference @ links[:, : t + 1]
            history.smoothed[t], history.smoothed_variance[t] = reference @ mean, history.covariance[t, t]
            history.watched_variance[t] = model.noise * ((watched @ variance) * watched).sum(axis=1)
            if t + 1 == keep_at:
                parts = {field.name: getattr(history, field.name)[:keep_at].copy() for field in fields(History)}
                parts["covariance"] = parts["covariance"][:, :keep_at]
                parts["pulls"] = history.pulls[: panel.starts[keep_at]].copy()
                kept = Checkpoint(History(**parts), variance, links[:, :keep_at].copy())
    return history, kept


def calibrate(model: StateSpace, panel: Panel, design: DesignAt, robust: bool, burn_in: int) -> StateSpace:
    """Estimate the variances, with the weights that a pass at the starting values gives."""
    d = len(model.group)
    remedy = "Use a coarser index.frequency, fewer index.knots or fewer regions"
    require_memory(17.0 * panel.periods * d * d, f"A filter of {d:,} states over {panel.periods:,} periods", remedy)
    crosses = np.zeros((panel.periods, d + 1, d + 1))
    run_filter(model, panel, design, np.zeros(d), np.empty((0, d)), robust, crosses=crosses)
    return estimate_variances(model, crosses, panel.counts, burn_in)
