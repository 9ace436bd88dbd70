"""A best-first search for the most probable models.

Among hundreds of terms a chain never visits the best models, since ordinary ones are so many. But they lie near the
median model. The search scores every single flip of a model from its swept matrix (`sweep`), and then does the same for
the best model that it has scored and not yet expanded. So it climbs, and at the top it looks around.
"""

import numpy as np
from scipy.linalg import blas

from hedonic_cli.engines.filtering.admh import Target
from hedonic_cli.engines.filtering.problem import LEAST_RESIDUAL_SHARE, SINGULAR

EXPANSIONS = 150
KEPT_MODELS = 1000


def swept_for(gram: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The matrix with those columns swept, directly."""
    inverse = np.linalg.inv(gram[np.ix_(inside, inside)])
    slopes = inverse @ gram[inside]
    swept = gram - gram[inside].T @ slopes
    swept[inside] = slopes
    swept[:, inside] = slopes.T
    swept[np.ix_(inside, inside)] = -inverse
    return swept


def best_near(
    start: np.ndarray, log_posterior: float, gram: np.ndarray, target: Target, forced: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Models, (models, terms), and their log posteriors. `log_posterior` is that of `start`."""
    widths = np.diff(target.starts)
    swept = np.asfortranarray(swept_for(gram, np.flatnonzero(np.repeat(start, widths))))
    expanded = np.zeros((EXPANSIONS, len(start)), bool)
    keys = np.zeros(expanded.shape, np.uint64)  # of each flip of each of those, like the next two
    scores = np.full(expanded.shape, -np.inf)
    is_done = np.zeros(expanded.shape, bool)
    own_keys = []
    model = start
    for number in range(EXPANSIONS):
        own_keys.append(np.bitwise_xor.reduce(target.keys[model]))
        expanded[number] = model
        keys[number] = own_keys[-1] ^ target.keys
        scores[number] = log_posterior + _flip_gains(swept, model, target, forced)
        is_done |= keys == own_keys[-1]
        is_done[number] = np.isin(keys[number], own_keys)
        waiting = np.where(is_done, -np.inf, scores)
        parent, term = np.unravel_index(waiting.argmax(), waiting.shape)
        log_posterior = waiting[parent, term]
        if log_posterior == -np.inf:
            break
        model = expanded[parent] ^ (np.arange(len(start)) == term)
        for moved in (expanded[number] & ~model, model & ~expanded[number]):  # out first, so no pivot is singular
            for column in np.flatnonzero(np.repeat(moved, widths)).tolist():
                _sweep(swept, column)

    best_first = np.argsort(-scores, axis=None, kind="stable")
    best_first = best_first[np.isfinite(scores.ravel()[best_first])]
    distinct = np.sort(np.unique(keys.ravel()[best_first], return_index=True)[1])
    parents, terms = np.unravel_index(best_first[distinct[:KEPT_MODELS]], scores.shape)
    return expanded[parents] ^ (np.arange(len(start)) == terms[:, None]), scores[parents, terms]


def _sweep(swept: np.ndarray, k: int) -> None:
    column = swept[:, k].copy()
    pivot = column[k]
    blas.dger(-1 / pivot, column, column, a=swept, overwrite_a=True)
    swept[:, k] = swept[k] = column / abs(pivot)
    swept[k, k] = -1 / pivot


def _flip_gains(swept: np.ndarray, model: np.ndarray, target: Target, forced: np.ndarray) -> np.ndarray:
    """(terms,) what flipping each adds to the log posterior; −∞ where it may not be flipped."""
    widths = np.diff(target.starts)
    sign = np.where(model, -1, 1)
    explained = np.zeros(len(model))
    log_determinant = np.zeros(len(model))
    is_possible = ~forced & (model | (widths[model & ~forced].sum() + widths <= target.most_columns))
    for width in np.unique(widths):
        terms = np.flatnonzero(widths == width)
        columns = target.starts[terms, None] + np.arange(width)
        pivots, axes = np.linalg.eigh(sign[terms, None, None] * swept[columns[:, :, None], columns[:, None, :]])
        is_possible[terms] &= pivots[:, 0] > SINGULAR
        pivots = np.maximum(pivots, SINGULAR)
        explained[terms] = np.sum(np.einsum("twk,tw->tk", axes, swept[columns, -1]) ** 2 / pivots, axis=1)
        log_determinant[terms] = np.log(pivots).sum(axis=1)

    def log_squares(residual: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(1 - target.shrink * (1 - residual), LEAST_RESIDUAL_SHARE))

    size = np.sum(model & ~forced)
    gains = target.half_dof * (log_squares(swept[-1, -1]) - log_squares(swept[-1, -1] - sign * explained))
    gains -= sign * target.term_cost + target.determinant_power * log_determinant / 2
    gains += target.size_prior.take(size + sign, mode="clip") - target.size_prior[size]
    return np.where(is_possible, gains, -np.inf)
