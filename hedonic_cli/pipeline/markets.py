"""Many markets in one file: each is a task of its own, and their results are joined by a `market` column.

With a scratch folder, as every command has, the rows and the results wait on disk. A task reads and writes its own, or,
if its worker cannot see that folder, this process does so for it. Either way only the markets under way are in memory.
"""

import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import HedonicError, InputError
from hedonic_cli.features.records import ExtraColumns
from hedonic_cli.feedback import collect_warnings, show_progress, warn
from hedonic_cli.pipeline.rows import Rows, all_market_labels, grouped, loaded
from hedonic_cli.plain import Packed
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.names import MARKET, NO_MARKET, market_of, names_on_disk, record_folder
from hedonic_cli.runs.records import SpooledRecord, write_record
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned, clean
from hedonic_cli.sales.screen.decisions import Review
from hedonic_cli.tables.files import stacked
from hedonic_cli.tables.joins import Joiner
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.spool import Spooled
from hedonic_cli.tables.table import RawTable

Stored = Mapping[str, Callable[[], Packed]]  # what reads each record of an earlier run, by its folder


@dataclass(frozen=True)
class Market:
    """One market's rows, with what a job needs to work on them."""

    table: RawTable
    config: Config
    executor: Executor
    review: Review
    joiner: Joiner
    name: str | None = None  # None when the sales are all one market
    roll: RawTable | None = None
    roll_types: dict[int, str] = field(default_factory=dict)
    stored: dict[str, Packed] = field(default_factory=dict)  # records from an earlier run, by folder

    def clean(self, extras: ExtraColumns | None = None) -> Cleaned:
        """The sales that pass the rules."""
        return clean(self.table, self.config, extras, review=self.review)

    def record(self, kind: str) -> str:
        """The folder in which this market saves a record."""
        return record_folder(kind, self.name)


@dataclass(frozen=True)
class _Task:
    """One market's work, as it travels."""

    work: Callable[[Market], Result]
    market: Market  # without its rows
    sales: RawTable | Spooled
    roll: RawTable | Spooled | None
    scratch: Path | None  # where it is to leave its tables and records, if not in its result


def by_market(
    whole: Market, sales: Rows, roll: Rows | None, work: Callable[[Market], Result], stored: Stored
) -> tuple[Result, RawTable | None]:
    """Do the work for each market. One that fails is reported in `failures`, and the others are kept.

    Also returns the rows of the roll that were given to no market, or to one that failed.
    """
    config = whole.config
    labels = all_market_labels(sales, config)
    _check_labels(labels, config)
    names = list(labels.categories)
    scratch = whole.executor.scratch
    if scratch:
        scratch.mkdir(exist_ok=True)
        names_on_disk(names)  # so that a name that no folder can have costs no wait
    shared = scratch is not None and whole.executor.shares(scratch)
    sales_groups = grouped(sales, np.where(labels.codes < 0, len(names), labels.codes), len(names) + 1, "sales")
    roll_groups = None if roll is None else _roll_groups(roll, names, config)

    def tasks() -> Iterator[_Task]:
        for name, own_sales in zip(names, sales_groups):
            own_roll = None if roll_groups is None else roll_groups[name]
            own_stored = {folder: load() for folder, load in stored.items() if market_of(folder) == name}
            yield _Task(
                work=work,
                market=replace(whole, executor=Executor(), name=name, stored=own_stored),
                sales=own_sales if shared else loaded(own_sales),
                roll=own_roll if shared or own_roll is None else loaded(own_roll),
                scratch=scratch if shared else None,
            )

    results = {}
    errors = {}
    for name, outcome in zip(names, whole.executor.map(_attempt, tasks(), "Markets", len(names)), strict=True):
        if isinstance(outcome, Exception):
            errors[name] = outcome
        else:
            results[name] = _spooled(outcome, name, scratch) if scratch and not shared else outcome
    if not results:
        name, error = next(iter(errors.items()))
        kind = InputError if isinstance(error, InputError) else HedonicError
        raise kind(f"Every market failed. In {name}: {error}")

    result = join(results)
    _account_for_the_rest(result, labels, {name: str(error) for name, error in errors.items()}, config)
    if roll_groups is None:
        return result, None
    left_over = [loaded(roll_groups[name]) for name in (None, *errors)]
    numbers = np.concatenate([table.rows for table in left_over])
    return result, replace(stacked(left_over, left_over[0].source), numbers=numbers).take(np.argsort(numbers))


def _check_labels(labels: pd.Categorical, config: Config) -> None:
    count = len(labels.categories)
    if not 0 < count <= config.limits.markets:
        raise InputError(
            f"sales.market: '{config.sales.market}' has {count:,} values. Check it, or raise limits.markets."
        )
    if labels.isna().mean() > config.sales.max_rejected:
        raise InputError(
            f"{labels.isna().sum():,} rows have no {config.sales.market}. Fill it in, or raise sales.max_rejected."
        )


