"""A quick fit on which `init` tries its doubts. No row's residual has felt its own price much.

    log price = a ridge regression on the numbers' ranks and their squares + a shrunken effect for each grouping

The two parts are fitted in turn. A group's effect is the mean of its other rows, shrunk by how much such groups differ.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.engines.robust import robust_sd

ROUNDS = 2
RIDGE = 3.0  # in rows
LIMIT_SDS = 2.5  # a residual beyond this says no more
LEAST_SD = 0.02
FEWEST_ROWS = 10


class Gain(NamedTuple):
    """What a grouping does for the prediction of rows that are left out in turn."""

    share: float  # of the squared error, that it saves
    sds: float  # that saving, in standard errors


def residuals_of(
    log_price: np.ndarray, numbers: Iterable[np.ndarray], groupings: Iterable[pd.Series], fitted: np.ndarray
) -> np.ndarray:
    """At every row with a price, from a fit to those in the mask `fitted`."""
    fitted = fitted & np.isfinite(log_price)
    if fitted.sum() < FEWEST_ROWS:
        return log_price
    x = _columns(numbers, fitted)
    inverse = np.linalg.inv(x[fitted].T @ x[fitted] + RIDGE * np.eye(x.shape[1]))
    own_share = fitted * np.einsum("nq,nq->n", x @ inverse, x)
    codes = sorted((pd.factorize(labels, use_na_sentinel=False)[0] for labels in groupings), key=np.max)
    centred = log_price - np.median(log_price[fitted])
    by_numbers = np.zeros(len(x))
    by_groups = np.zeros(len(x))
    for _ in range(ROUNDS):
        target = by_numbers + _drawn_in(centred - by_numbers - by_groups, fitted)
        by_numbers = x @ (inverse @ (x[fitted].T @ target[fitted]))
        by_numbers = (by_numbers - own_share * np.nan_to_num(target)) / (1 - own_share)
        by_groups = np.zeros(len(x))
        for grouping in codes:
            by_groups += _effects(grouping, _drawn_in(centred - by_numbers - by_groups, fitted), fitted)
    residuals = centred - by_numbers - by_groups
    return residuals - np.median(residuals[fitted])


def gain_of(residuals: np.ndarray, *groupings: pd.Series) -> Gain:
    """Of groupings that are taken in turn, coarsest first. A residual is NaN where there is nothing to explain."""
    known = np.isfinite(residuals)
    if known.sum() < FEWEST_ROWS:
        return Gain(share=0.0, sds=0.0)
    before = _drawn_in(residuals - np.median(residuals[known]), known)
    after = before - before[known].mean()
    for labels in sorted(groupings, key=pd.Series.nunique):
        after = after - _effects(pd.factorize(labels, use_na_sentinel=False)[0], after, known)
    squares = (before[known] - before[known].mean()) ** 2
    saved = squares - after[known] ** 2
    if not saved.any():
        return Gain(share=0.0, sds=0.0)
    return Gain(share=float(saved.sum() / squares.sum()), sds=float(saved.mean() / saved.std() * len(saved) ** 0.5))


def _columns(numbers: Iterable[np.ndarray], fitted: np.ndarray) -> np.ndarray:
    columns = [np.ones(len(fitted))]
    for values in numbers:
        known = np.isfinite(values)
        scores = special.ndtri(pd.Series(values).rank().to_numpy() / (known.sum() + 1))
        columns += [np.nan_to_num(scores), np.nan_to_num(scores**2 - 1) / 2]
        if not known[fitted].all():
            columns.append(~known)
    return np.column_stack(columns)


def _drawn_in(residuals: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    limit = LIMIT_SDS * robust_sd(residuals[fitted], LEAST_SD)
    return np.clip(residuals, -limit, limit)


def _effects(group: np.ndarray, residuals: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Each row's group's. How far to shrink comes from an analysis of variance."""
    own = np.where(fitted, residuals - residuals[fitted].mean(), 0)
    counts = np.bincount(group, fitted)
    sums = np.bincount(group, own)
    pairs = np.sum(counts * (counts - 1))
    between = (sums @ sums - own @ own) / pairs if pairs else 0.0
    if between <= 0:
        return np.zeros(len(group))
    within = max(own @ own / fitted.sum() - between, between / 100)
    return (sums[group] - own) / (counts[group] - fitted + within / between)
