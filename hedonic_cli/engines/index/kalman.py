"""The publishing pass of the Kalman filter. It only goes forward, so it can stop at a period and resume there.

The model and the symbols a, P, G, s and M are those of `likelihood`. Beside the state the filter follows one number a
period, the log price w′α_u of a reference house w. Column u of C, (d, T), is that number's covariance with the current
state, over σ². A period's sales then give, for every earlier u,

    C_u ← M C_u
    E[w′α_u] ← E[w′α_u] + s′M C_u
    Var[w′α_u] ← Var[w′α_u] − σ² C_u′ G M C_u

with the old C_u on the right. This is fixed-point smoothing (Durbin and Koopman 2012). And σ² w′C_u, taken at
period t, is the covariance of the errors of the values published for u and for t.

A robust filter weights each sale by its forecast error, so that G = X′WX and s = X′Wv. When `shifts` shows it to have
fallen behind the whole market, it catches up at once. Any filter's error is widened while a shift is suspected.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.engines.index.likelihood import StateSpace, estimate_variances, shrinkage_of, variance_inflation
from hedonic_cli.engines.index.panel import Panel, self_influence
from hedonic_cli.engines.index.shifts import Shifts
from hedonic_cli.limits import require_memory

DesignAt = Callable[[int, slice], np.ndarray]  # the design that period t's filter step uses for these sales

FULL_WEIGHT_Z = 2.5  # a sale keeps its whole weight up to this many standard deviations
FADING_Z = (6, 10)  # between these its weight also falls to nothing, so that it does not inflate the noise
LARGEST_MOVE = np.log(2.5)  # a sale further than this from its forecast has no say in the period's median
MEDIAN_SALES = 5  # with fewer in a period, errors are measured from zero and not from their median
# A house stays out of a basket if its x′Px is over the margin plus this multiple of the basket's lower quartile.
UNPRICED_MARGIN = 0.5
UNPRICED_MULTIPLE = 3
BYTES_PER_CELL = 17.0  # calibration holds two (T, d, d) arrays of doubles, and a little more


@dataclass(frozen=True)
class History:
    """What the filter found in each period."""

    means: np.ndarray  # (T, d) the filtered state
    watched_variance: np.ndarray  # (T, watched) the variance of each linear function of it that was asked for
    baskets: np.ndarray  # (T, d) the mean design row of the period's basket
    residual: np.ndarray  # (T,) the weighted mean residual of the period's sales, or of the last period with any
    forecast: np.ndarray  # (T, 2) the sum of squared forecast errors, and their number
    smoothed: np.ndarray  # (T,) w′α given every sale so far
    smoothed_variance: np.ndarray  # (T,)
    covariance: np.ndarray  # (T, T) of the errors of the filtered w′α; the lower triangle only
    doubt: np.ndarray  # (T,) what a suspected shift adds to the variance of the filtered w′α
    self_influence: np.ndarray  # (n,) each sale's filtered price less what it would be without that sale

    @classmethod
    def zeros(cls, *, periods: int, states: int, watched: int, sales: int) -> "History":
        """A history for the filter to fill."""
        return cls(
            means=np.zeros((periods, states)),
            watched_variance=np.zeros((periods, watched)),
            baskets=np.zeros((periods, states)),
            residual=np.zeros(periods),
            forecast=np.zeros((periods, 2)),
            smoothed=np.zeros(periods),
            smoothed_variance=np.zeros(periods),
            covariance=np.zeros((periods, periods)),
            doubt=np.zeros(periods),
            self_influence=np.zeros(sales),
        )

    def head(self, *, periods: int, sales: int) -> "History":
        """A copy of the first periods, which hold that many sales."""
        return History(
            means=self.means[:periods].copy(),
            watched_variance=self.watched_variance[:periods].copy(),
            baskets=self.baskets[:periods].copy(),
            residual=self.residual[:periods].copy(),
            forecast=self.forecast[:periods].copy(),
            smoothed=self.smoothed[:periods].copy(),
            smoothed_variance=self.smoothed_variance[:periods].copy(),
            covariance=self.covariance[:periods, :periods].copy(),
            doubt=self.doubt[:periods].copy(),
            self_influence=self.self_influence[:sales].copy(),
        )

    def start_with(self, earlier: "History") -> None:
        """Copy each array of a shorter history into the leading corner of this one's."""
        for field in fields(self):
            values = getattr(earlier, field.name)
            corner = tuple(slice(length) for length in values.shape)
            getattr(self, field.name)[corner] = values


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to go on from the end of `history`."""

    history: History
    variance: np.ndarray  # (d, d) of the last filtered state, over σ²
    reference_covariance: np.ndarray  # (d, T) C
    shifts: Shifts | None = None


def _median_error(errors: np.ndarray) -> float:
    """The median of those errors that a move of the market could explain; 0 if they are few."""
    possible = errors[np.abs(errors) <= LARGEST_MOVE]
    return float(np.median(possible)) if len(possible) >= MEDIAN_SALES else 0.0


def robust_weights(errors: np.ndarray, error_sd: np.ndarray) -> np.ndarray:
    """Weights for one period's sales, which fall with the square of a large forecast error.

    Errors are measured from the period's own median, so that a move of the whole market is not taken for outliers.
    """
    z = np.abs(errors - _median_error(errors)) / error_sd
    return (FULL_WEIGHT_Z / np.maximum(z, FULL_WEIGHT_Z)) ** 2 * np.interp(z, FADING_Z, [1, 0])


def _row_variances(rows: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """x′Px for each row x."""
    return ((rows @ variance) * rows).sum(axis=1)


def _priced_mean(basket: np.ndarray, price_variance: np.ndarray) -> np.ndarray:
    """The mean design row of those houses in a basket that the state could already price.

    A house of a new kind, or in a new place, has no earlier price: what is learned about it is not growth.
    """
    limit = UNPRICED_MARGIN + UNPRICED_MULTIPLE * np.quantile(price_variance, 0.25)
    return basket[price_variance <= limit].mean(axis=0)


class _Filter:
    """The filter as it moves through a panel. For each period: `predict`, `observe`, `record`."""

    def __init__(
        self, model: StateSpace, panel: Panel, *, reference: np.ndarray, watched: np.ndarray, robust: bool, wary: bool
    ) -> None:
        self.model = model
        self.panel = panel
        self.reference = reference
        self.watched = watched
        self.robust = robust
        self.shifts = Shifts.none(len(reference)) if wary else None
        self.mean = model.first_mean
        self.variance = np.diag(model.first_variance)
        self.reference_covariance = np.zeros((len(reference), panel.periods))
        self.history = History.zeros(
            periods=panel.periods, states=len(reference), watched=len(watched), sales=len(panel.y)
        )

    def resume(self, checkpoint: Checkpoint) -> int:
        """Take up where a checkpoint ends, and return the next period."""
        done = len(checkpoint.history.means)
        self.mean = checkpoint.history.means[-1]
        self.variance = checkpoint.variance
        self.reference_covariance[:, :done] = checkpoint.reference_covariance
        self.history.start_with(checkpoint.history)
        self.shifts = checkpoint.shifts or self.shifts
        return done

    def checkpoint(self, done: int) -> Checkpoint:
        """The filter as it stands, just after that many periods."""
        return Checkpoint(
            history=self.history.head(periods=done, sales=self.panel.starts[done]),
            variance=self.variance,
            reference_covariance=self.reference_covariance[:, :done].copy(),
            shifts=self.shifts,
        )

    def predict(self, t: int) -> None:
        """Move from period t − 1 to period t, before its sales are seen."""
        self.mean, self.variance = self.model.predict(self.mean, self.variance)
        self.model.advance(self.reference_covariance[:, :t])
        self.history.residual[t] = self.history.residual[t - 1]
        if self.shifts:
            self.shifts = self.shifts.next_period(self.model, self.panel.per_year)

    def observe(self, t: int, basket: np.ndarray) -> np.ndarray | None:
        """Take in period t, given the design of its basket, whose last rows are the period's own sales.

        Returns the weighted cross-products of [X, y], or None if there are no sales.
        """
        price_variance = _row_variances(basket, self.variance)
        self.history.baskets[t] = _priced_mean(basket, price_variance)
        rows = self.panel.rows(t)
        y = self.panel.y[rows]
        if len(y) == 0:
            return None
        own_sales = slice(-len(y), None)
        x = basket[own_sales]
        errors = y - x @ self.mean
        weights = self._weights(errors, price_variance[own_sales])
        weighted = np.column_stack([x, y]) * np.sqrt(weights)[:, None]
        cross = weighted.T @ weighted
        self._update(t, gram=cross[:-1, :-1], score=x.T @ (weights * errors))
        if self.robust:
            self._catch_up(t)

        residuals = y - x @ self.mean
        leverage = weights * _row_variances(x, self.variance)
        if weights.any():
            self.history.residual[t] = np.average(residuals, weights=weights)
        self.history.self_influence[rows] = self_influence(residuals, leverage)
        counted = errors[weights > 0]
        self.history.forecast[t] = [counted @ counted, len(counted)]
        return cross

    def record(self, t: int) -> None:
        """Write period t's filtered state into the history."""
        noise = self.model.noise
        history = self.history
        self.reference_covariance[:, t] = self.variance @ self.reference
        history.means[t] = self.mean
        history.covariance[t, : t + 1] = noise * self.reference @ self.reference_covariance[:, : t + 1]
        history.smoothed[t] = self.reference @ self.mean
        history.smoothed_variance[t] = history.covariance[t, t]
        history.watched_variance[t] = noise * _row_variances(self.watched, self.variance)
        if self.shifts:
            history.doubt[t] = self.shifts.doubt(self.reference, self.panel.per_year)

    def _catch_up(self, t: int) -> None:
        """Let the level jump, if several periods show that the market has. Their own values are then in doubt."""
        if self.shifts and self.shifts.is_clear(self.panel.per_year):
            mean, variance = self.shifts.correction(self.panel.per_year)
            self.mean = self.mean + mean
            self.variance = self.variance + variance / self.model.noise
            had_begun = self.shifts.chances(self.panel.per_year).cumsum()[:-1]
            behind = slice(t - len(had_begun), t)
            missed = (self.mean - self.history.means[behind]) @ self.reference
            self.history.doubt[behind] = np.maximum(self.history.doubt[behind], had_begun * missed**2)
            self.shifts = Shifts.none(len(mean))

    def _weights(self, errors: np.ndarray, price_variance: np.ndarray) -> np.ndarray:
        if not self.robust:
            return np.ones(len(errors))
        return robust_weights(errors, error_sd=np.sqrt(self.model.noise * (1 + price_variance)))

    def _update(self, t: int, *, gram: np.ndarray, score: np.ndarray) -> None:
        """Condition the state, and the reference house's earlier prices, on period t's sales."""
        shrinkage, _ = shrinkage_of(self.variance, gram)
        if self.shifts:
            self.shifts = self.shifts.observed(
                gram=gram, score=score, shrinkage=shrinkage, noise=self.model.noise, per_year=self.panel.per_year
            )
        before = self.reference_covariance[:, :t]
        after = shrinkage @ before
        self.history.smoothed[:t] += score @ after
        self.history.smoothed_variance[:t] -= self.model.noise * (before * (gram @ after)).sum(axis=0)
        self.reference_covariance[:, :t] = after
        self.variance = shrinkage @ self.variance
        self.mean = self.mean + self.variance @ score


