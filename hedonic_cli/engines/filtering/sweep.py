"""The sweep operator (Goodnight 1979) on a symmetric matrix, in the form that is its own inverse.

Sweeping A on column k, with the pivot p = A_kk, gives

    A_kk ← −1/p        A_ik ← A_ik/|p|        A_ij ← A_ij − A_ik A_kj/p        for i, j ≠ k.

Start from the cross-products of [Z, y] and sweep the columns S. Then the block of S holds −(Z_S′Z_S)⁻¹, y's row holds
their least-squares coefficients, and the last diagonal entry is the residual sum of squares. A column that is in has a
negative diagonal, and sweeping it again takes it out.

A sweep is a rank-one update. On a large matrix the updates are held back, and applied as one matrix product.
"""

from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import kernel

SMALL_MATRIX = 250  # with fewer rows a matrix stays in cache, and is quicker updated at once
MOST_PENDING = 48  # updates that a larger matrix holds back
STRIPE_ROWS = 96  # updates are applied in stripes of rows, which skips most of the upper triangle


class Swept(NamedTuple):
    """The matrix `lower` − `left`′ `right`, of which only the lower triangle is valid."""

    lower: np.ndarray  # (size, size) the matrix before the pending updates
    left: np.ndarray  # (capacity, size) the swept column of each pending update, as a row
    right: np.ndarray  # (capacity, size) the same, divided by its pivot
    pending: np.ndarray  # (1,) how many updates are pending; an array, so that kernels can change it


@kernel
def swept_matrix(lower: np.ndarray) -> Swept:
    """Wrap a (size, size) matrix, which sweeps will change in place."""
    size = len(lower)
    capacity = 0 if size < SMALL_MATRIX else MOST_PENDING
    return Swept(
        lower=lower,
        left=np.zeros((capacity, size)),
        right=np.zeros((capacity, size)),
        pending=np.zeros(1, np.int64),
    )


@kernel
def sweep(matrix: Swept, k: int) -> None:
    """Sweep column k in, or out if it is in. Call `settle` before reading `matrix.lower` by itself."""
    lower, left, right, pending = matrix
    capacity, size = left.shape
    count = pending[0]

    # Column k as it stands, pending updates included.
    column = np.empty(size)
    for i in range(size):
        column[i] = lower[max(i, k), min(i, k)]
    for slot in range(count):
        update = left[slot]
        factor = right[slot, k]
        for i in range(size):
            column[i] -= factor * update[i]
    pivot = column[k]

    # The rank-one update, held back or made at once.
    for i in range(size):
        factor = column[i] / pivot
        if capacity:
            left[count, i] = column[i]
            right[count, i] = factor
        else:
            for j in range(np.uint64(i + 1)):  # unsigned, so that numba does not test each index for a negative
                lower[i, j] -= factor * column[j]

    # Row and column k get their final values, so no pending update may touch them.
    for i in range(size):
        lower[max(i, k), min(i, k)] = column[i] / abs(pivot)
    lower[k, k] = -1 / pivot
    if capacity:
        for slot in range(count + 1):
            left[slot, k] = 0
            right[slot, k] = 0
        pending[0] += 1
        if pending[0] == capacity:
            settle(matrix)


@kernel
def settle(matrix: Swept) -> None:
    """Apply the pending updates to `matrix.lower`."""
    lower, left, right, pending = matrix
    if not pending[0]:
        return
    left_rows = np.ascontiguousarray(left[: pending[0]].T)
    right_rows = np.ascontiguousarray(right[: pending[0]].T)
    for start in range(0, len(lower), STRIPE_ROWS):
        stop = min(start + STRIPE_ROWS, len(lower))
        update = np.dot(left_rows[start:stop], right_rows[:stop].T)
        for i in range(start, stop):
            row = lower[i]
            change = update[i - start]
            for j in range(i + 1):
                row[j] -= change[j]
    pending[0] = 0


@kernel
def sub_matrix(matrix: Swept, columns: np.ndarray) -> Swept:
    """A copy of the rows and columns listed, with the pending updates made."""
    lower, left, right, pending = matrix
    size = len(columns)
    small = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            small[i, j] = lower[max(columns[i], columns[j]), min(columns[i], columns[j])]
    gathered = np.empty(size)
    for slot in range(pending[0]):
        for j in range(size):
            gathered[j] = right[slot, columns[j]]
        for i in range(size):
            factor = left[slot, columns[i]]
            for j in range(np.uint64(i + 1)):
                small[i, j] -= factor * gathered[j]
    return swept_matrix(small)
