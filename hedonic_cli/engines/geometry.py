"""Small facts about sets of points."""

import numpy as np
from scipy.spatial import KDTree


def distinct_sites(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct locations in sorted order, each point's location, and the points on each."""
    sites, which, counts = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True, return_counts=True)
    return np.column_stack([sites.real, sites.imag]), which, counts


def width(xy: np.ndarray) -> float:
    """The diagonal of the box that holds nearly all the points; 1 if they coincide."""
    low, high = np.quantile(xy, [0.01, 0.99], axis=0)
    return float(np.hypot(*(high - low)) or np.hypot(*np.ptp(xy, axis=0)) or 1.0)


def neighbour_distance(xy: np.ndarray, neighbours: int, share: float = 0.5) -> float:
    """The distance within which this share of the points has so many others, or at least one other location."""
    sample = xy[:: max(1, len(xy) // 5000)]
    reach = KDTree(xy).query(sample, [min(neighbours + 1, len(xy))])[0]
    if distance := float(np.quantile(reach, share)):
        return distance
    sites = distinct_sites(xy)[0]
    return neighbour_distance(sites, 1, share) if len(sites) > 1 else 1.0


def spread_points(xy: np.ndarray, count: int) -> np.ndarray:
    """At most `count` points that cover these: farthest-point picks, then a few rounds of k-means."""
    sites = distinct_sites(xy)[0]
    if len(sites) <= count:
        return sites
    sites = sites[np.random.default_rng(0).permutation(len(sites))[: max(20_000, 20 * count)]]
    x, y = sites.T.copy()
    picks, gap = [0], np.full(len(sites), np.inf)
    for _ in range(count - 1):
        np.minimum(gap, (x - x[picks[-1]]) ** 2 + (y - y[picks[-1]]) ** 2, out=gap)
        picks.append(int(gap.argmax()))
    centres = sites[picks]
    for _ in range(5):
        nearest = KDTree(centres).query(sites)[1]
        members = np.bincount(nearest, minlength=count)
        sums = np.column_stack([np.bincount(nearest, column, count) for column in (x, y)])
        centres = np.where(members[:, None] > 0, sums / np.maximum(members, 1)[:, None], centres)
    return centres


def spacing(points: np.ndarray) -> float:
    """The usual distance from one of these distinct points to the next."""
    return neighbour_distance(points, 1) if len(points) > 1 else 1.0
