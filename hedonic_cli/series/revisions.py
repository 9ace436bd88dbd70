"""What a series' own vintages show of how its provisional figures are revised."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.delays import Allowance

KEYS = ["method", "stratum"]
LEAST_REVISION = 1e-12  # a smaller relative change is rounding
FEWEST_PERIODS = 4  # that were seen at about an age, for the revision at that age to be known
MOST_PERIODS = 52
NEAR_DAYS = 3
NEAR_SHARE = 0.15  # of the age
LIMIT_SDS = 3  # a mended week is no usual revision
CLEAR_Z = 2
USUAL_YEARS = 0.5  # of periods that were kept open
USUAL_SHARE = 0.7  # of the sales that open periods usually have by now, for the whole allowance


def _scales(earlier: pd.DataFrame, index: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """For each earlier series, today's value of the first final period over its own. A new base changes it from 1."""
    first = index.loc[index["status"] == "final", "period"].min()
    then = earlier[(earlier["period"] == first) & (earlier["status"] == "final")]
    both = then[[*by, "index"]].merge(index.loc[index["period"] == first, [*KEYS, "index"]], on=KEYS)
    return both[by].assign(scale=both["index_y"] / both["index_x"])


def revisions_between(previous_index: pd.DataFrame, index: pd.DataFrame) -> pd.DataFrame:
    """The values that have moved from one vintage to the next, other than by a new base."""
    previous = previous_index[[*KEYS, "period", "index"]].rename(columns={"index": "previous"})
    scales = previous[KEYS].merge(_scales(previous_index, index, KEYS), how="left")["scale"]
    previous["previous"] *= scales.fillna(1).to_numpy()
    both = previous.merge(index[[*KEYS, "period", "index", "status"]], on=[*KEYS, "period"])
    both["revision"] = both["index"] / both["previous"] - 1
    return both[both["revision"].abs() > LEAST_REVISION]


def _releases(vintages: pd.DataFrame, index: pd.DataFrame) -> pd.DataFrame:
    """Each provisional row that was ever published, on today's base, beside today's, whose columns end in `_now`."""
    columns = [*KEYS, "period", "index", "n_sales", "status", "allowance"]
    rows = vintages[vintages["status"] != "final"].reindex(columns=[*columns, "lower", "upper", "vintage", "as_of"])
    rows = rows.merge(_scales(vintages, index, [*KEYS, "vintage"]))
    rows[["index", "lower", "upper"]] = rows[["index", "lower", "upper"]].mul(rows["scale"], axis=0)
    rows = rows.merge(index.reindex(columns=columns), on=[*KEYS, "period"], suffixes=("", "_now"))
    return rows.assign(age=(rows["as_of"] - rows["period"]).dt.days).fillna({"allowance": 0, "allowance_now": 0})


