"""Guess the features: every column that is left, each in the form that suits it, and a few of them as curves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, correlation, determines, explained_share
from hedonic_cli.drafting.sample import Guess, Sample, log_of_positive
from hedonic_cli.features.implausible import common_codes

MOST_CURVES = 8
MOST_VARYING_SIZES = 2
MOST_VARYING_AGES = 1
MOST_CATEGORY_LEVELS = 400
LEAST_ROWS_PER_LEVEL = 4  # of a category, on average
FEWEST_DIFFERING = 5  # sales that are not of a column's commonest value
MOST_DISCRETE_VALUES = 20  # a number with more distinct values is continuous: it may get a curve and a log
MOST_WORDS = 20  # in a column of numbers, that are named as its blanks
MOST_SKEWNESS = 1  # of a continuous number that is not logged
MOST_ZERO_SIZES = 0.01  # up to this share, sizes of zero are blanks, whatever is measured
LEAST_REAL_SIZE = 10  # if nearly all others are larger, a size of 1 is a blank
BUILDING_YEARS = (1500, 2100)
SAME_AS_FEATURE = 0.995  # a correlation, or the share of rows in which each of two columns gives the other
ORDERED = 0.7  # a code is a scale if a line explains this share of what its levels do


@dataclass(frozen=True)
class Candidate:
    """A column as the feature that it would be."""

    name: str
    labels: pd.Series  # of the wanted rows
    values: np.ndarray | None  # (n,) the number after its transform; None for a category
    strength: float  # the share of the variance of log price that it explains
    settings: dict[str, object]  # its entry under `features`

    @property
    def continuous(self) -> bool:
        return self.values is not None and self.labels.nunique() > MOST_DISCRETE_VALUES


def guess_features(guess: Guess, sample: Sample, prices: Prices) -> None:
    """Set `features`, the most telling first, and give a reason for each column that is left out."""
    accepted: list[Candidate] = []
    for name in guess.unused(sample):
        is_number = name in sample.measures and name not in guess.categories
        candidate = _as_number(name, sample, prices) if is_number else _as_category(name, sample, prices)
        objection = _objection_to(candidate, prices)
        twin = None if objection else next((other for other in accepted if _same(candidate, other)), None)
        if twin and _better_form(candidate, twin):
            accepted = [candidate if other is twin else other for other in accepted]
            guess.left_out[twin.name] = f"it is {name} again"
        elif twin:
            guess.left_out[name] = f"it is {twin.name} again"
        elif objection:
            guess.left_out[name] = objection
        else:
            accepted.append(candidate)
    accepted.sort(key=lambda candidate: -candidate.strength)
    guess.features = {candidate.name: candidate.settings for candidate in accepted}
    _shape(guess, [candidate.name for candidate in accepted if candidate.continuous], sample)


def _as_number(name: str, sample: Sample, prices: Prices) -> Candidate:
    values = sample.numbers[name]
    labels = sample.labels[name]
    words = list(labels[np.isnan(values)].value_counts().sort_index().sort_values(ascending=False, kind="stable").index)
    lettered = labels.nunique() <= MOST_DISCRETE_VALUES and not all(names.named_like(names.UNKNOWN, w) for w in words)
    if lettered or _is_unordered_code(name, sample, prices):
        category = _as_category(name, sample, prices)
        if not _objection_to(category, prices):
            return category
    settings: dict[str, object] = {}
    codes = _blank_codes(name, sample, prices)
    values = np.where(np.isin(values, codes), np.nan, values)
    transform = _transform_for(name, values) if labels.nunique() > MOST_DISCRETE_VALUES else None
    if transform:
        settings["transform"] = transform
        values = log_of_positive(values) if transform == "log" else np.log1p(values)
    if codes or words:
        settings["missing_codes"] = [int(code) if code.is_integer() else code for code in codes] + sorted(
            words[:MOST_WORDS]
        )
    strength = correlation(values, prices.log) ** 2 * np.isfinite(values[prices.wanted]).mean()
    return Candidate(name=name, labels=labels[prices.wanted], values=values, strength=strength, settings=settings)


def _is_unordered_code(name: str, sample: Sample, prices: Prices) -> bool:
    if not names.named_like(names.CODE, name) or not sample.is_whole(name) or sample.labels[name].nunique() < 3:
        return False
    if names.named_like(names.ID, name) and not names.named_like(names.GRADE, name):
        return True
    by_line = correlation(pd.Series(sample.numbers[name]).rank().to_numpy(), prices.log) ** 2
    return by_line < ORDERED * explained_share(sample.labels[name], prices.log)


def _blank_codes(name: str, sample: Sample, prices: Prices) -> list[float]:
    """The numbers that stand for a blank: placeholders, and zero where there can be no such size or year."""
    values = sample.numbers[name]
    codes = set(common_codes(values[prices.sold], "none", prices.log[prices.sold])) if prices.sold.any() else set()
    zero_share = np.mean(values == 0)
    is_size = names.named_like(names.SIZE, name) and sample.labels[name].nunique() > MOST_DISCRETE_VALUES
    always_there = names.named_like(names.FLOOR_AREA, name) or names.named_like(names.LOT_AREA, name)
    if zero_share and (_is_year(values) or (is_size and (always_there or zero_share <= MOST_ZERO_SIZES))):
        codes.add(0.0)
    if is_size:
        if np.mean(values == 1) > MOST_ZERO_SIZES and pd.Series(values[values > 1]).quantile(0.01) > LEAST_REAL_SIZE:
            codes.add(1.0)
        negative = np.unique(values[values < 0])
        codes.update(negative.tolist() if len(negative) <= 2 else [])
    return sorted(codes)


def _is_year(values: np.ndarray) -> bool:
    given = values[np.isfinite(values) & (values != 0)]
    return len(given) > 0 and np.mean((given >= BUILDING_YEARS[0]) & (given <= BUILDING_YEARS[1])) > 0.98


def _transform_for(name: str, values: np.ndarray) -> str | None:
    """Sizes and skewed numbers are logged, by `log1p` if zero is one of their real values, or could be."""
    known = values[np.isfinite(values)]
    if not len(known) or known.min() < 0 or _is_year(values):
        return None
    if not names.named_like(names.SIZE, name) and not pd.Series(known).skew() > MOST_SKEWNESS:
        return None
    could_be_zero = np.median(known) >= 1 and not names.named_like(names.SIZE, name)
    return "log1p" if known.min() == 0 or could_be_zero else "log"


def _as_category(name: str, sample: Sample, prices: Prices) -> Candidate:
    labels = sample.labels[name]
    return Candidate(
        name=name,
        labels=labels[prices.wanted],
        values=None,
        strength=explained_share(labels.fillna(""), prices.log),
        settings={"type": "category"},
    )


def _objection_to(candidate: Candidate, prices: Prices) -> str | None:
    labels = candidate.labels[prices.sold[prices.wanted]] if prices.sold.any() else candidate.labels
    counts = labels.value_counts(dropna=False)
    if counts.iloc[1:].sum() < min(FEWEST_DIFFERING, len(labels) / 10) or len(counts) < 2:
        return "it is the same in nearly every sale"
    if candidate.values is not None:
        return "it has one value, or none" if labels.nunique() < 2 else None
    if len(counts) > min(MOST_CATEGORY_LEVELS, len(labels) / LEAST_ROWS_PER_LEVEL):
        return "it has too many levels"
    return None


def _same(candidate: Candidate, other: Candidate) -> bool:
    """Two numbers that move as one, or two columns that label the rows alike, as a code and its description do."""
    if candidate.values is not None and other.values is not None:
        same_blanks = np.mean(np.isnan(candidate.values) == np.isnan(other.values)) > SAME_AS_FEATURE
        return bool(same_blanks) and correlation(candidate.values, other.values) > SAME_AS_FEATURE
    if abs(candidate.labels.nunique() - other.labels.nunique()) > 1:
        return False
    return determines(candidate.labels, other.labels) == determines(other.labels, candidate.labels) == 1


def _better_form(candidate: Candidate, twin: Candidate) -> bool:
    """Of a code and its description, the code is kept if it is a scale."""
    if (candidate.values is None) == (twin.values is None):
        return False
    number, category = (twin, candidate) if candidate.values is None else (candidate, twin)
    return (number.strength >= ORDERED * category.strength) == (number is candidate)


def _shape(guess: Guess, continuous: list[str], sample: Sample) -> None:
    """Make curves of the most telling numbers, and let the first sizes and ages among them vary over space."""
    curves = continuous[:MOST_CURVES]
    sizes = [name for name in curves if names.named_like(names.SIZE, name)]
    ages = [name for name in curves if names.named_like(names.AGE, name) or _is_year(sample.numbers[name])]
    for name in curves:
        guess.features[name]["smooth"] = True
    for name in sizes[:MOST_VARYING_SIZES] + ages[:MOST_VARYING_AGES]:
        guess.features[name]["varying"] = True
