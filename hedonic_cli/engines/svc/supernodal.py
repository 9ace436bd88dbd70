"""Work on a sparse Cholesky factor L with dense BLAS, a supernode at a time.

A supernode J is a run of columns that share the rows R below them. The entries of Z = (LL′)⁻¹ on L's pattern follow
from the recursion of Takahashi, Fagan and Chin (1973), from the last supernode to the first:

    Y = L_RJ L_JJ⁻¹                     (height, width), for height = |R| and width = |J|
    Z_RJ = −Z_RR Y                      (height, width)
    Z_JJ = (L_JJ L_JJ′)⁻¹ − Y′Z_RJ      (width, width)
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hedonic_cli.engines.compiled import blocks, kernel, threaded

PACKED_NODES = 64  # that a thread takes at once
TRUNK = -1
BRANCH_SHARE = 0.3  # the most of the work that one branch may have
WIDEST = 96  # a longer run of columns is cut into several supernodes


class Panels(NamedTuple):
    """A factor as dense row-major panels, each L_JJ⁻¹ on top of L_RJ."""

    starts: np.ndarray  # (n + 1,) L's compressed columns, each starting at its diagonal
    rows: np.ndarray  # (entries,)
    firsts: np.ndarray  # (supernodes + 1,) supernode s has the columns firsts[s]:firsts[s + 1]
    offsets: np.ndarray  # (supernodes + 1,) and its panel is values[offsets[s]:offsets[s + 1]]
    values: np.ndarray


def panels_of(lower: sparse.csc_matrix) -> Panels:
    """Find the supernodes of a factor whose pattern is closed under elimination."""
    starts = lower.indptr.astype(np.int64)
    rows = lower.indices.astype(np.int32, copy=False)
    counts = np.diff(starts)
    columns = np.arange(lower.shape[0])
    # A column continues a run if it is the first row below the previous column's diagonal, and has one entry fewer.
    is_next_row = rows[starts[:-2] + 1] == columns[1:]
    continues = np.append(False, is_next_row & (counts[:-1] == counts[1:] + 1))
    run_start = np.maximum.accumulate(np.where(continues, 0, columns))
    firsts = np.append(np.flatnonzero((columns - run_start) % WIDEST == 0), len(columns))
    panel_sizes = np.diff(firsts) * counts[firsts[:-1]]
    offsets = np.append(0, np.cumsum(panel_sizes))
    panels = Panels(starts=starts, rows=rows, firsts=firsts, offsets=offsets, values=np.zeros(offsets[-1]))
    threaded(lambda nodes: _pack(panels, lower.data, nodes.start, nodes.stop), blocks(len(firsts) - 1, PACKED_NODES))
    return panels


@kernel
def _panel(panels: Panels, node: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L_JJ⁻¹, L_RJ and R of one supernode, as views."""
    first = panels.firsts[node]
    width = panels.firsts[node + 1] - first
    block = panels.values[panels.offsets[node] : panels.offsets[node + 1]].reshape(-1, width)
    rows_below = panels.rows[panels.starts[first] + width : panels.starts[first + 1]]
    return block[:width], block[width:], rows_below


@kernel
def _pack(panels: Panels, entries: np.ndarray, first_node: int, last_node: int) -> None:
    """Fill panels of zeros from L's entries: L_RJ by copying, and L_JJ⁻¹ by forward substitution on the identity."""
    for node in range(first_node, last_node):
        top, below, _ = _panel(panels, node)
        width = len(top)
        first = panels.firsts[node]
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


def selected_inverse(panels: Panels) -> np.ndarray:
    """Z on the factor's pattern, (entries,), in its compressed columns.

    A supernode needs only its ancestors in the elimination tree. So after the trunk, threads share out the branches.
    """
    z = np.empty(len(panels.rows))
    node_of_column = np.repeat(np.arange(len(panels.firsts) - 1), np.diff(panels.firsts))
    branch = _branches(panels, node_of_column)
    last_first = np.lexsort([-np.arange(len(branch)), branch])
    parts = np.split(last_first, np.flatnonzero(np.diff(branch[last_first])) + 1)
    if branch.min() == TRUNK:
        _invert(panels, parts.pop(0), node_of_column, z)
    threaded(lambda nodes: _invert(panels, nodes, node_of_column, z), parts)
    return z


