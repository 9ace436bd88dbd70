"""`verify`: do a run's numbers still come out?

A release may improve what a fit gives, and then cannot repeat an earlier release's run. Such a run is checked as far as
it can be: its digests, and the figures that its saved model or series gives today.
"""

import datetime
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from hedonic_cli import __version__
from hedonic_cli.config import Config
from hedonic_cli.config.stored import stored_section
from hedonic_cli.errors import HedonicError, InputError, listing
from hedonic_cli.jobs import indexing
from hedonic_cli.jobs.appraisal import appraise
from hedonic_cli.jobs.checking import check
from hedonic_cli.jobs.evaluation import evaluate
from hedonic_cli.jobs.explaining import explain
from hedonic_cli.jobs.filter_basis import eigenfilter
from hedonic_cli.jobs.filter_selection import select
from hedonic_cli.jobs.publishing import publish
from hedonic_cli.jobs.saving import save
from hedonic_cli.jobs.simulation import simulate
from hedonic_cli.jobs.star_fitting import fit_star
from hedonic_cli.jobs.studying import ratio_study
from hedonic_cli.jobs.svc_fitting import fit_svc
from hedonic_cli.jobs.valuation import value
from hedonic_cli.pipeline.job import run_day
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.manifest import sha256
from hedonic_cli.runs.names import PREVIOUS
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.verifying.differences import differences
from hedonic_cli.verifying.saved_figures import saved_figures

TOLERANCE = 1e-6
# In configs and arguments:
_PATH_KEYS = {"path", "roll", "table", "adjacency", "points", "basis", "overrides", "run", "file", "adjust"}
_PATH_KEYS |= {"previous", "id_file", "time_adjustment"}
_CONFIG_JOBS: dict[str, Callable[..., Result]] = {
    "appraise": appraise,
    "check": check,
    "eigenfilter": eigenfilter,
    "select": select,
    "fit-svc": fit_svc,
    "fit-star": fit_star,
    "evaluate": evaluate,
}
Locator = Callable[[str], str]  # from where an input was to where it is


@dataclass
class _Comparison:
    """Which tables were compared, and what differed."""

    tables: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    repeated: bool = False  # whether they came from running the job again
    note: str | None = None  # why they did not


def verify(run: str | Path, *, tolerance: float = TOLERANCE, executor: Executor | None = None) -> Result:
    """Check a run's digests, run its job again elsewhere, and compare the tables.

    Args:
        run: Its folder.
        tolerance: Two numbers agree if they differ by no more than this times the larger of the stored one and its
            column's mean size.
        executor: For work in several processes.

    Returns:
        No table. Differences are in `failures`. The summary's `repeated` is false where the job was not run again to
        the same result, and `note` then says what was checked of an earlier release's run.
    """
    stored = StoredRun(run)
    locate = stored.locator()
    changed_outputs = [name for name in stored.manifest.outputs if not stored.intact(name)]
    failures = [f"The output {name} is missing or was changed." for name in changed_outputs]
    changed_inputs = _changed_inputs(stored, locate)
    comparison = _Comparison(failures=changed_inputs)
    if not changed_inputs:
        comparison = _compare(stored, locate, tolerance, executor, intact=not changed_outputs)
    failures += comparison.failures
    summary = {
        "verified": not failures,
        "tolerance": tolerance,
        "tables": comparison.tables,
        "differences": failures,
        "repeated": comparison.repeated,
    }
    if comparison.note:
        summary["note"] = comparison.note
    return Result("verify", summary=summary, failures=failures, notices=[comparison.note] if comparison.note else [])


def _changed_inputs(stored: StoredRun, locate: Locator) -> list[str]:
    failures = []
    for name, digest in stored.manifest.inputs.items():
        path = Path(locate(name))
        if not path.is_file():
            failures.append(f"The input {path} is missing.")
        elif sha256(path) != digest:
            failures.append(f"The input {path} was changed.")
    return failures


def _compare(
    stored: StoredRun, locate: Locator, tolerance: float, executor: Executor | None, intact: bool
) -> _Comparison:
    """Repeat the run; and where an earlier release's cannot be repeated, fall back on what it saved."""
    manifest = stored.manifest
    arguments = manifest.arguments
    if arguments.get("from_frame") or any(key in arguments and arguments[key] is None for key in ("run", "file")):
        raise InputError(f"{stored.path} was made from a DataFrame, so it cannot be run again. Use a file.")
    # A `value` run is a saved model's values, which no release may change.
    may_differ = intact and manifest.from_earlier_release and manifest.command != "value"
    try:
        comparison = _repeat(stored, locate, tolerance, executor)
    except HedonicError:
        if not may_differ:
            raise
    else:
        if comparison.repeated or not may_differ:
            return comparison
    return _compare_saved(stored, locate, tolerance, executor)


