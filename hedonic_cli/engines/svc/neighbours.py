"""Nearest sales, without letting one building supply them all.

A site is a distinct location. Sites are taken in order of distance. The nearest gives at most half of the neighbours
and any other a sixth, each its sales closest in time. The caps are lifted only when the sites run out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.engines.compiled import blocks, kernel, threaded
from hedonic_cli.engines.geometry import distinct_sites

FEWEST_SITES = 6  # a site's cap is the number of neighbours divided by this
NEAREST_SITE_CAPS = 3  # and the nearest site may give this many caps

SITES_PER_NEIGHBOUR = 1.1  # how many sites a first search looks at, for each neighbour wanted
SITES_PER_EARLIER_NEIGHBOUR = 1.6  # the same in `earlier_neighbours`, where up to a third of the sales are excluded
WIDENING = 3  # a search that finds too few is repeated on this many times the sites
FEW_SALES = 1200  # up to so many, NumPy is done sooner than the kernel is compiled. The neighbours are the same
QUERY_BLOCK = 4096  # queries that a thread takes at once


class Exclusion(NamedTuple):
    """Which sales a query may not use. The sales have one of these, and the queries another.

    A sale is excluded when it has the query's group and its day is not before the query's.
    """

    group: np.ndarray  # (rows,) int64, such as the property
    day: np.ndarray  # (rows,) float64. A query's −inf excludes its whole group.

    def take(self, rows: np.ndarray | slice) -> "Exclusion":
        """The rule for some of the rows."""
        return Exclusion(group=self.group[rows], day=self.day[rows])


def exclude_nothing(count: int) -> Exclusion:
    """For queries that may use any sale whose group is not negative."""
    return Exclusion(group=np.full(count, -1), day=np.zeros(count))


def exclude_self(count: int) -> Exclusion:
    """For sales that, as queries, may use any sale but themselves."""
    return Exclusion(group=np.arange(count), day=np.zeros(count))


class SiteSales(NamedTuple):
    """The sales on each site, in order of time."""

    starts: np.ndarray  # (sites + 1,) site k holds members[starts[k]:starts[k + 1]]
    members: np.ndarray  # (n,) positions among the sales
    times: np.ndarray  # (n,) of the members


@dataclass(frozen=True)
class SiteIndex:
    """Sales by location."""

    tree: KDTree  # of the sites
    by_site: SiteSales

    @classmethod
    def build(cls, xy: np.ndarray, time: np.ndarray) -> "SiteIndex":
        """Index the sales."""
        sites, site_of_sale, counts = distinct_sites(xy)
        members = np.lexsort([time, site_of_sale])
        return cls(
            tree=KDTree(sites, balanced_tree=False),
            by_site=SiteSales(starts=np.append(0, np.cumsum(counts)), members=members, times=time[members]),
        )

    def nearest(
        self,
        xy: np.ndarray,
        time: np.ndarray,
        count: int,
        sales: Exclusion,
        queries: Exclusion,
        sites_per_neighbour: float = SITES_PER_NEIGHBOUR,
    ) -> np.ndarray:
        """Positions of the neighbours of m queries, nearest first, (m, count); −1 where there are too few."""
        found = np.full((len(xy), count), -1, np.int32)
        pending = np.arange(len(xy))
        site_count = int(sites_per_neighbour * count) + 2
        while len(pending):
            site_count = min(site_count, self.tree.n)
            _, near_sites = self.tree.query(xy[pending], site_count)
            near_sites = near_sites.reshape(len(pending), site_count)
            pick = _pick_by_sorting if len(sales.day) <= FEW_SALES else _pick
            found[pending] = pick(near_sites, self.by_site, time[pending], sales, queries.take(pending), count)
            if site_count == self.tree.n:
                break
            pending = pending[found[pending, -1] < 0]
            site_count *= WIDENING
        return found


@kernel
def _pick(
    near_sites: np.ndarray, by_site: SiteSales, time: np.ndarray, sales: Exclusion, queries: Exclusion, count: int
) -> np.ndarray:
    """Each query's neighbours, (m, count), from among its `near_sites`, (m, sites), which are in order of distance."""
    starts, members, times = by_site
    found = np.full((len(near_sites), count), -1, np.int32)
    has_every_site = near_sites.shape[1] >= len(starts) - 1
    for query in range(len(near_sites)):
        group = queries.group[query]
        day = queries.day[query]
        when = time[query]
        cap = max(1, count // FEWEST_SITES)
        while True:
            taken = 0
            for rank in range(near_sites.shape[1]):
                site = near_sites[query, rank]
                start = starts[site]
                stop = starts[site + 1]
                site_cap = NEAREST_SITE_CAPS * cap if rank == 0 else cap
                enough = min(count, taken + site_cap)
                # Walk outwards from the query's time, taking the closer of the next sales before and after it.
                after = start if stop - start == 1 else start + np.searchsorted(times[start:stop], when)
                before = after - 1
                while taken < enough and (before >= start or after < stop):
                    if before < start or (after < stop and times[after] - when <= when - times[before]):
                        sale = members[after]
                        after += 1
                    else:
                        sale = members[before]
                        before -= 1
                    if sales.group[sale] != group or sales.day[sale] < day:
                        found[query, taken] = sale
                        taken += 1
                if taken == count:
                    break
            if taken == count or cap >= count or not has_every_site:
                break
            cap *= 2
    return found


def _pick_by_sorting(
    near_sites: np.ndarray, by_site: SiteSales, time: np.ndarray, sales: Exclusion, queries: Exclusion, count: int
) -> np.ndarray:
    """As `_pick`, from a sorted list of every pair of a query and a sale on one of its sites."""
    starts, members, times = by_site
    sites = near_sites.ravel()
    sizes = starts[sites + 1] - starts[sites]
    visit = np.repeat(np.arange(len(sites)), sizes)  # of a query to a site
    position = starts[sites][visit] + _place_in_run(visit)
    query = visit // near_sites.shape[1]
    sale = members[position]
    allowed = np.flatnonzero((sales.group[sale] != queries.group[query]) | (sales.day[sale] < queries.day[query]))
    lag = times[position] - time[query]
    outwards = np.where(lag < 0, -position, position)
    shared = allowed[sizes[visit[allowed]] > 1]
    order = np.arange(len(visit))
    order[shared] = shared[np.lexsort([outwards[shared], lag[shared] < 0, np.abs(lag[shared]), visit[shared]])]
    visit = visit[allowed]
    query = query[allowed]
    sale = sale[order[allowed]]

    on_site = _place_in_run(visit)
    caps_of_site = np.where(visit % near_sites.shape[1] == 0, NEAREST_SITE_CAPS, 1)
    cap = np.full(len(near_sites), max(1, count // FEWEST_SITES))
    has_every_site = near_sites.shape[1] >= len(starts) - 1
    while True:
        taken = np.flatnonzero(on_site < caps_of_site * cap[query])
        is_short = (np.bincount(query[taken], minlength=len(cap)) < count) & (cap < count)
        if not (has_every_site and is_short.any()):
            break
        cap[is_short] *= 2
    rank = _place_in_run(query[taken])
    taken = taken[rank < count]
    found = np.full((len(near_sites), count), -1, np.int32)
    found[query[taken], rank[rank < count]] = sale[taken]
    return found


def _place_in_run(labels: np.ndarray) -> np.ndarray:
    """0, 1, 2… within each run of sorted labels."""
    sizes = np.bincount(labels)
    return np.arange(len(labels)) - (np.cumsum(sizes) - sizes)[labels]


def spatial_order(xy: np.ndarray) -> np.ndarray:
    """An order in which consecutive points are close."""
    return KDTree(xy, balanced_tree=False).indices


def earlier_neighbours(xy: np.ndarray, time: np.ndarray, count: int, lots: np.ndarray | None = None) -> np.ndarray:
    """Vecchia's conditioning sets, (n, count), under a fixed random order, which mixes near and far neighbours.

    "Earlier" is by that order, and not by `time`, which only decides among the sales on one site. `lots`
    give the order, if there are any.
    """
    n = len(xy)
    places = np.random.default_rng(0).permutation(n) if lots is None else np.argsort(np.argsort(lots, kind="stable"))
    rank = places.astype(float)
    only_earlier = Exclusion(group=np.zeros(n, np.int64), day=rank)
    found = np.full((n, count), -1, np.int32)

    def search(start: int, stop: int) -> None:
        """Find the neighbours of the ranks start:stop, among the ranks below `stop`."""
        candidates = np.flatnonzero(rank < stop)
        queries = np.flatnonzero((rank >= start) & (rank < stop))
        index = SiteIndex.build(xy[candidates], time[candidates])
        of_candidates = only_earlier.take(candidates)

        def search_block(rows: np.ndarray) -> None:
            picked = index.nearest(
                xy[rows],
                time[rows],
                count,
                sales=of_candidates,
                queries=only_earlier.take(rows),
                sites_per_neighbour=SITES_PER_EARLIER_NEIGHBOUR,
            )
            found[rows] = np.where(picked < 0, -1, candidates[picked])

        threaded(search_block, [queries[part] for part in blocks(len(queries), QUERY_BLOCK)])

    stop = n
    while stop > 1:
        # Searching among the first `stop` for the last third of them wastes few candidates. The first few go at once.
        start = 2 * stop // 3 if stop > 4 * count else 0
        search(start, stop)
        stop = start
    return found
