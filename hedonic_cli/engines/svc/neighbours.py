"""Nearest sales, without letting one building supply them all.

Locations are taken in order of distance. The nearest gives at most half of the neighbours and any other a sixth,
each its sales closest in time. The caps are lifted only when the locations run out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.engines.compiled import blocks, kernel, threaded
from hedonic_cli.engines.geometry import distinct_sites


class Barred(NamedTuple):
    """A sale is barred from a query when they have the same group and the sale's order is not below the query's."""

    group: np.ndarray  # int64
    order: np.ndarray  # float64

    def take(self, rows: np.ndarray | slice) -> "Barred":
        """The rule for some of the rows."""
        return Barred(self.group[rows], self.order[rows])


def unbarred(count: int) -> Barred:
    """Queries that may use any sale."""
    return Barred(np.full(count, -1), np.zeros(count))


def each_own(count: int) -> Barred:
    """Sales or queries that are barred from themselves alone."""
    return Barred(np.arange(count), np.zeros(count))


@dataclass(frozen=True)
class SiteIndex:
    """Sales by location."""

    tree: KDTree
    starts: np.ndarray  # location k holds members[starts[k]:starts[k + 1]], in order of time
    members: np.ndarray
    times: np.ndarray  # of the members

    @classmethod
    def build(cls, xy: np.ndarray, time: np.ndarray) -> "SiteIndex":
        """Index the sales."""
        sites, which, counts = distinct_sites(xy)
        members = np.lexsort([time, which])
        return cls(KDTree(sites, balanced_tree=False), np.append(0, np.cumsum(counts)), members, time[members])

    def nearest(
        self, xy: np.ndarray, time: np.ndarray, count: int, sales: Barred, queries: Barred, spare: float = 1.1
    ) -> np.ndarray:
        """Positions of each query's neighbours, nearest first, (m, count); −1 where there are too few."""
        found = np.full((len(xy), count), -1, np.int32)
        pending, sites = np.arange(len(xy)), int(spare * count) + 2
        while len(pending):
            sites = min(sites, self.tree.n)
            near = self.tree.query(xy[pending], sites)[1].reshape(len(pending), sites)
            index = (self.starts, self.members, self.times)
            found[pending] = _pick(near, index, time[pending], sales, queries.take(pending), count)
            pending = pending[(found[pending, -1] < 0) & (sites < self.tree.n)]
            sites *= 3
        return found


@kernel
def _pick(
    near: np.ndarray, index: tuple[np.ndarray, ...], time: np.ndarray, sales: Barred, queries: Barred, count: int
) -> np.ndarray:
    starts, members, times = index
    found = np.full((len(near), count), -1, np.int32)
    for query in range(len(near)):
        cap, group, order, when = max(1, count // 6), queries.group[query], queries.order[query], time[query]
        while True:
            taken = 0
            for rank in range(near.shape[1]):
                start, stop = starts[near[query, rank]], starts[near[query, rank] + 1]
                full = min(count, taken + (3 * cap if rank == 0 else cap))
                after = start if stop - start == 1 else start + np.searchsorted(times[start:stop], when)
                before = after - 1
                while taken < full and (before >= start or after < stop):
                    if before < start or (after < stop and times[after] - when <= when - times[before]):
                        sale, after = members[after], after + 1
                    else:
                        sale, before = members[before], before - 1
                    if sales.group[sale] != group or sales.order[sale] < order:
                        found[query, taken], taken = sale, taken + 1
                if taken == count:
                    break
            if taken == count or cap >= count or near.shape[1] < len(starts) - 1:
                break
            cap *= 2
    return found


def spatial_order(xy: np.ndarray) -> np.ndarray:
    """An order in which consecutive points are close."""
    return KDTree(xy, balanced_tree=False).indices


def earlier_neighbours(xy: np.ndarray, time: np.ndarray, count: int) -> np.ndarray:
    """Vecchia's conditioning sets, (n, count), under a fixed random order, which mixes near and far neighbours."""
    n = len(xy)
    rule = Barred(np.zeros(n, np.int64), np.random.default_rng(0).permutation(n).astype(float))
    found = np.full((n, count), -1, np.int32)

    def search(start: int, stop: int) -> None:
        pool, queries = np.flatnonzero(rule.order < stop), np.flatnonzero((rule.order >= start) & (rule.order < stop))
        index, in_pool = SiteIndex.build(xy[pool], time[pool]), rule.take(pool)

        def block(rows: np.ndarray) -> None:
            picked = index.nearest(xy[rows], time[rows], count, in_pool, rule.take(rows), spare=1.6)
            found[rows] = np.where(picked < 0, -1, pool[picked])

        threaded(block, [queries[part] for part in blocks(len(queries), 4096)])

    stop = n
    while stop > 1:  # searching among the first `stop` for the last third of them wastes few candidates
        start = 2 * stop // 3 if stop > 4 * count else 0
        search(start, stop)
        stop = start
    return found
