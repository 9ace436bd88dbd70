"""What follows from the checks: which periods stay provisional, and what the run has to say."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config.index import Index
from hedonic_cli.errors import listing
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.checks import COLUMNS
from hedonic_cli.series.stratum import Stratum
from hedonic_cli.tables.dates import date_of, day_of

PHRASES = {
    "move": "moved {:+.1%} more than its forecast",
    "sales": "stands {:+.1%} from what its own sales show",
    "year": "changed {:+.1%} more in a year than a pooled time dummy",
}
HELD = "held"
DESCRIBED_PERIODS = 3


@dataclass(frozen=True)
class Verdict:
    """The checks of the periods that were not yet final."""

    alarms: pd.DataFrame  # `method`, `stratum`, `COLUMNS` and `outcome`: held, accepted or warned
    calendar: Calendar

    @classmethod
    def of(cls, strata: dict[str, Stratum], calendar: Calendar, was_final: np.ndarray, settings: Index) -> "Verdict":
        """`was_final`, (T,), marks the periods that are published for good, and so beyond checking."""
        parts = [pd.DataFrame({name: [] for name in ["method", "stratum", *COLUMNS]})]
        if settings.checks != "none":
            for name, stratum in strata.items():
                parts += [each.alarms.assign(method=method, stratum=name) for method, each in stratum.checked.items()]
        alarms = pd.concat(parts, ignore_index=True).astype({"method": "str", "stratum": "str", "check": "str"})
        alarms = alarms.astype({"period": int})
        alarms = alarms[~was_final[alarms["period"]]].sort_values("period", kind="stable", ignore_index=True)
        accepted = alarms["period"].isin([calendar.period(day_of(date)) for date in settings.accept])
        outcome = np.where(accepted, "accepted", HELD if settings.checks == "fail" else "warned")
        return cls(alarms=alarms.assign(outcome=pd.array(outcome, "str")), calendar=calendar)

    @property
    def held(self) -> list[int]:
        """The periods that may not become final."""
        return sorted(set(self.alarms.loc[self.alarms["outcome"] == HELD, "period"]))

    def failures(self, held_before: list[int]) -> list[str]:
        """A message about the newly held periods. Those that an earlier run has reported are only a warning."""
        for outcome, rows in self.alarms.groupby("outcome"):
            if outcome == "warned":
                warn(f"The index failed its checks. {self._describe(rows)} See flagged_periods.parquet.")
        still_held = sorted(set(self.held) & set(held_before))
        if still_held:
            warn(still_held_warning(still_held, self.calendar))
        new = self.alarms[(self.alarms["outcome"] == HELD) & ~self.alarms["period"].isin(held_before)]
        if new.empty:
            return []
        return [
            f"The index failed its checks. {self._describe(new)} Such periods stay provisional, and their sales are in "
            "flagged_sales.parquet. Leave out bad ones with sales.overrides, or accept a true move with "
            f"index.accept: [{self.calendar.label(new['period'].iloc[0])}]."
        ]

    def _describe(self, alarms: pd.DataFrame) -> str:
        first_of_each = alarms.drop_duplicates("period")
        sentences = []
        for alarm in first_of_each.head(DESCRIBED_PERIODS).itertuples():
            series = alarm.method if alarm.stratum == "all" else f"{alarm.method} in {alarm.stratum}"
            when = f"the {self.calendar.frequency} from {self.calendar.label(alarm.period)}"
            sentences.append(f"In {when}, {series} {PHRASES[alarm.check].format(np.expm1(alarm.observed))}.")
        if len(first_of_each) > DESCRIBED_PERIODS:
            sentences.append(f"{len(first_of_each) - DESCRIBED_PERIODS:,} more periods failed.")
        return " ".join(sentences)

    def tables(self, strata: dict[str, Stratum]) -> dict[str, pd.DataFrame]:
        """`flagged_periods`, `flagged_sales` and `crosscheck`."""
        dates = self.calendar.dates
        sales = []
        gaps = []
        for name, stratum in strata.items():
            flagged = self.alarms.query("stratum == @name and outcome != 'accepted'")["period"]
            behind = stratum.suspects[stratum.suspects["period"].isin(flagged)]
            sales.append(behind.assign(period=dates[behind["period"]], stratum=name))
            for method, checked in stratum.checked.items():
                gap = {"period": dates, "gap": checked.year_gap, "limit": checked.year_limit}
                gaps.append(pd.DataFrame({"method": method, "stratum": name} | gap).dropna())
        tables = {
            "flagged_periods": self.alarms.assign(period=dates[self.alarms["period"]]),
            "flagged_sales": pd.concat(sales, ignore_index=True).astype({"stratum": "str"}),
        }
        return tables | ({"crosscheck": pd.concat(gaps, ignore_index=True)} if gaps else {})


def still_held_warning(periods: list[int], calendar: Calendar) -> str:
    """A reminder of periods that an earlier run held."""
    labels = listing(map(calendar.label, periods), 5)
    return (
        f"The {calendar.frequency}s from {labels} stay provisional until they pass the checks or are in index.accept."
    )


def missed_gates(sales: Sales, as_of: int, left_out: int, settings: Index) -> list[str]:
    """What a job that runs unattended has asked to be told of."""
    gates = settings.gates
    missed = []
    last_sale = sales.days.max()
    if gates.max_days_without_sale is not None and as_of - last_sale > gates.max_days_without_sale:
        missed.append(
            f"Gate missed: the last sale is of {date_of(last_sale)}, {as_of - last_sale:,.0f} days before "
            f"{date_of(as_of)}, and index.gates.max_days_without_sale is {gates.max_days_without_sale}. Check the feed."
        )
    if gates.max_awaiting_refit is not None and left_out > gates.max_awaiting_refit:
        missed.append(
            f"Gate missed: {left_out:,} sales are of a kind, region or stratum that is new to this series, and "
            f"index.gates.max_awaiting_refit is {gates.max_awaiting_refit}. Run once with --refit."
        )
    return missed
