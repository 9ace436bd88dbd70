"""Guess the rules about which rows are market sales of today: not rents, and not decades old."""

import datetime

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices
from hedonic_cli.drafting.sample import Guess, Sample, log_of_positive
from hedonic_cli.features.trend import YEAR
from hedonic_cli.tables.dates import date_of

MOST_UNNAMED_LEVELS = 6
RENT_FACTOR = 30  # a price is at least so many times a rent, whether monthly or weekly
LEAST_RENT_SHARE = 0.03
MANY_RENTS = 20  # distinct amounts, of which token prices have only a few
LONG_YEARS = 20
RECENT_YEARS = 12
FEWEST_RECENT = 500


def guess_rent_rule(guess: Guess, sample: Sample, price: np.ndarray) -> np.ndarray:
    """Add a rule against rents, if there seem to be some. Returns a mask of the rows that it keeps."""
    log_price = pd.Series(log_of_positive(price))
    sale_level = log_price.quantile(0.9)
    low = (log_price < sale_level - np.log(RENT_FACTOR)).to_numpy()
    for name in guess.unused(sample):
        labels = sample.labels[name]
        if name in sample.numbers or not 1 < labels.nunique() <= MOST_UNNAMED_LEVELS:
            continue
        low_shares = pd.Series(low)[log_price.notna()].groupby(labels).mean()
        rents = [level for level, share in low_shares.items() if share > 0.5 and names.named_like(names.RENT, level)]
        if rents:
            guess.keep[name] = {"not_in": rents}
            guess.rule_checks[name] = "These rows are rents. To model rents, keep them alone."
            return ~labels.isin(rents).to_numpy()
    amounts = pd.Series(price[low]).value_counts(normalize=True)
    if low.mean() < LEAST_RENT_SHARE or len(amounts) < MANY_RENTS or amounts.iloc[:3].sum() > 0.5:
        return np.ones(len(sample), bool)
    middle = (log_price[low].median() + log_price[~low].median()) / 2
    if (np.abs(log_price - middle) < 0.5).sum() > 0.05 * min(low.sum(), (~low).sum()):  # one long tail, and no gap
        return np.ones(len(sample), bool)
    least = float(f"{np.exp(middle):.1g}")
    column = guess.columns("price")[0]
    guess.keep[column] = {"min": int(least) if least >= 1 else least}
    guess.rule_checks[column] = f"{low.mean():.0%} of the prices are far below the rest, and may be rents."
    return ~(price < least)


def guess_recent_rule(guess: Guess, prices: Prices) -> np.ndarray:
    """Add a rule against old sales, if they span decades. Returns a mask of the rows that it keeps."""
    everything = np.ones(len(prices.day), bool)
    days = prices.day[prices.sold & np.isfinite(prices.day)]
    if len(days) < FEWEST_RECENT:
        return everything
    first, last = np.quantile(days, [0.02, 0.95])
    year = date_of(last).year + 1 - RECENT_YEARS
    start = datetime.date(year, 1, 1)
    recent = ~(prices.day < (start - date_of(0)).days)
    if last - first < LONG_YEARS * YEAR or (recent & prices.sold).sum() < FEWEST_RECENT:
        return everything
    columns = guess.columns("date")
    guess.keep[columns[0]] = {"min": start if len(columns) == 1 else year}
    guess.rule_checks[columns[0]] = (
        f"Sales go back to {date_of(first).year}, when these houses were not as the file describes them. "
        "Move the date, or remove the rule, for a longer index."
    )
    return recent
