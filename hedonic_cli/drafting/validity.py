"""Guess the rules about which rows are market sales of today: not rents, not decades old, not marked invalid."""

import datetime

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices
from hedonic_cli.drafting.sample import Guess, Sample, log_of_positive
from hedonic_cli.engines.robust import NORMAL_MAD
from hedonic_cli.errors import listing
from hedonic_cli.features.trend import YEAR
from hedonic_cli.tables.dates import date_of

MOST_FLAG_LEVELS = 60  # of a column that is named like a flag
MOST_UNNAMED_LEVELS = 6
FEWEST_ROWS = 10
RENT_FACTOR = 30  # a price is at least so many times a rent, whether monthly or weekly
LEAST_RENT_SHARE = 0.03
MANY_RENTS = 20  # distinct amounts, of which token prices have only a few
LONG_YEARS = 20
RECENT_YEARS = 12
FEWEST_RECENT = 500
ODD_SDS = 3
LEAST_ODD_SHARE = 0.15  # of an invalid code's rows have no market price, or an odd one
LEAST_UNNAMED_ODD_SHARE = 0.4
ODD_MULTIPLE = 4  # of that share under the best of the common codes
COMMON_SHARE = 0.1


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


def guess_validity_rule(guess: Guess, sample: Sample, prices: Prices) -> np.ndarray:
    """Add a rule on the office's own verdict on each sale, if it has one. Returns a mask of the rows that it keeps."""
    everything = np.ones(len(sample), bool)
    if prices.sold.sum() < FEWEST_ROWS:
        return everything
    errors = np.abs(prices.residual - np.nanmedian(prices.residual))
    outlying = errors > ODD_SDS * np.nanmedian(errors) / NORMAL_MAD
    odd = ~prices.sold | outlying
    columns = [name for name in guess.unused(sample) if name not in guess.keep]
    named = [name for name in columns if names.named_like(names.VALIDITY, name)]
    for name in named + [name for name in columns if name not in named]:
        labels = sample.labels[name].fillna("")[prices.wanted]
        if not 1 < labels.nunique() <= (MOST_FLAG_LEVELS if name in named else MOST_UNNAMED_LEVELS):
            continue
        if name in named:
            invalid = _called_invalid(name, labels) or _odd_codes(labels, odd[prices.wanted], LEAST_ODD_SHARE)
        elif name in sample.numbers and labels.nunique() > 2:
            continue
        else:  # then its prices must be odd too, and not merely absent
            invalid = _odd_codes(labels, odd[prices.wanted], LEAST_UNNAMED_ODD_SHARE)
            priced = _odd_codes(labels[prices.sold[prices.wanted]], outlying[prices.sold], LEAST_ODD_SHARE)
            invalid = [code for code in invalid if code in priced and code]
        if invalid:
            guess.keep[name] = {"not_in": invalid}
            guess.left_out[name] = "it is a verdict on the sale"
            guess.rule_checks[name] = (
                f"These {labels.isin(invalid).mean():.0%} of the rows seem to be marked as not at arm's length. "
                f"The codes kept are {listing(sorted(set(labels) - set(invalid)))}."
            )
            return ~sample.labels[name].fillna("").isin(invalid).to_numpy()
    return everything


def _called_invalid(name: str, labels: pd.Series) -> list[str]:
    """The codes that say no, in a column that asks whether a sale was valid."""
    if not names.named_like(names.IS_VALID, name):
        return []
    codes = sorted(set(labels))
    if not any(names.named_like(names.YES, code) for code in codes):
        return []
    return [code for code in codes if names.named_like(names.NO, code)]


def _odd_codes(labels: pd.Series, odd: np.ndarray, least_share: float) -> list[str]:
    """The codes under which odd prices are far commoner than under the best of the common ones."""
    by_code = pd.Series(odd).groupby(labels.to_numpy()).agg(["mean", "size"])
    usual = by_code.loc[by_code["size"] >= COMMON_SHARE * len(labels), "mean"].min()
    invalid = (by_code["size"] >= FEWEST_ROWS) & (by_code["mean"] >= max(least_share, ODD_MULTIPLE * usual))
    return list(by_code.index[invalid]) if np.isfinite(usual) and not invalid.all() else []