def revision_summary(vintages: pd.DataFrame, index: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """For each series, how far its first, second and later releases of a period were from the final value."""
    rows = _releases(vintages, index).query("status_now == 'final'")
    rows = rows.assign(revision=rows["index_now"] / rows["index"] - 1)
    rows = rows.assign(size=rows["revision"].abs(), inside=rows["index_now"].between(rows["lower"], rows["upper"]))
    as_of, start = (rows[name].to_numpy("datetime64[D]").astype(int) for name in ("as_of", "period"))
    rows["periods_later"] = calendar.period(as_of) - calendar.period(start)
    summary = rows.groupby([*KEYS, "periods_later"]).agg(
        releases=("revision", "size"),
        mean_revision=("revision", "mean"),
        mean_absolute=("size", "mean"),
        largest=("size", "max"),
        inside=("inside", "mean"),
    )
    return summary.reset_index()


@dataclass(frozen=True)
class UsualRevisions:
    """For each open period, the earlier periods as they stood at about its age."""

    alike: pd.DataFrame  # rows of `_releases`, with `open`, the open period's number, and `revision`, in logs
    calendar: Calendar

    @classmethod
    def learn(cls, tables: dict[str, pd.DataFrame], calendar: Calendar) -> "UsualRevisions | None":
        """From the last vintage's tables. Until enough periods are final, the oldest of the others stand in."""
        if "vintages" not in tables:
            return None
        rows = _releases(tables["vintages"], tables["index"])
        rows = rows[rows["vintage"] < tables["vintages"]["vintage"].max()]
        rows = _without_outages(rows, calendar)
        without_allowances = rows["index_now"] / (1 + rows["allowance_now"]) * (1 + rows["allowance"]) / rows["index"]
        rows = rows.assign(revision=np.log(without_allowances))
        releases = rows.drop_duplicates(["period", "vintage"])[["period", "vintage", "age", "status_now"]]
        parts = []
        for period, age in list(enumerate(calendar.ages))[calendar.final :]:
            near = releases.assign(gap=(releases["age"] - age).abs())
            near = near[near["gap"] <= max(NEAR_DAYS, NEAR_SHARE * age)]
            near = near.sort_values(["period", "gap"]).drop_duplicates("period")
            final = near[near["status_now"] == "final"]
            chosen = final.tail(MOST_PERIODS) if len(final) >= FEWEST_PERIODS else near.head(FEWEST_PERIODS)
            if len(chosen) >= FEWEST_PERIODS:
                parts.append(chosen[["period", "vintage"]].assign(open=period))
        return cls(alike=pd.concat(parts).merge(rows), calendar=calendar) if parts else None

    def completeness(self, stratum: str) -> np.ndarray:
        """(T,) the share of their final sales that periods of each age had; NaN where that is not known."""
        rows = self.alike[self.alike["stratum"] == stratum].drop_duplicates(["open", "period"])
        counts = rows.groupby("open")[["n_sales", "n_sales_now"]].sum()
        shares = (counts["n_sales"] / counts["n_sales_now"].where(counts["n_sales_now"] > 0)).clip(upper=1)
        return shares.reindex(range(self.calendar.count)).to_numpy(float)

    def allowance(self, method: str, stratum: str, counts: np.ndarray) -> Allowance:
        """The whole market's usual revision, and as much of a stratum's own as stands out from chance.

        It is the early sales that mislead. So it fades if the stratum's `counts`, (T,), show that they have not come.
        """
        rows = self.alike[self.alike["method"] == method]
        shift = np.zeros(self.calendar.count)
        variance = np.zeros(self.calendar.count)
        for name in dict.fromkeys(["all", stratum]):
            own = rows[rows["stratum"] == name]
            for period in own["open"].unique():
                revisions = own["revision"].to_numpy()[own["open"] == period]
                more, variance[period] = _clear_mean(revisions - shift[period])
                shift[period] += more
        usual = rows[rows["stratum"] == stratum].groupby("open")["n_sales"].mean()
        so_far = np.cumsum(counts[usual.index]) / np.maximum(USUAL_SHARE * usual.cumsum().to_numpy(), 1)
        shift[usual.index] *= np.minimum(so_far, 1)
        return Allowance.of(shift, variance)


def _without_outages(releases: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """A period that was kept open shows no usual revision, nor does a vintage that had one; unless that is usual."""
    as_of, start = (releases[name].to_numpy("datetime64[D]").astype(int) for name in ("as_of", "period"))
    overdue = releases[calendar.period(as_of) - calendar.period(start) > calendar.provisional + 1]
    if overdue["period"].nunique() > USUAL_YEARS * calendar.per_year:
        return releases
    return releases[~releases["period"].isin(overdue["period"]) & ~releases["vintage"].isin(overdue["vintage"])]


def _clear_mean(revisions: np.ndarray) -> tuple[float, float]:
    """A resistant mean, shrunk to nothing unless it is clear; and its error variance."""
    centre = np.median(revisions)
    limit = LIMIT_SDS * robust_sd(revisions - centre, 0)
    limited = np.clip(revisions, centre - limit, centre + limit)
    mean = float(limited.mean())
    variance = float(limited.var(ddof=1) / len(limited)) if len(limited) > 1 else np.inf
    if mean**2 <= CLEAR_Z**2 * variance + LEAST_REVISION:
        return 0.0, variance if np.isfinite(variance) else 0.0
    return mean * (1 - variance / mean**2), variance
