"""The statistics of a ratio study, each with its 90% interval.

With ratios r = value / price (n,), their median m, and the value proxy of `engines/equity.py`:

    cod    coefficient of dispersion      100 × mean |r − m| / m
    prd    price-related differential     mean r / (Σ value / Σ price)
    prb    price-related bias             the slope of (r − m) / m on log₂ proxy
    mki    modified Kakwani index         Gini of values / Gini of prices, both in order of price (Quintos 2020)
    vei    vertical equity indicator      100 × (median r of the top group by proxy − that of the bottom group) / m

The definitions are those of the IAAO's Standard on Ratio Studies (2013), and for VEI of its draft revision (2026).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.equity import VERTICAL, price_related_bias, value_proxy, variance_of_median, vei_groups

RANGES = {  # what the IAAO's standard allows, as other software reports it
    "median": (0.9, 1.1),
    "mean": (0.9, 1.1),
    "weighted_mean": (0.9, 1.1),
    "cod": (5.0, 15.0),
    **VERTICAL,
}
LOWER_TAIL = 0.05
UPPER_TAIL = 0.95
Z = 1.645  # the normal quantile at UPPER_TAIL
FEWEST_FOR_INTERVALS = 5
FEWEST_FOR_VEI = 20
RESAMPLES = 1000
MOST_RESAMPLED_SALES = 10_000_000  # over all resamples, which bounds the time of a large study
RESAMPLED_AT_ONCE = 50_000  # sales, which stay in the cache
FEWEST_RESAMPLES = 100  # however large it is


class Bounded(NamedTuple):
    """A statistic and its 90% interval. What cannot be computed is NaN."""

    estimate: float
    lower: float = np.nan
    upper: float = np.nan


_UNKNOWN = Bounded(np.nan)


def statistics(value: np.ndarray, price: np.ndarray, resamples: int = RESAMPLES, seed: int = 0) -> dict[str, Bounded]:
    """Each statistic in `RANGES`, from values (n,) and prices (n,).

    The intervals of PRD and MKI come from a seeded bootstrap, which `resamples=0` leaves out.
    """
    by_price = np.lexsort([value, price])
    value = value[by_price]
    price = price[by_price]
    n = len(price)
    if n < FEWEST_FOR_INTERVALS:
        return _without_intervals(value, price)

    ratio = value / price
    ranked = np.sort(ratio)
    median = float(np.median(ratio))
    by_proxy = np.argsort(value_proxy(value, price), kind="stable")
    weighted_mean = value.sum() / price.sum()
    weighted_residual_sd = (value - weighted_mean * price).std(ddof=1)
    t = special.stdtrit(n - 1, UPPER_TAIL)
    prb, prb_standard_error = price_related_bias(value, price)
    affordable = max(FEWEST_RESAMPLES, MOST_RESAMPLED_SALES // n)
    prd, mki = _prd_and_mki(value, price, resamples=min(resamples, affordable), seed=seed)
    return {
        "median": _median(ranked, median),
        "mean": _around(ratio.mean(), t * ratio.std(ddof=1) / np.sqrt(n)),
        "weighted_mean": _around(weighted_mean, t * weighted_residual_sd / np.sqrt(n) / price.mean()),
        "cod": _cod(ranked, median),
        "prd": prd,
        "prb": _around(prb, special.stdtrit(n - 2, UPPER_TAIL) * prb_standard_error),
        "mki": mki,
        "vei": _vei(ratio[by_proxy], median),
    }


def _without_intervals(value: np.ndarray, price: np.ndarray) -> dict[str, Bounded]:
    """What can be said of a handful of sales, which are in order of price."""
    ratio = value / price
    median = float(np.median(ratio))
    prd, _ = _prd_and_mki(value, price, resamples=0, seed=0)
    return dict.fromkeys(RANGES, _UNKNOWN) | {
        "median": Bounded(median),
        "mean": Bounded(float(ratio.mean())),
        "weighted_mean": Bounded(float(value.sum() / price.sum())),
        "cod": Bounded(float(100 * np.abs(ratio - median).mean() / median)),
        "prd": prd,
    }


def _around(estimate: float, half_width: float) -> Bounded:
    return Bounded(estimate=float(estimate), lower=float(estimate - half_width), upper=float(estimate + half_width))


def _median(ranked: np.ndarray, median: float) -> Bounded:
    """The median between two order statistics, whose rank comes from the binomial distribution."""
    n = len(ranked)
    rank = max(1, int(special.bdtrik(LOWER_TAIL, n, 0.5)) + 1)
    return Bounded(estimate=median, lower=ranked[rank - 1], upper=ranked[n - rank])


def _cod(ranked: np.ndarray, median: float) -> Bounded:
    """COD from the sorted ratios, with the interval of Bonett and Seier (2006).

    COD is 100 τ / m, where τ is the mean absolute deviation. The interval joins one for log τ with one for log m,
    each narrowed by the factor k that makes their difference cover 90%.
    """
    n = len(ranked)
    tau = np.abs(ranked - median).mean()
    if tau <= 1e-12 * median:  # the ratios differ by rounding alone
        return Bounded(estimate=0.0, lower=0.0, upper=0.0)

    def log_median_bounds(z: float) -> np.ndarray:
        """The lower and upper bound of log m, at z standard errors."""
        rank = max(1, int((n + 1 - z * np.sqrt(n)) / 2 + 0.5))
        return np.log(ranked[[rank - 1, n - rank]])

    delta = (ranked.mean() - median) / tau
    gamma = ranked.var(ddof=1) / tau**2
    se_log_median = np.diff(log_median_bounds(2))[0] / 4
    se_log_tau = np.sqrt((delta**2 + gamma - 1) / n)
    variance_log_cod = se_log_median**2 + se_log_tau**2 - 2 * delta * se_log_median / np.sqrt(n)
    k = np.sqrt(max(variance_log_cod, 0)) / (se_log_median + se_log_tau)
    log_tau_offsets = k * Z * se_log_tau * np.array([-1, 1])
    log_medians = log_median_bounds(k * Z)[::-1]  # the larger median gives the lower bound
    lower, upper = 100 * tau * n / (n - 1) * np.exp(log_tau_offsets - log_medians)
    return Bounded(estimate=float(100 * tau / median), lower=float(lower), upper=float(upper))


def _vei(ratio_by_proxy: np.ndarray, median: float) -> Bounded:
    """VEI from the ratios in order of the value proxy."""
    if len(ratio_by_proxy) < FEWEST_FOR_VEI:
        return _UNKNOWN
    bottom, top = vei_groups(ratio_by_proxy)
    gap = np.median(top) - np.median(bottom)
    variance = variance_of_median(bottom) + variance_of_median(top)
    return _around(100 * gap / median, 100 * Z * np.sqrt(variance) / median)


def _prd_and_mki(value: np.ndarray, price: np.ndarray, resamples: int, seed: int) -> tuple[Bounded, Bounded]:
    """Both, with percentile intervals from the same resamples. The sales must be in order of price.

    A resample is a count for each sale, so it needs no sorting. In MKI's Gini coefficients, tied prices share their
    middle rank.
    """
    n = len(price)
    ratio = value / price
    is_first_of_price = np.append(True, np.diff(price) > 0)
    firsts = np.flatnonzero(is_first_of_price)
    tie_group = np.cumsum(is_first_of_price) - 1

    def prd_and_mki_of(counts: np.ndarray) -> np.ndarray:
        """(2, k) for k rows of counts."""
        weighted_mean = (counts @ value) / (counts @ price)
        prd = counts @ ratio / n / weighted_mean
        tie_counts = np.add.reduceat(counts, firsts, axis=1)
        centred_rank = (2 * np.cumsum(tie_counts, axis=1) - tie_counts) / n - 1  # from −1 to 1
        rank_weights = counts * centred_rank[:, tie_group]
        price_concentration = rank_weights @ price  # the Gini coefficient times Σ price
        price_concentration[price_concentration <= 1e-9 * price[0]] = np.nan  # the prices are all the same
        return np.array([prd, rank_weights @ value / price_concentration / weighted_mean])

    rng = np.random.default_rng(seed)
    draws = np.empty((2, resamples))
    for block in blocks(resamples, max(1, RESAMPLED_AT_ONCE // n)):
        count = block.stop - block.start
        picks = rng.integers(n, size=(count, n)) + n * np.arange(count)[:, None]
        counts = np.bincount(picks.ravel(), minlength=count * n).reshape(count, n)
        draws[:, block] = prd_and_mki_of(counts.astype(float))
    prd, mki = prd_and_mki_of(np.ones((1, n)))[:, 0]
    return _with_percentiles(prd, draws[0]), _with_percentiles(mki, draws[1])


def _with_percentiles(estimate: float, draws: np.ndarray) -> Bounded:
    if not np.isfinite(draws).any():
        return Bounded(float(estimate))
    lower, upper = np.nanquantile(draws, [LOWER_TAIL, UPPER_TAIL])
    return Bounded(estimate=float(estimate), lower=float(lower), upper=float(upper))
