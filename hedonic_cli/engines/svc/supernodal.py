"""Work on a sparse Cholesky factor with dense BLAS, a supernode at a time.

A supernode J is a run of columns that share the rows R below them. With Y = L_RJ L_JJ⁻¹ and Z = (LL′)⁻¹,
Takahashi's recursion is Z_RJ = −Z_RR Y and Z_JJ = (L_JJ L_JJ′)⁻¹ − Y′Z_RJ, from the last supernode to the first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hedonic_cli.engines.compiled import kernel

WIDEST = 96


class Panels(NamedTuple):
    """A factor as dense row-major panels, each L_JJ⁻¹ on top of L_RJ."""

    starts: np.ndarray  # L's compressed columns
    rows: np.ndarray
    firsts: np.ndarray  # supernode s has the columns firsts[s]:firsts[s + 1]
    offsets: np.ndarray  # and its panel starts at values[offsets[s]]
    values: np.ndarray


def panels_of(lower: sparse.csc_matrix) -> Panels:
    """Find the supernodes of a factor whose pattern is closed under elimination."""
    starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int32, copy=False)
    counts, columns = np.diff(starts), np.arange(lower.shape[0])
    joined = np.append(False, (counts[:-1] == counts[1:] + 1) & (rows[starts[:-2] + 1] == columns[1:]))
    depth = columns - np.maximum.accumulate(np.where(joined, 0, columns))
    firsts = np.append(np.flatnonzero(depth % WIDEST == 0), len(columns))
    offsets = np.append(0, np.cumsum(np.diff(firsts) * counts[firsts[:-1]]))
    panels = Panels(starts, rows, firsts, offsets, np.zeros(offsets[-1]))
    _pack(panels, lower.data)
    return panels


@kernel
def _panel(panels: Panels, node: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L_JJ⁻¹, L_RJ and R."""
    first, width = panels.firsts[node], panels.firsts[node + 1] - panels.firsts[node]
    block = panels.values[panels.offsets[node] : panels.offsets[node + 1]].reshape(-1, width)
    return block[:width], block[width:], panels.rows[panels.starts[first] + width : panels.starts[first + 1]]


@kernel
def _pack(panels: Panels, entries: np.ndarray) -> None:
    for node in range(len(panels.firsts) - 1):
        top, below, _ = _panel(panels, node)
        width, first = len(top), panels.firsts[node]
        for j in range(width):
            column = entries[panels.starts[first + j] : panels.starts[first + j + 1]]
            for i in range(len(below)):
                below[i, j] = column[width - j + i]
            top[j, j] += 1
            for k in range(j + 1):
                top[j, k] /= column[0]
            for i in range(j + 1, width):
                for k in range(j + 1):
                    top[i, k] -= column[i - j] * top[j, k]


@kernel
def selected_inverse(panels: Panels) -> np.ndarray:
    """Z on the factor's pattern, in its compressed columns."""
    starts, rows = panels.starts, panels.rows
    z = np.empty(len(rows))
    tallest = np.diff(starts).max()
    space, place = np.empty(tallest * tallest), np.empty(tallest, np.int64)
    owner = np.searchsorted(panels.firsts, np.arange(len(starts) - 1), side="right")
    for node in range(len(panels.firsts) - 2, -1, -1):
        top, below, shared = _panel(panels, node)
        width, height, first = len(top), len(shared), panels.firsts[node]
        corner, side = np.dot(top.T, top), np.empty((width, height))
        if height:
            # Gather one triangle of Z_RR, its diagonal halved. Columns of one supernode share their rows' places.
            half, found_for = space[: height * height].reshape(height, height), -1
            for j in range(height):
                column = shared[j]
                end = starts[column + 1]
                if owner[column] != found_for:
                    found_for, at = owner[column], starts[column]
                    for i in range(j, height):
                        while rows[at] != shared[i]:
                            at += 1
                        place[i] = end - at
                half[j, :j] = 0
                for i in range(j, height):
                    half[j, np.uint64(i)] = z[np.uint64(end - place[np.uint64(i)])]
                half[j, j] /= 2
            y = np.dot(below, top)
            side = np.dot(y.T, half) + np.dot(y.T, half.T)
            corner += np.dot(side, y)
        for j in range(width):
            out = z[starts[first + j] : starts[first + j + 1]]
            for i in range(j, width):
                out[i - j] = corner[j, i]
            for i in range(height):
                out[width - j + i] = -side[j, i]
    return z


@kernel
def locate(panels: Panels, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries of the symmetric matrix stand in the factor's compressed columns."""
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        column = min(rows[k], columns[k])
        start = panels.starts[column]
        found[k] = start + np.searchsorted(panels.rows[start : panels.starts[column + 1]], max(rows[k], columns[k]))
    return found


@kernel
def reached_rows(panels: Panels, touched: np.ndarray) -> np.ndarray:
    """Number the rows that a solve starting from these reaches; −1 for the others."""
    slot, count = np.full(len(panels.starts) - 1, -1), 0
    for row in touched:
        slot[row] = 0
    for node in range(len(panels.firsts) - 1):
        own = slot[panels.firsts[node] : panels.firsts[node + 1]]
        if own.max() >= 0:
            for k in range(len(own)):
                own[k], count = count, count + 1
            for row in _panel(panels, node)[2]:
                slot[row] = 0
    return slot


@kernel
def solved_squares(panels: Panels, slot: np.ndarray, right: np.ndarray) -> np.ndarray:
    """‖L⁻¹c‖² for each column c of `right`, which holds the reached rows only and is overwritten."""
    squares = np.zeros(right.shape[1])
    for node in range(len(panels.firsts) - 1):
        start = slot[panels.firsts[node]]
        if start >= 0:
            top, below, shared = _panel(panels, node)
            solved = np.dot(top, right[start : start + len(top)])
            for i in range(len(top)):
                for k in range(len(squares)):
                    squares[k] += solved[i, k] ** 2
            if len(shared):
                update = np.dot(below, solved)
                for i in range(len(shared)):
                    row = right[slot[shared[i]]]
                    for k in range(len(squares)):
                        row[k] -= update[i, k]
    return squares
