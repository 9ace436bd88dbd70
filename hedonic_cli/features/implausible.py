"""Numbers that cannot be a feature's true value: placeholders such as year 0 or 9999, and slipped digits."""

import numpy as np

from hedonic_cli.features.encoders import transformed

FEWEST_VALUES = 5  # distinct ones; with fewer there is no body to be far from
BODY = (0.25, 0.75)  # quantiles of the distinct values, between which there is no looking for gaps
WIDE_GAP = 1.5
IMPOSSIBLE_GAP = 5
ORDINARY_PRICES = (0.05, 0.95)  # quantiles
CONTINUOUS_VALUES = 20
LEAST_ZERO_GAP = 0.1  # of the median: zero stands apart if the smallest other values are at least this
PRICE_CORRELATION = 0.3
MOST_ZEROS = 0.02  # with more, a model has enough of them to learn what zero stands for
FEWEST_CODED = 8
FAR_SHARE = 0.1  # more rows than this beyond a gap are a kind of their own, unless they hold a code


def is_code(values: np.ndarray) -> np.ndarray:
    """Whether each is a number that clerks and exports write for "unknown": 0, −1, or nothing but nines."""
    size = np.abs(values)
    with np.errstate(invalid="ignore"):
        digits = np.log10(size + 1)
        nines = (size >= 9) & (np.abs(digits - np.round(digits)) < 1e-12)
    return (values == 0) | (values == -1) | nines


def implausible_values(values: np.ndarray, transform: str, log_price: np.ndarray) -> np.ndarray:
    """A mask of the values that lie beyond a wide gap from all the others, or are a zero that cannot be meant.

    A mansion lies beyond a gap too, but its price shows that it is one.
    """
    if not len(values):
        return np.zeros(0, bool)
    # A logarithm hides a value that is far too large, and shows one that is far too small.
    transformed_gap = _gap_before(transformed(values, transform))
    if np.mean(values == 0) > MOST_ZEROS:
        transformed_gap[values == 0] = 0
    gap = np.maximum(_gap_before(values), transformed_gap)
    cheap, dear = np.quantile(log_price, ORDINARY_PRICES)
    unexplained = is_code(values) | ((log_price >= cheap) & (log_price <= dear))
    far = gap > np.where(unexplained, WIDE_GAP, IMPOSSIBLE_GAP)
    if far.sum() > FAR_SHARE * np.isfinite(values).sum():
        far &= is_code(values)
    if _zero_means_unknown(values, log_price):
        far |= values == 0
    return far


def common_codes(values: np.ndarray, transform: str, log_price: np.ndarray) -> list[float]:
    """The implausible codes that too many sales have for those sales to be left out."""
    codes, counts = np.unique(values[is_code(values)], return_counts=True)
    codes = codes[counts > max(FEWEST_CODED, MOST_ZEROS * len(values))]
    if not len(codes):
        return []
    return np.intersect1d(codes, values[implausible_values(values, transform, log_price)]).tolist()


def _gap_before(values: np.ndarray) -> np.ndarray:
    """For each value, the widest gap between it and the body, in widths of what lies on the body's side of that gap."""
    known = np.isfinite(values)
    distinct, position = np.unique(values[known], return_inverse=True)
    widest = np.zeros(len(values))
    if len(distinct) < FEWEST_VALUES:
        return widest
    low, high = (round(share * (len(distinct) - 1)) for share in BODY)
    # Widths are measured from just inside the far end, which may itself be a placeholder.
    start = distinct[max(1, low // 2)]
    end = distinct[-1 - max(1, low // 2)]
    gaps = np.diff(distinct)
    by_distinct = np.zeros(len(distinct))
    by_distinct[high + 1 :] = np.maximum.accumulate(gaps[high:] / (distinct[high:-1] - start))
    by_distinct[:low] = np.maximum.accumulate((gaps[:low] / (end - distinct[1 : low + 1]))[::-1])[::-1]
    widest[known] = by_distinct[position]
    return widest


def _zero_means_unknown(values: np.ndarray, log_price: np.ndarray) -> bool:
    """A floor area of 0 sells like an ordinary house, but a garage of 0 sells like a house with a small one."""
    zero = values == 0
    positive = values > 0
    if not 0 < zero.mean() <= MOST_ZEROS or (values < 0).any() or len(np.unique(values[positive])) < CONTINUOUS_VALUES:
        return False
    smallest, small, median = np.quantile(values[positive], [0.001, 0.2, 0.5])
    prices = log_price[positive]
    if smallest < LEAST_ZERO_GAP * median or not np.ptp(prices):
        return False
    if np.corrcoef(np.log(values[positive]), prices)[0, 1] < PRICE_CORRELATION:
        return False
    return np.median(log_price[zero]) > np.median(prices[values[positive] <= small])
