"""The market's log level f(t), as a structural time series written as a Gaussian process.

    f = a steady drift + a slope that wanders and is forgotten + a random walk + seasons

Only differences of f matter, so each part is given by the variance of its change over h years:

    drift      sd² h²
    slope      2 sd² τ² (h/τ − 1 + exp(−h/τ))        for a slope that is remembered for about τ years
    walk       sd² h
    seasons    2 sd² Σ_k (1 − cos 2πkh) / k²

The sales are pooled in m short periods. Each part's size is its posterior mean over a grid, so it moves smoothly with
the evidence. With K the covariance of f about the sales' mean level, and G the periods' reciprocal standard errors,

    GKG = VΛV′,    shapes(t) = K(t, periods) G V Λ^(−1/2),    f = Σ_k z_k shape_k,    z_k ~ N(0, 1)

The shapes are orthogonal on the sales, which know z_k with precision Λ_k. Where sales are thin,
and beyond them, a shape is only what the prior expects from the rest.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

HARMONICS = 2
DRIFT_SD = 0.05  # of yearly growth over decades
SLOPE_MEMORY_YEARS = 1.5
# Each size's grid, and the median of its log-normal prior.
SLOPE_SDS = (0.03, 0.05, 0.08, 0.13, 0.22, 0.4, 0.8)
USUAL_SLOPE_SD = 0.05
WALK_SDS = (0.003, 0.007, 0.015, 0.03, 0.06, 0.12)
USUAL_WALK_SD = 0.02
SEASON_SDS = (0.002, 0.006, 0.018, 0.05)
USUAL_SEASON_SD = 0.008
PRIOR_LOG_SD = 0.8


@dataclass(frozen=True)
class Motion:
    """How a market moves: the variance of each part."""

    slope: float
    walk: float
    season: float

    def change_variance(self, years: np.ndarray) -> np.ndarray:
        """Of f, over so many years either way."""
        return DRIFT_SD**2 * years**2 + np.tensordot([self.slope, self.walk, self.season], _unit_changes(years), 1)


def _unit_changes(years: np.ndarray) -> np.ndarray:
    """The slope's, the walk's and the seasons' variance of change at an sd of 1, stacked."""
    memories = np.abs(years) / SLOPE_MEMORY_YEARS
    slope = 2 * SLOPE_MEMORY_YEARS**2 * (memories + np.expm1(-memories))
    seasons = sum(2 * (1 - np.cos(2 * np.pi * k * years)) / k**2 for k in range(1, HARMONICS + 1))
    return np.array([slope, np.abs(years), seasons])


@dataclass(frozen=True)
class Periods:
    """The sales, pooled. Every array is (m,)."""

    years: np.ndarray  # the mean date of each one's sales
    precision: np.ndarray  # of its mean log price, G²

    @property
    def shares(self) -> np.ndarray:
        """Of all the sales."""
        return self.precision / self.precision.sum()

    def centred(self, changes: np.ndarray, among_periods: np.ndarray) -> np.ndarray:
        """K(t, periods), (n, m), from the variances of change between them, (n, m), and among the periods, (m, m)."""
        from_mean = among_periods @ self.shares
        return ((changes @ self.shares)[:, None] + from_mean - changes - from_mean @ self.shares) / 2

    def scaled(self, among_periods: np.ndarray) -> np.ndarray:
        """GKG."""
        roots = np.sqrt(self.precision)
        return self.centred(among_periods, among_periods) * np.outer(roots, roots)


def likely_motion(periods: Periods, levels: np.ndarray, seasonal: bool) -> Motion:
    """The posterior mean of the variances, given each period's mean log price for a home of one quality."""
    gaps = periods.years[:, None] - periods.years
    fixed = np.eye(len(gaps)) + periods.scaled(DRIFT_SD**2 * gaps**2)
    parts = np.array([periods.scaled(changes) for changes in _unit_changes(gaps)])
    standardised = (levels - periods.shares @ levels) * np.sqrt(periods.precision)
    sds = np.array(list(itertools.product(SLOPE_SDS, WALK_SDS, SEASON_SDS if seasonal else [USUAL_SEASON_SD])))
    deviances = np.sum((np.log(sds / [USUAL_SLOPE_SD, USUAL_WALK_SD, USUAL_SEASON_SD]) / PRIOR_LOG_SD) ** 2, axis=1)
    variances = sds**2 * [1, 1, seasonal]
    for position, each in enumerate(variances):
        root = np.linalg.cholesky(fixed + np.tensordot(each, parts, 1))
        whitened = solve_triangular(root, standardised, lower=True, check_finite=False)
        deviances[position] += 2 * np.log(np.diag(root)).sum() + whitened @ whitened
    weights = np.exp((deviances.min() - deviances) / 2)
    slope, walk, season = weights @ variances / weights.sum()
    return Motion(slope=float(slope), walk=float(walk), season=float(season))


@dataclass(frozen=True)
class Shapes:
    """The k best known shapes at n dates."""

    values: np.ndarray  # (n, k)
    variance: np.ndarray  # (n,) of f, about the sales' mean level, once their z_k are estimated

    @classmethod
    def at(cls, years: np.ndarray, periods: Periods, motion: Motion, least_precision: float, most: int) -> "Shapes":
        """At most so many, each with a Λ_k of at least `least_precision`."""
        among_periods = motion.change_variance(periods.years[:, None] - periods.years)
        precisions, vectors = np.linalg.eigh(periods.scaled(among_periods))
        kept = np.flatnonzero(precisions >= least_precision)[::-1][:most]
        changes = motion.change_variance(years[:, None] - periods.years)
        covariance = periods.centred(changes, among_periods)
        values = covariance * np.sqrt(periods.precision) @ vectors[:, kept] / np.sqrt(precisions[kept])
        prior_variance = changes @ periods.shares - periods.shares @ among_periods @ periods.shares / 2
        explained = values**2 @ (precisions[kept] / (1 + precisions[kept]))
        return cls(values=values, variance=np.maximum(prior_variance - explained, 0))
