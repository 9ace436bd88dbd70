"""Moran eigenvectors, and their extension to any location.

C is the n × n connectivity with ones on its diagonal, M = I − 11′/n, and MCM E = E diag(λ). With c(s) the connections
of a point to the sales, e(s) = (c(s) − C1/n)′E/λ, which at a sale is its row of E. Moran's I is n(λ − 1)/(1′C1 − n).

Sales on one point share a row, so the work is done on distinct locations weighted by their counts. The kernel is the
Nyström approximation C = K_nm K_mm⁻¹ K_mn of exp(−d/bandwidth) on m landmarks, which is linear in n.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.geometry import distinct_sites, spacing, spread_points
from hedonic_cli.limits import require_memory

CHUNK = 2048
DENSE_SITES = 400  # below this a full eigendecomposition is the quicker


@dataclass(frozen=True)
class Connectivity:
    """How any point is joined to a fixed set of anchors."""

    kind: str  # distance, neighbours or kernel
    size: float  # d_max, the number of neighbours, or the bandwidth
    anchors: np.ndarray  # (m, 2)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.anchors)

    def _reach(self, xy: np.ndarray) -> np.ndarray:
        """The distance to the last neighbour. An anchor's nearest is itself, and ties are all let in."""
        return self._tree.query(xy, [min(int(self.size) + 1, len(self.anchors))])[0][:, 0] * (1 + 1e-12)

    @cached_property
    def _anchor_reach(self) -> np.ndarray:
        return self._reach(self.anchors)

    def rows(self, xy: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Connections of points to the anchors, (points, m). Neighbours are joined if either counts the other."""
        if self.kind == "kernel":
            return np.exp(cdist(xy, self.anchors) / -self.size)
        if self.kind == "distance":
            pairs = KDTree(xy).sparse_distance_matrix(self._tree, self.size, output_type="ndarray")
            return sparse.csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (len(xy), len(self.anchors)))
        mine = _within(self._tree, xy, self._reach(xy))
        return mine.maximum(_within(KDTree(xy), self.anchors, self._anchor_reach).T).tocsr()


def _within(tree: KDTree, centres: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    found = tree.query_ball_point(centres, radii)
    starts = np.cumsum([0, *map(len, found)])
    columns = np.fromiter((j for row in found for j in row), np.int64, starts[-1])
    return sparse.csr_array((np.ones(starts[-1]), columns, starts), (len(centres), tree.n))


@dataclass(frozen=True)
class Basis:
    """Unit-length eigenvectors in descending order, as the function e(s) = c(s) weights − offset."""

    connectivity: Connectivity
    weights: np.ndarray  # (m, k)
    offset: np.ndarray  # (k,)
    eigenvalues: np.ndarray  # (k,) λ
    moran: np.ndarray  # (k,)
    isolated: int  # sales joined to no other location
    unreached: float  # the share of sales with under a twentieth of the mean leverage

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The vectors at any points, (points, k)."""
        parts = [self.connectivity.rows(xy[part]) @ self.weights for part in blocks(len(xy), CHUNK)]
        return np.vstack([np.empty((0, len(self.offset))), *parts]) - self.offset


def graph_basis(xy: np.ndarray, kind: str, size: float, c_min: float, most: int) -> Basis:
    """The basis of a distance band or of nearest neighbours, by a sparse eigensolver."""
    sites, _, counts = distinct_sites(xy)
    connectivity = Connectivity(kind, size, sites)
    sample = sites[:: max(1, len(sites) // 200)]
    links = connectivity.rows(sample).sum() / len(sample) * len(sites)
    remedy = "Lower eigenfilter.d_max or max_vectors, or use `connectivity: kernel`"
    require_memory(60.0 * links + 40.0 * len(sites) * most, f"A graph with {links:,.0f} links", remedy)
    graph = connectivity.rows(sites)
    root = np.sqrt(counts)[:, None]

    def centre(v: np.ndarray) -> np.ndarray:
        return v - root * ((root * v).sum(axis=0) / len(xy))

    def apply(v: np.ndarray) -> np.ndarray:
        return centre(root * (graph @ (root * centre(v.reshape(len(sites), -1)))))

    if len(sites) <= max(DENSE_SITES, 3 * most):
        values, vectors = linalg.eigh(apply(np.eye(len(sites))))
    else:
        operator = LinearOperator((len(sites),) * 2, matvec=apply, dtype=float)
        start = np.random.default_rng(0).standard_normal(len(sites))
        values, vectors = eigsh(operator, most, which="LA", v0=start, tol=1e-12)
    kept = _leading(values, c_min, most)
    values, vectors = values[kept], vectors[:, kept] / root
    vectors *= _signs(vectors)
    weights, degrees = vectors * counts[:, None] / values, graph @ counts
    return Basis(
        connectivity,
        weights,
        degrees @ weights / len(xy),
        values,
        (values - 1) * len(xy) / max(counts @ degrees - len(xy), 1),
        int(counts[degrees == counts].sum()),
        _unreached((vectors**2).sum(axis=1), counts),
    )


def kernel_basis(xy: np.ndarray, landmarks: int, bandwidth: float | None, c_min: float, most: int) -> Basis:
    """The basis of the smooth kernel. By default its bandwidth is twice the spacing that `most` vectors resolve."""
    sites, _, counts = distinct_sites(xy)
    anchors = spread_points(sites, landmarks)
    bandwidth = bandwidth or 2 * spacing(spread_points(anchors, max(most, 10)))
    connectivity = Connectivity("kernel", bandwidth, anchors)
    gram, total = np.zeros((len(anchors),) * 2), np.zeros(len(anchors))
    parts = blocks(len(sites), CHUNK)

    def moments(part: slice) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(counts[part])
        rows = connectivity.rows(sites[part]) * root[:, None]
        return rows.T @ rows, root @ rows

    for group in blocks(len(parts), 8):
        for products, sums in threaded(moments, parts[group]):
            gram, total = gram + products, total + sums
    among = connectivity.rows(anchors) + 1e-10 * np.eye(len(anchors))
    values, weights = linalg.eigh(gram - np.outer(total, total) / len(xy), among)
    kept = _leading(values, c_min, most)
    values, weights = values[kept], weights[:, kept] / np.sqrt(values[kept])
    weights *= _signs(weights)
    offset = total @ weights / len(xy)
    leverage = threaded(lambda part: ((connectivity.rows(sites[part]) @ weights - offset) ** 2).sum(axis=1), parts)
    gaps = KDTree(sites).query(sites, [2])[0][:, 0]
    return Basis(
        connectivity,
        weights,
        offset,
        values,
        (values - 1) * len(xy) / max(total @ linalg.solve(among, total, assume_a="pos") - len(xy), 1),
        int(counts[gaps > 3 * bandwidth].sum()),
        _unreached(np.concatenate(leverage), counts),
    )


def _leading(values: np.ndarray, c_min: float, most: int) -> np.ndarray:
    order = np.argsort(-values, kind="stable")[:most]
    excess = values[order] - 1
    return order[(excess > 1e-8) & (excess >= c_min * excess[0])]


def _signs(vectors: np.ndarray) -> np.ndarray:
    """Make each vector's largest entry positive. Rounding first lets a tie fall alike on any machine."""
    largest = np.round(np.abs(vectors) / np.abs(vectors).max(axis=0), 6).argmax(axis=0)
    return np.sign(vectors[largest, np.arange(vectors.shape[1])])


def _unreached(leverage: np.ndarray, counts: np.ndarray) -> float:
    return float(counts[leverage <= 0.05 * np.average(leverage, weights=counts)].sum() / counts.sum())
