"""A table of many markets that waits on disk, in a file for each, so that no process need hold all of it."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hedonic_cli.runs.names import MARKET
from hedonic_cli.runs.parquet import arrow_table, write_table

GROUP_ROWS = 10_000  # in a row group, which is the least that can be read
MERGED_ROWS = 100_000  # held at once while parts are put in the order of `row`


@dataclass(frozen=True)
class Part:
    """One market's rows, without the column `market`."""

    market: str | None  # None for the rows of a roll that no market took
    path: Path
    rows: int

    @classmethod
    def write(cls, folder: Path, market: str | None, table: pd.DataFrame, crs: str | None) -> "Part":
        """Under a name of its own, so that a task that is run twice does no harm."""
        path = folder / f"{uuid.uuid4().hex}.parquet"
        write_table(path, [table], crs, group_rows=GROUP_ROWS)
        return cls(market=market, path=path, rows=len(table))

    def read(self, schema: pa.Schema, every: int = 1) -> pa.Table:
        """One row in `every`, with all the columns of `schema`."""
        with pq.ParquetFile(self.path) as file:
            table = file.read(use_threads=False)
        return _conformed(table if every == 1 else table.take(np.arange(0, len(table), every)), schema)

    def labelled(self, table: pa.Table) -> pa.Table:
        """Some of its rows, with the column `market`."""
        return table.append_column(MARKET, pa.repeat(pa.scalar(self.market, pa.large_string()), len(table)))


def common_schema(parts: list[Part]) -> pa.Schema:
    """Every part's columns: one market may have a term that another lacks. An empty part has no say in the types."""
    schemas = {pq.read_schema(part.path).remove_metadata(): None for part in parts if part.rows}
    return pa.unify_schemas(list(schemas) or [pq.read_schema(parts[0].path)], promote_options="permissive")


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        table[field.name].cast(field.type) if field.name in table.column_names else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


def gathered(parts: list[Part], most_rows: int | None = None) -> pd.DataFrame:
    """The whole table, or one thinned evenly to about `most_rows`."""
    schema = common_schema(parts)
    every = sum(part.rows for part in parts) // most_rows + 1 if most_rows else 1
    filled = [part for part in parts if part.rows] or parts[:1]
    return pa.concat_tables(part.labelled(part.read(schema, every)) for part in filled).to_pandas()


def in_row_order(parts: list[Part]) -> Iterator[pa.Table]:
    """The whole table a stretch at a time, from parts that are each in the order of their column `row`."""
    schema = common_schema(parts)
    spans = {part: _group_spans(part) for part in parts if part.rows}
    if not spans:
        yield arrow_table(gathered(parts))
    last_row = max((span.max() for span in spans.values()), default=-1)
    for start in range(0, last_row + 1, MERGED_ROWS):
        end = start + MERGED_ROWS
        pieces = []
        for part, span in spans.items():
            groups = np.flatnonzero((span[:, 0] < end) & (span[:, 1] >= start))
            if len(groups):
                with pq.ParquetFile(part.path) as file:
                    rows = file.read_row_groups(groups.tolist(), use_threads=False)
                rows = rows.filter((pc.field("row") >= start) & (pc.field("row") < end))
                pieces.append(part.labelled(_conformed(rows, schema)))
        if pieces:
            yield pa.concat_tables(pieces).sort_by("row")


def _group_spans(part: Part) -> np.ndarray:
    """The first and last `row` of each row group, (groups, 2)."""
    with pq.ParquetFile(part.path) as file:
        rows = file.read(["row"], use_threads=False)["row"].to_numpy()
    firsts = np.arange(0, len(rows), GROUP_ROWS)
    return np.column_stack([rows[firsts], rows[np.minimum(firsts + GROUP_ROWS, len(rows)) - 1]])