def run_filter(
    model: StateSpace,
    panel: Panel,
    design: DesignAt,
    *,
    reference: np.ndarray,
    watched: np.ndarray,
    robust: bool,
    resume: Checkpoint | None = None,
    keep_at: int = 0,
    crosses: np.ndarray | None = None,
) -> tuple[History, Checkpoint | None]:
    """Filter every period, or those that follow `resume`.

    reference: (d,) w, the design row of the reference house. watched: (any, d) linear functions of the state whose
    variance is wanted in each period. crosses: (T, d + 1, d + 1), if given, is filled with each period's weighted
    cross-products of [X, y]. The level does not jump in such a pass, since the likelihood knows no jumps.

    Returns the history of all periods, and a checkpoint after the first `keep_at`. If the filter does not pass that
    point, the checkpoint is `resume`.
    """
    state = _Filter(model, panel, reference=reference, watched=watched, robust=robust, wary=crosses is None)
    start = state.resume(resume) if resume else 0
    checkpoint = resume
    with serial_blas():
        for t in range(start, panel.periods):
            if t > 0:
                state.predict(t)
            cross = state.observe(t, design(t, panel.basket(t)))
            if crosses is not None and cross is not None:
                crosses[t] = cross
            state.record(t)
            if t + 1 == keep_at:
                checkpoint = state.checkpoint(keep_at)
    return state.history, checkpoint


def calibrate(
    model: StateSpace, panel: Panel, design: DesignAt, *, robust: bool, burn_in: int, reference: np.ndarray
) -> StateSpace:
    """The model with its variances estimated. The sales keep the weights that a pass at the starting values gives."""
    d = len(model.group)
    require_memory(
        BYTES_PER_CELL * panel.periods * d * d,
        f"A filter of {d:,} states over {panel.periods:,} periods",
        "Use a coarser index.frequency, fewer index.knots or fewer regions",
    )
    crosses = np.zeros((panel.periods, d + 1, d + 1))
    history, _ = run_filter(
        model, panel, design, reference=np.zeros(d), watched=np.empty((0, d)), robust=robust, crosses=crosses
    )
    counts = history.forecast[:, 1].astype(int)  # without the sales that were given no weight
    estimated = estimate_variances(model, crosses, counts, burn_in)
    return replace(estimated, inflation=variance_inflation(estimated, crosses, counts, burn_in, reference))
