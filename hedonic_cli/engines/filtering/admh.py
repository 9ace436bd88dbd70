"""The compiled ADMH-LR chain (Lamnisos, Griffin and Steel, as the paper's section 3.2 gives it).

Each chain keeps the lower triangle of A, the Gram matrix of unit-length [Z, y] swept on the columns in its model.
Flipping the columns S changes the residual sum of squares to A_yy − A_yS A_SS⁻¹ A_Sy and the determinant by the factor
|det A_SS|, so a proposal is scored from a small block whatever n is. Only an accepted move sweeps, at O(P²).
A move that cannot be made is rejected, which keeps detailed balance at the empty and the full model.
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import kernel, lean_kernel
from hedonic_cli.engines.filtering.problem import SINGULAR
from hedonic_cli.engines.filtering.sweep import Swept, settle, sweep, swept_matrix

MOST_FLIPS = 4  # the paper's K
FIRST_XI = 0.5
TARGET_ACCEPTANCE = 0.3


class Target(NamedTuple):
    """The posterior over models, on unit-length columns."""

    starts: np.ndarray  # (terms + 1,) each term's columns
    term_cost: np.ndarray  # (terms,) what a term takes from the log marginal likelihood, determinant aside
    size_prior: np.ndarray  # (free + 1,) log prior of one model of each size
    log_factorial: np.ndarray  # (free + 1,)
    keys: np.ndarray  # (terms,) random words whose XOR names a model
    determinant: float  # 1 if the prior involves it, else 0
    shrink: float
    half_dof: float
    most_columns: int


class Chains(NamedTuple):
    """The state of a batch of chains, one row each."""

    swept: np.ndarray  # (chains, P + 1, P + 1)
    included: np.ndarray  # (chains, terms)
    order: np.ndarray  # (chains, free) the free terms, the included ones first
    random: np.ndarray  # (chains,) generator states
    xi: np.ndarray  # (chains,)
    log_posterior: np.ndarray  # (chains,)
    best_scores: np.ndarray  # (chains, kept) the most probable models visited
    best_keys: np.ndarray
    best_models: np.ndarray  # (chains, kept, terms)


@lean_kernel
def _uniform(random: np.ndarray) -> float:
    """SplitMix64: a generator whose whole state is one word of the chain's."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    z = random[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) + 0.5) * 2.0**-53


@lean_kernel
def _gain(
    matrix: Swept,
    included: np.ndarray,
    flips: np.ndarray,
    count: int,
    target: Target,
    block: np.ndarray,
    columns: np.ndarray,
) -> float:
    """The change in log marginal likelihood from flipping terms; those that leave must come first."""
    size, leaving, change = 0, 0, 0.0
    for n in range(count):
        term = flips[n]
        change += target.term_cost[term] if included[term] else -target.term_cost[term]
        for column in range(target.starts[term], target.starts[term + 1]):
            columns[size] = column
            size, leaving = size + 1, leaving + included[term]
    columns[size] = len(matrix.lower) - 1
    for i in range(size + 1):
        for j in range(i + 1):
            row, column = max(columns[i], columns[j]), min(columns[i], columns[j])
            entry = matrix.lower[row, column]
            for slot in range(matrix.pending[0]):
                entry -= matrix.left[row, slot] * matrix.right[column, slot]
            block[i, j] = entry
    floor = 1 - target.shrink + 1e-14
    before, determinant = floor + target.shrink * max(block[size, size], 0.0), 1.0
    for k in range(size):
        pivot = block[k, k]
        if k >= leaving and pivot < SINGULAR:
            change = -np.inf
            break
        determinant *= abs(pivot)
        if not 1e-100 < determinant < 1e100:
            change -= 0.5 * target.determinant * np.log(determinant)
            determinant = 1.0
        for i in range(k + 1, size + 1):
            factor = block[i, k] / pivot
            for j in range(k + 1, i + 1):
                block[i, j] -= factor * block[j, k]
    ratio = (floor + target.shrink * max(block[size, size], 0.0)) / before
    return change - 0.5 * target.determinant * np.log(determinant) - target.half_dof * np.log(ratio)


@kernel
def _worst(scores: np.ndarray) -> float:
    return scores.min()


