"""Vertical equity: its four measures, and the cheapest stretch of values that brings them within range.

The best prediction of a price leans towards the middle, so it overvalues cheap homes and undervalues dear ones.

With values v (n,) and prices p (n,), ratios r = v / p and their median m:

    proxy = (p + v / m) / 2
    (r − m) / m = a + PRB × log₂ proxy + error          by ordinary least squares

PRB is the statistic of the IAAO's Standard on Ratio Studies (2013). A PRB of −0.05 says that ratios fall by 5% each
time that worth doubles. `scoring/ratios.py` defines the other three. The stretch is this package's own:

    log v′ = log v + offset + slope × (log v − pivot),    with one slope below the pivot and another above
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

VERTICAL = {"prd": (0.98, 1.03), "prb": (-0.05, 0.05), "mki": (0.95, 1.05), "vei": (-10.0, 10.0)}  # the IAAO's ranges
BY_PROXY = ("prb", "vei")  # the others rank by price, so that noise in prices looks to them like regressivity
EVEN = {"prd": 1.0, "prb": 0.0, "mki": 1.0, "vei": 0.0}
MARGIN = 0.5  # aim this far from evenness towards a range's edge, so that other sales fall inside it too
EXTREME_IQRS = 3.0
MOST_TRIMMED = 0.1
SLOPES = (-0.5, 1.0)  # at most, a stretch halves or doubles the spread of log values
MOST_RISE = 0.05  # as far as a group may be from the overall level
STEEPEST_LIMITED = 0.2  # so that a limited rise is not a step
LIMIT_COST = 1.03  # the most by which that limit may multiply the error
SMALL_SHORTFALL = 0.1  # which still leaves most of the margin
SEARCH_STEPS = (0.16, 0.08, 0.04, 0.02, 0.01, 0.005)
SEARCHED_SALES = 20_000  # an even sample of up to twice so many
SHORTFALL_PRICE = 1.0  # in mean absolute log error, of a measure that is a whole range's width out
KINK_PRICE = 15  # in summed absolute log error, of the slopes' squared gap; or one of few sales could tip it to one end

Ranges = Mapping[str, tuple[float, float]]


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


@dataclass(frozen=True)
class Stretch:
    """A monotone change of log values that leaves the median ratio where it was."""

    slope: float  # above 0 lowers cheap homes; 0 changes nothing
    pivot: float
    upper_slope: float | None = None  # above 0 raises dear homes; None for the same as `slope`
    offset: float = 0.0
    most_rise: float | None = None  # in logs, before the offset

    @classmethod
    def learn(cls, log_value: np.ndarray, log_price: np.ndarray, allowed: Ranges) -> "Stretch":
        """The slopes that cost least accuracy and bring the measures within `MARGIN` of their ranges, or nearest to it.

        The log values (n,) must have been made without seeing their log prices (n,). Extreme ratios are trimmed. The
        rise is limited if that costs little, since the dearest homes stand together and their areas would be
        overvalued. Where prices are noisy, no stretch can mend PRD or MKI without spoiling PRB or VEI, and those two
        are then the aim.
        """
        search = _Search.of(log_value, log_price, allowed)
        for aims in (tuple(VERTICAL), ("prd", *BY_PROXY), BY_PROXY):
            limited = search.cheapest(aims, most_rise=MOST_RISE)
            stretch = search.cheapest(aims, most_rise=None)
            affordable = search.measures(limited)["error"] <= LIMIT_COST * search.measures(stretch)["error"]
            if affordable and search.shortfall(limited, aims) <= SMALL_SHORTFALL:
                stretch = limited
            if all(allowed[name][0] <= search.measures(stretch)[name] <= allowed[name][1] for name in aims):
                break
        log_ratio = log_value - log_price
        drift = np.median(log_ratio + stretch.shift(log_value)) - np.median(log_ratio)
        return replace(stretch, offset=-float(drift))

    def shift(self, log_value: np.ndarray) -> np.ndarray:
        """What is added to each log value."""
        above = log_value - self.pivot
        upper_slope = self.slope if self.upper_slope is None else self.upper_slope
        rise = np.minimum(upper_slope * above, np.inf if self.most_rise is None else self.most_rise)
        return self.offset + np.where(above > 0, rise, self.slope * above)


@dataclass(frozen=True)
class _Search:
    """Stretches tried on a sample of the sales."""

    log_value: np.ndarray
    log_price: np.ndarray
    margins: dict[str, tuple[float, float]]  # the least and the most that are aimed for
    unstretched: Stretch
    tried: dict[Stretch, dict[str, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, log_value: np.ndarray, log_price: np.ndarray, allowed: Ranges) -> "_Search":
        sample = np.argsort(log_value, kind="stable")[:: max(1, len(log_value) // SEARCHED_SALES)]
        margins = {}
        for name in VERTICAL:
            least, most = allowed[name]
            centre = EVEN[name] if least < EVEN[name] < most else (least + most) / 2
            margins[name] = (centre + MARGIN * (least - centre), centre + MARGIN * (most - centre))
        unstretched = Stretch(slope=0.0, upper_slope=0.0, pivot=float(np.median(log_value)))
        return cls(log_value=log_value[sample], log_price=log_price[sample], margins=margins, unstretched=unstretched)

    def measures(self, stretch: Stretch) -> dict[str, float]:
        """The four, and the mean absolute `error`."""
        if stretch not in self.tried:
            log_value = self.log_value + stretch.shift(self.log_value)
            errors = log_value - self.log_price
            kept = within_fences(np.exp(errors), EXTREME_IQRS, MOST_TRIMMED)
            found = vertical_measures(np.exp(log_value[kept]), np.exp(self.log_price[kept]))
            self.tried[stretch] = found | {"error": float(np.abs(errors - np.median(errors)).mean())}
        return self.tried[stretch]

    def gap(self, stretch: Stretch, name: str) -> float:
        """How far a measure is below (−) or above (+) its margins, in widths of its range."""
        measure = self.measures(stretch)[name]
        least, most = self.margins[name]
        return 0.0 if np.isnan(measure) else (measure - min(max(measure, least), most)) * MARGIN / (most - least or 1)

    def shortfall(self, stretch: Stretch, aims: tuple[str, ...]) -> float:
        return sum(abs(self.gap(stretch, name)) for name in aims)

    def cheapest(self, aims: tuple[str, ...], most_rise: float | None) -> Stretch:
        """By a pattern search from no stretch, which never mends one measure by taking another out, or further out."""

        def cost(stretch: Stretch) -> float:
            for name in VERTICAL:
                before = self.gap(self.unstretched, name)
                if not min(before, 0) <= self.gap(stretch, name) <= max(before, 0):
                    return np.inf
            kink = (stretch.upper_slope or 0) - stretch.slope
            prices = SHORTFALL_PRICE * self.shortfall(stretch, aims) + KINK_PRICE * kink**2 / len(self.log_value)
            return prices + self.measures(stretch)["error"]

        best = replace(self.unstretched, most_rise=most_rise)
        if self.shortfall(best, aims):
            for step in SEARCH_STEPS:
                while (better := min(_around(best, step), key=cost)) != best:
                    best = better
        return best


def _around(stretch: Stretch, step: float) -> list[Stretch]:
    """This one first, so that it wins a tie, and then its neighbours whose slopes lean the same way."""
    moves = step * np.array([0, -1, 1])
    steepest = SLOPES[1] if stretch.most_rise is None else STEEPEST_LIMITED
    lowers = np.clip(stretch.slope + moves, *SLOPES).round(6).tolist()
    uppers = np.clip((stretch.upper_slope or 0) + moves, SLOPES[0], steepest).round(6).tolist()
    pairs = itertools.product(lowers, uppers)
    return [replace(stretch, slope=lower, upper_slope=upper) for lower, upper in pairs if lower * upper >= 0]
