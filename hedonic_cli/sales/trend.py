"""The market's time trend: piecewise linear, and zero on the day of the last sale.

Knots are about six months apart, with none in the last five months, so that the closing slope rests on enough sales.
Beyond the sales that slope fades to nothing over a year (over the span of the sales, if that is shorter).

The seasonal form adds two annual harmonics when there are two years of sales, and carries on at the last twelve months'
slope, which forecasts better than the last six months' does.
"""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.sales.reading.dates import date_of

YEAR = 365.25
KNOT_SPACING = YEAR / 2
SEGMENT_SALES = 15
LEAST_DRIFT = 0.04  # sd of a year's unforeseen change in log prices, where the trend itself shows less


@dataclass(frozen=True)
class Trend:
    """A hat function for each knot but the last, so that a coefficient is that date's level less the closing level."""

    knots: np.ndarray  # day counts, from the first sale to the last
    seasonal: bool = False

    @classmethod
    def learn(cls, day: np.ndarray, seasonal: bool = False) -> "Trend":
        """Place the knots, leaving out any that too few sales would support."""
        day = np.sort(day)
        first, last = day[0], day[-1]
        knots = [last]
        for knot in np.round(np.linspace(first, last, max(1, int((last - first) / KNOT_SPACING + 0.2)) + 1))[-2:0:-1]:
            start, stop = np.searchsorted(day, [knot, knots[-1]])
            if min(start, stop - start) >= SEGMENT_SALES and last - knot >= 5 * YEAR / 12:
                knots.append(knot)
        return cls(np.unique([first, *knots]), seasonal)

    @property
    def names(self) -> list[str]:
        """A term for each column."""
        return [f"trend[{date_of(knot)}]" for knot in self.knots[:-1]] + [
            f"trend[season {n + 1}]" for n in range(2 * self.harmonics)
        ]

    @property
    def harmonics(self) -> int:
        """How many there are."""
        return 2 if self.seasonal and self.knots[-1] - self.knots[0] > 1.95 * YEAR else 0

    def faded(self, day: np.ndarray) -> np.ndarray:
        """The day on which an unfaded line would reach the level that the faded one has on `day`."""
        inside = np.clip(day, self.knots[0], self.knots[-1])
        fade = max(1.0, min(YEAR, self.knots[-1] - self.knots[0]))
        beyond = np.clip(day - inside, -fade, fade)
        return inside + beyond * (1 - np.abs(beyond) / (2 * fade))

    def matrix(self, day: np.ndarray) -> np.ndarray:
        """The columns at these days."""
        last, moved = self.knots[-1], self.faded(day)
        if not self.seasonal:
            return self._hats(moved)
        back = max(1.0, min(YEAR, last - self.knots[0]))
        line = self._hats(np.minimum(moved, last)) - np.maximum(moved - last, 0)[:, None] / back * self._hats(
            last - np.array([back])
        )
        turns = 2j * np.pi / YEAR * np.arange(1, self.harmonics + 1)
        waves = np.exp(turns * (day[:, None] - last)) - 1
        return np.hstack([line, waves.real, waves.imag])

    def _hats(self, day: np.ndarray) -> np.ndarray:
        hats = np.zeros((len(day), len(self.knots)))
        if len(self.knots) > 1:
            left = np.clip(np.searchsorted(self.knots, day) - 1, 0, len(self.knots) - 2)
            share = (day - self.knots[left]) / np.diff(self.knots)[left]
            hats[np.arange(len(day)), left], hats[np.arange(len(day)), left + 1] = 1 - share, share
        return hats[:, :-1]

    def drift_variance(self, day: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The variance of where the market may have gone outside the sales, scaled by how its slope has varied."""
        slopes = np.diff(np.append(levels[: len(self.knots) - 1], 0.0)) / np.diff(self.knots) * YEAR
        drift = max(LEAST_DRIFT, float(np.std(slopes)) if len(slopes) > 2 else 0.0)
        years = np.abs(day - np.clip(day, self.knots[0], self.knots[-1])) / YEAR
        return (drift * years) ** 2
