"""Guess the date of sale."""

import numpy as np

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices
from hedonic_cli.drafting.sample import RECORD_YEARS, SETTING, Guess, Sample
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.trend import YEAR
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import read_dates
from hedonic_cli.tables.dates import parse_dates

LEAST_DATED_SHARE = 0.8  # of the filled cells, for a column to be the date of sale
MOST_BLANK_SHARE = 0.05
FORWARD_YEARS = 1.5
FORWARD_DATES = 12
FORWARD_SALES = 500


def guess_date(guess: Guess, sample: Sample, price: np.ndarray) -> np.ndarray:
    """Set `sales.date`, and return the day counts (n,), which are NaN if they cannot be read."""
    date_format = sample.form.date_format
    none = np.full(len(sample), np.nan)
    if "date" in guess.given:
        columns = guess.columns("date")
        return read_dates(Cells(sample.table, sample.form), columns, "--set sales.date") if columns else none
    possible = [name for name in guess.unused(sample, readable=False) if name]
    possible = [name for name in possible if not names.named_like(names.NOT_A_SALE_DATE, name)]
    named = names.by_likelihood(names.DATE, possible)
    by_content = [name for name in possible if name not in named and name in sample.dates]
    unread = []
    priced = price > 0 if (price > 0).any() else np.ones(len(sample), bool)
    blank_share = {name: sample.labels[name][priced].isna().mean() for name in named + by_content}
    for name in sorted(blank_share, key=lambda name: blank_share[name] > MOST_BLANK_SHARE):  # every sale has one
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
