"""What a design asks of a time trend, and the plainest one: a broken line.

A trend is some columns that are zero on the day of the last sale. Models of prices have the one in `smooth_trend`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hedonic_cli.tables.dates import date_of

YEAR = 365.25
KNOT_SPACING = YEAR / 2
SPARE_SEGMENT = 0.2  # of that spacing: a span that falls so little short of another segment gets one
CLOSING_SEGMENT = 5 * YEAR / 12
SEGMENT_SALES = 15
FADE_DAYS = YEAR
LEAST_DRIFT = 0.04  # sd of a year's unforeseen change in log prices, where the trend itself shows less


class Trend(ABC):
    """A column for each knot but the last, whose coefficient is that date's level less the closing level."""

    knots: np.ndarray  # day counts, of which the last is the last sale's
    fade_days: float

    @property
    @abstractmethod
    def first_day(self) -> float:
        """Of the sales."""

    @abstractmethod
    def matrix(self, day: np.ndarray) -> np.ndarray:
        """The columns at these days."""

    @abstractmethod
    def drift_variance(self, day: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """What doubt about the market's level adds to the variance that the sales' errors show."""

    @property
    def names(self) -> list[str]:
        """A term for each column."""
        return [f"trend[{date_of(knot)}]" for knot in self.knots[:-1]]

    @property
    def span(self) -> float:
        """The days from the first sale to the last."""
        return self.knots[-1] - self.first_day

    def faded(self, day: np.ndarray) -> np.ndarray:
        """The days themselves within the sales. Beyond, they slow to a stop over a year, or a shorter span."""
        inside = np.clip(day, self.first_day, self.knots[-1])
        fade = max(1.0, min(self.fade_days, self.span))
        beyond = np.clip(day - inside, -fade, fade)
        return inside + beyond * (1 - np.abs(beyond) / (2 * fade))


@dataclass(frozen=True)
class BrokenLine(Trend):
    """Knots about six months apart, with none in the last five months. It needs no prices.

    The screen has it, and models of other responses than price. So do models that were saved before format 3, of which
    the appraisal model's is `seasonal`: it has annual harmonics, and carries on at the last twelve months' slope.

    The defaults are for saved trends that lack these fields, and never change. `learn` gives today's constants.
    """

    knots: np.ndarray  # day counts, from the first sale to the last
    seasonal: bool = False
    fade_days: float = 365.25
    closing_slope_days: float = 365.25
    most_harmonics: int = 2
    seasonal_span: float = 1.95 * 365.25
    least_drift: float = 0.04

    variant: ClassVar[str] = "broken line"

    @classmethod
    def learn(cls, day: np.ndarray) -> "BrokenLine":
        """Place the knots, leaving out any that too few sales would support."""
        return cls(knots=_knots(np.sort(day)), fade_days=FADE_DAYS, least_drift=LEAST_DRIFT)

    @property
    def first_day(self) -> float:
        return self.knots[0]

    @property
    def names(self) -> list[str]:
        return super().names + [f"trend[season {n + 1}]" for n in range(2 * self.harmonics)]

    @property
    def harmonics(self) -> int:
        """How many annual harmonics there are, each with a cosine and a sine."""
        return self.most_harmonics if self.seasonal and self.span > self.seasonal_span else 0

    def matrix(self, day: np.ndarray) -> np.ndarray:
        """The columns at these days: the hats, then the harmonics' cosines, then their sines."""
        faded = self.faded(day)
        if not self.seasonal:
            return self._hats(faded)
        last = self.knots[-1]
        slope_days = max(1.0, min(self.closing_slope_days, self.span))
        level_back_then = self._hats(last - np.array([slope_days]))
        days_ahead = np.maximum(faded - last, 0)[:, None]
        line = self._hats(np.minimum(faded, last)) - days_ahead / slope_days * level_back_then
        frequencies = 2j * np.pi / YEAR * np.arange(1, self.harmonics + 1)
        waves = np.exp(frequencies * (day[:, None] - last)) - 1
        return np.hstack([line, waves.real, waves.imag])

    def _hats(self, day: np.ndarray) -> np.ndarray:
        hats = np.zeros((len(day), len(self.knots)))
        if len(self.knots) > 1:
            left = np.clip(np.searchsorted(self.knots, day) - 1, 0, len(self.knots) - 2)
            share = (day - self.knots[left]) / np.diff(self.knots)[left]
            each = np.arange(len(day))
            hats[each, left] = 1 - share
            hats[each, left + 1] = share
        return hats[:, :-1]

    def drift_variance(self, day: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The variance of where the market may have gone outside the sales, scaled by how its slope has varied."""
        levels = np.append(coefficients[: len(self.knots) - 1], 0.0)
        yearly_slopes = np.diff(levels) / np.diff(self.knots) * YEAR
        seen_drift = float(np.std(yearly_slopes)) if len(yearly_slopes) > 2 else 0.0
        years_outside = np.abs(day - np.clip(day, self.knots[0], self.knots[-1])) / YEAR
        return (max(self.least_drift, seen_drift) * years_outside) ** 2


def _knots(day: np.ndarray) -> np.ndarray:
    """Evenly spaced knots for sorted days. From the last backwards, each is kept if it has sales on both sides."""
    first = day[0]
    last = day[-1]
    segments = max(1, int((last - first) / KNOT_SPACING + SPARE_SEGMENT))
    inner = np.round(np.linspace(first, last, segments + 1))[1:-1]
    knots = [last]
    for knot in reversed(inner):
        sales_before, sales_before_next = np.searchsorted(day, [knot, knots[-1]])
        supported = min(sales_before, sales_before_next - sales_before) >= SEGMENT_SALES
        if supported and last - knot >= CLOSING_SEGMENT:
            knots.append(knot)
    return np.unique([first, *knots])
