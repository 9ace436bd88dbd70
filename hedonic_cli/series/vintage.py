"""A series and its next vintage.

| Run     | Sales                                     | Calibration and weights | Level                 |
| start   | the file                                  | learned                 | based at 100          |
| update  | the ledger, and the file's open periods   | kept                    | linked onto the final |
| refit   | the file, and the ledger where it is thin | learned                 | linked onto the final |

A series that has no final period yet has nothing to keep, and starts afresh each time. One of format 1 is refitted at
its first update, since its filters and variances have seen sales that the screen would have left out.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.engines.index.dynamic import Dynamic
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.limits import require_memory
from hedonic_cli.runs.executor import Executor
from hedonic_cli.series.aggregation import Weighting, split_strata, stratum_weights
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.calibration import Calibration
from hedonic_cli.series.checks import UNCHECKED, past_drift
from hedonic_cli.series.clusters import ClusterRule
from hedonic_cli.series.ledger import Discrepancies, Ledger, digest_of, respell, sale_hashes
from hedonic_cli.series.linking import PUBLISHED, Linker
from hedonic_cli.series.publisher import Publisher
from hedonic_cli.series.stratum import Stratum, check_needs, estimate_stratum
from hedonic_cli.series.tables import Layout
from hedonic_cli.series.verdict import Verdict, missed_gates, still_held_warning
from hedonic_cli.tables.dates import as_dates, date_of
from hedonic_cli.tables.project import Projection

MODEL_SECTIONS = {"sales", "features", "regions", "index", "interval"}  # the parts of the config that a series fixes
# These reach only the open periods.
SCREEN_SETTINGS = ("screen", "max_screened", "overrides", "multi_parcel", "missing_point")
CHECK_SETTINGS = {"checks", "accept", "gates"}
LEAST_DRIFT = 0.05  # in logs: a past that strays further from the time dummy is worth telling of
SPARE_COVARIANCES = 4  # the (T, T) matrices allowed for in a stratum, beyond one for each method
LEAST_REVISION = 1e-12  # a smaller relative change is rounding


@dataclass(frozen=True)
class Series:
    """What an update stores for the next."""

    config: Config
    projection: Projection | None  # of the first vintage's locations, which every later one uses
    calendar: Calendar
    vintage: int  # counted from 1
    digest: str  # of the file's sales and the as-of date
    calibrated_on: str  # the digest when the variances were last estimated
    calibrations: dict[str, Calibration]  # by stratum
    weights: dict[str, float]  # by stratum; they sum to 1
    ledger: Sales  # the sales of the final periods
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    unchecked: bool = False  # its last vintage is of format 1: chained, with no screen and no checks


@dataclass(frozen=True)
class Vintage:
    """A series after a run, and what the run has to say even when it is quiet."""

    series: Series
    failures: list[str]
    notices: list[str]


@dataclass(frozen=True)
class _Plan:
    """What a vintage is computed from."""

    calendar: Calendar
    sales: Sales
    discrepancies: Discrepancies
    earlier_tables: dict[str, pd.DataFrame]  # those to link onto; none at a start
    was_final: np.ndarray  # (T,) the periods that an earlier vintage published for good
    kept: Series | None  # the series whose calibrations and weights stay; None if they are to be learned


@dataclass(frozen=True)
class _StratumTask:
    """One stratum's share of the work, as it is sent to a worker."""

    name: str
    sales: Sales
    kept: Calibration | None


def refuse_changed_model(built_with: Config, config: Config, unchecked: bool) -> None:
    """A series is one model's. How its file is found, decoded and screened may change, and so may its checks.

    An `unchecked` series had no choice of basket, and takes the config's.
    """
    old = _model_settings(built_with)
    new = _model_settings(config)
    if unchecked:
        old["index.basket"] = new["index.basket"]
    changed = [key for key in old | new if old.get(key) != new.get(key)]
    if changed:
        raise InputError(
            f"The config differs from the one that this series was built with, in {listing(changed)}. "
            "Restore it, start another series with --out, or discard this one with --replace."
        )


def _model_settings(config: Config) -> dict[str, Any]:
    """The settings that must stay the same from one update to the next, by dotted key."""
    file_settings = {"path", *FileFormat.model_fields, *SCREEN_SETTINGS}
    sections = config.model_dump(include=MODEL_SECTIONS, exclude={"sales": file_settings, "index": CHECK_SETTINGS})
    sections["features"] = {
        name: (feature.sum or config.column_of(name), feature.type, feature.transform)
        for name, feature in config.features.items()
    }
    settings: dict[str, Any] = {}
    for section, value in sections.items():
        if isinstance(value, dict):
            settings |= {f"{section}.{key}": item for key, item in value.items()}
        else:
            settings[section] = value
    return settings


