"""Features that give the price away. They flatter every test, and an unsold property does not have them."""

import itertools
import re

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.errors import listing
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.tables.table import header_key

VALUATION = re.compile(r"value|assess|apprais|taxable|exempt|estimate|mortgage|loan|price|(^|_)(av|val|fmv|mv)(_|$)")
FEWEST_SALES = 30
SAMPLE_SALES = 5000
DETERMINED = 0.02  # a typical error in log price that no honest features reach
DETERMINED_SHARE = 0.1  # nor this share of the prices' own spread
LEAST_POWER = 0.4  # of a feature in the product that gives the price, for it to be named
MOSTLY_KNOWN = 0.9
EXACT = 0.01  # in logs, which allows for rounding
LEAST_EXACT_SHARE = 0.4
SAME_AS_PRICE = 0.97  # correlations of logs
TRACKS_PRICE = 0.6


def warn_of_leaks(sales: Sales, config: Config) -> None:
    """Warn of features whose product is the price, or that look like a valuation of the property."""
    sales = sales.take(slice(None, None, max(1, len(sales) // SAMPLE_SALES)))
    y = sales.log_price
    logs = {}
    for name, values in sales.features.select_dtypes("number").items():
        if (values > 0).sum() >= FEWEST_SALES and values.nunique() > FEWEST_SALES / 2:
            logs[name] = np.log(values.where(values > 0).to_numpy())
    for first, second in itertools.combinations(logs, 2):
        if make_the_price(y, logs[first], logs[second]):
            _warn_of_product([first, second])
            return
    logs = {name: values for name, values in logs.items() if np.isfinite(values).mean() > MOSTLY_KNOWN}
    if not logs or len(y) < FEWEST_SALES + 2 * len(logs) or not np.ptp(y):
        return
    x = np.column_stack([np.nan_to_num(values - np.nanmean(values)) for values in logs.values()])
    centred = y - y.mean()
    powers = np.linalg.lstsq(x, centred)[0]
    for _ in range(2):  # again on the better half, so that a few rows with blanks or slips cannot hide a leak
        residuals = centred - x @ powers
        errors = np.abs(residuals - np.median(residuals))
        better = errors <= np.quantile(errors, 0.7)
        powers = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))])[better], centred[better])[0][:-1]
    if np.median(errors) < min(DETERMINED, DETERMINED_SHARE * y.std()):
        _warn_of_product([name for name, power in zip(logs, powers) if abs(power) > LEAST_POWER] or list(logs))
        return
    for name, values in zip(logs, x.T):
        correlation = np.corrcoef(values, y)[0, 1]
        named = VALUATION.search(header_key(config.column_of(name)))
        if correlation > (TRACKS_PRICE if named else SAME_AS_PRICE):
            warn(
                f"The feature {name} follows the price like a valuation (correlation {correlation:.2f}). If it was set "
                "after the sale, or from it, that is a leak which flatters every test: remove it."
            )


def make_the_price(log_price: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns' product is the price, in some unit, in many rows that have all three. All are logs."""
    known = np.isfinite(log_price + first + second)
    if known.sum() < FEWEST_SALES:
        return False

    def exact_share(rest: np.ndarray) -> float:
        return float(np.mean(np.abs(rest[known] - np.median(rest[known])) < EXACT))

    with_one = max(exact_share(log_price - first), exact_share(log_price - second), exact_share(log_price))
    return exact_share(log_price - first - second) > max(LEAST_EXACT_SHARE, 2 * with_one)


def _warn_of_product(names: list[str]) -> None:
    warn(
        f"The features {listing(names)} determine the price, so one was probably worked out from it. "
        "That leak makes every test look far better than the roll will be: remove it."
    )
