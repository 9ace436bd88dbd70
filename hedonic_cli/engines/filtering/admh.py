"""The compiled ADMH-LR chain: adaptive Metropolis–Hastings over the models of a linear regression.

The method is that of Lamnisos, Griffin and Steel (2013), as section 3.2 of Gargallo, Miguel and Salvador (2017) gives
it. A model has m of the f free terms, which are those not forced in. Iteration t

1. draws j = 1 + Binomial(K − 1, ξ), and with equal chances proposes to add j terms, to drop j, or to swap j for j;
2. accepts the new model, of m′ terms, with the probability α = min(1, posterior ratio × C(f, m′)/C(f, m));
3. adapts ξ ← ξ + (ξ₀/t)(α − 0.3), kept within [0, 1].

A move that cannot be made is rejected, which keeps detailed balance at the empty and the full model.

Each chain keeps A, the cross-products of unit-length [Z, y] swept on the columns in its model; Z has P columns.
Flipping the columns S changes the residual sum of squares to A_yy − A_yS A_SS⁻¹ A_Sy and the determinant by the factor
|det A_SS|, so a proposal is scored from a small block whatever n is. Only an accepted move sweeps, at O(P²).
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import inlined, kernel, lean_kernel
from hedonic_cli.engines.filtering.problem import LEAST_RESIDUAL_SHARE, SINGULAR
from hedonic_cli.engines.filtering.sweep import Swept, settle, sweep, swept_matrix

MOST_FLIPS = 4  # K
FIRST_XI = 0.5  # ξ₀
TARGET_ACCEPTANCE = 0.3
MOVES = 3  # the two below, and a swap
ADD = 0
DROP = 1
# A product of pivots is moved into a sum of logs when it leaves this range, long before it could overflow.
SMALLEST_PRODUCT = 1e-100
LARGEST_PRODUCT = 1e100


class Target(NamedTuple):
    """The posterior over models, on unit-length columns."""

    starts: np.ndarray  # (terms + 1,) term t has the columns starts[t]:starts[t + 1]
    term_cost: np.ndarray  # (terms,) what a term takes from the log marginal likelihood, determinant aside
    size_prior: np.ndarray  # (free + 1,) the log prior of one model of each size
    log_factorial: np.ndarray  # (free + 1,) log m!
    keys: np.ndarray  # (terms,) random words; the XOR of those of its free terms names a model
    determinant_power: float  # 1 if the marginal likelihood has a determinant, else 0
    shrink: float  # what the prior multiplies the fit by
    half_dof: float  # half the residual degrees of freedom
    most_columns: int  # of the free terms in one model


class Chains(NamedTuple):
    """The state of a batch of chains, one row each."""

    swept: np.ndarray  # (chains, P + 1, P + 1) A, in the lower triangle
    included: np.ndarray  # (chains, terms) the current model
    order: np.ndarray  # (chains, free) the free terms, the included ones first
    random: np.ndarray  # (chains,) generator states
    xi: np.ndarray  # (chains,) ξ
    log_posterior: np.ndarray  # (chains,) of the current model, up to a constant
    best_log_posterior: np.ndarray  # (chains, kept) of the most probable models visited; −∞ in an empty place
    best_keys: np.ndarray  # (chains, kept) their names
    best_models: np.ndarray  # (chains, kept, terms) their terms


class Workspace(NamedTuple):
    """The arrays that one chain's steps need, allocated beforehand so that the steps allocate nothing."""

    block: np.ndarray  # (room, room) A on the flipped columns and y
    columns: np.ndarray  # (room,) which columns those are
    flips: np.ndarray  # (2K,) the terms of a proposal, those that leave first
    widths: np.ndarray  # (terms,) the columns in each term
    random: np.ndarray  # (1,) the chain's generator state


@kernel
def advance(target: Target, chains: Chains, chain: int, done: int, steps: int, thin: int, sums: np.ndarray) -> int:
    """Run one chain of the batch, which has had `done` iterations, for `steps` more. Return the moves accepted.

    Every `thin` iterations, each free term's probability of being in, given the others, is added to sums[term], and
    one is added to sums[-1].
    """
    workspace = new_workspace(target, chains, chain)
    matrix = swept_matrix(chains.swept[chain])
    return _iterate(target, chains, chain, matrix, workspace, done=done, steps=steps, thin=thin, sums=sums)


@inlined
def describe(target: Target, widths: np.ndarray, included: np.ndarray, free: np.ndarray) -> tuple[int, int, np.uint64]:
    """A model's number m of free terms, their columns, and its key."""
    size = 0
    width = 0
    key = np.uint64(1)  # not 0, which marks an empty place among the best models
    for term in free:
        if included[term]:
            size += 1
            width += widths[term]
            key ^= target.keys[term]
    return size, width, key