def _repeat(stored: StoredRun, locate: Locator, tolerance: float, executor: Executor | None) -> _Comparison:
    comparison = _Comparison()
    with TemporaryDirectory(prefix="hedonic-") as scratch:
        made_on = stored.manifest.arguments.get("today", stored.manifest.created[:10])
        as_of_then = run_day.set(datetime.date.fromisoformat(made_on))
        try:
            result = _run_again(stored, locate, executor)
            result.deferred.clear()  # only tables are compared
            save(result, Path(scratch) / "run")
        finally:
            run_day.reset(as_of_then)
        again = StoredRun(Path(scratch) / "run")
        new_inputs = set(again.manifest.inputs) - set(map(locate, stored.manifest.inputs))
        if new_inputs:
            comparison.failures.append(f"The input has files that the run did not read: {listing(sorted(new_inputs))}.")
        for name in stored.table_names:
            try:
                published = stored.table(name, checked=False)
            except (OSError, ValueError):  # unreadable, which its digest has shown
                continue
            remade = again.table(name) if name in again.table_names else None
            _compare_table(comparison, name, published, remade, tolerance)
    comparison.repeated = not comparison.failures
    return comparison


def _compare_saved(stored: StoredRun, locate: Locator, tolerance: float, executor: Executor | None) -> _Comparison:
    comparison = _Comparison()
    values = _value_again(stored, _config(stored, locate), executor) if stored.command == "appraise" else None
    for figures in saved_figures(stored, values):
        _compare_table(comparison, figures.table, figures.published, figures.today, tolerance)
    checked = "the digests of its inputs and outputs"
    if comparison.tables:
        checked += f", and what its saved model gives today ({listing(comparison.tables)})"
    release = stored.manifest.release
    comparison.note = (
        f"hedonic {__version__} cannot repeat this run of hedonic {release}, so it checked only {checked}. "
        f"To run it again and compare everything, verify it with hedonic {release}."
    )
    return comparison


def _value_again(stored: StoredRun, config: Config, executor: Executor | None) -> pd.DataFrame:
    """What an appraisal's saved model gives its roll's file today. `config` has today's paths."""
    changes = config.model_dump(mode="json", include={"joins", "layers"})
    if not config.appraise.roll:  # the sales were the roll, and are read as they were then
        changes |= {"sales.sheet": config.sales.sheet, "sales.separator": config.sales.separator}
    settings = [f"{key}={json.dumps(setting)}" for key, setting in changes.items()]
    source = config.appraise.roll or str(config.sales.path)
    return value(stored.path, source, settings=settings, executor=executor)["values"]


def _compare_table(
    comparison: _Comparison, name: str, published: pd.DataFrame, again: pd.DataFrame | None, tolerance: float
) -> None:
    if name not in comparison.tables:
        comparison.tables.append(name)
    found = ["not made"] if again is None else differences(published, again, tolerance)
    comparison.failures += [f"The table {name}.parquet differs: {difference}." for difference in found]


def _relocated(setting: Any, locate: Locator, key: str = "") -> Any:
    """Plain settings, with each path in them where it is now."""
    if isinstance(setting, dict):
        return {name: _relocated(item, locate, name) for name, item in setting.items()}
    if isinstance(setting, list):
        return [_relocated(item, locate) for item in setting]
    is_path = key in _PATH_KEYS and isinstance(setting, str) and os.path.isabs(setting)
    return locate(setting) if is_path else setting


def _config(stored: StoredRun, locate: Locator) -> Config:
    return stored_section(Config, _relocated(stored.manifest.config, locate))


def _run_again(stored: StoredRun, locate: Locator, executor: Executor | None) -> Result:
    command = stored.command
    arguments = _relocated(stored.manifest.arguments, locate)
    if command == "value":
        return value(arguments.pop("run"), arguments.pop("file"), **arguments, executor=executor, stream=True)
    if command == "explain":
        return explain(**arguments)
    if command == "publish":
        return publish(**arguments)
    if command == "ratio-study":
        return ratio_study(**arguments)
    if command == "simulate":
        return simulate(**arguments)
    config = _config(stored, locate)
    if command == "index":
        before = indexing.stored_series(stored.path, PREVIOUS) if arguments["update"] else None
        return indexing.build_index(
            config,
            sales=None,
            as_of=arguments["as_of"],
            stored=before,
            refit=arguments["refit"],
            executor=executor,
            amend=arguments.get("amend", False),
        )
    return _CONFIG_JOBS[command](config, executor=executor)
