"""Guess the column of property classes, and a rule that keeps the dwellings."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices
from hedonic_cli.drafting.sample import Guess, Sample
from hedonic_cli.errors import listing

MOST_CLASSES = 300
FEW_CLASSES = 40  # more are kinds of building, whose words are abbreviations
MOST_OTHER_SHARE = 0.7  # a file with more than this of land and shops is not one of houses with some strays
NEARLY_AS_MANY = 0.5  # a column of fewer classes is preferred if it finds this share of what the best one does
WELL_WORDED = 0.7  # if so many of the other rows are called dwellings, a rare class that is not is left out too
RARE_SHARE = 0.01
UNBUILT_SHARE = 0.9  # of a class's rows have no building, for it to be land
FEWEST_UNBUILT = 5
ALL_BUT_WORDED = 0.95  # the same as `WELL_WORDED`, among many classes
MOST_SHARE = 0.5
USUALLY_FILLED = (0.6, 0.98)  # the shares of rows that have a number which only buildings have
FEWEST_USUAL = 3
BARE_SHARE = 0.8
FRACTION_OF_A_HOME = 0.25
APART = 0.4  # in log price


def guess_class_rule(guess: Guess, sample: Sample, price: np.ndarray | None = None) -> np.ndarray:
    """Add a rule on the kind of property, if the file has several kinds. Returns a mask of the rows that it keeps."""
    unused = guess.unused(sample)
    columns = [name for name in unused if 1 < sample.labels[name].nunique() <= MOST_CLASSES]
    columns = [name for name in columns if not names.named_like(names.NOT_A_CLASS, name)]
    named = [name for name in columns if names.named_like(names.CLASS, name)]
    built = Building.of(sample, unused)
    others = {name: _other_kinds(name, sample, built, named) for name in named if name not in sample.measures}
    if not any(others.values()):
        coded = [name for name in columns if name in named or name not in sample.numbers]
        coded = [name for name in coded if not names.named_like(names.PLACE, name)]
        others = {name: _unbuilt_classes(sample.labels[name], built, price) for name in coded}
    shares = {name: sample.labels[name].isin(levels).mean() for name, levels in others.items()}
    shares = {name: share for name, share in shares.items() if 0 < share <= MOST_OTHER_SHARE}
    if not shares:
        return np.ones(len(sample), bool)
    good = [name for name, share in shares.items() if share >= NEARLY_AS_MANY * max(shares.values())]
    column = min(good, key=lambda name: sample.labels[name].nunique())
    labels = sample.all_labels(column)
    kept = sorted(set(labels.fillna("")) - set(others[column]))
    is_blank = sample.labels[column].isna().to_numpy()
    if is_blank.sum() >= FEWEST_UNBUILT and built.is_bare[is_blank].mean() >= UNBUILT_SHARE:
        kept.remove("")
    guess.keep[column] = {"in": kept, "roll": True}
    guess.rule_checks[column] = (
        f"Dwellings only: {shares[column]:.0%} of the rows, such as {listing(others[column], 3)}, are neither fitted "
        "nor valued. Add any class that should be."
    )
    return sample.labels[column].fillna("").isin(kept).to_numpy()


@dataclass(frozen=True)
class Building:
    """What each row shows of one. Every array is (n,)."""

    has_rooms: np.ndarray
    has_year: np.ndarray
    lacking: np.ndarray  # the share of the numbers that most rows have, which it has not
    is_bare: np.ndarray  # no floor area, year built or rooms; or with no names for those, few numbers at all

    @classmethod
    def of(cls, sample: Sample, columns: list[str]) -> "Building":
        numbers = [name for name in columns if name in sample.numbers]

        def has(kind: re.Pattern[str]) -> np.ndarray:
            own = [sample.numbers[name] > 0 for name in numbers if names.named_like(kind, name)]
            return np.any([np.zeros(len(sample), bool), *own], axis=0)

        has_area, has_year, has_rooms = map(has, (names.FLOOR_AREA, names.BUILT, names.ROOMS))
        filled = [np.nan_to_num(sample.numbers[name]) != 0 for name in numbers]
        usual = [each for each in filled if USUALLY_FILLED[0] <= each.mean() <= USUALLY_FILLED[1]]
        lacking = 1 - np.mean(usual, axis=0) if len(usual) >= FEWEST_USUAL else np.zeros(len(sample))
        is_bare = (
            ~(has_area | has_year | has_rooms)
            if has_area.any() and (has_year | has_rooms).any()
            else lacking >= BARE_SHARE
        )
        return cls(has_rooms=has_rooms, has_year=has_year, lacking=lacking, is_bare=is_bare)


def _other_kinds(column: str, sample: Sample, built: Building, class_columns: list[str]) -> list[str]:
    """The classes that are not dwellings by their words, unless their rows say otherwise; the commonest first."""
    shares = sample.all_labels(column).value_counts(normalize=True)

    def worded(kind: re.Pattern[str]) -> np.ndarray:
        return np.array([names.named_like(kind, level) for level in shares.index])

    def share_with(rows: np.ndarray) -> np.ndarray:
        return pd.Series(rows).groupby(sample.labels[column]).mean().reindex(shares.index, fill_value=0).to_numpy()

    dwelling = worded(names.DWELLING)
    has_rooms = share_with(built.has_rooms) > MOST_SHARE
    other = worded(names.NEVER_A_DWELLING)
    other |= ~dwelling & worded(names.OUTBUILDING) & ~has_rooms
    is_built_on = built.has_year
    if not is_built_on.any():
        is_built_on = _called_homes(sample, [name for name in class_columns if name != column])
    other |= ~dwelling & worded(names.LAND) & ~has_rooms & ~(share_with(is_built_on) > MOST_SHARE)
    if not other.any():
        return []
    dwelling |= worded(names.RESIDENTIAL)
    worded_share = shares[dwelling & ~other].sum() / shares[~other].sum() if not other.all() else 0
    if worded_share >= (WELL_WORDED if len(shares) <= FEW_CLASSES else ALL_BUT_WORDED):
        other |= ~dwelling & (shares < RARE_SHARE).to_numpy()
        other |= (share_with(built.is_bare) >= UNBUILT_SHARE) & (shares < RARE_SHARE).to_numpy()
    return list(shares.index[other])


def _called_homes(sample: Sample, columns: list[str]) -> np.ndarray:
    """A mask of the rows that one of these columns calls a dwelling, and nothing else."""
    called = np.zeros(len(sample), bool)
    for name in columns:
        levels = [level for level in sample.labels[name].dropna().unique() if names.named_like(names.DWELLING, level)]
        other_kinds = (names.NEVER_A_DWELLING, names.LAND)
        homes = [level for level in levels if not any(names.named_like(kind, level) for kind in other_kinds)]
        called |= sample.labels[name].isin(homes).to_numpy()
    return called


def _unbuilt_classes(labels: pd.Series, built: Building, price: np.ndarray | None) -> list[str]:
    """The classes that have no buildings, if they hold most of the rows that have none.

    With them go any that lack much of a home and sell for a fraction of one, as parking spaces do.
    """
    by_class = pd.Series(built.is_bare).groupby(labels).agg(["mean", "sum"])
    by_class = by_class[[not names.named_like(names.DWELLING, level) for level in by_class.index]]
    is_other = (by_class["mean"] >= UNBUILT_SHARE) & (by_class["sum"] >= FEWEST_UNBUILT)
    if by_class["sum"][is_other].sum() <= built.is_bare.sum() / 2:
        return []
    if price is not None and (price > 0).any():
        priced = pd.Series(price).where(price > 0)
        is_cheap = priced.groupby(labels).median() < FRACTION_OF_A_HOME * priced.median()
        is_other |= (is_cheap & (pd.Series(built.lacking).groupby(labels).mean() > BARE_SHARE / 2))[by_class.index]
    return list(by_class.index[is_other])


def check_class_codes(guess: Guess, sample: Sample, prices: Prices) -> None:
    """A class that is only a number cannot say which are dwellings. Point to those whose prices stand apart."""
    if any(rule.get("roll") for rule in guess.keep.values()):
        return
    for name, settings in guess.features.items():
        is_class = names.named_like(names.CLASS, name) and not names.named_like(names.NOT_A_CLASS, name)
        if not is_class or name not in sample.numbers or settings.get("type") != "category":
            continue
        others = [other for other in guess.features if other != name]
        places = [guess.labels_of(level, sample) for level in guess.regions]
        residuals = pd.Series(prices.explained_by(sample, others, places).residual).groupby(sample.labels[name])
        apart = residuals.median().index[(residuals.median().abs() > APART) & (residuals.count() >= FEWEST_UNBUILT)]
        hint = f" Prices under {listing(apart)} are unlike the rest." if len(apart) else ""
        guess.feature_checks[name] = f"If some of these classes are not dwellings, add a `keep` rule.{hint}"
