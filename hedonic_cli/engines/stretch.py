"""The correction for vertical equity: the least stretch of values that brings its measures safely within range.

The best prediction of a price leans towards the middle, so it overvalues cheap homes and undervalues dear ones.

    log v′ = log v + offset + slope × (log v − pivot),    with one slope below the pivot and another above

The stretch is this package's own. Values and prices must be of one date, or the market's rise would be stretched too.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from hedonic_cli.engines.equity import EXTREME_IQRS, MOST_TRIMMED, standard_errors, vertical_measures, within_fences
from hedonic_cli.engines.robust import robust_sd

EVEN = {"prd": 1.0, "prb": 0.0, "mki": 1.0, "vei": 0.0}
RISING = {"prd": -1, "prb": 1, "mki": 1, "vei": 1}  # the way in which each moves as values are stretched
SAFE_SHARE = 0.75  # of the way from evenness to a range's edge. The rest is left for other sales
Z = 1.645
FEWEST_SALES = 50
LEANS = [(1, 1), (1, 0.5), (0.5, 1), (1, 0), (0, 1)]  # of the lower slope and the upper
STEEPEST = 0.5
STEEPEST_LIMITED = 0.2  # so that a limited stretch is not a step
HALVINGS = 12
MOST_OFFSET = 0.004  # which keeps the median ratio, and moves the median home
SEARCHED_SALES = 20_000  # an even sample of up to twice so many

Range = tuple[float, float]
# Why values are stretched or not: no measure is out; one is, by no more than chance; no stretch would do; or one does.
Finding = Literal["within", "too_few", "no_stretch", "stretched"]


@dataclass(frozen=True)
class Stretch:
    """A monotone change of log values."""

    slope: float  # above 0 lowers cheap homes; 0 changes nothing
    pivot: float
    upper_slope: float | None = None  # above 0 raises dear homes; None for the same as `slope`
    offset: float = 0.0
    most_rise: float | None = None  # in logs, before the offset
    most_move: float | None = None  # the same, either way

    def shift(self, log_value: np.ndarray) -> np.ndarray:
        """What is added to each log value."""
        above = log_value - self.pivot
        upper_slope = self.slope if self.upper_slope is None else self.upper_slope
        rise = np.minimum(upper_slope * above, np.inf if self.most_rise is None else self.most_rise)
        most = np.inf if self.most_move is None else self.most_move
        return self.offset + np.clip(np.where(above > 0, rise, self.slope * above), -most, most)


@dataclass(frozen=True)
class Standard:
    """What a roll is held to."""

    ranges: Mapping[str, Range]  # of the measures that count
    areas: list[np.ndarray]  # the positions of each one's sales
    tolerance: float  # of an area's level, as a share of the overall one


@dataclass(frozen=True)
class EquityCorrection:
    """A stretch, and why it is what it is."""

    stretch: Stretch
    finding: Finding
    measures: list[str]  # that the finding is about

    @classmethod
    def learn(cls, log_value: np.ndarray, log_price: np.ndarray, standard: Standard) -> "EquityCorrection":
        """The log values (n,) must have been made without seeing their log prices (n,).

        A measure calls for a stretch when its 90% interval passes the edge of its range, and misses the safe part.
        """
        none = Stretch(slope=0.0, pivot=float(np.median(log_value)))
        if len(log_value) < FEWEST_SALES:
            return cls(stretch=none, finding="too_few", measures=list(standard.ranges))
        value, price = _trimmed(log_value, log_price)
        found = vertical_measures(value, price)
        errors = standard_errors(value, price)
        ranges = {name: allowed for name, allowed in standard.ranges.items() if np.isfinite(found[name] + errors[name])}
        calling = [name for name in ranges if _calls(name, found[name], Z * errors[name], ranges[name])]
        if not calling:
            outside = [name for name in ranges if _beyond(found[name], ranges[name])]
            return cls(stretch=none, finding="too_few" if outside else "within", measures=outside)

        first = calling[0]
        sign = -RISING[first] * np.sign(_beyond(found[first], _safe(first, ranges[first])))
        aims = {name: _aim(name, found[name], allowed, name in calling) for name, allowed in ranges.items()}
        search = _Search(log_value=log_value, log_price=log_price, aims=aims, sign=int(sign), standard=standard)
        stretch = search.least(none)
        if stretch is None:
            return cls(stretch=none, finding="no_stretch", measures=calling)
        log_ratio = log_value - log_price
        drift = np.median(log_ratio + stretch.shift(log_value)) - np.median(log_ratio)
        offset = float(np.clip(-drift, -MOST_OFFSET, MOST_OFFSET))
        return cls(stretch=replace(stretch, offset=offset), finding="stretched", measures=calling)


def _trimmed(log_value: np.ndarray, log_price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = within_fences(np.exp(log_value - log_price), EXTREME_IQRS, MOST_TRIMMED)
    return np.exp(log_value[kept]), np.exp(log_price[kept])


def _beyond(measure: float, allowed: Range) -> float:
    """How far it is below (−) or above (+)."""
    return measure - min(max(measure, allowed[0]), allowed[1])


def _safe(name: str, allowed: Range) -> Range:
    least, most = allowed
    centre = EVEN[name] if least < EVEN[name] < most else (least + most) / 2
    return centre + SAFE_SHARE * (least - centre), centre + SAFE_SHARE * (most - centre)


def _calls(name: str, measure: float, half_width: float, allowed: Range) -> bool:
    may_be_outside = measure - half_width < allowed[0] or measure + half_width > allowed[1]
    return may_be_outside and abs(_beyond(measure, _safe(name, allowed))) > half_width


def _aim(name: str, measure: float, allowed: Range, is_calling: bool) -> Range:
    """The safe range. A measure that does not call for a stretch may also stay where it is, if that is allowed."""
    least, most = _safe(name, allowed)
    if is_calling:
        return least, most
    nearest_allowed = measure - _beyond(measure, allowed)
    return min(least, nearest_allowed), max(most, nearest_allowed)


@dataclass(frozen=True)
class _Search:
    """Stretches of a few shapes, each made just steep enough."""

    log_value: np.ndarray
    log_price: np.ndarray
    aims: dict[str, Range]
    sign: int  # of the slopes
    standard: Standard

    def least(self, none: Stretch) -> Stretch | None:
        """Of those that meet every aim and keep the areas, the one that moves values least."""
        succeeding = []
        for (lower, upper), most_move in itertools.product(LEANS, [None, SAFE_SHARE * self.standard.tolerance]):
            shape = replace(none, slope=self.sign * lower, upper_slope=self.sign * upper, most_move=most_move)
            stretch = self._just_enough(shape)
            if not any(self._gaps(stretch)) and self._keeps_areas(stretch):
                succeeding.append(stretch)
        return min(succeeding, key=lambda each: np.mean(each.shift(self.log_value) ** 2).round(12), default=None)

    def _just_enough(self, shape: Stretch) -> Stretch:
        def scaled(size: float) -> Stretch:
            return replace(shape, slope=size * shape.slope, upper_slope=size * (shape.upper_slope or 0))

        too_little = 0.0
        enough = STEEPEST if shape.most_move is None else STEEPEST_LIMITED
        for _ in range(HALVINGS):
            middle = (too_little + enough) / 2
            if min(self._gaps(scaled(middle))) < 0:
                too_little = middle
            else:
                enough = middle
        return scaled(enough)

    def _gaps(self, stretch: Stretch) -> list[float]:
        """How far each measure falls short of its aim (−), or overshoots it (+). Extreme ratios are trimmed."""
        log_value = self.log_value[self._sample]
        found = vertical_measures(*_trimmed(log_value + stretch.shift(log_value), self.log_price[self._sample]))
        return [self.sign * RISING[name] * _beyond(found[name], aim) for name, aim in self.aims.items()]

    @cached_property
    def _sample(self) -> np.ndarray:
        return np.argsort(self.log_value, kind="stable")[:: max(1, len(self.log_value) // SEARCHED_SALES)]

    def _keeps_areas(self, stretch: Stretch) -> bool:
        """No area's likely level leaves the safe part of the rule, or goes further from it; nor is a study failed."""
        if not self.standard.areas:
            return True
        level, error, likely = self._area_levels
        shift = stretch.shift(self.log_value)
        moves = np.array([np.median(shift[rows]) for rows in self.standard.areas])
        tolerance = np.log1p(self.standard.tolerance)
        stays_safe = np.abs(likely + moves) <= np.maximum(SAFE_SHARE * tolerance, np.abs(likely))
        stays_passing = np.abs(level + moves) <= np.maximum(tolerance + Z * error, np.abs(level))
        return bool((stays_safe & stays_passing).all())

    @cached_property
    def _area_levels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's median log ratio about the overall one, its standard error, and that level with noise shrunk."""
        log_ratio = self.log_value - self.log_price
        log_ratio -= np.median(log_ratio)
        level = np.array([np.median(log_ratio[rows]) for rows in self.standard.areas])
        counts = np.array([len(rows) for rows in self.standard.areas])
        variance = np.pi / 2 * robust_sd(log_ratio, 1e-6) ** 2 / counts
        among_areas = max(float(np.mean(level**2 - variance)), 0)
        return level, np.sqrt(variance), level * among_areas / (among_areas + variance)
