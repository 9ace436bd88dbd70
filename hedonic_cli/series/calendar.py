"""The periods of a series: which there are, which are final, and which are its base."""

import datetime
from dataclasses import dataclass, field, replace

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.config.index import Index
from hedonic_cli.errors import InputError
from hedonic_cli.features.periods import PER_YEAR, first_day, period_of
from hedonic_cli.feedback import warn
from hedonic_cli.tables.dates import as_dates, date_of, day_of

FILTERS = ("joint", "ss_gam", "ss_pc")  # the methods that run a Kalman filter, and so need a burn-in
PROVISIONAL = {"day": 28, "week": 4, "month": 2, "quarter": 1, "year": 0}  # the defaults of index.provisional
BURN_IN_SALES = 1000  # the default burn-in is the periods that hold the first so many sales,
PERIODS_PER_BURN_IN = 5  # but at most one period in so many
BASE_SALES = 20  # the default base period has this many sales, unless the median period has fewer
LEAST_BASE_COVERED = 0.9  # the share of a base year's periods that the series must have


@dataclass(frozen=True)
class Calendar:
    """Periods are counted from the first sale's."""

    frequency: str
    first: int  # the number that `sales.periods` gives to period 0
    as_of: int  # the last day whose sales are known
    provisional: int  # how many finished periods stay open to revision
    burn_in: int  # how many first periods the filters have to settle in
    base: list[int]  # the periods whose mean is 100
    held: list[int] = field(default_factory=list)  # periods that failed a check, and stay provisional
    waiting: list[int] = field(default_factory=list)  # those that stay provisional because they rest on a held one
    closed: int = 0  # how many were old enough to be final at the last vintage, whose window may have been shorter
    first_open: int = 0  # the first that was not final then

    @classmethod
    def learn(cls, day: np.ndarray, as_of: int, config: Config) -> "Calendar":
        """The calendar for sales on these days. The burn-in and the base come from the config, or from the sales."""
        settings = config.index
        calendar = cls(
            frequency=settings.frequency,
            first=int(period_of(day.min(), settings.frequency)),
            as_of=as_of,
            provisional=_window(settings),
            burn_in=0,
            base=[],
        )
        calendar.check_length(config)
        counts = np.bincount(calendar.period(day), minlength=calendar.count)
        burn_in = calendar._choose_burn_in(counts, settings)
        base = calendar._named_base(settings.base) if settings.base else [_first_full(counts, burn_in, settings)]
        if base[0] < burn_in and any(method in FILTERS for method in settings.methods):
            warn(f"index.base lies in the first {burn_in} periods, while the filters settle. A later one is steadier.")
        return replace(calendar, burn_in=burn_in, base=base)

    def continued(self, as_of: int, config: Config, rebase: bool) -> "Calendar":
        """The next vintage's calendar, with the config's window, and if asked its base."""
        calendar = replace(
            self,
            as_of=as_of,
            provisional=_window(config.index),
            held=[],
            waiting=[],
            closed=self.final,
            first_open=min([self.final, *self.held, *self.waiting]),
        )
        calendar.check_length(config)
        return replace(calendar, base=calendar._named_base(str(config.index.base))) if rebase else calendar

    @property
    def count(self) -> int:
        """The number of periods."""
        return int(self.period(self.as_of)) + 1

    @property
    def final(self) -> int:
        """How many periods are old enough to be final. An unfinished one never is."""
        finished = int(self.period(self.as_of + 1))
        return max(self.closed, finished - self.provisional)

    def is_final(self, period: np.ndarray) -> np.ndarray:
        """Whether each of these periods is final."""
        return (period < self.final) & ~np.isin(period, self.held + self.waiting)

    @property
    def unfinished(self) -> np.ndarray:
        """(T,) whether a period had not ended on the as-of day."""
        return np.arange(self.count) >= self.period(self.as_of + 1)

    @property
    def year_ends(self) -> np.ndarray:
        """(T,) whether a period is the last that starts in its calendar year."""
        years = period_of(self.start_of(np.arange(self.count + 1)), "year")
        return np.diff(years) > 0

    @property
    def per_year(self) -> float:
        """Periods in a year."""
        return PER_YEAR[self.frequency]

    @property
    def dates(self) -> np.ndarray:
        """Each period's first day."""
        return as_dates(self.start_of(np.arange(self.count)))

    @property
    def ages(self) -> np.ndarray:
        """(T,) the days from each period's start to the as-of day."""
        return self.as_of - self.start_of(np.arange(self.count))

    @property
    def closing_ages(self) -> np.ndarray:
        """(T,) each period's age on the first day on which it can be final."""
        periods = np.arange(self.count)
        return self.start_of(periods + self.provisional + 1) - 1 - self.start_of(periods)

    @property
    def horizons(self) -> dict[str, int]:
        """The periods in each horizon of a change that is at least a period long."""
        lags = {"period": 1, "quarter": round(self.per_year / 4), "year": round(self.per_year)}
        return {horizon: lag for horizon, lag in lags.items() if lag > 0}

    def start_of(self, period: np.ndarray | int) -> np.ndarray:
        """The day on which each of these periods starts."""
        return first_day(self.first + period, self.frequency)

    def label(self, period: int) -> str:
        """A period's first day, as 2015-06-01."""
        return str(date_of(float(self.start_of(period))))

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

    def _choose_burn_in(self, counts: np.ndarray, settings: Index) -> int:
        if settings.burn_in is None:
            with_first_sales = int(np.searchsorted(np.cumsum(counts), BURN_IN_SALES, side="right"))
            return min(with_first_sales, self.count // PERIODS_PER_BURN_IN)
        if settings.burn_in >= self.count:
            raise InputError(f"index.burn_in is {settings.burn_in}, but there are only {self.count} periods. Lower it.")
        return settings.burn_in

    def _named_base(self, base: str) -> list[int]:
        """The periods that `index.base` names: the one that holds a date, or those that start in a year."""
        try:
            if base.isdigit():
                periods = list(range(self._first_in_year(int(base)), self._first_in_year(int(base) + 1)))
            else:
                periods = [int(self.period(day_of(datetime.date.fromisoformat(base))))]
        except ValueError:
            raise InputError(f"index.base: '{base}' is not a date. Give a year, or a date as 2015-06-01.") from None
        inside = [period for period in periods if 0 <= period < self.count]
        if len(inside) < LEAST_BASE_COVERED * len(periods):
            span = f"{self.label(0)} to {date_of(self.as_of)}"
            raise InputError(f"index.base is {base}, which the sales ({span}) do not cover. Choose one within them.")
        return inside

    def _first_in_year(self, year: int) -> int:
        """The first period that starts in that year."""
        new_years_eve = day_of(datetime.date(year, 1, 1)) - 1
        return int(self.period(new_years_eve)) + 1


def _window(settings: Index) -> int:
    return PROVISIONAL[settings.frequency] if settings.provisional is None else settings.provisional


def _first_full(counts: np.ndarray, burn_in: int, settings: Index) -> int:
    """The first period after the burn-in that has enough sales to be the base; failing that, the very first."""
    enough = min(max(BASE_SALES, settings.min_sales), np.median(counts[counts > 0]))
    full = counts[burn_in:] >= enough
    return burn_in + int(full.argmax())
