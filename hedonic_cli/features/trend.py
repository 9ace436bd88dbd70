"""The market's time trend: piecewise linear, and zero on the day of the last sale.

Knots are about six months apart, with none in the last five months, so that the closing slope rests on enough sales.
Beyond the sales that slope fades to nothing over a year (over the span of the sales, if that is shorter).

The seasonal form adds two annual harmonics when there are two years of sales, and carries on at the last twelve months'
slope, which forecasts better than the last six months' does.
"""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.tables.dates import date_of

YEAR = 365.25
KNOT_SPACING = YEAR / 2
SPARE_SEGMENT = 0.2  # of that spacing: a span that falls so little short of another segment gets one
CLOSING_SEGMENT = 5 * YEAR / 12
SEGMENT_SALES = 15
FADE_DAYS = YEAR
CLOSING_SLOPE_DAYS = YEAR
HARMONICS = 2
SEASONAL_SPAN = 1.95 * YEAR  # about two years: with less, seasons cannot be told from the trend
LEAST_DRIFT = 0.04  # sd of a year's unforeseen change in log prices, where the trend itself shows less


@dataclass(frozen=True)
class Trend:
    """A hat function for each knot but the last, so that a coefficient is that date's level less the closing level.

    The defaults are for saved trends that lack these fields, and never change. `learn` gives today's constants.
    """

    knots: np.ndarray  # day counts, from the first sale to the last
    seasonal: bool = False
    fade_days: float = 365.25
    closing_slope_days: float = 365.25
    most_harmonics: int = 2
    seasonal_span: float = 1.95 * 365.25
    least_drift: float = 0.04

    @classmethod
    def learn(cls, day: np.ndarray, seasonal: bool = False) -> "Trend":
        """Place the knots, leaving out any that too few sales would support."""
        return cls(
            knots=_knots(np.sort(day)),
            seasonal=seasonal,
            fade_days=FADE_DAYS,
            closing_slope_days=CLOSING_SLOPE_DAYS,
            most_harmonics=HARMONICS,
            seasonal_span=SEASONAL_SPAN,
            least_drift=LEAST_DRIFT,
        )

    @property
    def names(self) -> list[str]:
        """A term for each column."""
        levels = [f"trend[{date_of(knot)}]" for knot in self.knots[:-1]]
        seasons = [f"trend[season {n + 1}]" for n in range(2 * self.harmonics)]
        return levels + seasons

    @property
    def span(self) -> float:
        """The days from the first sale to the last."""
        return self.knots[-1] - self.knots[0]

    @property
    def harmonics(self) -> int:
        """How many annual harmonics there are, each with a cosine and a sine."""
        return self.most_harmonics if self.seasonal and self.span > self.seasonal_span else 0

    def faded(self, day: np.ndarray) -> np.ndarray:
        """The day on which an unfaded line would reach the level that the faded one has on `day`."""
        inside = np.clip(day, self.knots[0], self.knots[-1])
        fade = max(1.0, min(self.fade_days, self.span))
        beyond = np.clip(day - inside, -fade, fade)
        return inside + beyond * (1 - np.abs(beyond) / (2 * fade))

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