@kernel
def _branches(panels: Panels, node_of_column: np.ndarray) -> np.ndarray:
    """(supernodes,) the number of each one's branch, or TRUNK where too much of the work lies beneath it."""
    count = len(panels.firsts) - 1
    parent = np.full(count, -1)
    beneath = np.zeros(count)
    total = 0.0
    for node in range(count):
        top, _, rows_below = _panel(panels, node)
        work = float(len(top)) * (len(top) + len(rows_below)) ** 2
        beneath[node] += work
        total += work
        if len(rows_below):
            parent[node] = node_of_column[rows_below[0]]
            beneath[parent[node]] += beneath[node]
    branch = np.full(count, TRUNK)
    for node in range(count - 1, -1, -1):
        if beneath[node] <= BRANCH_SHARE * total:
            is_root = parent[node] < 0 or branch[parent[node]] == TRUNK
            branch[node] = node if is_root else branch[parent[node]]
    return branch


@kernel
def _invert(panels: Panels, nodes: np.ndarray, node_of_column: np.ndarray, z: np.ndarray) -> None:
    """Fill in these supernodes' columns of Z, in this order."""
    starts = panels.starts
    tallest = 0
    for node in nodes:
        tallest = max(tallest, len(_panel(panels, node)[2]))
    workspace = np.empty(tallest * tallest)
    for node in nodes:
        top, below, rows_below = _panel(panels, node)
        width = len(top)
        height = len(rows_below)
        z_jj = np.dot(top.T, top)
        minus_z_jr = np.empty((width, height))
        if height:
            half = workspace[: height * height].reshape(height, height)
            _gather_half(panels, z, rows_below, node_of_column, half)
            y = np.dot(below, top)
            minus_z_jr = np.dot(y.T, half) + np.dot(y.T, half.T)
            z_jj += np.dot(minus_z_jr, y)
        first = panels.firsts[node]
        for j in range(width):
            column = z[starts[first + j] : starts[first + j + 1]]
            for i in range(j, width):
                column[i - j] = z_jj[j, i]
            for i in range(height):
                column[width - j + i] = -minus_z_jr[j, i]


@kernel
def _gather_half(
    panels: Panels, z: np.ndarray, rows_below: np.ndarray, node_of_column: np.ndarray, half: np.ndarray
) -> None:
    """half ← the upper triangle of Z_RR with its diagonal halved, so that Z_RR = half + half′.

    A row is equally far from the end of every column of one supernode, so it is looked for once in each supernode.
    """
    starts = panels.starts
    rows = panels.rows
    height = len(rows_below)
    from_end = np.empty(height, np.int64)
    searched_node = -1
    for j in range(height):
        column = rows_below[j]
        end = starts[column + 1]
        if node_of_column[column] != searched_node:
            searched_node = node_of_column[column]
            entry = starts[column]
            for i in range(j, height):
                while rows[entry] != rows_below[i]:
                    entry += 1
                from_end[i] = end - entry
        half[j, :j] = 0
        for i in range(j, height):  # unsigned indices spare the check for negative ones
            half[j, np.uint64(i)] = z[np.uint64(end - from_end[np.uint64(i)])]
        half[j, j] /= 2


@kernel
def locate(panels: Panels, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where the entries (rows[k], columns[k]) of a symmetric matrix stand in the factor's compressed columns."""
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        column = min(rows[k], columns[k])
        row = max(rows[k], columns[k])
        start = panels.starts[column]
        found[k] = start + np.searchsorted(panels.rows[start : panels.starts[column + 1]], row)
    return found


@kernel
def reached_rows(panels: Panels, touched: np.ndarray) -> np.ndarray:
    """Number the rows that L⁻¹c reaches when c is zero outside the rows `touched`.

    Returns each row's slot, (n,): 0, 1, 2… through the reached supernodes, and −1 elsewhere.
    """
    slot = np.full(len(panels.starts) - 1, -1)
    for row in touched:
        slot[row] = 0  # reached, and numbered when its supernode's turn comes
    count = 0
    for node in range(len(panels.firsts) - 1):
        own = slot[panels.firsts[node] : panels.firsts[node + 1]]
        if own.max() >= 0:
            for k in range(len(own)):
                own[k] = count
                count += 1
            _, _, rows_below = _panel(panels, node)
            for row in rows_below:
                slot[row] = 0
    return slot


@kernel
def solved_squares(panels: Panels, slot: np.ndarray, right: np.ndarray) -> np.ndarray:
    """‖L⁻¹c‖² for each column c of `right`, which has a row for each slot of `reached_rows` and is overwritten."""
    squares = np.zeros(right.shape[1])
    for node in range(len(panels.firsts) - 1):
        start = slot[panels.firsts[node]]
        if start >= 0:
            top, below, rows_below = _panel(panels, node)
            solved = np.dot(top, right[start : start + len(top)])
            for i in range(len(top)):
                for k in range(len(squares)):
                    squares[k] += solved[i, k] ** 2
            if len(rows_below):
                update = np.dot(below, solved)
                for i in range(len(rows_below)):
                    row = right[slot[rows_below[i]]]
                    for k in range(len(squares)):
                        row[k] -= update[i, k]
    return squares