def _roll_groups(roll: Rows, names: list[str], config: Config) -> dict[str | None, RawTable | Spooled]:
    """Each market's rows of the roll, and under None those of no market."""
    labels = all_market_labels(roll, config)
    positions = np.append(match_labels(pd.Series(labels.categories, dtype="str"), names), -1)[labels.codes]
    groups = grouped(roll, np.where(positions < 0, len(names), positions), len(names) + 1, "roll")
    return dict(zip([*names, None], groups))


def _account_for_the_rest(result: Result, labels: pd.Categorical, failed: dict[str, str], config: Config) -> None:
    """List the rows that have no market, or whose market failed, and give the totals."""
    unlabelled = np.flatnonzero(labels.isna()) + 1
    if len(unlabelled):
        result.add_rows("rejected", NO_MARKET, _left_out(unlabelled, f"{config.sales.market} is missing"))
        warn(f"{len(unlabelled):,} rows have no {config.sales.market} and were left out, such as row {unlabelled[0]}.")
    for name in failed:
        result.add_rows("rejected", name, _left_out(np.flatnonzero(labels == name) + 1, "its market failed"))
    if "rejected" in result.tables:
        result.tables["rejected"] = result["rejected"].sort_values("row", ignore_index=True)
        rejected = len(result["rejected"])
    else:
        rejected = sum(part.rows for part in result.parts["rejected"])
    totals = {"rows_read": len(labels), "rows_used": len(labels) - rejected, "rows_rejected": rejected}
    result.summary = totals | result.summary | {"failed_markets": failed}
    result.failures += [f"The market {name} failed. {message}" for name, message in failed.items()]


def _left_out(rows: np.ndarray, reason: str) -> pd.DataFrame:
    return pd.DataFrame({"row": rows, "reason": reason, "kind": "fault"})


def _attempt(task: _Task) -> Result | Exception:
    market = replace(task.market, table=loaded(task.sales), roll=None if task.roll is None else loaded(task.roll))
    outcome: Result | Exception
    with collect_warnings() as warnings, show_progress(None):
        try:
            outcome = task.work(market).packed()
        except HedonicError as error:
            outcome = error
        except Exception as error:  # one market's numerical trouble must not cost the others their results
            outcome = HedonicError(f"{type(error).__name__}: {error}")
    for message in warnings:
        warn(f"{market.name}: {message}")
    if task.scratch and isinstance(outcome, Result):
        return _spooled(outcome, str(market.name), task.scratch)
    return outcome


def _spooled(result: Result, market: str, scratch: Path) -> Result:
    """The result, with its tables and records moved to disk."""
    spooled = replace(result, tables={}, parts={}, records={}, scratch=scratch)
    try:
        for name, table in result.tables.items():
            spooled.add_rows(name, market, without_own_market(table))
        for folder, record in result.records.items():
            spooled.records[folder] = SpooledRecord(scratch / uuid.uuid4().hex)
            write_record(spooled.records[folder].folder, record)
    except OSError as error:
        raise HedonicError(f"Cannot write in {scratch}: {error.strerror}. Make room, or give another --out.") from None
    return spooled


def join(results: dict[str, Result]) -> Result:
    """The markets' results as one."""
    first = next(iter(results.values()))
    joined = replace(first, tables={}, parts={}, records={}, inputs={}, failures=[], notices=[], partitioned=True)
    for name in dict.fromkeys(table for result in results.values() for table in result.tables):
        parts = [with_market(result[name], market) for market, result in results.items() if name in result.tables]
        joined.tables[name] = pd.concat(parts, ignore_index=True)
    for market, result in results.items():
        for name, own_parts in result.parts.items():
            joined.parts.setdefault(name, []).extend(own_parts)
        joined.records |= result.records
        joined.inputs |= result.inputs
        joined.notices += [f"{market}: {notice}" for notice in result.notices]
        joined.failures += [f"{market}: {failure}" for failure in result.failures]
    joined.summary = {"markets": {market: result.summary for market, result in results.items()}}
    joined.unchanged = all(result.unchanged for result in results.values())
    return joined


def with_market(table: pd.DataFrame, market: object) -> pd.DataFrame:
    """The table with our `market` column."""
    return without_own_market(table).assign(**{MARKET: market}).astype({MARKET: "str"})


def without_own_market(table: pd.DataFrame) -> pd.DataFrame:
    """A column of the file's own that is named `market` gets the suffix `_input`."""
    renamed = {}
    for name in table:
        if name.casefold() == MARKET:
            renamed[name] = f"{name}_input"
            while renamed[name] in table:
                renamed[name] += "_input"
    return table.rename(columns=renamed)
