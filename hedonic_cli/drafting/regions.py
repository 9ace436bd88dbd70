"""Guess the regions. Prices cluster in a region, neighbours share it, and each finer one nests in the last."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, correlation, determines, explained_share
from hedonic_cli.drafting.objections import AN_ID, NO_CHARACTERISTIC
from hedonic_cli.drafting.sample import SETTING, Guess, Sample
from hedonic_cli.drafting.trials import Gain, gain_of
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.labels import extracted

MOST_LEVELS = 3
LEAST_ROWS_PER_REGION = 1.5  # on average
LEAST_ROWS_ON_MAP = 5  # the same, where there are points to say more
ROWS_PER_CENTRE = 20
LEAST_FILLED = 0.5
LEAST_AGREEMENT = 0.5  # of a sale's label with its nearest neighbour's, beyond chance: Cohen's kappa
LEAST_UNNAMED_AGREEMENT = 0.85
NAMED_SDS = 1  # by which a column with a place's name must improve a fit
CLEAR_SDS = 3  # and any other
LEAST_GAIN = 0.03  # as a share of the squared error
LEAST_UNNAMED_GAIN = 0.15  # for one that would do as well as a category
FEWEST_UNNAMED = 12
NESTS = 0.93  # the share of rows that are in their region's usual parent
SAME_REGIONS = 0.97
WELL_LOCATED = 0.9  # the share of rows with a point, above which other regions add nothing
PATTERNS = (
    r"^([^ ,./-]+)[ ,./-]",  # the first word: a postcode's district, or a parcel's map
    r"^([^ ,./-]+[ ,./-]+[^ ,./-]+)[ ,./-]",  # the first two
    r"^([^ ,./-]+)",  # the first word, or the only one
    r",\s*([^,]+)$",  # after the last comma
    r"^\d\S*\s+(.+?)(?:,|\s+#|$)",  # a street, after its number
    r"^(\D+?),?\s+\d",  # or before it
    *(rf"^(.+).{{{count}}}$" for count in range(1, 9)),  # all but the end, which is the same with or without zeros
)


class Part(NamedTuple):
    """An entry of `extract`."""

    column: str
    pattern: str


def guess_regions(guess: Guess, sample: Sample, points: np.ndarray | None, prices: Prices) -> None:
    """Set `regions`. `points` (n, 2) may be in any units."""
    if "regions" in guess.given:
        return
    columns = _possible_places(guess, sample, prices)
    features = [name for name in guess.unused(sample) if name not in columns or not _named_as_place(name)]
    features = [name for name in features if name in sample.measures or sample.labels[name].nunique() < FEWEST_UNNAMED]
    residuals = prices.explained_by(sample, features).residual
    residuals = np.where(
        prices.in_bulk | _is_resale(guess, sample), np.nan, residuals
    )  # they would seem to predict themselves
    gains = {name: gain_of(residuals, sample.labels[name]) for name in columns}
    site = _shared_sites(points)
    pairs = _neighbour_pairs(points)
    is_located = pairs is not None and points is not None and np.isfinite(points).all(axis=1).mean() > WELL_LOCATED
    places = [] if pairs is None else [name for name in columns if _is_place_on_map(name, sample, pairs, site)]
    if not is_located:
        named = [name for name in columns if name not in places and (pairs is None or _named_as_place(name))]
        places += [name for name in named if _is_place_by_prices(name, sample, gains[name])]
    places.sort(key=lambda name: -gains[name].share)
    if not is_located:
        _add_the_most_telling(guess, sample, {name: sample.labels[name] for name in places}, residuals)
        guess.regions = guess.regions or places[:1]
    for name in places:
        guess.left_out.pop(name, None)
        chosen = [guess.labels_of(other, sample) for other in guess.regions]
        adds_a_level = is_located or sample.labels[name].nunique() < max(map(pd.Series.nunique, chosen))
        if name in guess.regions:
            continue
        if len(chosen) < MOST_LEVELS and adds_a_level and all(_nested(sample.labels[name], each) for each in chosen):
            guess.regions.append(name)
        elif name in guess.columns("property_id"):
            continue
        elif is_located and site is None:
            guess.left_out[name] = f"a region, which could stand in place of {guess.regions[0]}"
        else:
            guess.categories.append(name)
    if site is not None:  # a part must say more than the centres do
        residuals = np.where(np.isnan(residuals), np.nan, prices.explained_by(sample, features, [site]).residual)
    if pairs is None or site is not None or not (is_located or guess.regions):
        _add_the_most_telling(guess, sample, _extracts(guess, sample), residuals)
    guess.regions.sort(key=lambda name: guess.labels_of(name, sample).nunique())
    if points is None and not guess.regions:
        guess.to_check["x"] = "Nothing here says where a property is. Add coordinates, or a column under `regions`."


def _named_as_place(name: str) -> bool:
    is_named = names.named_like(names.PLACE, name) or names.named_like(names.ADDRESS, name)
    is_named = is_named or bool(names.by_likelihood(names.BLOCK, [name]))
    return is_named and not names.named_like(names.ABOUT_A_PLACE, name)


def _open_columns(guess: Guess, sample: Sample) -> list[str]:
    """Those that are unused, or that are no features only because of their names, or are the larger parts of an id."""
    by_name = [name for name, reason in guess.left_out.items() if reason in (AN_ID, NO_CHARACTERISTIC)]
    by_name += [name for name in guess.columns("property_id")[:-1] if name not in guess.regions]
    return guess.unused(sample) + [name for name in by_name if _named_as_place(name)]


def _possible_places(guess: Guess, sample: Sample, prices: Prices) -> list[str]:
    """Text, or whole numbers with a place's name, that is mostly filled and repeats."""
    columns = []
    for name in _open_columns(guess, sample):
        labels = sample.labels[name]
        if name in sample.numbers and not (_named_as_place(name) and sample.is_whole(name)):
            continue
        repeats = 1 < labels.nunique() <= labels.count() / LEAST_ROWS_PER_REGION
        if (
            repeats
            and name not in guess.keep
            and labels.notna().mean() >= LEAST_FILLED
            and not _is_a_size(name, sample, prices)
        ):
            columns.append(name)
    return columns


