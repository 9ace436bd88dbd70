"""The columns that are made from a price, or known only once there is one. They always improve a fit, and must go."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, correlation, explained_share
from hedonic_cli.drafting.sample import SETTING, Guess, Sample, log_of_positive
from hedonic_cli.sales.leaks import make_the_price
from hedonic_cli.tables.composite import read_key

MANY_VALUES = 20
# Absolute correlations, of logs where they concern money.
SAME_AS_PRICE = 0.98
TRACKS_PRICE = 0.7
BEYOND_A_SIZE = 0.92  # where prices are in thousands, a floor area looks like money too
FOLLOWS_PRICE = 0.3  # enough, with the name of money or its round sums
FUNCTION_OF_PRICE = 0.995  # by ranks
SAME_AS_GAP = 0.8  # by ranks, with the price over another sum

LARGEST_SIZE = 5000
MOST_LOG_RATIO_OF_MONEY = 3  # a column within a factor of e³, about 20, of the price may be money too
ROUND_SHARE = 0.6  # of a column's values are whole thousands, if they are sums
PRICE_BANDS = 0.5  # the share of the price's variance that a category named for money may explain
WIDEST_CUT = 0.03  # in logs: two levels that are further apart may be two kinds of home
FEWEST_RESALES = 30
STAYS = 0.8  # what a fact of the property has in common from one of its sales to the next,
CHANGES = 0.3  # and the most that a fact of the sale has
LEAK = "it may give the price away"
SALE_FACT = "it describes the sale, and not the property"


def leave_out_leaks(guess: Guess, sample: Sample, prices: Prices) -> None:
    """Money that tracks the price; a price for each unit of a size; and the gap between the price and either."""
    columns = guess.unused(sample)
    logs = {name: log_of_positive(sample.numbers[name]) for name in columns if name in sample.numbers}
    leaks = [name for name in columns if _is_money(name, sample, logs, prices)]
    unit_prices = [name for name in logs if _is_unit_price(name, sample, logs, prices)]
    gaps = [prices.log - logs[name] for name in leaks if name in logs and name not in unit_prices]
    gaps = [gap for gap in gaps if pd.Series(gap).std() < pd.Series(prices.log).std()]
    for name in [name for name in logs if not names.named_like(names.SIZE, name)]:
        if any(_rank_correlation(sample.numbers[name], gap) > SAME_AS_GAP for gap in gaps):
            leaks.append(name)
    guess.left_out |= dict.fromkeys(leaks + unit_prices, LEAK)


def _named_as_money(name: str) -> bool:
    return names.named_like(names.MONEY, name) or names.named_like(names.PER_UNIT, name)


def _is_money(name: str, sample: Sample, logs: dict[str, np.ndarray], prices: Prices) -> bool:
    is_named = _named_as_money(name)
    labels = sample.labels[name]
    if name not in logs or labels.nunique() <= MANY_VALUES:
        if name in logs and names.named_like(names.ASSESSMENT, name) and np.nanmax(sample.numbers[name]) > 1000:
            return True
        if is_named:
            return explained_share(labels, prices.log) > PRICE_BANDS
        return labels.nunique() <= MANY_VALUES and _are_price_bands(labels, prices)
    if names.named_like(names.SIZE, name) and not names.named_like(names.PER_UNIT, name):
        return False
    if names.named_like(names.ASSESSMENT, name):
        return True
    amounts = sample.numbers[name][sample.numbers[name] > 0]
    if not len(amounts):
        return False
    if _rank_correlation(logs[name], prices.log) > FUNCTION_OF_PRICE:  # such as a duty that starts at some price
        return True
    is_near_price = abs(pd.Series(prices.log - logs[name]).median()) < MOST_LOG_RATIO_OF_MONEY
    if is_named or (is_near_price and np.mean(amounts % 1000 == 0) > ROUND_SHARE):
        needed = FOLLOWS_PRICE
    elif is_near_price:
        needed = BEYOND_A_SIZE if np.median(amounts) < LARGEST_SIZE else TRACKS_PRICE
    else:
        needed = SAME_AS_PRICE
    return correlation(logs[name], prices.log) > needed


def _are_price_bands(labels: pd.Series, prices: Prices) -> bool:
    """Levels that cut the prices into stretches that do not overlap, as no kind of home does."""
    by_level = (
        pd.Series(prices.log)
        .mask(prices.in_bulk)
        .groupby(labels)
        .agg(["min", "max", "count"])
        .dropna()
        .sort_values("min")
    )
    gaps = by_level["min"].to_numpy()[1:] - by_level["max"].to_numpy()[:-1]
    if len(by_level) == 2 and (gaps[0] > WIDEST_CUT or by_level["count"].min() < MANY_VALUES):
        return False
    return len(by_level) > 1 and by_level["count"].sum() > MANY_VALUES * len(by_level) and bool((gaps >= 0).all())


def _is_unit_price(name: str, sample: Sample, logs: dict[str, np.ndarray], prices: Prices) -> bool:
    """Of two columns whose product is the price, the size is honest. Failing their names, it has the fewer values."""

    def likeness_to_money(column: str) -> tuple[bool, bool, int]:
        return _named_as_money(column), not names.named_like(names.SIZE, column), sample.labels[column].nunique()

    return sample.labels[name].nunique() > MANY_VALUES and any(
        likeness_to_money(name) > likeness_to_money(other) and make_the_price(prices.log, logs[name], logs[other])
        for other in logs
    )


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    ranks = pd.DataFrame({"first": first, "second": second}).dropna().rank()
    if len(ranks) < FEWEST_RESALES:
        return 0.0
    return correlation(ranks["first"].to_numpy(), ranks["second"].to_numpy())


def facts_of_the_sale(guess: Guess, sample: Sample, prices: Prices) -> list[str]:
    """The columns that are so named, or that change from one sale of a property to the next while the rest stay."""
    kinds_of_fact = (names.SIZE, names.ROOMS, names.AGE, names.GRADE, names.FLOOR_LEVEL, names.PLACE)
    columns = guess.unused(sample)
    named = [name for name in columns if names.named_like(names.ABOUT_THE_SALE, name)]
    named = [name for name in named if not any(names.named_like(kind, name) for kind in (names.SIZE, names.ROOMS))]
    if "property_id" not in guess.sales:
        return named
    ids = read_key(sample.table, guess.sales["property_id"], SETTING)
    rows = pd.DataFrame({"id": ids, "day": prices.day}).dropna().drop_duplicates().sort_values(["id", "day"])
    is_resale = (rows["id"] == rows["id"].shift()).to_numpy(bool)
    earlier = rows.index[np.flatnonzero(is_resale) - 1].to_numpy()
    later = rows.index[is_resale].to_numpy()
    kept = {name: _persistence(name, sample, earlier, later) for name in columns if name not in named}
    if not pd.Series(kept, dtype=float).median() > STAYS:
        return named
    changing = [name for name, share in kept.items() if share < CHANGES]
    return named + [name for name in changing if not any(names.named_like(kind, name) for kind in kinds_of_fact)]


def _persistence(name: str, sample: Sample, earlier: np.ndarray, later: np.ndarray) -> float:
    """From 0, for no more alike than by chance, to 1. NaN with too few resales, or too few that could differ."""
    if len(later) < FEWEST_RESALES:
        return np.nan
    codes, _ = pd.factorize(sample.labels[name], use_na_sentinel=False)
    by_chance = np.bincount(codes[earlier], minlength=len(codes))[codes[later]].mean() / len(later)
    if (1 - by_chance) * len(later) < FEWEST_RESALES / 2:
        return np.nan
    kappa = (np.mean(codes[earlier] == codes[later]) - by_chance) / (1 - by_chance)
    if name not in sample.measures:
        return float(kappa)
    return max(float(kappa), _rank_correlation(sample.numbers[name][earlier], sample.numbers[name][later]))
