"""Many markets in one file: each is a task of its own, and their results are joined by a `market` column."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import HedonicError, InputError
from hedonic_cli.feedback import collect_warnings, show_progress, warn
from hedonic_cli.plain import Packed
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import MARKET, Result, market_of, record_folder
from hedonic_cli.sales.reading.labels import match_labels, parse_labels
from hedonic_cli.sales.reading.table import RawTable

NO_MARKET = "(none)"


@dataclass(frozen=True)
class Market:
    """One market's rows, with what a job needs to work on them."""

    table: RawTable
    config: Config
    executor: Executor
    name: str | None = None  # None when the sales are all one market
    roll: RawTable | None = None
    roll_types: dict[int, str] = field(default_factory=dict)
    stored: dict[str, Packed] = field(default_factory=dict)  # records from an earlier run, by folder

    def record(self, kind: str) -> str:
        """The folder in which this market saves a record."""
        return record_folder(kind, self.name)


def market_labels(table: RawTable, config: Config) -> pd.Series:
    """Each row's market."""
    return parse_labels(table.column(str(config.sales.market), "sales.market"))


def by_market(whole: Market, work: Callable[[Market], Result]) -> Result:
    """Do the work for each market. One that fails is reported in `failures`, and the others are kept."""
    config, labels = whole.config, market_labels(whole.table, whole.config)
    groups = dict(sorted(labels.groupby(labels).indices.items()))
    if not 0 < len(groups) <= config.limits.markets:
        raise InputError(
            f"sales.market: '{config.sales.market}' has {len(groups):,} values. Check it, or raise limits.markets."
        )
    if labels.isna().mean() > config.sales.max_rejected:
        raise InputError(
            f"{labels.isna().sum():,} rows have no {config.sales.market}. Fill it in, or raise sales.max_rejected."
        )
    destination = None if whole.roll is None else match_labels(market_labels(whole.roll, config), list(groups))

    def markets() -> Iterator[tuple[Callable[[Market], Result], Market]]:
        for number, (name, rows) in enumerate(groups.items()):
            roll = None if whole.roll is None else whole.roll.take(np.flatnonzero(destination == number))
            stored = {key: record for key, record in whole.stored.items() if market_of(key) == name}
            yield (
                work,
                replace(whole, table=whole.table.take(rows), executor=Executor(), name=name, roll=roll, stored=stored),
            )

    found = dict(zip(groups, whole.executor.map(_attempt, markets(), "Markets", len(groups))))
    failed = {name: str(outcome) for name, outcome in found.items() if isinstance(outcome, Exception)}
    results = {name: outcome for name, outcome in found.items() if isinstance(outcome, Result)}
    if not results:
        name, error = next(iter(found.items()))
        raise (InputError if isinstance(error, InputError) else HedonicError)(
            f"Every market failed. In {name}: {error}"
        )
    result = join(results)
    lost = {None: np.flatnonzero(labels.isna())} | {name: groups[name] for name in failed}
    rejected = [
        pd.DataFrame({"row": whole.table.rows[rows], "kind": "fault", MARKET: name or NO_MARKET}).assign(
            reason="its market failed" if name else f"{config.sales.market} is missing"
        )
        for name, rows in lost.items()
        if len(rows)
    ]
    result.tables["rejected"] = table = pd.concat([result["rejected"], *rejected]).sort_values("row", ignore_index=True)
    totals = {"rows_read": len(labels), "rows_used": len(labels) - len(table), "rows_rejected": len(table)}
    result.summary = totals | result.summary | {"failed_markets": failed}
    result.failures += [f"The market {name} failed. {message}" for name, message in failed.items()]
    if len(lost[None]):
        warn(
            f"{len(lost[None]):,} rows have no {config.sales.market} and were left out, "
            f"such as row {lost[None][0] + 1}."
        )
    return result


def _attempt(task: tuple[Callable[[Market], Result], Market]) -> Result | Exception:
    work, market = task
    outcome: Result | Exception
    with collect_warnings() as heard, show_progress(None):
        try:
            outcome = work(market).packed()
        except HedonicError as error:
            outcome = error
        except Exception as error:  # one market's numerical trouble must not cost the others their results
            outcome = HedonicError(f"{type(error).__name__}: {error}")
    for message in heard:
        warn(f"{market.name}: {message}")
    return outcome


def join(results: dict[str, Result]) -> Result:
    """The markets' results as one."""
    joined = replace(next(iter(results.values())), tables={}, records={}, inputs={}, failures=[], partitioned=True)
    for name in dict.fromkeys(table for result in results.values() for table in result.tables):
        parts = [with_market(result[name], market) for market, result in results.items() if name in result.tables]
        joined.tables[name] = pd.concat(parts, ignore_index=True)
    for market, result in results.items():
        joined.records |= result.records
        joined.inputs |= result.inputs
        joined.failures += [f"{market}: {failure}" for failure in result.failures]
    joined.summary = {"markets": {market: result.summary for market, result in results.items()}}
    joined.unchanged = all(result.unchanged for result in results.values())
    return joined


def with_market(table: pd.DataFrame, market: object) -> pd.DataFrame:
    """The table with our `market` column. One of the file's own by that name gets the suffix `_input`."""
    renamed = {}
    for name in (name for name in table if name.casefold() == MARKET):
        renamed[name] = next(new for n in range(1, 99) if (new := name + "_input" * n) not in table)
    return table.rename(columns=renamed).assign(**{MARKET: market}).astype({MARKET: "str"})
