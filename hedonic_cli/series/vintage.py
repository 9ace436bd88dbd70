"""A series and its next vintage.

The series keeps a ledger: the sales of each final period as they were known when it closed. An update runs on the
ledger plus the file's sales in the open periods, with the stored calibration, and links onto the last final value.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.limits import require_memory
from hedonic_cli.runs.executor import Executor
from hedonic_cli.sales.project import Projection
from hedonic_cli.sales.reading.dates import as_dates, date_of
from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.records import Sales, concatenate, row_hashes
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.stratum import Calibration, Stratum, check_needs, estimate_stratum
from hedonic_cli.series.tables import PUBLISHED, Publisher


@dataclass(frozen=True)
class Series:
    """What an update stores for the next."""

    config: Config
    projection: Projection | None
    calendar: Calendar
    vintage: int
    digest: str  # of the file's sales and the as-of date
    calibrated_on: str  # the digest when the variances were last estimated
    calibrations: dict[str, Calibration]
    weights: dict[str, float]
    ledger: Sales
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]


def refuse_changed_model(built_with: Config, config: Config) -> None:
    """A series is one model's. How its file is found and decoded may change; nothing else may."""

    def settings(of: Config) -> dict[str, Any]:
        free = {"path", *FileFormat.model_fields}
        dump = of.model_dump(include={"sales", "features", "regions", "index", "interval"}, exclude={"sales": free})
        dump["features"] = {name: (of.column_of(name), f.type, f.transform) for name, f in of.features.items()}
        return {
            f"{key}.{inner}".rstrip("."): item
            for key, value in dump.items()
            for inner, item in (value if isinstance(value, dict) else {"": value}).items()
        }

    old, new = settings(built_with), settings(config)
    if changed := [key for key in old | new if old.get(key) != new.get(key)]:
        raise InputError(
            f"The config differs from the one that this series was built with, in {listing(changed)}. "
            "Restore it, start another series with --out, or discard this one with --replace."
        )


def next_vintage(
    series: Series | None,
    sales: Sales,
    projection: Projection | None,
    config: Config,
    as_of: int,
    refit: bool,
    executor: Executor,
) -> Series:
    """Continue a series, or start one. With nothing new, the same series is returned."""
    check_needs(config, sales)
    sales = _respelt(sales, series.ledger) if series else sales
    hashes = _hashes(sales)
    digest = hashlib.sha256(np.sort(hashes).tobytes() + str(as_of).encode()).hexdigest()
    if series and digest == (series.calibrated_on if refit else series.digest) == series.digest:
        return series
    counts: dict[str, int] = {}
    running = series if series and series.calendar.final else None
    if running:
        calendar = replace(running.calendar, as_of=as_of)
        calendar.check_length(config)
        sales, counts = _with_ledger(running, sales, hashes, refit)
    else:  # while nothing is final there is nothing to keep
        calendar = Calendar.learn(sales.days, as_of, config)
    size = 8.0 * calendar.count**2 * (len(config.index.methods) + 4)
    groups = _strata(sales, config)
    require_memory(size * len(groups), f"{calendar.count:,} periods", "Use a coarser index.frequency or fewer strata")
    kept = running.calibrations if running and not refit else {}
    if kept and (new := [name for name in groups if name not in kept]):
        warn(f"The strata {listing(new)} are new to this series, and their sales were left out. --refit adds them.")
        groups = {name: rows for name, rows in groups.items() if name in kept}
    tasks = [(name, sales.take(rows), kept.get(name)) for name, rows in groups.items()]
    strata = dict(zip(groups, executor.map(partial(_estimate, config, calendar), tasks, "Strata")))
    weights = running.weights if running and kept else _weights(sales, groups, config)
    earlier = {name: table for name, table in running.tables.items() if name in PUBLISHED} if running else {}
    tables = Publisher(calendar, config.interval, config.index.min_sales, earlier).tables(strata, weights)
    vintage = series.vintage + 1 if series else 1
    return Series(
        config,
        projection,
        calendar,
        vintage,
        digest,
        running.calibrated_on if running and kept else digest,
        {name: stratum.calibration for name, stratum in strata.items()},
        weights,
        sales.take(calendar.period(sales.days) < calendar.final),
        tables | _record(series, tables["index"], vintage, as_of),
        {"late_sales": 0, "withdrawn_sales": 0} | counts | _describe(calendar, strata, weights),
    )


def _estimate(config: Config, calendar: Calendar, task: tuple[str, Sales, Calibration | None]) -> Stratum:
    return estimate_stratum(task[0], task[1], config, calendar, task[2])


