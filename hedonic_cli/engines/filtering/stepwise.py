"""Least squares, on given terms or on those that stepwise F-tests choose."""

from dataclasses import replace

import numpy as np
from scipy import special

from hedonic_cli.engines.filtering.problem import SINGULAR, Posterior, Problem
from hedonic_cli.engines.filtering.sweep import settle, sweep, swept_matrix

ENTER, LEAVE = 0.05, 0.10


def least_squares(problem: Problem, included: np.ndarray) -> Posterior:
    """The posterior under flat priors, on all columns."""
    columns, size = problem.columns(included), problem.starts[-1]
    length = np.sqrt(np.diag(problem.net)[columns])
    inverse = np.linalg.inv(problem.net[np.ix_(columns, columns)] / np.outer(length, length)) / np.outer(length, length)
    mean, covariance = np.zeros(size), np.zeros((size, size))
    mean[columns] = inverse @ problem.net[columns, -1]
    df = max(problem.dof - len(columns), 1.0)
    variance = max(problem.net[-1, -1] - mean @ problem.net[:-1, -1], 1e-14 * problem.net[-1, -1]) / df
    covariance[np.ix_(columns, columns)] = variance * inverse
    return replace(problem.with_fixed(np.arange(size), mean, covariance, variance), df=df)


def stepwise(problem: Problem, forced: np.ndarray) -> np.ndarray:
    """Add the most significant term while any is below 0.05, else drop the least while any is above 0.10."""
    length = np.sqrt(np.diag(problem.net))
    swept = problem.net / np.outer(length, length)
    starts, widths = problem.starts, np.diff(problem.starts)
    included, matrix = np.zeros(problem.terms, bool), swept_matrix(swept)

    def flip(term: int) -> None:
        included[term] = not included[term]
        for column in range(starts[term], starts[term + 1]):
            sweep(matrix, column)
        settle(matrix)

    for term in np.flatnonzero(forced).tolist():
        flip(term)
    seen = set()
    while (model := included.tobytes()) not in seen:
        seen.add(model)
        pivot = np.abs(np.diag(swept))[starts[:-1]]
        change = swept[-1, starts[:-1]] ** 2 / np.maximum(pivot, SINGULAR)
        for term in np.flatnonzero(widths > 1).tolist():
            part = slice(starts[term], starts[term + 1])
            values, vectors = np.linalg.eigh(swept[part, part], UPLO="L")
            pivot[term] = np.abs(values).min()
            change[term] = ((swept[-1, part] @ vectors) ** 2 / np.maximum(np.abs(values), SINGULAR)).sum()
        df = problem.dof - widths[included].sum() - np.where(included, 0, widths)
        squares = np.maximum(swept[-1, -1] - np.where(included, 0, change), 1e-14)
        statistic = change / widths * df / squares
        p = special.fdtrc(widths, np.maximum(df, 1), np.maximum(statistic, 0))
        entrants = np.flatnonzero(~included & (p < ENTER) & (pivot > SINGULAR) & (df > 2))
        leavers = np.flatnonzero(included & ~forced & (p > LEAVE))
        if len(entrants):  # p-values underflow to a tie, which the statistic breaks
            flip(entrants[np.lexsort([-statistic[entrants], p[entrants]])[0]])
        elif len(leavers):
            flip(leavers[p[leavers].argmax()])
    return included
