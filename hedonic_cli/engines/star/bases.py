"""The bases of additive terms, f = Zβ with β′Kβ/τ² as the penalty.

Each is turned once so that its constraint (f sums to zero over the data) holds by construction and K is diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.spatial import Delaunay, QhullError

from hedonic_cli.engines.geometry import distinct_sites
from hedonic_cli.engines.surface import Surface

WALK_STEPS = 200


@dataclass(frozen=True)
class Basis:
    """A function of one or two numbers, or of a level's code."""

    kind: str  # linear, spline, walk, kriging or levels
    knots: list[np.ndarray]  # for each input; for `linear`, its centre and scale
    surface: Surface | None
    turn: np.ndarray  # (raw columns, k)
    penalty: np.ndarray  # (k,) K's diagonal; zero is unpenalised

    def raw(self, values: np.ndarray) -> np.ndarray:
        """The columns before turning. A curve goes on linearly outside its range; a walk or surface stays flat."""
        if self.surface:
            return self.surface.at(values)
        if self.kind == "linear":
            return (values - self.knots[0][0]) / self.knots[0][1]
        if self.kind == "levels":
            return (values == np.arange(len(self.turn))).astype(float)
        degree, parts = 3 if self.kind == "spline" else 1, []
        for knots, x in zip(self.knots, values.T):
            spline = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
            inside = np.clip(x, knots[degree], knots[-degree - 1])
            onward = (x - inside)[:, None] * spline(inside, nu=1) if degree == 3 and len(self.knots) == 1 else 0
            parts.append(spline(inside) + onward)
        return parts[0] if len(parts) == 1 else (parts[0][:, :, None] * parts[1][:, None]).reshape(len(values), -1)

    def at(self, values: np.ndarray) -> np.ndarray:
        """Z at these values, (m, k)."""
        return self.raw(values) @ self.turn


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows of (n, 1) or (n, 2) values, the slides' index vector, and the counts."""
    if values.shape[1] == 2:
        return distinct_sites(values)
    unique, index, counts = np.unique(values[:, 0], return_inverse=True, return_counts=True)
    return unique[:, None], index, counts


def _turned(basis: Basis, penalty: np.ndarray, values: np.ndarray, proper: bool = False) -> Basis:
    unique, _, counts = distinct(values)
    sums = sum(counts[at : at + 8192] @ basis.raw(unique[at : at + 8192]) for at in range(0, len(unique), 8192))
    free = linalg.null_space(np.atleast_2d(sums))
    strengths, vectors = np.linalg.eigh(free.T @ penalty @ free)
    real = strengths > 1e-11 * strengths.max()
    floor = (strengths[real].min() if real.any() else 1.0) if proper else 0.0
    return replace(basis, turn=free @ vectors, penalty=np.where(real, strengths, floor))


def _differences(size: int, order: int) -> np.ndarray:
    steps = np.diff(np.eye(size), order, axis=0)
    return steps.T @ steps


def linear(values: np.ndarray) -> Basis:
    """A line, with a flat prior."""
    return Basis("linear", [np.array([values.mean(), values.std() or 1.0])], None, np.eye(1), np.zeros(1))


def pspline(values: np.ndarray, knots: int, order: int) -> Basis:
    """Cubic B-splines on equally spaced knots with a difference penalty; with two inputs, their tensor product."""
    grids = [x.min() + np.ptp(x) * np.arange(-3, knots + 3) / (knots - 1) for x in values.T]
    one, same = _differences(knots + 2, order), np.eye(knots + 2)
    penalty = one if len(grids) == 1 else np.kron(one, same) + np.kron(same, one)
    return _turned(Basis("spline", grids, None, np.empty(0), np.empty(0)), penalty, values)


def random_walk(values: np.ndarray, order: int) -> Basis:
    """A walk over the distinct values, or over 200 equal steps if there are more. Its variance grows with the gap."""
    nodes = np.unique(values)
    nodes = nodes if len(nodes) <= WALK_STEPS else np.linspace(nodes[0], nodes[-1], WALK_STEPS)
    gaps = np.diff(nodes) / np.diff(nodes).mean()
    steps, lengths = np.diff(np.eye(len(nodes)), axis=0), gaps
    if order == 2 and len(nodes) > 2:
        steps, lengths = np.diff(steps / gaps[:, None], axis=0), (gaps[1:] + gaps[:-1]) / 2
    basis = Basis("walk", [np.r_[nodes[0], nodes, nodes[-1]]], None, np.empty(0), np.empty(0))
    return _turned(basis, steps.T / lengths @ steps, values)


def kriging(surface: Surface) -> Basis:
    """A low-rank Gaussian field."""
    return Basis("kriging", [], surface, np.eye(len(surface.knots)), np.ones(len(surface.knots)))


def independent(levels: int) -> Basis:
    """Independent random effects."""
    return Basis("levels", [], None, np.eye(levels), np.ones(levels))


def markov_field(codes: np.ndarray, levels: int, pairs: np.ndarray) -> Basis:
    """Each region's effect is drawn to the mean of its neighbours'. An island's is drawn, weakly, to zero."""
    joined = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (levels, levels)).toarray()
    joined = ((joined + joined.T) > 0) & ~np.eye(levels, dtype=bool)
    return _turned(independent(levels), np.diag(joined.sum(axis=1)) - joined * 1.0, codes, proper=True)


def touching(xy: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Pairs of regions with sales side by side: an edge of the triangulation that is not among its longest."""
    _, first = np.unique(xy @ [1, 1j], return_index=True)
    sites, codes = xy[first] - xy.mean(axis=0), codes[first]
    try:
        corners = Delaunay(sites).simplices
        edges = np.vstack([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])
    except (QhullError, ValueError):  # too few points, or all on a line
        edges = np.column_stack([np.arange(len(sites) - 1), np.arange(1, len(sites))])
    edges = edges[codes[edges[:, 0]] != codes[edges[:, 1]]]
    length = np.hypot(*(sites[edges[:, 0]] - sites[edges[:, 1]]).T)
    return np.unique(codes[edges[length <= 5 * np.median(length)]], axis=0) if len(edges) else edges
