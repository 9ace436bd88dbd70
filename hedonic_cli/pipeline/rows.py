"""The rows of a job's sales or roll: held in memory, or else left in their file until each market's are wanted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.runs.executor import Executor
from hedonic_cli.tables.files import Source, read_batches, read_table
from hedonic_cli.tables.labels import parse_labels
from hedonic_cli.tables.spool import Spooled, spool
from hedonic_cli.tables.table import RawTable, Request

BATCH_ROWS = 50_000


@dataclass(frozen=True)
class Unread:
    """A file of many markets, which is read a batch at a time and never held."""

    source: Source
    request: Request
    scratch: Path

    def batches(self) -> Iterator[RawTable]:
        """Its rows, from the start."""
        return read_batches(self.source, replace(self.request, batch_rows=BATCH_ROWS))


Rows = RawTable | Unread


def open_rows(source: Source, request: Request, config: Config, executor: Executor | None) -> Rows:
    """Joins and overrides are matched against the whole file, which is then read at once."""
    needs_all = (
        config.joins
        or config.extract
        or config.map_columns
        or config.appraise.once
        or config.sales.overrides
        or isinstance(source, pd.DataFrame)
    )
    if config.sales.market and executor and executor.scratch and not needs_all:
        return Unread(source=source, request=request, scratch=executor.scratch)
    return read_table(source, request)


def batches_of(rows: Rows) -> Iterator[RawTable]:
    """A table in memory is one batch."""
    return rows.batches() if isinstance(rows, Unread) else iter([rows])


def market_labels(table: RawTable, config: Config) -> pd.Series:
    """Each row's market."""
    return parse_labels(table.column(str(config.sales.market), "sales.market"))


def all_market_labels(rows: Rows, config: Config) -> pd.Categorical:
    """The same for a whole file, in a few bytes for each row. The categories are sorted."""
    parts = [pd.Categorical(market_labels(batch, config)) for batch in batches_of(rows) if len(batch)]
    if not parts:
        raise InputError(f"{rows.source} has no rows. Check the export.")
    return pd.api.types.union_categoricals(parts, sort_categories=True)


def grouped(rows: Rows, group: np.ndarray, groups: int, name: str) -> Iterator[RawTable | Spooled]:
    """The rows of each group in turn, given each row's. `name` tells this file's from another's on disk."""
    if isinstance(rows, Unread):
        return iter(spool(rows.batches(), group, groups, rows.scratch / name))
    members = pd.Series(group).groupby(group).indices
    return (rows.take(members.get(each, np.empty(0, int))) for each in range(groups))


def loaded(rows: RawTable | Spooled) -> RawTable:
    """A group's rows, wherever they were."""
    return rows.load() if isinstance(rows, Spooled) else rows
