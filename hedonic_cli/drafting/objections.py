"""The columns that must not be features: counters, ids, dates, and whatever gives the price away."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, correlation, explained_share
from hedonic_cli.drafting.sample import Guess, Sample, log_of_positive
from hedonic_cli.tables.dates import as_dates

MANY_VALUES = 20
MOST_CODES = 50  # a column named like an id, with no more values, is a category's code
UNIQUE_SHARE = 0.98
LEAST_ID_NUMBER = 100_000
# Absolute correlations, of logs where they concern money.
SAME_AS_DATE = 0.9
SAME_AS_PRICE = 0.98
SAME_AS_UNIT = 0.995  # of price / column with another column
TRACKS_PRICE = 0.7
BEYOND_A_SIZE = 0.92  # where prices are in thousands, a floor area looks like money too
LARGEST_SIZE = 5000
FOLLOWS_PRICE = 0.3  # enough, with the name of money
MOST_LOG_RATIO_OF_MONEY = 3  # a column within a factor of e³, about 20, of the price may be money too
PRICE_BANDS = 0.5  # the share of the price's variance that a category named for money may explain
LEAK = "it may give the price away"


def leave_out_unfit(guess: Guess, sample: Sample, prices: Prices) -> None:
    """Give a reason for each column that would be a poor feature whatever the others are."""
    columns = guess.unused(sample)
    logs = {name: log_of_positive(sample.numbers[name]) for name in columns if name in sample.numbers}
    for name in columns:
        reason = _says_nothing(name, sample, prices) or _leak(name, sample, logs, prices)
        if reason:
            guess.left_out[name] = reason


def _says_nothing(name: str, sample: Sample, prices: Prices) -> str | None:
    labels = sample.labels[name]
    levels = labels.nunique()
    if labels.nunique(dropna=False) < 2:
        return "it is constant or empty"
    if name in sample.dates:
        return "it is a date"
    if not name or names.named_like(names.NOT_A_CHARACTERISTIC, name):
        return "it does not describe the property"
    if sample.is_counter(name):
        return "it counts the rows"
    is_place = names.named_like(names.PLACE, name) and levels < len(sample) / 5
    if names.named_like(names.ID, name) and levels > MOST_CODES and not is_place:
        return "it is an id"
    if name not in sample.numbers:
        return None
    values = sample.numbers[name]
    if names.by_likelihood(names.X + names.Y, [name]) and levels > MANY_VALUES:
        return "it is a coordinate"
    unique = levels > max(UNIQUE_SHARE * labels.count(), MOST_CODES)
    measured = names.named_like(names.SIZE, name) or names.named_like(names.MONEY, name)
    if unique and not measured and sample.is_whole(name) and np.nanmin(values) >= LEAST_ID_NUMBER:
        return "it is an id"
    month = pd.DatetimeIndex(as_dates(prices.day)).month.to_numpy(float)
    if max(correlation(values, prices.day), correlation(values, month)) > SAME_AS_DATE:
        return "it is the date again"
    return None


def _leak(name: str, sample: Sample, logs: dict[str, np.ndarray], prices: Prices) -> str | None:
    """A leak shows by its name, by being money that tracks the price, or by giving it when multiplied by another."""
    money = names.named_like(names.MONEY, name) or names.named_like(names.PER_UNIT, name)
    labels = sample.labels[name]
    if name not in logs or labels.nunique() <= MANY_VALUES:
        if name in logs and names.named_like(names.ASSESSMENT, name) and np.nanmax(sample.numbers[name]) > 1000:
            return LEAK
        return LEAK if money and explained_share(labels, prices.log) > PRICE_BANDS else None
    if names.named_like(names.ASSESSMENT, name) and not names.named_like(names.SIZE, name):
        return LEAK
    with_price = correlation(logs[name], prices.log)
    is_size = names.named_like(names.SIZE, name) and not names.named_like(names.PER_UNIT, name)
    if with_price > SAME_AS_PRICE and not is_size:
        return LEAK
    if is_size:
        return None
    log_ratio = prices.log - logs[name]
    like_money = abs(pd.Series(log_ratio).median()) < MOST_LOG_RATIO_OF_MONEY
    could_be_size = np.nanmedian(sample.numbers[name]) < LARGEST_SIZE
    needed = FOLLOWS_PRICE if money else BEYOND_A_SIZE if could_be_size else TRACKS_PRICE
    if with_price > needed and (money or like_money):
        return LEAK
    for other, other_logs in logs.items():
        if other != name and _rank_correlation(log_ratio, other_logs) > SAME_AS_UNIT:
            # Of two columns whose product is the price, one is honest: the size.
            other_is_money = names.named_like(names.MONEY, other) or names.named_like(names.PER_UNIT, other)
            coarser = sample.labels[other].nunique() <= labels.nunique()
            if money or (not other_is_money and (names.named_like(names.SIZE, other) or coarser)):
                return LEAK
    return None


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """By ranks, so that a few slips cannot hide an identity. It is worked out only if it could be high."""
    if correlation(first, second) < TRACKS_PRICE:
        return 0.0
    ranks = pd.DataFrame({"first": first, "second": second}).dropna().rank()
    return correlation(ranks["first"].to_numpy(), ranks["second"].to_numpy())
