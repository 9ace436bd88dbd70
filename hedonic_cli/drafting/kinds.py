"""Guess the column of property classes, and a rule that keeps the dwellings."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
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


def guess_class_rule(guess: Guess, sample: Sample) -> np.ndarray:
    """Add a rule on the kind of property, if the file has several kinds. Returns a mask of the rows that it keeps."""
    columns = [name for name in guess.unused(sample) if 1 < sample.labels[name].nunique() <= MOST_CLASSES]
    columns = [name for name in columns if not names.named_like(names.NOT_A_CLASS, name)]
    named = [name for name in columns if names.named_like(names.CLASS, name)]
    others = {name: _other_kinds(sample.all_labels(name)) for name in named if name not in sample.numbers}
    if not any(others.values()):
        unbuilt = _unbuilt(sample, guess.unused(sample))
        coded = [name for name in columns if name in named or name not in sample.numbers]
        others = {name: _land_classes(sample.labels[name], unbuilt) for name in coded}
    shares = {name: sample.labels[name].isin(levels).mean() for name, levels in others.items()}
    shares = {name: share for name, share in shares.items() if 0 < share <= MOST_OTHER_SHARE}
    if not shares:
        return np.ones(len(sample), bool)
    good = [name for name, share in shares.items() if share >= NEARLY_AS_MANY * max(shares.values())]
    column = min(good, key=lambda name: sample.labels[name].nunique())
    labels = sample.all_labels(column)
    kept = sorted(set(labels.fillna("")) - set(others[column]))
    guess.keep[column] = {"in": kept, "roll": True}
    guess.rule_checks[column] = (
        f"Dwellings only: {shares[column]:.0%} of the rows, such as {listing(others[column], 3)}, are neither fitted "
        "nor valued. Add any class that should be."
    )
    return ~sample.labels[column].isin(others[column]).to_numpy()


def _other_kinds(labels: pd.Series) -> list[str]:
    """The classes whose words say that they are not dwellings, the commonest first."""
    shares = labels.value_counts(normalize=True)
    dwelling = np.array([names.named_like(names.DWELLING, level) for level in shares.index])
    other = np.array([names.named_like(names.NEVER_A_DWELLING, level) for level in shares.index])
    other |= ~dwelling & np.array([names.named_like(names.PART_OF_A_DWELLING, level) for level in shares.index])
    dwelling |= np.array([names.named_like(names.RESIDENTIAL, level) for level in shares.index])
    if (
        other.any()
        and len(shares) <= FEW_CLASSES
        and shares[dwelling & ~other].sum() >= WELL_WORDED * shares[~other].sum()
    ):
        other |= ~dwelling & (shares < RARE_SHARE).to_numpy()
    return list(shares.index[other])


def _unbuilt(sample: Sample, columns: list[str]) -> np.ndarray:
    """The rows with neither a floor area nor a year built, and no rooms."""
    kinds = (names.FLOOR_AREA, names.BUILT, names.ROOMS)
    found = [[name for name in columns if name in sample.numbers and names.named_like(kind, name)] for kind in kinds]
    if not found[0] or not found[1]:
        return np.zeros(len(sample), bool)
    return ~np.any([sample.numbers[name] > 0 for of_kind in found for name in of_kind], axis=0)


def _land_classes(labels: pd.Series, unbuilt: np.ndarray) -> list[str]:
    """The classes that have no buildings, if they hold most of the rows that have none."""
    by_class = pd.Series(unbuilt).groupby(labels).agg(["mean", "sum"])
    land = by_class[(by_class["mean"] >= UNBUILT_SHARE) & (by_class["sum"] >= FEWEST_UNBUILT)]
    return list(land.index) if land["sum"].sum() > unbuilt.sum() / 2 else []