def _respelt(sales: Sales, ledger: Sales) -> Sales:
    """Labels as the ledger spells them, since an export may change their case or their zeros."""

    def respelt(frame: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy()
        for name in frame.select_dtypes("str"):
            known = pd.Index(stored[name].dropna().unique(), dtype="str")
            if (codes := match_labels(frame[name], known)).max(initial=-1) >= 0:
                frame[name] = frame[name].mask(codes >= 0, pd.Series(known.take(codes)))
        return frame

    parts: dict[str, Any] = {
        k: respelt(getattr(sales, k), getattr(ledger, k)) for k in ("features", "regions", "extras")
    }
    return replace(sales, **parts)


def _hashes(sales: Sales) -> np.ndarray:
    """A digest of each sale, different for each of two that look alike."""
    parts = [sales.description(), sales.regions, sales.extras, sales.ids, pd.DataFrame({0: sales.price, 1: sales.day})]
    plain = row_hashes(pd.concat(parts, axis=1, ignore_index=True))
    return plain + pd.Series(plain).groupby(plain, sort=False).cumcount().to_numpy(np.uint64)


def _with_ledger(series: Series, sales: Sales, hashes: np.ndarray, refit: bool) -> tuple[Sales, dict[str, int]]:
    calendar, ledger = series.calendar, series.ledger
    period = calendar.period(sales.days)
    closed = period < calendar.final
    known = int(pd.Index(hashes[closed]).isin(_hashes(ledger)).sum())
    counts = {"late_sales": int(closed.sum()) - known, "withdrawn_sales": len(ledger) - known}
    if counts["late_sales"]:
        warn(f"{counts['late_sales']:,} late or corrected sales fall in final periods, whose values stay as they are.")
    if refit:  # the file is the better record, but for the periods that a rolling export has mostly dropped
        stored, current = calendar.period(ledger.days), period[closed & (period >= 0)]
        dropped = np.bincount(current, minlength=calendar.final) < np.bincount(stored, minlength=calendar.final) / 2
        fresh = (period >= 0) & ~np.isin(period, np.flatnonzero(dropped))
        return concatenate(ledger.take(dropped[stored]), sales.take(fresh)).canonical(), counts
    index = series.tables["index"]
    was_open = index[(index["status"] != "final") & (index["stratum"] == "all")].drop_duplicates("period")
    before, now = was_open["n_sales"].sum(), np.sum(~closed & (period < calendar.count))
    if before >= 20 and now < before / 2:
        raise InputError(
            f"The provisional periods had {before:,} sales and the file now has {now:,}, so it may be cut short. "
            "Check the export; if it is right, run once with --refit."
        )
    return concatenate(ledger, sales.take(~closed)), counts


def _strata(sales: Sales, config: Config) -> dict[str, np.ndarray]:
    if not (column := config.index.strata):
        return {"all": np.arange(len(sales))}
    groups = dict(sorted(sales.extras.groupby(column).indices.items()))
    if "all" in groups or len(groups) > config.limits.category_levels:
        raise InputError(
            f"index.strata: '{column}' must have no value 'all' and at most {config.limits.category_levels:,} values "
            f"(limits.category_levels); it has {len(groups):,}. Recode it."
        )
    return groups


def _weights(sales: Sales, groups: dict[str, np.ndarray], config: Config) -> dict[str, float]:
    weights = config.index.weights or {name: float(sales.price[rows].sum()) for name, rows in groups.items()}
    if set(weights) != set(groups):
        raise InputError(
            f"index.weights names {listing(weights)}, but the strata are {listing(groups)}. Give each one."
        )
    return {name: weights[name] / sum(weights.values()) for name in groups}


def _record(series: Series | None, index: pd.DataFrame, vintage: int, as_of: int) -> dict[str, pd.DataFrame]:
    """Add this vintage to the table of all, and its changes to the table of revisions."""
    keys, stamp = [*PUBLISHED["index"], "period"], {"vintage": vintage, "as_of": as_dates(np.array([as_of]))[0]}
    before = (series.tables["index"] if series else index[:0])[[*keys, "index"]].rename(columns={"index": "previous"})
    moved = before.merge(index[[*keys, "index", "status"]], on=keys)
    moved["revision"] = moved["index"] / moved["previous"] - 1
    new = {"vintages": index.assign(**stamp), "revisions": moved[moved["revision"].abs() > 1e-12].assign(**stamp)}
    return {name: pd.concat([series and series.tables[name], rows], ignore_index=True) for name, rows in new.items()}


def _describe(calendar: Calendar, strata: dict[str, Stratum], weights: dict[str, float]) -> dict[str, Any]:
    variances = {
        f"{method}/{name}": {"noise": dynamic.model.noise**0.5}
        | dict(zip(dynamic.parts, np.sqrt(dynamic.model.drift * dynamic.model.noise * calendar.per_year).tolist()))
        for name, stratum in strata.items()
        for method, dynamic in stratum.calibration.dynamics.items()
    }
    first, last = (str(calendar.dates[period])[:10] for period in (calendar.base[0], calendar.base[-1]))
    return {
        "frequency": calendar.frequency,
        "as_of": str(date_of(calendar.as_of)),
        "periods": calendar.count,
        "final_periods": calendar.final,
        "burn_in": calendar.burn_in,
        "base": first if first == last else f"{first} to {last}",
        "weights": weights,
        "yearly_sd": variances,
    }
