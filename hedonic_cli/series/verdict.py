"""What follows from the checks: which periods stay provisional, and what the run has to say."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config.index import Index
from hedonic_cli.errors import listing
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.scoring.index_quality import series_label
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.checks import COLUMNS, Checked
from hedonic_cli.series.stratum import Stratum
from hedonic_cli.tables.dates import date_of, day_of

PHRASES = {
    "move": "moved {:+.1%} against its forecast",
    "sales": "stands {:+.1%} from what its own sales show",
    "year": "changed by {:+.1%} in a year against a pooled time dummy",
}
REMEDIES = {
    "missing": "They close when the sales arrive: check the feed, or widen index.provisional. If there are none,",
    "incomplete": "They become final as the sales arrive. To close them as they are,",
    "renamed": "If they are two,",
}
PRICE_REMEDY = "Their sales are in flagged_sales.parquet. Leave out bad ones with sales.overrides, or for a true move"
HELD = "held"
DESCRIBED_PERIODS = 3


@dataclass(frozen=True)
class Verdict:
    """The checks of the periods that were not yet final."""

    alarms: pd.DataFrame  # `method`, `stratum`, `COLUMNS`, `outcome` (held, accepted or warned) and `reason`
    checked: dict[tuple[str, str], Checked]  # by method and stratum
    calendar: Calendar

    @classmethod
    def of(
        cls,
        checked: dict[tuple[str, str], Checked],
        of_feed: pd.DataFrame,
        calendar: Calendar,
        was_final: np.ndarray,
        settings: Index,
    ) -> "Verdict":
        """`was_final`, (T,), marks the periods that are published for good, and so beyond checking."""
        parts = [pd.DataFrame({name: [] for name in ["method", "stratum", *COLUMNS, "reason"]})]
        if settings.checks != "none":
            parts += [of_feed.assign(method=method) for method in settings.methods]
            for (method, name), each in checked.items():
                alarms = each.alarms
                phrases = [
                    PHRASES[check].format(np.expm1(by)) for check, by in zip(alarms["check"], alarms["observed"])
                ]
                reasons = [f"{series_label(method, name)} {phrase}" for phrase in phrases]
                parts.append(alarms.assign(method=method, stratum=name, reason=reasons))
        alarms = pd.concat(parts, ignore_index=True).astype(dict.fromkeys(["method", "stratum", "check"], "str"))
        alarms = alarms.astype({"period": int, "observed": float, "limit": float})
        alarms = alarms[~was_final[alarms["period"]]].sort_values("period", kind="stable", ignore_index=True)
        accepted = alarms["period"].isin([calendar.period(day_of(date)) for date in settings.accept])
        outcome = np.where(accepted, "accepted", HELD if settings.checks == "fail" else "warned")
        reason = alarms.pop("reason").astype("str")
        alarms = alarms.assign(outcome=pd.array(outcome, "str"), reason=reason)
        return cls(alarms=alarms, checked=checked, calendar=calendar)

    @property
    def held(self) -> list[int]:
        """The periods that may not become final."""
        return sorted(set(self.alarms.loc[self.alarms["outcome"] == HELD, "period"]))

    def held_for_their_prices(self) -> dict[str, list[int]]:
        """By stratum, the held periods whose sales are in doubt, and not merely too few."""
        rows = self.alarms[(self.alarms["outcome"] == HELD) & self.alarms["check"].isin(PHRASES)]
        return {str(name): sorted(set(periods)) for name, periods in rows.groupby("stratum")["period"]}

    def failures(self, flagged_before: pd.DataFrame | None, calendar: Calendar) -> list[str]:
        """A message about what is newly held. What the last run's `flagged_periods` had is only a warning."""
        for outcome, rows in self.alarms.groupby("outcome"):
            if outcome == "warned":
                warn(f"The index failed its checks. {self._describe(rows)} See flagged_periods.parquet.")
        held = self.alarms[self.alarms["outcome"] == HELD]
        is_known = np.zeros(len(held), bool)
        if flagged_before is not None:
            before = flagged_before[flagged_before["outcome"] == HELD]
            is_known = (self._matters(held, calendar.dates[held["period"]]).isin(self._matters(before))).to_numpy()
        if is_known.any():
            warn(still_held_warning(sorted(set(held["period"][is_known])), calendar))
        messages = []
        new = held[~is_known]
        for remedy, rows in new.groupby(new["check"].map(REMEDIES).fillna(PRICE_REMEDY), sort=False):
            labels = ", ".join(map(calendar.label, rows["period"].unique()[:DESCRIBED_PERIODS]))
            messages.append(
                f"The index failed its checks. {self._describe(rows)} Such periods stay provisional, with any that "
                f"rest on them. {remedy} set index.accept: [{labels}]."
            )
        return messages

    @staticmethod
    def _matters(alarms: pd.DataFrame, dates: np.ndarray | None = None) -> pd.Series:
        """What is told once: a period's prices, or a stratum's lack of sales for as long as it lasts."""
        periods = pd.Series(alarms["period"] if dates is None else dates, alarms.index).astype("str")
        return periods.where(alarms["check"].isin(PHRASES), "the sales of " + alarms["stratum"])

    def _describe(self, alarms: pd.DataFrame) -> str:
        first_of_each = alarms.drop_duplicates("period")
        described = first_of_each.drop_duplicates("reason").head(DESCRIBED_PERIODS)
        sentences = [
            f"In the {self.calendar.frequency} from {self.calendar.label(period)}, {reason}."
            for period, reason in zip(described["period"], described["reason"])
        ]
        if len(first_of_each) > len(described):
            sentences.append(f"{len(first_of_each) - len(described):,} more periods failed.")
        return " ".join(sentences)

    def tables(self, strata: dict[str, Stratum]) -> dict[str, pd.DataFrame]:
        """`flagged_periods`, `flagged_sales` and `crosscheck`."""
        dates = self.calendar.dates
        of_prices = self.alarms[(self.alarms["outcome"] != "accepted") & self.alarms["check"].isin(PHRASES)]
        sales = []
        for name, stratum in strata.items():
            flagged = of_prices.loc[of_prices["stratum"].isin([name, "all"]), "period"]
            behind = stratum.suspects[stratum.suspects["period"].isin(flagged)]
            sales.append(behind.assign(period=dates[behind["period"]], stratum=name))
        gaps = []
        for (method, name), checked in self.checked.items():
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
    waiting = f" {len(calendar.waiting):,} more rest on them, and wait too." if calendar.waiting else ""
    return (
        f"The {calendar.frequency}s from {labels} stay provisional until they pass the checks or are in index.accept."
        f"{waiting}"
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
