"""The periods of a series: which there are, which are final, and which are its base."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.sales.periods import PER_YEAR, first_day, period_of
from hedonic_cli.sales.reading.dates import as_dates, date_of, day_of

PROVISIONAL = {"day": 28, "week": 4, "month": 2, "quarter": 1, "year": 0}
BURN_IN_SALES = 1000


@dataclass(frozen=True)
class Calendar:
    """Periods are counted from the first sale's."""

    frequency: str
    first: int  # its number in `sales.periods`
    as_of: int  # the last day whose sales are known
    provisional: int
    burn_in: int
    base: list[int]  # the periods whose mean is 100

    @classmethod
    def learn(cls, day: np.ndarray, as_of: int, config: Config) -> "Calendar":
        """Take the burn-in and the base from the config, or from the sales."""
        settings = config.index
        provisional = PROVISIONAL[settings.frequency] if settings.provisional is None else settings.provisional
        calendar = cls(settings.frequency, int(period_of(day.min(), settings.frequency)), as_of, provisional, 0, [])
        calendar.check_length(config)
        counts = np.bincount(calendar.period(day), minlength=calendar.count)
        burn_in = settings.burn_in
        if burn_in is None:
            burn_in = min(int(np.searchsorted(np.cumsum(counts), BURN_IN_SALES, side="right")), calendar.count // 5)
        elif burn_in >= calendar.count:
            raise InputError(f"index.burn_in is {burn_in}, but there are only {calendar.count} periods. Lower it.")
        ample = counts[burn_in:] >= min(max(20, settings.min_sales), np.median(counts[counts > 0]))
        base = calendar._named(settings.base) if settings.base else [burn_in + int(ample.argmax())]
        if base[0] < burn_in and {"joint", "ss_gam", "ss_pc"} & set(settings.methods):
            warn(f"index.base lies in the first {burn_in} periods, while the filters settle. A later one is steadier.")
        return replace(calendar, burn_in=burn_in, base=base)

    @property
    def count(self) -> int:
        """The number of periods."""
        return int(self.period(self.as_of)) + 1

    @property
    def final(self) -> int:
        """How many periods are final. An unfinished one never is."""
        return max(0, int(self.period(self.as_of + 1)) - self.provisional)

    @property
    def per_year(self) -> float:
        """Periods in a year."""
        return PER_YEAR[self.frequency]

    @property
    def dates(self) -> np.ndarray:
        """Each period's first day."""
        return as_dates(first_day(self.first + np.arange(self.count), self.frequency))

    def period(self, day: np.ndarray | float) -> np.ndarray:
        """The period of each day."""
        return period_of(day, self.frequency) - self.first

    def check_length(self, config: Config) -> None:
        """Refuse more periods than the limit."""
        if self.count > config.limits.periods:
            raise InputError(
                f"The index would have {self.count:,} periods up to {date_of(self.as_of)}, over the limit of "
                f"{config.limits.periods:,}. Check the dates, use a coarser index.frequency, or raise limits.periods."
            )

    def _named(self, base: str) -> list[int]:
        try:
            if len(base) > 4:
                periods = [int(self.period(day_of(datetime.date.fromisoformat(base))))]
            else:  # the periods that start in that year
                ends = (int(self.period(day_of(datetime.date(int(base) + n, 1, 1)) - 1)) + 1 for n in (0, 1))
                periods = list(range(*ends))
        except ValueError:
            raise InputError(f"index.base: '{base}' is not a date. Give a year, or a date as 2015-06-01.") from None
        inside = [period for period in periods if 0 <= period < self.count]
        if len(inside) < 0.9 * len(periods):
            span = f"{str(self.dates[0])[:10]} to {date_of(self.as_of)}"
            raise InputError(f"index.base is {base}, which the sales ({span}) do not cover. Choose one within them.")
        return inside