@kernel
def _remember(chains: Chains, chain: int, key: np.uint64, score: float) -> float:
    """Put the current model in place of the worst one kept, and return the score to beat next."""
    scores, keys = chains.best_scores[chain], chains.best_keys[chain]
    known = False
    for n in range(len(keys)):
        known |= keys[n] == key
    if known:
        return -np.inf
    worst = scores.argmin()
    scores[worst], keys[worst] = score, key
    for term in range(chains.included.shape[1]):
        chains.best_models[chain, worst, term] = chains.included[chain, term]
    return scores.min()


Work = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def advance(target: Target, chains: Chains, chain: int, done: int, steps: int, thin: int, sums: np.ndarray) -> int:
    """Run one chain of the batch for `steps` more iterations, and return how many moves it accepted.

    Every `thin` steps, each term's probability of being in given the others is added to sums[term],
    and one to sums[-1].
    """
    widths = np.diff(target.starts)
    room = 2 * MOST_FLIPS * widths.max() + 1
    random = chains.random[chain : chain + 1].copy()  # threads would fight over the shared cache line
    work = np.empty((room, room)), np.empty(room, np.int64), np.empty(2 * MOST_FLIPS, np.int64), widths, random
    return _steps(target, chains, chain, swept_matrix(chains.swept[chain]), work, done, steps, thin, sums)


@lean_kernel
def _steps(
    target: Target, chains: Chains, chain: int, a: Swept, work: Work, done: int, steps: int, thin: int, sums: np.ndarray
) -> int:
    block, columns, flips, widths, random = work
    included, order, log_factorial = chains.included[chain], chains.order[chain], target.log_factorial
    free, accepted = len(order), 0
    m, used, key = 0, 0, np.uint64(1)
    for term in order:
        if included[term]:
            m, used, key = m + 1, used + widths[term], key ^ target.keys[term]
    xi, score = chains.xi[chain], chains.log_posterior[chain]
    to_beat = _remember(chains, chain, key, score) if done == 0 else _worst(chains.best_scores[chain])
    for t in range(done + 1, done + steps + 1):
        j = 1
        for _ in range(MOST_FLIPS - 1):
            j += _uniform(random) < xi
        move = int(3 * _uniform(random))
        leaving, entering = (0 if move == 0 else j), (0 if move == 1 else j)
        chance = 0.0
        if leaving <= m and entering <= free - m:
            # Shuffle the chosen terms to either side of the border between those in and those out.
            after, width = m + entering - leaving, used
            for n in range(leaving):
                pick = int((m - n) * _uniform(random))
                order[pick], order[m - 1 - n] = order[m - 1 - n], order[pick]
                flips[n] = order[m - 1 - n]
                width -= widths[flips[n]]
            for n in range(entering):
                pick = m + n + int((free - m - n) * _uniform(random))
                order[pick], order[m + n] = order[m + n], order[pick]
                flips[leaving + n] = order[m + n]
                width += widths[order[m + n]]
            if width <= target.most_columns:
                gain = _gain(a, included, flips, leaving + entering, target, block, columns)
                gain += target.size_prior[after] - target.size_prior[m]
                proposal = log_factorial[free - m] + log_factorial[m]
                proposal -= log_factorial[free - after] + log_factorial[after]
                chance = np.exp(min(gain + proposal, 0.0))
            if _uniform(random) < chance:
                for term in flips[: leaving + entering]:
                    included[term] = not included[term]
                    key ^= target.keys[term]
                    for column in range(target.starts[term], target.starts[term + 1]):
                        sweep(a, column)
                for n in range(min(leaving, entering)):
                    order[m - 1 - n], order[m + n] = order[m + n], order[m - 1 - n]
                m, used, score = after, width, score + gain
                accepted += 1
                if score > to_beat:
                    to_beat = max(to_beat, _remember(chains, chain, key, score))
        xi = min(1.0, max(0.0, xi + FIRST_XI / t * (chance - TARGET_ACCEPTANCE)))
        if t % thin == 0:
            settle(a)
            sums[-1] += 1
            for n in range(free):
                term, inside = order[n], n < m
                if inside or used + widths[term] <= target.most_columns:
                    flips[0] = term
                    gain = _gain(a, included, flips, 1, target, block, columns)
                    gain += target.size_prior[m - 1 if inside else m + 1] - target.size_prior[m]
                    sums[term] += 1 / (1 + np.exp(gain if inside else -gain))
    settle(a)
    chains.xi[chain], chains.log_posterior[chain], chains.random[chain] = xi, score, random[0]
    return accepted
