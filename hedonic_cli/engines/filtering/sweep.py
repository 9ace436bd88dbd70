"""The sweep operator on a symmetric matrix, with its rank-one updates held back and applied as one matrix product.

The matrix is `lower` − `left` `right`′, read from the lower triangle. Sweeping a column in, and sweeping it out again,
are the same operation; a column that is in has a negative diagonal.
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import kernel

STRIPE = 96
SMALL = 250  # a matrix this small stays in cache, and is quicker updated at once


class Swept(NamedTuple):
    """A matrix with pending updates."""

    lower: np.ndarray  # (size, size)
    left: np.ndarray  # (size, room) unused columns are zero
    right: np.ndarray
    pending: np.ndarray  # (1,)


@kernel
def swept_matrix(lower: np.ndarray) -> Swept:
    """Start from a matrix, which is changed in place."""
    room = 0 if len(lower) < SMALL else 32
    return Swept(lower, np.zeros((len(lower), room)), np.zeros((len(lower), room)), np.zeros(1, np.int64))


@kernel
def sweep(matrix: Swept, k: int) -> None:
    """Sweep column k in, or out if it is in."""
    lower, left, right, pending = matrix
    size, room = left.shape
    column = np.dot(left, right[k]) if room else np.zeros(size)
    for i in range(size):
        column[i] = lower[max(i, k), min(i, k)] - column[i]
    pivot = column[k]
    for i in range(size):
        factor = column[i] / pivot
        if room:
            left[i, pending[0]], right[i, pending[0]] = column[i], factor
        else:
            for j in range(np.uint64(i + 1)):
                lower[i, j] -= factor * column[j]
    for i in range(size):
        lower[max(i, k), min(i, k)] = column[i] / abs(pivot)
    lower[k, k], left[k], right[k] = -1 / pivot, 0, 0  # this row and column are now up to date
    pending[0] += room > 0
    if pending[0] == room:
        settle(matrix)


@kernel
def settle(matrix: Swept) -> None:
    """Apply the pending updates to `lower`."""
    lower, left, right, pending = matrix
    if pending[0]:
        for start in range(0, len(lower), STRIPE):
            stop = min(start + STRIPE, len(lower))
            update = np.dot(left[start:stop], right[:stop].T)
            for i in range(start, stop):
                row, change = lower[i], update[i - start]
                for j in range(i + 1):
                    row[j] -= change[j]
        left[:], right[:], pending[0] = 0, 0, 0
