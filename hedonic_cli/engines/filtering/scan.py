"""Gibbs steps on a block of related terms at a time, for problems with hundreds of candidates.

In `admh` an accepted move costs P², and terms that stand in for each other need many moves to trade places. But given
the other terms, a block's posterior needs only the block's own rows of the swept matrix. So each block is scanned
several times on that small matrix, and only its net change is swept into the large one.

A pass visits each block of a partition once. The partitions depend on the design alone, so every visit leaves the
posterior unchanged. This is this package's own addition to the method.
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import kernel
from hedonic_cli.engines.filtering.admh import (
    Chains,
    Target,
    Workspace,
    describe,
    flip_terms,
    log_marginal_gain,
    new_workspace,
    remember,
    uniform,
    worst_kept,
)
from hedonic_cli.engines.filtering.sweep import Swept, settle, sub_matrix, swept_matrix

BLOCK_TERMS = 135
SCANS = 4  # of a block, in each visit
PARTITIONS = 12
SIMILARITY_NOISE = 0.2  # in logs, so that each partition parts other pairs
RIDGE = 1e-3  # on the unit diagonal, for the similarities alone


class Partitions(NamedTuple):
    """Several ways to divide the free terms into blocks of the same sizes."""

    terms: np.ndarray  # (partitions, free)
    starts: np.ndarray  # (blocks + 1,) block b of partition k is terms[k, starts[b]:starts[b + 1]]


def partitions_of(unit_gram: np.ndarray, starts: np.ndarray, free: np.ndarray, rng: np.random.Generator) -> Partitions:
    """Terms are alike if their columns go together, alone or given all the others. `starts` is the problem's."""
    inverse = np.linalg.inv(unit_gram + RIDGE * np.eye(len(unit_gram)))
    scale = np.sqrt(np.diag(inverse))
    by_column = unit_gram**2 + (inverse / np.outer(scale, scale)) ** 2
    by_term = np.maximum.reduceat(np.maximum.reduceat(by_column, starts[:-1], axis=0), starts[:-1], axis=1)
    similarity = by_term[np.ix_(free, free)]
    block_starts = np.linspace(0, len(free), -(-len(free) // BLOCK_TERMS) + 1).astype(int)
    orders = [_grown_blocks(similarity, np.diff(block_starts), rng) for _ in range(PARTITIONS)]
    return Partitions(terms=free[np.array(orders)], starts=block_starts)


def _grown_blocks(similarity: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> list[int]:
    """One block after another. Each grows from a random term, by whichever is most like those that it has."""
    similarity = similarity * np.exp(SIMILARITY_NOISE * rng.standard_normal(similarity.shape))
    is_taken = np.zeros(len(similarity), bool)
    order = []
    for size in sizes:
        pull = 1e-12 * rng.random(len(similarity))
        for _ in range(size):
            chosen = int(np.where(is_taken, -1, pull).argmax())
            is_taken[chosen] = True
            order.append(chosen)
            pull += similarity[chosen]
    return order


@kernel
def advance(
    target: Target,
    chains: Chains,
    chain: int,
    partitions: Partitions,
    passes: int,
    sums: np.ndarray,
    controls: np.ndarray,
) -> int:
    """Run one chain of the batch for so many passes, and return the terms that its visits changed.

    Each pass adds to sums[term] the mean p of its probabilities given the others, and one to sums[-1]. It adds to
    `controls`, (2, terms), the means of γ − p and of p (1 − p).
    """
    workspace = new_workspace(target, chains, chain)
    matrix = swept_matrix(chains.swept[chain])
    included = chains.included[chain]
    changed = 0
    for _ in range(passes):
        order = partitions.terms[int(len(partitions.terms) * uniform(workspace.random))]
        for block in range(len(partitions.starts) - 1):
            terms = order[partitions.starts[block] : partitions.starts[block + 1]]
            after = _scan_block(target, chains, chain, matrix, terms, workspace, sums, controls)
            for entering in (False, True):  # terms leave first, so that no model on the way is collinear
                for n in range(len(terms)):
                    if after[n] == entering and included[terms[n]] != entering:
                        flip_terms(target, matrix, included, terms[n : n + 1], np.uint64(0))
                        changed += 1
            if chains.log_posterior[chain] > worst_kept(chains, chain):
                _, _, key = describe(target, workspace.widths, included, order)
                remember(chains, chain, key, chains.log_posterior[chain])
        sums[-1] += 1
    settle(matrix)
    chains.random[chain] = workspace.random[0]
    return changed


@kernel
def _scan_block(
    target: Target,
    chains: Chains,
    chain: int,
    matrix: Swept,
    terms: np.ndarray,
    workspace: Workspace,
    sums: np.ndarray,
    controls: np.ndarray,
) -> np.ndarray:
    """Which of these terms are in after a visit. The chain's log posterior follows, but its model does not.

    First each may trade places with the next, which is like it: two copies of one column could in no other way.
    """
    scratch, scratch_columns, flips, widths, random = workspace
    size, width, _ = describe(target, widths, chains.included[chain], chains.order[chain])
    own, columns = _restricted(target, terms, len(matrix.lower))
    small = sub_matrix(matrix, columns)
    included = chains.included[chain][terms]
    for n in range(len(terms) - 1):
        leaving, entering = (n, n + 1) if included[n] else (n + 1, n)
        growth = widths[terms[entering]] - widths[terms[leaving]]
        if included[n] == included[n + 1] or width + growth > target.most_columns:
            continue
        flips[0] = leaving
        flips[1] = entering
        gain = log_marginal_gain(own, small, included, flips, 2, scratch, scratch_columns)
        if uniform(random) < 1 / (1 + np.exp(-gain)):
            flip_terms(own, small, included, flips[:2], np.uint64(0))
            width += growth
            chains.log_posterior[chain] += gain
    for _ in range(SCANS):
        for n in range(len(terms)):
            term = terms[n]
            change = -1 if included[n] else 1
            if width + change * widths[term] > target.most_columns:
                continue
            flips[0] = n
            gain = log_marginal_gain(own, small, included, flips, 1, scratch, scratch_columns)
            gain += target.size_prior[size + change] - target.size_prior[size]
            chance_of_flip = 1 / (1 + np.exp(-gain))
            probability = 1 - chance_of_flip if included[n] else chance_of_flip
            if uniform(random) < chance_of_flip:
                flip_terms(own, small, included, flips[:1], np.uint64(0))
                size += change
                width += change * widths[term]
                chains.log_posterior[chain] += gain
            sums[term] += probability / SCANS
            controls[0, term] += (included[n] - probability) / SCANS
            controls[1, term] += probability * (1 - probability) / SCANS
    return included


@kernel
def _restricted(target: Target, terms: np.ndarray, size: int) -> tuple[Target, np.ndarray]:
    """The target on these terms alone, and their columns in the swept matrix of this size, followed by y's."""
    starts = np.zeros(len(terms) + 1, np.int64)
    columns = np.empty(size, np.int64)
    for n in range(len(terms)):
        starts[n + 1] = starts[n]
        for column in range(target.starts[terms[n]], target.starts[terms[n] + 1]):
            columns[starts[n + 1]] = column
            starts[n + 1] += 1
    columns[starts[-1]] = size - 1
    own = Target(
        starts=starts,
        term_cost=target.term_cost[terms],
        size_prior=target.size_prior,
        log_factorial=target.log_factorial,
        keys=target.keys,
        determinant_power=target.determinant_power,
        shrink=target.shrink,
        half_dof=target.half_dof,
        most_columns=target.most_columns,
    )
    return own, columns[: starts[-1] + 1]
