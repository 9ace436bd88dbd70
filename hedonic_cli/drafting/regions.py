"""Guess the regions. Prices cluster in a region, neighbours share it, and each finer one nests in the last."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, determines, explained_share
from hedonic_cli.drafting.sample import Guess, Sample

MOST_LEVELS = 3
LEAST_ROWS_PER_REGION = 5  # on average
LEAST_FILLED = 0.5
LEAST_AGREEMENT = 0.5  # of a sale's label with its nearest neighbour's, beyond chance: Cohen's kappa
LEAST_UNNAMED_AGREEMENT = 0.85
CLUSTERING_SDS = 3  # by which the share of variance between regions must exceed chance
LEAST_UNNAMED_CLUSTERING = 0.15  # that share, where neither a name nor a map vouches for the column
FEWEST_UNNAMED_REGIONS = 12
NESTS = 0.93  # the share of rows that are in their region's usual parent
SAME_REGIONS = 0.99
WELL_LOCATED = 0.9  # the share of rows with a point, above which other regions add nothing


def guess_regions(guess: Guess, sample: Sample, points: np.ndarray | None, prices: Prices) -> None:
    """Set `regions`. `points` (n, 2) may be in any units."""
    pairs = _neighbour_pairs(points)
    clustering = {}
    for name in guess.unused(sample):
        labels = sample.labels[name]
        if name in guess.keep or not 1 < labels.nunique() <= len(labels) / LEAST_ROWS_PER_REGION:
            continue
        share = explained_share(labels, prices.residual)
        if labels.notna().mean() >= LEAST_FILLED and _is_region(name, sample, pairs, share, prices.sold.sum()):
            clustering[name] = share
    located = points is not None and np.isfinite(points).all(axis=1).mean() > WELL_LOCATED
    for name in sorted(clustering, key=lambda name: -clustering[name]):
        if len(guess.regions) < MOST_LEVELS and all(_nested(sample, name, other) for other in guess.regions):
            guess.regions.append(name)
        elif located:
            guess.left_out[name] = f"a region, which could stand in place of {guess.regions[0]}"
        else:
            guess.categories.append(name)
    guess.regions.sort(key=lambda name: sample.labels[name].nunique())


def _neighbour_pairs(points: np.ndarray | None) -> np.ndarray | None:
    """(m, 2) positions of one sale at each place, and of one at the nearest other place."""
    if points is None:
        return None
    located = np.flatnonzero(np.isfinite(points).all(axis=1))
    sites, first = np.unique(points[located], axis=0, return_index=True)
    if len(sites) <= 2:
        return None
    _, nearest = KDTree(sites).query(sites, k=2)  # the first is the place itself
    return located[first][nearest]


def _is_region(name: str, sample: Sample, pairs: np.ndarray | None, clustering: float, sales: int) -> bool:
    labels = sample.labels[name]
    named = names.named_like(names.PLACE, name) and not names.named_like(names.ABOUT_A_PLACE, name)
    if name in sample.numbers and not (named and sample.is_whole(name)):
        return False
    if pairs is not None:
        enough = named or labels.nunique() > 2 * MOST_LEVELS
        return enough and _agreement(labels, pairs) >= (LEAST_AGREEMENT if named else LEAST_UNNAMED_AGREEMENT)
    if name in sample.measures and names.named_like(names.SIZE, name) and labels.nunique() > len(labels) / 20:
        return False  # `area` may be either
    if named:
        return clustering > CLUSTERING_SDS * np.sqrt(2 * labels.nunique()) / max(sales, 1)
    describes = names.named_like(names.CLASS, name) or names.named_like(names.NOT_A_CLASS, name)
    return not describes and labels.nunique() >= FEWEST_UNNAMED_REGIONS and clustering >= LEAST_UNNAMED_CLUSTERING


def _agreement(labels: pd.Series, pairs: np.ndarray) -> float:
    codes, _ = pd.factorize(labels)
    chance = np.sum(pd.Series(codes[pairs[:, 0]]).value_counts(normalize=True) ** 2)
    return float((np.mean(codes[pairs[:, 0]] == codes[pairs[:, 1]]) - chance) / (1 - chance)) if chance < 1 else 0.0


def _nested(sample: Sample, name: str, other: str) -> bool:
    """Whether one lies within the other, and is not the same thing under other labels."""
    coarse, fine = sorted((sample.labels[name], sample.labels[other]), key=pd.Series.nunique)
    return determines(fine, coarse) >= NESTS and determines(coarse, fine) < SAME_REGIONS
