"""The measures of vertical equity, which is whether cheap and dear homes are valued alike.

With values v (n,) and prices p (n,), ratios r = v / p and their median m:

    proxy = (p + v / m) / 2
    (r − m) / m = a + PRB × log₂ proxy + error          by ordinary least squares

PRB is the statistic of the IAAO's Standard on Ratio Studies (2013). A PRB of −0.05 says that ratios fall by 5% each
time that worth doubles. `scoring/ratios.py` defines the other three.
"""

import numpy as np

VERTICAL = {"prd": (0.98, 1.03), "prb": (-0.05, 0.05), "mki": (0.95, 1.05), "vei": (-10.0, 10.0)}  # the usual ranges
EXTREME_IQRS = 3.0
MOST_TRIMMED = 0.1


def value_proxy(value: np.ndarray, price: np.ndarray) -> np.ndarray:
    """A measure of worth that favours neither: ranking by price alone makes any roll look regressive."""
    median_ratio = np.median(value / price)
    return (price + value / median_ratio) / 2


def price_related_bias(value: np.ndarray, price: np.ndarray) -> tuple[float, float]:
    """PRB and its standard error, from values (n,) and prices (n,). Both are NaN if the proxy does not vary."""
    ratio = value / price
    log2_proxy = np.log2(value_proxy(value, price))
    if np.ptp(log2_proxy) == 0:
        return np.nan, np.nan
    x = log2_proxy - log2_proxy.mean()  # centring both sides takes out the intercept
    y = (ratio - ratio.mean()) / np.median(ratio)
    slope = x @ y / (x @ x)
    residual_variance = np.sum((y - slope * x) ** 2) / (len(x) - 2)
    return float(slope), float(np.sqrt(residual_variance / (x @ x)))


def vei_groups(ratio_by_proxy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratios of the bottom and top groups by value proxy. Group i of k ends at rank ⌊i (n − 1) / k⌋ + 1."""
    n = len(ratio_by_proxy)
    groups = 2 if n <= 50 else 4 if n <= 500 else 10
    bottom_end = (n - 1) // groups + 1
    top_start = (groups - 1) * (n - 1) // groups + 1
    return ratio_by_proxy[:bottom_end], ratio_by_proxy[top_start:]


def vertical_measures(value: np.ndarray, price: np.ndarray) -> dict[str, float]:
    """PRD, PRB, MKI and VEI without their intervals, from at least three sales. One that has no value is NaN."""
    ratio = value / price
    weighted_mean = value.sum() / price.sum()
    _, tie_group, tie_counts = np.unique(price, return_inverse=True, return_counts=True)
    centred_rank = ((2 * np.cumsum(tie_counts) - tie_counts) / len(price) - 1)[tie_group]
    bottom, top = vei_groups(ratio[np.argsort(value_proxy(value, price), kind="stable")])
    return {
        "prd": float(ratio.mean() / weighted_mean),
        "prb": price_related_bias(value, price)[0],
        "mki": float(centred_rank @ value / (centred_rank @ price) / weighted_mean) if np.ptp(price) else np.nan,
        "vei": float(100 * (np.median(top) - np.median(bottom)) / np.median(ratio)),
    }


def standard_errors(value: np.ndarray, price: np.ndarray) -> dict[str, float]:
    """Of the same measures in large samples. PRD's and MKI's are by the delta method, and MKI's is a little large."""
    ratio = value / price
    count = len(ratio)
    found = vertical_measures(value, price)
    level_influence = price / price.mean() - value / value.mean()
    centred_rank = np.argsort(np.argsort(price, kind="stable")) - (count - 1) / 2
    gini_influence = centred_rank * (value / np.mean(centred_rank * value) - price / np.mean(centred_rank * price))
    bottom, top = vei_groups(ratio[np.argsort(value_proxy(value, price), kind="stable")])
    return {
        "prd": found["prd"] * float(np.std(ratio / ratio.mean() + level_influence)) / count**0.5,
        "prb": price_related_bias(value, price)[1],
        "mki": found["mki"] * float(np.std(gini_influence + level_influence)) / count**0.5,
        "vei": float(100 * np.sqrt(variance_of_median(bottom) + variance_of_median(top)) / np.median(ratio)),
    }


def variance_of_median(ratio: np.ndarray) -> float:
    """In large samples of log-normal ratios."""
    return np.median(ratio) ** 2 * np.pi / 2 * np.log(ratio).var(ddof=1) / len(ratio)


def within_fences(ratio: np.ndarray, iqrs: float | None, most_share: float) -> np.ndarray:
    """Which ratios are kept: those at most `iqrs` interquartile ranges beyond a quartile, and with none, all.

    No more than `most_share` of them are trimmed, or one if that is more, and those are the furthest out.
    """
    if not iqrs:
        return np.ones(len(ratio), bool)
    low, high = np.quantile(ratio, [0.25, 0.75], method="weibull")  # at ranks (n + 1)/4 and 3(n + 1)/4
    distance = np.abs(ratio - (low + high) / 2)
    kept = distance <= (iqrs + 0.5) * (high - low)
    most = max(int(most_share * len(ratio) + 1e-9), int(most_share > 0))
    if (~kept).sum() > most:
        kept[np.argsort(-distance, kind="stable")[most:]] = True
    return kept