@inlined
def new_workspace(target: Target, chains: Chains, chain: int) -> Workspace:
    """For one chain."""
    widths = np.diff(target.starts)
    room = 2 * MOST_FLIPS * widths.max() + 1
    return Workspace(
        block=np.empty((room, room)),
        columns=np.empty(room, np.int64),
        flips=np.empty(2 * MOST_FLIPS, np.int64),
        widths=widths,
        random=chains.random[chain : chain + 1].copy(),  # threads would fight over the shared cache line
    )


@lean_kernel
def _iterate(
    target: Target,
    chains: Chains,
    chain: int,
    matrix: Swept,
    workspace: Workspace,
    done: int,
    steps: int,
    thin: int,
    sums: np.ndarray,
) -> int:
    """The loop of `advance`."""
    block, columns, flips, widths, random = workspace
    included = chains.included[chain]
    order = chains.order[chain]
    log_factorial = target.log_factorial
    free = len(order)
    xi = chains.xi[chain]
    log_posterior = chains.log_posterior[chain]

    size, width, key = describe(target, widths, included, order)
    to_beat = remember(chains, chain, key, log_posterior) if done == 0 else worst_kept(chains, chain)

    accepted = 0
    for t in range(done + 1, done + steps + 1):
        leaving, entering = _draw_move(random, xi)
        acceptance = 0.0  # α
        if leaving <= size and entering <= free - size:
            count = leaving + entering
            new_size = size + entering - leaving
            new_width = width + _draw_terms(workspace, order, size, leaving, entering)
            if new_width <= target.most_columns:
                gain = log_marginal_gain(target, matrix, included, flips, count, block, columns)
                gain += target.size_prior[new_size] - target.size_prior[size]
                log_proposal_ratio = log_factorial[free - size] + log_factorial[size]
                log_proposal_ratio -= log_factorial[free - new_size] + log_factorial[new_size]
                acceptance = np.exp(min(gain + log_proposal_ratio, 0.0))
            if uniform(random) < acceptance:
                key = flip_terms(target, matrix, included, flips[:count], key)
                for n in range(min(leaving, entering)):  # swapped terms cross the border; otherwise it moves
                    _exchange(order, size - 1 - n, size + n)
                size = new_size
                width = new_width
                log_posterior += gain
                accepted += 1
                if log_posterior > to_beat:
                    to_beat = max(to_beat, remember(chains, chain, key, log_posterior))
        xi = min(1.0, max(0.0, xi + FIRST_XI / t * (acceptance - TARGET_ACCEPTANCE)))
        if t % thin == 0:
            settle(matrix)
            _add_conditional_inclusion(target, matrix, workspace, included, order, size=size, width=width, sums=sums)

    settle(matrix)
    chains.xi[chain] = xi
    chains.log_posterior[chain] = log_posterior
    chains.random[chain] = random[0]
    return accepted


