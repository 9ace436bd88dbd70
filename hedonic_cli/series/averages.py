"""Tables that follow from the published index alone: its monthly and quarterly means, and its seasons."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from hedonic_cli.features.periods import PER_YEAR, first_day, period_of
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.tables.dates import as_dates

KEYS = ["method", "stratum"]
COARSER = {"monthly": "month", "quarterly": "quarter"}
FEWEST_YEARS = 2  # for seasons to be told from chance
MOST_HARMONICS = 4


def coarser_tables(index: pd.DataFrame, calendar: Calendar) -> dict[str, pd.DataFrame]:
    """`monthly` and `quarterly`, where the periods are shorter than those."""
    wanted = {name: frequency for name, frequency in COARSER.items() if PER_YEAR[frequency] < calendar.per_year}
    return {name: _means(index, calendar, frequency) for name, frequency in wanted.items()}


def _means(index: pd.DataFrame, calendar: Calendar, frequency: str) -> pd.DataFrame:
    """Each day counts once, at the value of its own period. So a week that has two days in a month is 2/30 of it."""
    days = np.arange(int(calendar.start_of(0)), int(calendar.start_of(calendar.count)))
    number = period_of(days, frequency)
    parts = pd.DataFrame({"period": calendar.dates[calendar.period(days)], "number": number})
    parts = parts[number <= period_of(calendar.as_of, frequency)].value_counts(sort=False).rename("days").reset_index()
    rows = index.merge(parts, on="period")
    sums = rows[["index", "lower", "upper", "imputed"]].mul(rows["days"], axis=0)
    sums = sums.assign(days=rows["days"], final_days=rows["days"] * (rows["status"] == "final"))
    sums = sums.groupby([rows[name] for name in (*KEYS, "number")], sort=False).sum().reset_index()

    start, end = (first_day(sums["number"].to_numpy() + step, frequency) for step in (0, 1))
    length = end - np.maximum(start, days[0])
    table = sums[KEYS].assign(period=as_dates(start))
    table[["index", "lower", "upper"]] = sums[["index", "lower", "upper"]].div(sums["days"], axis=0)
    by_series = table.groupby(KEYS)["index"]
    return table.assign(
        change=by_series.pct_change(),
        yearly_change=by_series.pct_change(round(PER_YEAR[frequency])),
        status=pd.array(np.where(sums["final_days"] == length, "final", "provisional"), "str"),
        imputed=sums["imputed"] > sums["days"] / 2,
        unfinished=end - 1 > calendar.as_of,
    )


def seasonal_table(index: pd.DataFrame, calendar: Calendar) -> dict[str, pd.DataFrame]:
    """`seasonal`, if the series is long enough. It uses hindsight, so it is never final."""
    if calendar.per_year < 4 or calendar.count < round(FEWEST_YEARS * calendar.per_year):
        return {}
    factors = np.ones(len(index))
    for rows in index.groupby(KEYS, sort=False).indices.values():
        own = index.iloc[rows]
        years = (own["period"] - own["period"].iloc[-1]).dt.days.to_numpy() / PER_YEAR["day"]
        if calendar.frequency in ("month", "quarter"):
            years = (np.arange(len(own)) + 1 - len(own)) / calendar.per_year
        is_sound = ~(own["unfinished"] | own["period"].isin(calendar.dates[calendar.held])).to_numpy()
        factors[rows] = np.exp(seasons(np.log(own["index"].to_numpy()), years, is_sound, calendar.per_year))
    table = index[[*KEYS, "period", "index"]]
    return {"seasonal": table.assign(factor=factors, adjusted=table["index"] / factors)}


def seasons(level: np.ndarray, years: np.ndarray, is_sound: np.ndarray, per_year: float) -> np.ndarray:
    """The yearly waves in a log level, about a cubic spline that has a knot a year.

    `years` count back from 0. Each wave is shrunk by how much it differs from one year to the next.
    """
    span = years[-1] - years[0]
    inner = np.linspace(years[0], years[-1], max(1, int(span)) + 1)
    trend = BSpline.design_matrix(years, np.pad(inner, 3, mode="edge"), 3).toarray()
    angles = [2 * np.pi * number * years for number in range(1, min(MOST_HARMONICS, int(per_year // 2)) + 1)]
    waves = [np.column_stack([np.cos(angle), np.sin(angle)]).round(9) for angle in angles]
    fit = np.linalg.lstsq(np.hstack([trend, *waves])[is_sound], level[is_sound])[0]
    about_trend = level - trend @ fit[: trend.shape[1]]
    year = np.floor(-years + 1e-9)
    whole_years = [is_sound & (year == number) for number in range(round(span + 1 / per_year))]
    whole_years = [rows for rows in whole_years if rows.sum() > per_year / 2]
    season = np.zeros(len(level))
    if len(whole_years) < FEWEST_YEARS:
        return season
    yearly = np.array([np.linalg.lstsq(np.hstack(waves)[rows], about_trend[rows])[0] for rows in whole_years])
    for number, wave in enumerate(waves):
        pair = slice(2 * number, 2 * number + 2)
        size = fit[trend.shape[1] :][pair]
        error = yearly[:, pair].var(axis=0, ddof=1).sum() / len(yearly)
        season += wave @ size * max(0, 1 - 2 * error / max(size @ size, 1e-18))
    return season