def _is_a_size(name: str, sample: Sample, prices: Prices) -> bool:
    """`area` may be either. Prices rise along a size."""
    if name not in sample.measures or not names.named_like(names.SIZE, name):
        return False
    by_line = correlation(pd.Series(sample.numbers[name]).rank().to_numpy(), prices.log) ** 2
    return by_line > explained_share(sample.labels[name], prices.log) / 2


def _is_resale(guess: Guess, sample: Sample) -> np.ndarray:
    if "property_id" not in guess.sales:
        return np.zeros(len(sample), bool)
    ids = read_key(sample.table, guess.sales["property_id"], SETTING)
    return (ids.duplicated() & ids.notna()).to_numpy()


def _shared_sites(points: np.ndarray | None) -> pd.Series | None:
    """A number for each row's point, if the points are so few that they must be the centres of areas."""
    if points is None:
        return None
    site = pd.Series(pd.factorize(points @ [1, 1j])[0])
    return site if site.nunique() * ROWS_PER_CENTRE <= len(site) else None


def _is_place_by_prices(name: str, sample: Sample, gain: Gain) -> bool:
    """A column that is not taken for a place stays a category, if it has few enough levels for one."""
    if _named_as_place(name):
        return gain.sds > NAMED_SDS
    levels = sample.labels[name].nunique()
    describes = any(names.named_like(kind, name) for kind in (names.CLASS, names.NOT_A_CLASS, names.TIME))
    is_fine = levels > len(sample) / ROWS_PER_CENTRE
    needed = LEAST_GAIN if is_fine else LEAST_UNNAMED_GAIN
    return not describes and levels >= FEWEST_UNNAMED and gain.sds > CLEAR_SDS and gain.share >= needed


