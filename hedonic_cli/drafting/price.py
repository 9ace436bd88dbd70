"""Guess the price: by its name, or else as the round sum that the other columns explain."""

import itertools

import numpy as np

from hedonic_cli.drafting import names
from hedonic_cli.drafting.sample import Guess, Sample, log_of_positive
from hedonic_cli.drafting.trials import residuals_of
from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.errors import listing
from hedonic_cli.sales.leaks import make_the_price

MANY_VALUES = 20
TWIN_GAP = 0.25  # in logs
TWIN_SHARE = 0.8  # of the rows
PRICE_SPREADS = (0.1, 2.0)  # robust sds of a market's log prices
LEAST_AMOUNT = 5000  # below it, a number with no name for money is more likely a size
LEAST_EXPLAINED = 0.1  # of the variance of a price, by the other columns
ROUND_SHARE = 0.5  # of prices end in two zeros, even in a currency of large units


def guess_price(guess: Guess, sample: Sample) -> np.ndarray:
    """Set `sales.price`, and return the prices (n,), which are NaN if they cannot be read."""
    if "price" not in guess.given:
        _choose(guess, sample)
    (price,) = guess.columns("price")
    if price in guess.left_out:
        guess.to_check["price"] = guess.left_out.pop(price)
    return sample.numbers.get(price, np.full(len(sample), np.nan))


def _twins(price: str, columns: list[str], sample: Sample) -> list[str]:
    """The sums that are nearly the price in every row, so that only a name could tell which one was paid."""
    if price not in sample.numbers:
        return []
    twins = []
    for name in columns:
        if name == price or names.named_like(names.NOT_A_SALE_PRICE, name):
            continue
        gaps = np.abs(log_of_positive(sample.numbers[name]) - log_of_positive(sample.numbers[price]))
        if np.mean(gaps < TWIN_GAP) > TWIN_SHARE:
            twins.append(name)
    return twins


def _choose(guess: Guess, sample: Sample) -> None:
    unused = guess.unused(sample)
    positive = [name for name, values in sample.numbers.items() if len(np.unique(values[values > 0])) > 2]
    positive = [name for name in positive if name in unused]
    unsettled = [name for name in sample.errors if name in sample.labels]  # by its decimal mark or its currencies
    named = names.by_likelihood(names.PRICE, positive + unsettled)
    candidates = [name for name in named if not names.named_like(names.NOT_A_SALE_PRICE, name)]
    totals = [name for name in candidates if not _is_unit_price(name, named, sample)]
    if len(totals) > 1 and not names.by_likelihood(names.PRICE[:2], totals):  # a part of the price is often zero
        totals.sort(key=lambda name: -round(np.mean(sample.numbers.get(name, np.ones(1)) > 0), 1))
    by_contents = [] if totals else _like_prices([name for name in positive if name not in named], sample)
    ranked = totals or by_contents or candidates or named or names.by_likelihood(names.OTHER_MONEY, positive)
    guess.sales["price"] = ranked[0] if ranked else "PRICE_COLUMN"
    rivals = list(dict.fromkeys(ranked[1:] + _twins(ranked[0], positive, sample))) if ranked else []
    others = f" It could also be {listing(rivals)}." if rivals else ""
    if not ranked:
        guess.to_check["price"] = "No column looks like a sale price. Run `init` again with --set sales.price=NAME."
    elif by_contents:
        guess.to_check["price"] = (
            f"Only its numbers say that it is the price.{others} If not, use --set sales.price=NAME."
        )
    elif candidates and not totals:
        guess.to_check["price"] = "It looks like a price per unit of area, and so the values will be too."
    elif not totals:
        guess.to_check["price"] = "It is money, but may not be what the property sold for."
    elif others and not names.by_likelihood(names.PRICE[:1], ranked[:1]):
        guess.to_check["price"] = others.strip()


def _is_unit_price(name: str, prices: list[str], sample: Sample) -> bool:
    """By its name, or because another price is this one times a third column."""
    if names.named_like(names.PER_UNIT, name):
        return True
    if name not in sample.numbers:
        return False
    logs = {column: log_of_positive(values) for column, values in sample.numbers.items()}
    totals = [other for other in prices if other != name and other in logs]
    sizes = [column for column in logs if column not in prices]
    return any(make_the_price(logs[total], logs[name], logs[size]) for total in totals for size in sizes)


def _like_prices(columns: list[str], sample: Sample) -> list[str]:
    """The likeliest first: a product of two others; then round sums; then the largest."""
    other_kinds = (names.NOT_A_SALE_PRICE, names.PER_UNIT, names.SIZE, names.PLACE, names.ID)
    logs = {name: log_of_positive(sample.numbers[name]) for name in sample.measures}
    logs = {name: logs[name] for name in sample.numbers if name in logs and sample.labels[name].nunique() > MANY_VALUES}
    ranks = {}
    for name in columns:
        if name not in logs or name in sample.dates or any(names.named_like(kind, name) for kind in other_kinds):
            continue
        amounts = sample.numbers[name][sample.numbers[name] > 0]
        spread = robust_sd(np.log(amounts / np.median(amounts)), 0)
        if not PRICE_SPREADS[0] < spread < PRICE_SPREADS[1] or sample.is_counter(name):
            continue
        others = [values for other, values in logs.items() if other != name]
        is_product = any(make_the_price(logs[name], *pair) for pair in itertools.combinations(others, 2))
        if is_product or (np.median(amounts) >= LEAST_AMOUNT and _explained(name, spread, sample) > LEAST_EXPLAINED):
            ranks[name] = (is_product, np.mean(amounts % 100 == 0) > ROUND_SHARE, np.median(amounts))
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def _explained(name: str, spread: float, sample: Sample) -> float:
    numbers = [values for other, values in sample.numbers.items() if other != name]
    labels = [values for other, values in sample.labels.items() if other not in sample.numbers]
    residuals = residuals_of(log_of_positive(sample.numbers[name]), numbers, labels, np.ones(len(sample), bool))
    return 1 - (robust_sd(residuals[np.isfinite(residuals)], 0) / spread) ** 2
