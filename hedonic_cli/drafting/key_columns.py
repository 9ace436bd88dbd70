"""Guess the price and the date."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, correlation
from hedonic_cli.drafting.sample import RECORD_YEARS, SETTING, Guess, Sample, log_of_positive
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.trend import YEAR
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import read_dates
from hedonic_cli.tables.dates import parse_dates

LEAST_DATED_SHARE = 0.8  # of the filled cells, for a column to be the date of sale
SAME_AS_SIZE = 0.99  # the correlation of one price over another with a third column, in logs
FORWARD_YEARS = 1.5
FORWARD_DATES = 12
FORWARD_SALES = 500


def guess_price(guess: Guess, sample: Sample) -> np.ndarray:
    """Set `sales.price`, and return the prices (n,), which are NaN if they cannot be read."""
    positive = [name for name, values in sample.numbers.items() if len(np.unique(values[values > 0])) > 2]
    unsettled = [name for name in sample.errors if name in sample.labels]  # by its decimal mark or its currencies
    named = names.by_likelihood(names.PRICE, positive + unsettled)
    candidates = [name for name in named if not names.named_like(names.NOT_A_SALE_PRICE, name)]
    totals = [name for name in candidates if not _is_unit_price(name, named, sample)]
    ranked = totals or candidates or named or names.by_likelihood(names.OTHER_MONEY, positive)
    if not ranked:
        guess.sales["price"] = "PRICE_COLUMN"
        guess.to_check["price"] = "No column looks like a sale price. Name it."
        return np.full(len(sample), np.nan)
    price = ranked[0]
    guess.sales["price"] = price
    if price not in sample.numbers:
        guess.to_check["price"] = guess.left_out.pop(price)
        return np.full(len(sample), np.nan)
    if candidates and not totals:
        guess.to_check["price"] = "It looks like a price per unit of area, and so the values will be too."
    elif not totals:
        guess.to_check["price"] = "It is money, but may not be what the property sold for."
    elif len(totals) > 1 and not names.by_likelihood(names.PRICE[:1], [price]):
        guess.to_check["price"] = f"It could also be {listing(totals[1:])}."
    return sample.numbers[price]


def _is_unit_price(name: str, prices: list[str], sample: Sample) -> bool:
    """By its name, or because another price is this one times a third column."""
    if names.named_like(names.PER_UNIT, name):
        return True
    if name not in sample.numbers:
        return False
    for other in prices:
        if other == name or other not in sample.numbers:
            continue
        log_ratio = log_of_positive(sample.numbers[other]) - log_of_positive(sample.numbers[name])
        sizes = [log_of_positive(values) for column, values in sample.numbers.items() if column not in prices]
        for log_size in sizes:
            if correlation(log_ratio, log_size) > SAME_AS_SIZE and pd.Series(log_ratio).cov(pd.Series(log_size)) > 0:
                return True
    return False


def guess_date(guess: Guess, sample: Sample, date_format: str | None) -> np.ndarray:
    """Set `sales.date`, and return the day counts (n,), which are NaN if they cannot be read."""
    none = np.full(len(sample), np.nan)
    possible = [name for name in guess.unused(sample, readable=False) if name]
    possible = [name for name in possible if not names.named_like(names.NOT_A_SALE_DATE, name)]
    named = names.by_likelihood(names.DATE, possible)
    by_content = [name for name in possible if name not in named and name in sample.dates]
    unread = []
    for name in named + by_content:
        try:
            parsed = parse_dates(sample.table.column(name, SETTING), name, date_format)
        except InputError as error:
            if name in sample.numbers and names.by_likelihood(names.YEAR_OF_SALE + names.MONTH_OF_SALE, [name]):
                continue
            guess.sales["date"] = name
            guess.to_check["date"] = str(error)
            return none
        dated = np.isfinite(parsed.values)
        if dated.sum() <= LEAST_DATED_SHARE * (dated | parsed.unreadable).sum():
            unread.append(name)
        elif len(np.unique(parsed.values[dated])) > 1 or names.by_likelihood(names.DATE[:1], [name]):
            guess.sales["date"] = name
            others = [other for other in sample.dates if other != name and other in possible]
            if name in by_content or (others and not names.by_likelihood(names.DATE[:1], [name])):
                alternative = f" It could also be {listing(others)}." if others else ""
                guess.to_check["date"] = f"It holds dates, which may not be those of the sales.{alternative}"
            return parsed.values
    day = _from_year_and_month(guess, sample, possible)
    if day is not None:
        return day
    if unread:
        example = listing(sample.labels[unread[0]].dropna()[:1]) or "a blank"
        guess.to_check["date"] = f"{unread[0]} has dates such as {example}. Name it, and give sales.date_format."
        guess.left_out[unread[0]] = "its dates cannot be read"
    else:
        guess.to_check["date"] = "No column looks like a sale date. Without one there is no time trend and no index."
    return none


def _from_year_and_month(guess: Guess, sample: Sample, columns: list[str]) -> np.ndarray | None:
    years = [name for name in columns if sample.within(name, *RECORD_YEARS)]
    year = names.likeliest(names.YEAR_OF_SALE, years)
    if year is None:
        return None
    month = names.likeliest(names.MONTH_OF_SALE, [name for name in columns if name != year])
    if month is None:
        guess.sales |= {"date": year, "date_format": "decimal_year"}
        guess.to_check["date"] = "Only a year was found. If it is not that of the sale, remove this line and the next."
        return parse_dates(sample.table.column(year, SETTING), year, "decimal_year").values
    day = names.likeliest(names.DAY_OF_SALE, [name for name in columns if sample.within(name, 1, 31)])
    parts = [year, month, day] if day else [year, month]
    try:
        days = read_dates(Cells(sample.table, sample.form), parts, SETTING)
    except InputError:
        return None
    guess.sales["date"] = parts
    return days


def has_dates_enough(prices: Prices) -> bool:
    """Whether the last months' sales can be held out, and leave a trend to learn from."""
    days = prices.day[prices.sold & np.isfinite(prices.day)]
    if len(days) < FORWARD_SALES or len(np.unique(days)) < FORWARD_DATES:
        return False
    first, middle, late, last = np.quantile(days, [0.02, 0.5, 0.8, 0.98])
    return bool(last - first >= FORWARD_YEARS * YEAR and middle < late)
