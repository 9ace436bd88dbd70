"""How much of each period's sales is in, and whether `index.provisional` leaves time for the rest."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.features.records import Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.series.aggregation import split_strata
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.delays import share_known, usual_lags
from hedonic_cli.series.revisions import UsualRevisions
from hedonic_cli.series.state import Series

ENOUGH = 0.9  # of a period's sales should be in when it becomes final
ADVISED = 0.97
FEWEST_LATE = 20


@dataclass(frozen=True)
class ShortWindow:
    """A stratum's sales often come after their period is final."""

    stratum: str
    missed: float  # the share that do
    needed: int | None  # the window that would catch nearly all, if the delays are known

    def message(self, calendar: Calendar) -> str:
        """What happens, and the remedy."""
        whose = "the sales" if self.stratum == "all" else f"{self.stratum}'s sales"
        remedy = f"Set it to {self.needed}" if self.needed else "Widen it"
        return (
            f"index.provisional is too short: {self.missed:.0%} of {whose} are recorded after the "
            f"{calendar.provisional} {calendar.frequency}s for which a period stays open. {remedy}; a live series "
            "then needs one update with --amend --refit."
        )


@dataclass(frozen=True)
class Completeness:
    """Of each stratum, and of `all`."""

    shares: dict[str, np.ndarray]  # (T,) each; NaN where it is not known
    short_window: ShortWindow | None  # the worst

    @classmethod
    def learn(
        cls, sales: Sales, config: Config, calendar: Calendar, series: Series | None, usual: UsualRevisions | None
    ) -> "Completeness":
        """From the file's `sales.recorded`, or else from what the series has seen."""
        shares = {}
        short = []
        for name, own in _by_stratum(sales, config).items():
            lags = usual_lags(own, config.sales.recorded, calendar) if config.sales.recorded else None
            if lags is not None:
                shares[name] = share_known(lags, calendar.ages)
                short.append(_by_lags(name, lags, calendar))
            else:
                of_open = usual.completeness(name) if usual else np.nan
                shares[name] = np.where(np.arange(calendar.count) < calendar.final, 1.0, of_open)
                short.append(_by_late_sales(name, own, series) if series else None)
        worst = max(filter(None, short), key=lambda window: window.missed, default=None)
        return cls(shares=shares, short_window=worst)


def _by_stratum(sales: Sales, config: Config) -> dict[str, Sales]:
    return {"all": sales} | {name: sales.take(rows) for name, rows in split_strata(sales, config).items()}


def _by_lags(stratum: str, lags: np.ndarray, calendar: Calendar) -> ShortWindow | None:
    closing_age = np.median(calendar.closing_ages)
    missed = float(np.mean(lags > closing_age))
    if missed <= 1 - ENOUGH:
        return None
    more = np.ceil((np.quantile(lags, ADVISED) - closing_age) * calendar.per_year / YEAR)
    return ShortWindow(stratum=stratum, missed=missed, needed=calendar.provisional + max(1, int(more)))


def _by_late_sales(stratum: str, sales: Sales, series: Series) -> ShortWindow | None:
    """Set the file beside the periods that updates have closed in the last year, since the series last changed."""
    calendar = series.calendar
    vintages = series.tables["vintages"]
    was_open = (vintages["vintage"] >= series.changed_in) & (vintages["status"] != "final")
    once_open = vintages.loc[was_open, "period"].unique()
    index = series.tables["index"]
    rows = index[(index["stratum"] == stratum) & (index["status"] == "final") & index["period"].isin(once_open)]
    rows = rows.drop_duplicates("period").tail(max(1, round(calendar.per_year)))
    period = calendar.period(sales.days)
    counts = np.bincount(period[period >= 0], minlength=calendar.count)
    now = counts[np.searchsorted(calendar.dates, rows["period"].to_numpy())]
    late = np.maximum(now - rows["n_sales"].to_numpy(), 0).sum()
    if late < max(FEWEST_LATE, (1 - ENOUGH) * now.sum()) or series.summary.get("awaiting_refit", 0) > late / 2:
        return None
    return ShortWindow(stratum=stratum, missed=float(late / now.sum()), needed=None)
