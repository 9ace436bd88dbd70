"""A time adjustment that an office gives: a factor for each period."""

from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.features.trend import LEAST_DRIFT, YEAR

LONGEST_PERIOD = 1.1  # times the longest in a table, which its last period is taken to last
UNCOVERED_SD = 0.03  # of the level on any day that has no factor


@dataclass(frozen=True)
class Factors:
    """Each brings its period's prices to one date."""

    start: np.ndarray  # (periods,) day counts, ascending
    factor: np.ndarray  # (periods,)
    end: float  # the first day after the last period
    uncovered_sd: float
    yearly_drift: float  # what that sd grows by

    @classmethod
    def of(cls, start: np.ndarray, factor: np.ndarray) -> "Factors":
        """Each period lasts until the next."""
        longest = np.diff(start).max() if len(start) > 1 else YEAR
        end = float(start[-1] + LONGEST_PERIOD * longest)
        return cls(start=start, factor=factor, end=end, uncovered_sd=UNCOVERED_SD, yearly_drift=LEAST_DRIFT)

    def covers(self, day: np.ndarray | float) -> np.ndarray:
        """Whether each day is in a period."""
        return np.asarray((day >= self.start[0]) & (day < self.end))

    def days_beyond(self, day: float) -> float:
        """From the periods themselves, without the margin that `end` gives a sale. 0 within them."""
        starts = self.start.astype(int).astype("datetime64[D]")
        months = starts.astype("datetime64[M]")
        last_day = self.start[-1] + (self.end - self.start[-1]) / LONGEST_PERIOD - 1
        if len(starts) > 1 and (months == starts).all():
            last_day = (months[-1] + np.diff(months).max()).astype("datetime64[D]").astype(float) - 1
        return float(max(self.start[0] - day, day - last_day, 0))

    def on(self, day: np.ndarray) -> np.ndarray:
        """Each day's factor; NaN outside the periods."""
        return np.where(self.covers(day), self._nearest(day), np.nan)

    def to(self, day: float) -> "Factors":
        """Rescaled to be 1 on that day."""
        return replace(self, factor=self.factor / self._nearest(np.array([day])))

    def including(self, day: float) -> "Factors":
        """With a period that starts on that day and has a factor of 1, unless the day's is 1 already."""
        if self.on(np.array([day]))[0] == 1:
            return self
        position = int(np.searchsorted(self.start, day))
        start = np.insert(self.start, position, day)
        return replace(self, start=start, factor=np.insert(self.factor, position, 1.0), end=max(self.end, day + 1))

    def log_level(self, day: np.ndarray) -> np.ndarray:
        """Of the market, against the day whose factor is 1. Outside the periods it is that of the nearest."""
        return -np.log(self._nearest(day))

    def level_variance(self, day: np.ndarray) -> np.ndarray:
        """The office's factors are taken at their word, where there are any."""
        years_outside = np.abs(day - np.clip(day, self.start[0], self.end)) / YEAR
        return np.where(self.covers(day), 0, (self.uncovered_sd + self.yearly_drift * years_outside) ** 2)

    def _nearest(self, day: np.ndarray) -> np.ndarray:
        return self.factor[np.maximum(np.searchsorted(self.start, day, side="right") - 1, 0)]
