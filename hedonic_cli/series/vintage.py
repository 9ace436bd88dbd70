"""A series' next vintage: estimate the strata, check them, settle which periods are final, and publish."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.index.dynamic import Dynamic
from hedonic_cli.errors import listing
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.limits import require_memory
from hedonic_cli.runs.executor import Executor
from hedonic_cli.scoring.index_quality import UNCHECKED, series_label
from hedonic_cli.series.aggregation import Weighting, split_strata, stratum_weights, with_stratum_names
from hedonic_cli.series.amendments import Amendments
from hedonic_cli.series.averages import coarser_tables, seasonal_table
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.calibration import Calibration
from hedonic_cli.series.checks import past_drift
from hedonic_cli.series.completeness import Completeness, ShortWindow
from hedonic_cli.series.contributions import contributions_table
from hedonic_cli.series.delays import Allowance
from hedonic_cli.series.doubt import dependent_periods, doubtful_periods
from hedonic_cli.series.gaps import LEAST_COMPLETE, feed_alarms
from hedonic_cli.series.ledger import digest_of, respell, sale_hashes
from hedonic_cli.series.linking import Linker
from hedonic_cli.series.plan import Plan, plan_continuation, plan_start
from hedonic_cli.series.publisher import Publisher
from hedonic_cli.series.revisions import UsualRevisions, revision_summary, revisions_between
from hedonic_cli.series.standing import headline, standings
from hedonic_cli.series.state import Series
from hedonic_cli.series.stratum import Stratum, check_needs, estimate_stratum
from hedonic_cli.series.tables import Layout
from hedonic_cli.series.verdict import Verdict, missed_gates, still_held_warning
from hedonic_cli.tables.dates import as_dates, date_of
from hedonic_cli.tables.project import Projection

LEAST_DRIFT = 0.05  # in logs: a past that strays further from the time dummy is worth telling of
SPARE_COVARIANCES = 4  # the (T, T) matrices allowed for in a stratum, beyond one for each method


@dataclass(frozen=True)
class Vintage:
    """A series after a run, and what the run has to say even when it is quiet."""

    series: Series
    failures: list[str]
    notices: list[str]


@dataclass(frozen=True)
class _StratumTask:
    """One stratum's share of the work, as it is sent to a worker."""

    name: str
    sales: Sales
    kept: Calibration | None
    allowances: dict[str, Allowance]  # by method, from the vintages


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

    With nothing new, the result has the very same series. The caller has refused any amendment that is not allowed.
    """
    check_needs(config, sales)
    sales = with_stratum_names(sales, config)
    if series:
        if series.config.index.strata == config.index.strata:
            series = _with_stratum_names(series, config)
        sales = respell(sales, series.ledger)
    hashes = sale_hashes(sales)
    digest = digest_of(hashes, as_of)
    amendments = Amendments.between(series.config if series else config, config, bool(series and series.unchecked))
    if series and not amendments.changes and _is_up_to_date(series, digest, config, refit=refit):
        if series.calendar.held:
            warn(still_held_warning(series.calendar.held, series.calendar))
        gates = missed_gates(sales, as_of, series.summary.get("awaiting_refit", 0), config.index)
        return Vintage(series=series, failures=gates, notices=[])

    if series and len(series.ledger):
        plan = plan_continuation(series, sales, hashes, amendments, as_of=as_of, refit=refit)
    else:
        plan = plan_start(sales, config, as_of)
    usual = None if config.sales.recorded else UsualRevisions.learn(plan.earlier_tables, plan.calendar)
    as_before = None if amendments.changes else plan.kept
    completeness = Completeness.learn(sales, config, plan.calendar, as_before, usual)
    groups = _strata_to_estimate(plan, config)
    tasks = _tasks(plan, groups, config, usual)
    strata = _estimate(tasks, config, plan.calendar, executor)
    keeps_weights = plan.kept and "index.weights" not in amendments.changes
    weights = plan.kept.weights if plan.kept and keeps_weights else stratum_weights(plan.sales, groups, config)
    linker = Linker.after(plan.earlier_tables, plan.calendar, first=plan.averaged_from)
    publisher = Publisher(
        layout=Layout(
            calendar=plan.calendar,
            interval=config.interval,
            min_sales=config.index.min_sales,
            completeness=completeness.shares,
        ),
        linker=linker.on_new_base() if plan.is_rebased else linker,
        strata=strata,
        weighting=Weighting.of_strata(strata, weights, config, plan.calendar, plan.averaged_from),
    )

    of_feed = feed_alarms(plan.sales, completeness.shares, config, plan.calendar)
    verdict = Verdict.of(publisher.checked(), of_feed, plan.calendar, plan.was_final, config.index)
    waiting = _waiting_periods(verdict, publisher, tasks, plan, config, executor)
    calendar = replace(plan.calendar, held=verdict.held, waiting=waiting)
    publisher = replace(publisher, layout=replace(publisher.layout, calendar=calendar))
    tables = _tables(publisher, verdict, plan, config)

    vintage = series.vintage + 1 if series else 1
    short_window = completeness.short_window
    summary = _summary(plan, calendar, strata, publisher.latest_weights())
    summary |= {"headline": headline(tables["index"], calendar), "window_too_short": short_window is not None}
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
        tables=tables | _history_tables(series, tables["index"], amendments, calendar, vintage),
        summary=summary,
        earlier_reader=False,
        changed_in=as_before.changed_in if as_before else vintage,
        averaged_from=plan.averaged_from,
    )
    failures = verdict.failures(series.tables.get("flagged_periods") if series else None, calendar)
    failures += missed_gates(sales, as_of, summary["awaiting_refit"], config.index)
    notices = list(plan.notices)
    if series and series.unchecked and config.index.checks != "none":
        notices += _drift_notices(series, strata)
    if corrections := publisher.corrections():
        by = listing(f"{label} by {share:+.1%}" for label, share in corrections.items())
        warn(f"The last final values have proved to be out. They stay, and the first open period is corrected: {by}.")
    if config.index.weights and "index.base" in amendments.changes and "index.weights" not in amendments.changes:
        notices.append(
            "index.weights are values at the base's prices, so the new base changes each stratum's share in `all`. To "
            "keep the shares, amend each weight by its stratum's growth from the old base to the new."
        )
    if short_window:
        _tell_of(short_window, series, latest, failures=failures, notices=notices)
    return Vintage(series=latest, failures=failures, notices=notices)


def _with_stratum_names(series: Series, config: Config) -> Series:
    """A refit may have taken in a stratum under its new name, before `index.same_as` said that it was an old one."""
    if not set(config.index.same_as) & set(series.calibrations):
        return series
    return replace(series, ledger=with_stratum_names(series.ledger, config))


def _is_up_to_date(series: Series, digest: str, config: Config, *, refit: bool) -> bool:
    """Whether the series has seen these very sales; for a refit, whether it was also calibrated on them."""
    if refit and series.calibrated_on != digest:
        return False
    earlier = series.config.index
    if series.calendar.held and (earlier.checks, earlier.accept) != (config.index.checks, config.index.accept):
        return False
    return series.digest == digest


def _strata_to_estimate(plan: Plan, config: Config) -> dict[str, np.ndarray]:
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


def _tasks(
    plan: Plan, groups: dict[str, np.ndarray], config: Config, usual: UsualRevisions | None
) -> list[_StratumTask]:
    calibrations = plan.kept.calibrations if plan.kept else {}
    tasks = []
    for name, rows in groups.items():
        sales = plan.sales.take(rows)
        counts = np.bincount(plan.calendar.period(sales.days), minlength=plan.calendar.count)
        allowances = {str(each): usual.allowance(each, name, counts) for each in config.index.methods} if usual else {}
        tasks.append(_StratumTask(name=name, sales=sales, kept=calibrations.get(name), allowances=allowances))
    return tasks


def _estimate(tasks: list[_StratumTask], config: Config, calendar: Calendar, executor: Executor) -> dict[str, Stratum]:
    strata = executor.map(partial(_run_task, config, calendar), tasks, "Strata")
    return {task.name: stratum for task, stratum in zip(tasks, list(strata))}


def _run_task(config: Config, calendar: Calendar, task: _StratumTask) -> Stratum:
    return estimate_stratum(task.name, task.sales, config, calendar, task.kept, task.allowances)


def _waiting_periods(
    verdict: Verdict, publisher: Publisher, tasks: list[_StratumTask], plan: Plan, config: Config, executor: Executor
) -> list[int]:
    """The periods that are old enough to be final, but rest on doubtful sales. See `doubt`."""
    calendar = plan.calendar
    doubtful = {
        name: doubtful_periods(held, publisher.pooled[name], plan.was_final, calendar)
        for name, held in verdict.held_for_their_prices().items()
    }
    again = []
    for task in tasks:
        periods = doubtful.get(task.name, set()) | doubtful.get("all", set())
        is_sound = ~np.isin(calendar.period(task.sales.days), list(periods))
        if periods and is_sound.any():
            kept = task.kept or replace(publisher.strata[task.name].calibration, checkpoints={})
            again.append(replace(task, sales=task.sales.take(is_sound), kept=kept))
    waiting: set[int] = set().union(*doubtful.values())
    if again:
        with collect_warnings():  # they have been given
            without = replace(publisher, strata=publisher.strata | _estimate(again, config, calendar, executor))
        waiting |= dependent_periods(publisher.indexes, without.indexes, calendar)
    waiting -= set(verdict.held)
    return sorted(period for period in waiting if period < calendar.final and not plan.was_final[period])


def _tables(publisher: Publisher, verdict: Verdict, plan: Plan, config: Config) -> dict[str, pd.DataFrame]:
    calendar = publisher.layout.calendar
    tables = publisher.tables() | verdict.tables(publisher.strata)
    standing = standings(publisher.on_todays_weights(), publisher.pooled, verdict.alarms, calendar, config.index.checks)
    tables["quality"] = tables["quality"].join(standing)
    tables |= coarser_tables(tables["index"], calendar) | seasonal_table(tables["index"], calendar)
    if config.index.strata:
        earlier = plan.earlier_tables.get("contributions")
        tables["contributions"] = contributions_table(tables["index"], publisher.shares(), earlier, calendar)
    return tables


def _calibration_to_keep(stratum: Stratum, calendar: Calendar) -> Calibration:
    """A filter cannot resume from beyond a period that is still open, whose sales may yet change."""
    if not calendar.is_final(np.arange(calendar.final)).all():
        return replace(stratum.calibration, checkpoints={})
    return stratum.calibration


def _tell_of(
    window: ShortWindow, before: Series | None, latest: Series, *, failures: list[str], notices: list[str]
) -> None:
    """Once aloud, and then as a warning. It fails the run if final periods have gone without most of their sales."""
    message = window.message(latest.calendar)
    if before and before.summary.get("window_too_short"):
        warn(message)
    elif window.needed is None and window.missed > LEAST_COMPLETE and latest.config.index.checks == "fail":
        failures.append(message)
    else:
        notices.append(message)


def _drift_notices(series: Series, strata: dict[str, Stratum]) -> list[str]:
    """A notice if the final values of a series of format 1 have strayed from the time dummy."""
    index = series.tables["index"]
    drifts = {}
    for (method, name), rows in index[index["status"] == "final"].groupby(["method", "stratum"], sort=False):
        if name in strata and method not in UNCHECKED:
            label = series_label(str(method), str(name))
            drifts[label] = past_drift(rows["index"].to_numpy(), strata[name].pooled, series.calendar)
    drifted = [f"{label} by {np.expm1(drift):+.0%}" for label, drift in drifts.items() if abs(drift) > LEAST_DRIFT]
    if not drifted:
        return []
    return [
        f"This series' final values show drift: against a pooled time dummy, {listing(drifted, 4)}. They stay as they "
        "are, and new periods are linked on without it. To rebuild the past too, run once with --update --replace."
    ]


def _history_tables(
    series: Series | None, index: pd.DataFrame, amendments: Amendments, calendar: Calendar, vintage: int
) -> dict[str, pd.DataFrame]:
    """The tables to which each vintage adds its rows, and the summary of them."""
    earlier = series.tables if series else {}
    stamp = {"vintage": vintage, "as_of": as_dates(np.array([calendar.as_of]))[0]}
    additions = {
        "vintages": index,
        "revisions": revisions_between(earlier.get("index", index[:0]), index),
        "amendments": amendments.table(),
    }
    tables = {
        name: pd.concat([earlier.get(name), rows.assign(**stamp)], ignore_index=True)
        for name, rows in additions.items()
    }
    return tables | {"revision_summary": revision_summary(tables["vintages"], index, calendar)}


def _summary(plan: Plan, calendar: Calendar, strata: dict[str, Stratum], weights: dict[str, float]) -> dict[str, Any]:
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
        "waiting_periods": [calendar.label(period) for period in calendar.waiting],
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