def _is_place_on_map(name: str, sample: Sample, pairs: np.ndarray, site: pd.Series | None) -> bool:
    labels = sample.labels[name]
    is_named = _named_as_place(name)
    if not is_named and labels.nunique() <= 2 * MOST_LEVELS:
        return False
    if site is not None and labels.nunique() >= site.nunique() / 2 and determines(labels, site) >= NESTS:
        return True
    if labels.nunique() > len(labels) / LEAST_ROWS_ON_MAP:
        return False
    return _agreement(labels, pairs) >= (LEAST_AGREEMENT if is_named else LEAST_UNNAMED_AGREEMENT)


def _extracts(guess: Guess, sample: Sample) -> dict[str | Part, pd.Series]:
    """The ways to cut postcodes, addresses and the like. Codes and parcel numbers are tried for want of any region."""
    columns = _open_columns(guess, sample)
    is_fine = {name: sample.labels[name].nunique() > len(sample) / ROWS_PER_CENTRE for name in columns}
    sources = [*guess.regions, *(name for name in columns if _named_as_place(name) and is_fine[name])]
    if not guess.regions:  # the appraisal model follows parcel numbers anyway, but an index cannot
        sources += guess.columns("property_id") + [name for name in sample.labels if guess.left_out.get(name) == AN_ID]
        sources += [name for name in columns if is_fine[name] and name not in sample.numbers]
    parts: dict[str | Part, pd.Series] = {}
    for name, pattern in itertools.product(dict.fromkeys(sources), PATTERNS):
        labels = extracted(sample.labels[name], pattern)
        is_of_most_rows = labels.count() >= NESTS * sample.labels[name].count()
        if is_of_most_rows and 1 < labels.nunique() <= len(sample) / LEAST_ROWS_PER_REGION:
            parts[Part(column=name, pattern=pattern)] = labels
    return parts


def _add_the_most_telling(
    guess: Guess, sample: Sample, options: dict[str | Part, pd.Series], residuals: np.ndarray
) -> None:
    """Add to the regions, one at a time, for as long as that clearly improves the fit."""
    while len(guess.regions) < MOST_LEVELS and options:
        chosen = [guess.labels_of(name, sample) for name in guess.regions]
        gains = {key: gain_of(residuals, *_paths([*chosen, labels])) for key, labels in options.items()}
        so_far = gain_of(residuals, *_paths(chosen)).share
        best = max(gains, key=lambda key: gains[key].share)
        if gains[best].sds < CLEAR_SDS or gains[best].share - so_far < LEAST_GAIN * (1 - so_far):
            return
        options = {key: labels for key, labels in options.items() if key != best}
        if isinstance(best, Part):
            taken = {*sample.labels, *guess.extract}
            spellings = (f"{best.column}_part{number if number > 1 else ''}" for number in itertools.count(1))
            name = next(each for each in spellings if each not in taken)
            guess.extract[name] = best._asdict()
            guess.regions.append(name)
        else:
            guess.regions.append(best)


def _paths(levels: list[pd.Series]) -> list[pd.Series]:
    """Each within the coarser ones, as a model takes regions."""
    regions = pd.DataFrame(dict(enumerate(sorted(levels, key=pd.Series.nunique)))).fillna("")
    return [regions.groupby(list(range(depth + 1))).ngroup() for depth in regions]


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


def _agreement(labels: pd.Series, pairs: np.ndarray) -> float:
    codes, _ = pd.factorize(labels)
    chance = np.sum(pd.Series(codes[pairs[:, 0]]).value_counts(normalize=True) ** 2)
    return float((np.mean(codes[pairs[:, 0]] == codes[pairs[:, 1]]) - chance) / (1 - chance)) if chance < 1 else 0.0


def _nested(first: pd.Series, second: pd.Series) -> bool:
    """Whether one lies within the other, and is not the same thing under other labels."""
    coarse, fine = sorted((first, second), key=pd.Series.nunique)
    return determines(fine, coarse) >= NESTS and determines(coarse, fine) < SAME_REGIONS