@lean_kernel
def uniform(random: np.ndarray) -> float:
    """A draw from (0, 1) by SplitMix64 (Steele, Lea and Flood 2014), whose whole state is the word random[0]."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    z = random[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z = z ^ (z >> np.uint64(31))
    top_53_bits = np.int64(z >> np.uint64(11))
    return (top_53_bits + 0.5) * 2.0**-53


@inlined
def _draw_move(random: np.ndarray, xi: float) -> tuple[int, int]:
    """How many terms are to leave the model, and how many to enter it."""
    j = 1
    for _ in range(MOST_FLIPS - 1):
        if uniform(random) < xi:
            j += 1
    move = int(MOVES * uniform(random))
    leaving = 0 if move == ADD else j
    entering = 0 if move == DROP else j
    return leaving, entering


@inlined
def _draw_terms(workspace: Workspace, order: np.ndarray, size: int, leaving: int, entering: int) -> int:
    """Draw a move's terms into `workspace.flips`, and return the change in the model's number of columns.

    The first `size` terms of `order` are in the model. Each term drawn is put next to that border, on its own side, so
    that it cannot be drawn twice.
    """
    change = 0
    for n in range(leaving):
        place = size - 1 - n
        pick = int((size - n) * uniform(workspace.random))
        _exchange(order, pick, place)
        workspace.flips[n] = order[place]
        change -= workspace.widths[order[place]]
    for n in range(entering):
        place = size + n
        pick = place + int((len(order) - place) * uniform(workspace.random))
        _exchange(order, pick, place)
        workspace.flips[leaving + n] = order[place]
        change += workspace.widths[order[place]]
    return change


@lean_kernel
def _exchange(order: np.ndarray, i: int, j: int) -> None:
    order[i], order[j] = order[j], order[i]


@lean_kernel
def log_marginal_gain(
    target: Target,
    matrix: Swept,
    included: np.ndarray,
    flips: np.ndarray,
    count: int,
    block: np.ndarray,
    columns: np.ndarray,
) -> float:
    """The change in log marginal likelihood from flipping the terms flips[:count], or −∞ if that is collinear.

    Terms that leave must come first. `block` and `columns` are scratch space, and nothing else is changed.
    """
    # List the columns S, and then y.
    size = 0
    leaving = 0
    gain = 0.0
    for n in range(count):
        term = flips[n]
        gain += target.term_cost[term] if included[term] else -target.term_cost[term]
        for column in range(target.starts[term], target.starts[term + 1]):
            columns[size] = column
            size += 1
            if included[term]:
                leaving += 1
    columns[size] = len(matrix.lower) - 1

    # Copy their block of A, pending updates included.
    for i in range(size + 1):
        for j in range(i + 1):
            row = max(columns[i], columns[j])
            column = min(columns[i], columns[j])
            entry = matrix.lower[row, column]
            for slot in range(matrix.pending[0]):
                entry -= matrix.left[slot, row] * matrix.right[slot, column]
            block[i, j] = entry

    # Eliminate S. The pivots multiply to det A_SS, and the corner becomes the new residual sum of squares.
    unfitted = 1 - target.shrink + LEAST_RESIDUAL_SHARE  # the share of y′y that the prior lets no model explain
    squares_before = unfitted + target.shrink * max(block[size, size], 0.0)
    determinant = 1.0
    for k in range(size):
        pivot = block[k, k]
        if k >= leaving and pivot < SINGULAR:
            gain = -np.inf
            break
        determinant *= abs(pivot)
        if not SMALLEST_PRODUCT < determinant < LARGEST_PRODUCT:
            gain -= 0.5 * target.determinant_power * np.log(determinant)
            determinant = 1.0
        for i in range(k + 1, size + 1):
            factor = block[i, k] / pivot
            for j in range(k + 1, i + 1):
                block[i, j] -= factor * block[j, k]
    squares_after = unfitted + target.shrink * max(block[size, size], 0.0)
    ratio = squares_after / squares_before
    return gain - 0.5 * target.determinant_power * np.log(determinant) - target.half_dof * np.log(ratio)


@lean_kernel
def flip_terms(target: Target, matrix: Swept, included: np.ndarray, terms: np.ndarray, key: np.uint64) -> np.uint64:
    """Move these terms into or out of the model, and return its new key."""
    for term in terms:
        included[term] = not included[term]
        key ^= target.keys[term]
        for column in range(target.starts[term], target.starts[term + 1]):
            sweep(matrix, column)
    return key


@lean_kernel
def _add_conditional_inclusion(
    target: Target,
    matrix: Swept,
    workspace: Workspace,
    included: np.ndarray,
    order: np.ndarray,
    size: int,
    width: int,
    sums: np.ndarray,
) -> None:
    """Add to `sums` each free term's probability of being in, given the rest of the current model.

    The mean of these is the Rao-Blackwellised estimate of the inclusion probability.
    """
    block, columns, flips, widths, _ = workspace
    sums[-1] += 1
    for n in range(len(order)):
        term = order[n]
        inside = n < size
        if inside or width + widths[term] <= target.most_columns:
            flips[0] = term
            new_size = size - 1 if inside else size + 1
            gain = log_marginal_gain(target, matrix, included, flips, 1, block, columns)
            gain += target.size_prior[new_size] - target.size_prior[size]
            log_odds_against = gain if inside else -gain
            sums[term] += 1 / (1 + np.exp(log_odds_against))


@kernel
def worst_kept(chains: Chains, chain: int) -> float:
    """The log posterior that a model must beat to be among the chain's best."""
    return chains.best_log_posterior[chain].min()


@kernel
def remember(chains: Chains, chain: int, key: np.uint64, log_posterior: float) -> float:
    """Keep the current model in place of the worst one kept.

    Returns the log posterior to beat next, or −∞ if the model was kept already and nothing has changed.
    """
    kept = chains.best_log_posterior[chain]
    keys = chains.best_keys[chain]
    known = False
    for n in range(len(keys)):
        known |= keys[n] == key
    if known:
        return -np.inf
    worst = kept.argmin()
    kept[worst] = log_posterior
    keys[worst] = key
    for term in range(chains.included.shape[1]):
        chains.best_models[chain, worst, term] = chains.included[chain, term]
    return kept.min()