def next_vintage(
    series: Series | None,
    sales: Sales,
    *,
    projection: Projection | None,
    config: Config,
    as_of: int,
    refit: bool,
    executor: Executor,
) -> Vintage:
    """Continue a series, or start one, with a file's clean sales as they were known on the day `as_of`.

    With nothing new, the result has the very same series.
    """
    check_needs(config, sales)
    if series:
        sales = respell(sales, series.ledger)
    hashes = sale_hashes(sales)
    digest = digest_of(hashes, as_of)
    if series and _is_up_to_date(series, digest, config, refit=refit):
        if series.calendar.held:
            warn(still_held_warning(series.calendar.held, series.calendar))
        gates = missed_gates(sales, as_of, series.summary.get("awaiting_refit", 0), config.index)
        return Vintage(series=series, failures=gates, notices=[])

    if series and series.calendar.final > 0:
        plan = _plan_continuation(series, sales, hashes, config, as_of=as_of, refit=refit)
    else:
        plan = _plan_start(sales, config, as_of)
    groups = _strata_to_estimate(plan, config)
    strata = _estimate_strata(plan, groups, config, executor)
    verdict = Verdict.of(strata, plan.calendar, plan.was_final, config.index)
    calendar = replace(plan.calendar, held=verdict.held)
    weights = plan.kept.weights if plan.kept else stratum_weights(plan.sales, groups, config)
    publisher = Publisher(
        layout=Layout(calendar=calendar, interval=config.interval, min_sales=config.index.min_sales),
        linker=Linker.after(plan.earlier_tables, calendar.base, calendar.dates),
        strata=strata,
        weighting=_weighting(strata, weights, calendar, config),
    )
    tables = publisher.tables() | verdict.tables(strata)

    vintage = series.vintage + 1 if series else 1
    latest = Series(
        config=config,
        projection=projection,
        calendar=calendar,
        vintage=vintage,
        digest=digest,
        calibrated_on=plan.kept.calibrated_on if plan.kept else digest,
        calibrations={name: _calibration_to_keep(stratum, calendar) for name, stratum in strata.items()},
        weights=weights,
        ledger=plan.sales.take(calendar.is_final(calendar.period(plan.sales.days))),
        tables=tables | _history_tables(series, tables["index"], vintage=vintage, as_of=as_of),
        summary=_summary(plan, calendar, strata, publisher.latest_weights()),
    )
    failures = verdict.failures(held_before=series.calendar.held if series else [])
    failures += missed_gates(sales, as_of, latest.summary["awaiting_refit"], config.index)
    notices = _drift_notices(series, strata) if series and series.unchecked and config.index.checks != "none" else []
    return Vintage(series=latest, failures=failures, notices=notices)


def _is_up_to_date(series: Series, digest: str, config: Config, *, refit: bool) -> bool:
    """Whether the series has seen these very sales; for a refit, whether it was also calibrated on them."""
    if refit and series.calibrated_on != digest:
        return False
    earlier = series.config.index
    if series.calendar.held and (earlier.checks, earlier.accept) != (config.index.checks, config.index.accept):
        return False
    return series.digest == digest


def _weighting(strata: dict[str, Stratum], weights: dict[str, float], calendar: Calendar, config: Config) -> Weighting:
    counts = np.array([stratum.counted for stratum in strata.values()])
    fixed = np.array([weights[name] for name in strata])
    if config.index.basket == "chained":  # every stratum is always in that aggregate, at its first weight
        always = np.ones(counts.shape, bool)
        return Weighting(weights=fixed[:, None] * always, present=always, links=None)
    values = np.array([stratum.values for stratum in strata.values()])
    return Weighting.of(counts, values, fixed if config.index.weights else None, calendar)


def _calibration_to_keep(stratum: Stratum, calendar: Calendar) -> Calibration:
    """A filter cannot resume from beyond a held period, whose sales may yet change."""
    if min(calendar.held, default=calendar.final) < calendar.final:
        return replace(stratum.calibration, checkpoints={})
    return stratum.calibration


def _drift_notices(series: Series, strata: dict[str, Stratum]) -> list[str]:
    """A notice if the final values of a series of format 1 have strayed from the time dummy."""
    index = series.tables["index"]
    drifts = {}
    for (method, name), rows in index[index["status"] == "final"].groupby(["method", "stratum"], sort=False):
        if name in strata and method not in UNCHECKED:
            label = method if name == "all" else f"{method} in {name}"
            drifts[label] = past_drift(rows["index"].to_numpy(), strata[name].pooled, series.calendar)
    drifted = [f"{label} by {np.expm1(drift):+.0%}" for label, drift in drifts.items() if abs(drift) > LEAST_DRIFT]
    if not drifted:
        return []
    return [
        f"This series' final values show drift: against a pooled time dummy, {listing(drifted, 4)}. They stay as they "
        "are, and new periods are linked on without it. To rebuild the past too, run once with --update --replace."
    ]


def _plan_start(sales: Sales, config: Config, as_of: int) -> _Plan:
    counted = ClusterRule.learn(sales).representatives(sales)  # one block of flats does not end the burn-in
    calendar = Calendar.learn(sales.days[counted], as_of, config)
    return _Plan(
        calendar=calendar,
        sales=sales,
        discrepancies=Discrepancies(),
        earlier_tables={},
        was_final=np.zeros(calendar.count, bool),
        kept=None,
    )


