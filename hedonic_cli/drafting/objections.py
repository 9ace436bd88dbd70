"""The columns that must not be features: counters, ids and dates."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, correlation, determines
from hedonic_cli.drafting.sample import SETTING, Guess, Sample
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.dates import as_dates

MANY_VALUES = 20
MOST_CODES = 50  # a column named like an id, with no more values, is a category's code
UNIQUE_SHARE = 0.98
LEAST_ID_NUMBER = 100_000
FEWEST_IDS = 200
ROWS_PER_CODE = 4  # with so many on average, one that is named for a place or a class is a code too
SAME_AS_DATE = 0.9  # a correlation
AN_ID = "it is an id"
NO_CHARACTERISTIC = "it does not describe the property"


def leave_out_unfit(guess: Guess, sample: Sample, prices: Prices) -> None:
    """Give a reason for each column that would be a poor feature whatever the others are."""
    ids = read_key(sample.table, guess.sales["property_id"], SETTING) if "property_id" in guess.sales else None
    for name in guess.unused(sample):
        reason = _says_nothing(name, sample, prices)
        if not reason and ids is not None and _is_the_id_again(name, sample, ids):
            reason = AN_ID
        if reason:
            guess.left_out[name] = reason


def _is_the_id_again(name: str, sample: Sample, ids: pd.Series) -> bool:
    """A code for each property, such as a database's key."""
    labels = sample.labels[name]
    is_code = sample.is_whole(name) and not any(names.named_like(kind, name) for kind in (names.SIZE, names.MONEY))
    return is_code and labels.nunique() > max(UNIQUE_SHARE * ids.nunique(), FEWEST_IDS) and determines(ids, labels) == 1


def _says_nothing(name: str, sample: Sample, prices: Prices) -> str | None:
    labels = sample.labels[name]
    levels = labels.nunique()
    if labels.nunique(dropna=False) < 2:
        return "it is constant or empty"
    if name in sample.dates:
        return "it is a date"
    if not name or names.named_like(names.NOT_A_CHARACTERISTIC, name):
        return NO_CHARACTERISTIC
    if sample.is_counter(name):
        return "it counts the rows"
    is_code = any(names.named_like(kind, name) for kind in (names.PLACE, names.CLASS, names.ABOUT_THE_SALE))
    most_codes = max(MOST_CODES, len(sample) / ROWS_PER_CODE) if is_code else MOST_CODES
    if names.named_like(names.ID, name) and levels > most_codes:
        return AN_ID
    if name not in sample.numbers:
        return None
    values = sample.numbers[name]
    if names.by_likelihood(names.X + names.Y, [name]) and levels > MANY_VALUES:
        return "it is a coordinate"
    unique = levels > max(UNIQUE_SHARE * labels.count(), MOST_CODES)
    measured = names.named_like(names.SIZE, name) or names.named_like(names.MONEY, name)
    if unique and not measured and sample.is_whole(name) and np.nanmin(values) >= LEAST_ID_NUMBER:
        return AN_ID
    month = pd.DatetimeIndex(as_dates(prices.day)).month.to_numpy(float)
    if max(correlation(values, prices.day), correlation(values, month)) > SAME_AS_DATE:
        return "it is the date again"
    return None
