"""A regression for a few dozen to a few thousand noisy sales, with a local correction if it earns its place.

    y = Xβ + f(s) + ε,    β ~ N(prior mean, prior sd²) within bounds,    ε ~ Student-t

β is fitted by reweighting, which gives each sale a weight w. f is then kriged from the residuals, with the covariance
local_share × σ² × kernel beside the noise (1 − local_share) × σ² / w. The kernel's range and the share are those with
the least error when each property's sales are left out in turn, and f is dropped unless that is clearly less.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.geometry import width
from hedonic_cli.engines.robust import robust_sd

DEGREES = 4  # of freedom
ROUNDS = 10
PRIOR_SD = 0.45  # of ε, which counts as so many sales:
PRIOR_SALES = 5
FIRST_LONG_SD = 2.0
RANGES = (0.002, 0.01, 0.05, 0.2)  # as shares of the sales' width
LOCAL_SHARES = (0.15, 0.4, 0.7)
LEAST_GAIN = 0.02  # in mean absolute error
CLEAR_SDS = 1.5
FEWEST_FOR_LOCAL = 40
MOST_KRIGED = 2500  # the latest
BLOCK_ROWS = 2000
UNSOLD = -1


@dataclass(frozen=True)
class Prior:
    """Of β. Every array is (q,)."""

    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray
    has_long_tails: np.ndarray  # if so it is a Cauchy's of that scale, which lets a few clear sales show a large effect


@dataclass(frozen=True)
class Local:
    """The kriging of f, from k sales. A place is a point, or else a number for each level of regions."""

    places: np.ndarray  # (k, any)
    range_: float | None  # None for regions, whose kernel is the share of levels that two places have in common
    share: float
    residuals: np.ndarray  # (k,)
    weights: np.ndarray  # (k,) w
    sold: np.ndarray  # (k,) each one's property

    def covariance(self, places: np.ndarray) -> np.ndarray:
        """(n, k) over σ². A region of −1 is unknown."""
        if self.range_ is None:
            return self.share * ((places[:, None] == self.places) & (self.places >= 0)).mean(axis=2)
        return self.share * np.exp(-cdist(places, self.places) / self.range_)

    @cached_property
    def _precision(self) -> np.ndarray:
        covariance = self.covariance(self.places)
        np.fill_diagonal(covariance, self.share + (1 - self.share) / self.weights)
        return linalg.cho_solve(linalg.cho_factor(covariance), np.eye(len(covariance)))

    @cached_property
    def _pulls(self) -> np.ndarray:
        return self._precision @ self.residuals

    def at(self, places: np.ndarray, own: np.ndarray, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """f at each place without the sales of the property `own`, and the share of σ² that this explains."""
        mean = np.zeros(len(places))
        explained = np.zeros(len(places))
        for block in blocks(len(places), BLOCK_ROWS):
            covariance = self.covariance(places[block])
            mean[block] = np.einsum("nk,k->n", covariance, self._pulls)
            if with_variance:
                explained[block] = np.einsum("nk,nk->n", covariance @ self._precision, covariance)
            for row in np.flatnonzero(np.isin(own[block], self.sold)):
                sales = np.flatnonzero(self.sold == own[block][row])
                through = self._precision[sales] @ covariance[row]
                solved = np.linalg.solve(self._precision[np.ix_(sales, sales)], through)
                mean[block.start + row] -= solved @ self._pulls[sales]
                explained[block.start + row] -= with_variance * solved @ through
        return mean, explained


@dataclass(frozen=True)
class LandFit:
    """β from all the sales and without each property's, and f."""

    coefficients: np.ndarray  # (sold properties + 1, q); the last is for the unsold
    covariance: np.ndarray  # (q, q) of β
    sd: float  # σ
    local: Local | None

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, prior: Prior, sold: np.ndarray, used: np.ndarray) -> "LandFit":
        """With no f. `sold` numbers each sale's property from 0, and a sale that is not `used` has no weight."""
        weights = used.astype(float)
        residuals = y - x @ prior.mean
        residuals -= np.median(residuals[used])
        variance = np.where(prior.has_long_tails, FIRST_LONG_SD, prior.sd) ** 2
        for _ in range(ROUNDS):
            squares = used.sum() * robust_sd(residuals[used], 0) ** 2 + PRIOR_SALES * PRIOR_SD**2
            sd = float(np.sqrt(squares / (used.sum() + PRIOR_SALES)))
            weights = used * sale_weights(residuals, sd)
            precision = x.T * weights @ x / sd**2 + np.diag(1 / variance)
            moment = x.T @ (weights * y) / sd**2 + prior.mean / variance
            coefficients = _bounded(precision, moment, prior)
            residuals = y - x @ coefficients
            sizes = (coefficients - prior.mean) ** 2 + np.diag(linalg.inv(precision))
            variance = np.where(prior.has_long_tails, (prior.sd**2 + sizes) / 2, prior.sd**2)
        without = []
        for number in range(sold.max() + 1):
            own = sold == number
            scaled = x[own].T * weights[own] / sd**2
            without.append(_bounded(precision - scaled @ x[own], moment - scaled @ y[own], prior))
        return cls(coefficients=np.array([*without, coefficients]), covariance=linalg.inv(precision), sd=sd, local=None)

    def with_local(
        self, x: np.ndarray, y: np.ndarray, sold: np.ndarray, places: np.ndarray, are_points: bool
    ) -> "LandFit":
        """With the best f, if it is clearly better than none. The sales are in order of date."""
        if len(np.unique(sold)) < FEWEST_FOR_LOCAL or not places.size or not np.ptp(places, axis=0).any():
            return self
        x, y, sold, places = (each[-MOST_KRIGED:] for each in (x, y, sold, places))
        residuals = y - x @ self.coefficients[UNSOLD]
        errors = y - self.predict(x, places, sold)[0]
        weights = np.minimum(sale_weights(residuals, self.sd), 1)
        ranges = [share * width(places) for share in RANGES] if are_points else [None]
        best = self
        least = (1 - LEAST_GAIN) * np.abs(errors).mean()
        for range_ in ranges:
            for share in LOCAL_SHARES:
                local = Local(
                    places=places, range_=range_, share=share, residuals=residuals, weights=weights, sold=sold
                )
                left = np.abs(errors - local.at(places, sold, with_variance=False)[0])
                gains = np.abs(errors) - left
                if left.mean() < least and gains.mean() > CLEAR_SDS * gains.std() / np.sqrt(len(gains)):
                    best = replace(self, local=local)
                    least = left.mean()
        return best

    def predict(
        self, x: np.ndarray, places: np.ndarray, own: np.ndarray, with_spread: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Xβ + f for each row without its `own` sales; and, if it is asked for, the scale of its error."""
        mean = np.einsum("nq,nq->n", x, self.coefficients[own])
        explained = np.zeros(len(x))
        if self.local:
            correction, explained = self.local.at(places, own, with_spread)
            mean += correction
        return mean, np.sqrt(self.sd**2 * (1 - explained) + np.einsum("nq,qr,nr->n", x, self.covariance, x))


def sale_weights(residuals: np.ndarray, sd: float) -> np.ndarray:
    """Those of the Student-t's EM."""
    return (DEGREES + 1) / (DEGREES + (residuals / sd) ** 2)


def _bounded(precision: np.ndarray, moment: np.ndarray, prior: Prior) -> np.ndarray:
    """The mode of a normal within the prior's bounds."""
    free = np.linalg.solve(precision, moment)
    if ((prior.low <= free) & (free <= prior.high)).all():
        return free
    from scipy import optimize  # slow to import, and `value` never needs it

    root = linalg.cholesky(precision)
    return optimize.lsq_linear(root, root @ free, bounds=(prior.low, prior.high), method="bvls").x