def _plan_continuation(
    series: Series, sales: Sales, hashes: np.ndarray, config: Config, *, as_of: int, refit: bool
) -> _Plan:
    calendar = replace(series.calendar, as_of=as_of)
    calendar.check_length(config)
    ledger = Ledger(sales=series.ledger, calendar=series.calendar)
    discrepancies = ledger.compare(sales, hashes)
    if not refit:
        ledger.refuse_short_file(sales, series.tables["index"])
    as_in_format_1 = config.index.basket == "chained" and config.sales.screen == "none"
    refit = refit or (series.unchecked and not as_in_format_1)
    sales = ledger.sales_for_refit(sales) if refit else ledger.sales_for_update(sales)
    return _Plan(
        calendar=calendar,
        sales=sales,
        discrepancies=discrepancies,
        earlier_tables=series.tables,
        was_final=series.calendar.is_final(np.arange(calendar.count)),
        kept=None if refit else series,
    )


def _strata_to_estimate(plan: _Plan, config: Config) -> dict[str, np.ndarray]:
    """The rows of each stratum. An update leaves out the strata that it has no calibration for."""
    groups = split_strata(plan.sales, config)
    periods = plan.calendar.count
    bytes_per_stratum = 8.0 * periods**2 * (len(config.index.methods) + SPARE_COVARIANCES)
    require_memory(
        bytes_per_stratum * len(groups), f"{periods:,} periods", "Use a coarser index.frequency or fewer strata"
    )
    if plan.kept is None:
        return groups
    new = [name for name in groups if name not in plan.kept.calibrations]
    if new:
        warn(f"The strata {listing(new)} are new to this series, and their sales were left out. --refit adds them.")
    return {name: rows for name, rows in groups.items() if name not in new}


def _estimate_strata(
    plan: _Plan, groups: dict[str, np.ndarray], config: Config, executor: Executor
) -> dict[str, Stratum]:
    calibrations = plan.kept.calibrations if plan.kept else {}
    tasks = [
        _StratumTask(name=name, sales=plan.sales.take(rows), kept=calibrations.get(name))
        for name, rows in groups.items()
    ]
    strata = executor.map(partial(_run_task, config, plan.calendar), tasks, "Strata")
    return dict(zip(groups, strata))


def _run_task(config: Config, calendar: Calendar, task: _StratumTask) -> Stratum:
    return estimate_stratum(task.name, task.sales, config, calendar, task.kept)


def _history_tables(series: Series | None, index: pd.DataFrame, *, vintage: int, as_of: int) -> dict[str, pd.DataFrame]:
    """The series' `vintages` with this one's `index` added, and its `revisions` with the values that have moved."""
    previous_index = series.tables["index"] if series else index[:0]
    stamp = {"vintage": vintage, "as_of": as_dates(np.array([as_of]))[0]}
    additions = {"vintages": index, "revisions": _revisions(previous_index, index)}
    tables = {}
    for name, rows in additions.items():
        earlier = [series.tables[name]] if series else []
        tables[name] = pd.concat([*earlier, rows.assign(**stamp)], ignore_index=True)
    return tables


def _revisions(previous_index: pd.DataFrame, index: pd.DataFrame) -> pd.DataFrame:
    keys = [*PUBLISHED["index"], "period"]
    previous = previous_index[[*keys, "index"]].rename(columns={"index": "previous"})
    both = previous.merge(index[[*keys, "index", "status"]], on=keys)
    both["revision"] = both["index"] / both["previous"] - 1
    return both[both["revision"].abs() > LEAST_REVISION]


def _summary(plan: _Plan, calendar: Calendar, strata: dict[str, Stratum], weights: dict[str, float]) -> dict[str, Any]:
    priced = int(sum(stratum.counts.sum() for stratum in strata.values()))
    base = calendar.label(calendar.base[0])
    if len(calendar.base) > 1:
        base = f"{base} to {calendar.label(calendar.base[-1])}"
    return {
        "late_sales": plan.discrepancies.late,
        "withdrawn_sales": plan.discrepancies.withdrawn,
        "awaiting_refit": len(plan.sales) - priced,
        "sold_together": priced - int(sum(stratum.counted.sum() for stratum in strata.values())),
        "held_periods": [calendar.label(period) for period in calendar.held],
        "frequency": calendar.frequency,
        "as_of": str(date_of(calendar.as_of)),
        "periods": calendar.count,
        "final_periods": int(calendar.is_final(np.arange(calendar.count)).sum()),
        "burn_in": calendar.burn_in,
        "base": base,
        "weights": weights,
        "yearly_sd": {
            f"{method}/{name}": _standard_deviations(dynamic, calendar.per_year)
            for name, stratum in strata.items()
            for method, dynamic in stratum.calibration.dynamics.items()
        },
    }


def _standard_deviations(dynamic: Dynamic, per_year: float) -> dict[str, float]:
    """Of one sale's noise, and of a year's drift in each part of the state."""
    model = dynamic.model
    yearly_sd = np.sqrt(model.drift * model.noise * per_year)
    return {"noise": model.noise**0.5} | dict(zip(dynamic.parts, yearly_sd.tolist()))
