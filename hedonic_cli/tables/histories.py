"""A joined table as one record for each key and stretch of time.

Each row is in force from its start until its end. A key's history is cut wherever one of its rows starts or ends,
and the rows in force in a stretch are combined. A stretch with none is a time when the property had no record.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config import Config
from hedonic_cli.config.joins import Join
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import listing
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.dates import parse_period_starts
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.geometry import geometry_areas
from hedonic_cli.tables.keep import apply_keep_rules
from hedonic_cli.tables.labels import loose_id, match_labels, parse_labels
from hedonic_cli.tables.requests import wkt_unless
from hedonic_cli.tables.table import RawTable, Request, header_key

DAY_SPAN = 1 << 20  # more days than any two dates are apart, so that a key and a day sort as one number
NEVER = 47_000  # a day in 2098: an end from then on stands for none
SNAPSHOT_SHARE = 0.5  # of all the keys are under each date, in a table of snapshots
PART_NAME = re.compile(
    r"(card|bldg|building|dwelling|structure|improvement|impr?|part|section|seq)_?(no|nbr|num\w*|id|#)?"
)


@dataclass(frozen=True)
class Records:
    """One row for each key and date."""

    table: RawTable
    keys: pd.Index  # the distinct keys, as first spelt
    stamps: np.ndarray  # (stretches,) ascending: the key's position and the first day, as one number
    record: np.ndarray  # (stretches,) the row of `table`, or −1 if none is in force
    conflicting: np.ndarray  # (rows,) whether it stands for several that differ, with no `combine`

    @classmethod
    def read(cls, join: Join, config: Config) -> "Records":
        """From the join's file."""
        key_columns = join.their_key or join.key
        form = FileFormat(sheet=join.sheet, encoding=config.sales.encoding, decimal=config.sales.decimal)
        request = Request(
            form=form, wanted=tuple(key_columns), limits=config.limits, wkt_unless=wkt_unless(config.sales)
        )
        table, start = _usable(read_table(join.path, request), join, config)
        spelling, spellings = pd.factorize(read_key(table, key_columns, "joins.key"))
        key_of_spelling, _ = pd.factorize(np.array([loose_id(each) for each in spellings], object))
        key = key_of_spelling[spelling]
        _warn_of_unasked(table, join, key, start)

        end = _ends(table, join, key, start, config)
        starts = _stamps(key, start)
        ends = np.where(end < NEVER, _stamps(key, np.minimum(end, NEVER)), (key + 1) * DAY_SPAN)
        stamps = np.unique(np.append(starts, ends[end < NEVER]))
        first = np.searchsorted(stamps, starts)
        passing = apply_keep_rules(Cells(table, form), join.keep, "joins.keep").clear
        lengths = np.maximum(np.searchsorted(stamps, ends) - first, 0) * passing
        row = np.repeat(np.arange(len(table)), lengths)
        stretch = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        filled, record_of_row = np.unique(stretch, return_inverse=True)
        record = np.full(len(stamps), -1)
        record[filled] = np.arange(len(filled))

        cells, conflicting = _one_row_each(Cells(table.take(row), form), record_of_row, join, config)
        bookkeeping = {header_key(name or "") for name in (*key_columns, join.as_of, join.until)}
        wanted = [n for n, name in enumerate(cells.column_names) if header_key(name) not in bookkeeping]
        return cls(
            table=replace(table, cells=cells.select(wanted), numbers=None),
            keys=spellings[np.unique(key_of_spelling, return_index=True)[1]],
            stamps=stamps,
            record=record,
            conflicting=conflicting,
        )

    def find(self, keys: pd.Series, day: np.ndarray) -> "Found":
        """A blank day gets the latest record, and a day before a key's first gets that."""
        key = match_labels(keys, self.keys)
        first = np.searchsorted(self.stamps, key * DAY_SPAN)
        in_force = np.searchsorted(self.stamps, _stamps(key, np.nan_to_num(day, nan=DAY_SPAN // 2 - 1)), "right") - 1
        record = np.append(self.record, -1)[np.where(key < 0, -1, np.maximum(first, in_force))]
        return Found(record=record, is_known=key >= 0, is_too_early=(record >= 0) & (in_force < first))


@dataclass(frozen=True)
class Found:
    """What n rows were given."""

    record: np.ndarray  # −1 for none
    is_known: np.ndarray  # whether the table has its key at all
    is_too_early: np.ndarray


def _stamps(key: np.ndarray, day: np.ndarray) -> np.ndarray:
    return key * DAY_SPAN + day.astype(np.int64) + DAY_SPAN // 2


def _usable(table: RawTable, join: Join, config: Config) -> tuple[RawTable, np.ndarray]:
    """The rows that can be joined, and the day from which each is in force."""
    start = np.full(len(table), -DAY_SPAN / 2)
    if join.as_of:
        start = parse_period_starts(table.column(join.as_of, "joins.as_of"), join.as_of, config.sales.date_format)
    usable = read_key(table, join.their_key or join.key, "joins.key").notna().to_numpy() & np.isfinite(start)
    usable &= ~np.isin(np.arange(len(table)), list(table.damaged))
    if not usable.all():
        warn(f"{(~usable).sum():,} rows of {table.source} have no key or date, or are damaged, and were not joined.")
    if join.distinct:
        usable &= ~exact_copies(table)
    return table.take(np.flatnonzero(usable)), start[usable]


def _ends(table: RawTable, join: Join, key: np.ndarray, start: np.ndarray, config: Config) -> np.ndarray:
    """Each row's: the next start of its key or part, the next snapshot, or its own, whichever is first."""
    history = key
    if join.part:
        part = parse_labels(table.column(join.part, "joins.part")).fillna("").map(loose_id)
        history = pd.DataFrame({"key": key, "part": part}).groupby(["key", "part"]).ngroup().to_numpy()
    if join.snapshots:
        history = np.zeros(len(key), int)
    own = _stamps(history, start)
    starts = np.append(np.unique(own), -1)
    following = starts[np.searchsorted(starts[:-1], own, side="right")]
    end = np.where(following // DAY_SPAN == history, following % DAY_SPAN - DAY_SPAN // 2, np.inf)
    if join.until:
        until = parse_period_starts(table.column(join.until, "joins.until"), join.until, config.sales.date_format)
        end = np.fmin(end, np.maximum(until, start))
    return end


def exact_copies(table: RawTable) -> np.ndarray:
    """A mask of the rows that repeat an earlier one in every column."""
    return pd.DataFrame(dict(enumerate(map(_codes, table.cells.columns)))).duplicated().to_numpy()


def part_column(table: RawTable, key: np.ndarray, start: np.ndarray) -> str | None:
    """The column that numbers a property's parts, if some part is missing from the property's latest date."""
    for name in table.cells.column_names:
        if PART_NAME.fullmatch(header_key(name)):
            rows = pd.DataFrame({"key": key, "start": start, "part": _codes(table.cells[name])})
            latest_of_parts = rows.groupby(["key", "part"])["start"].max()
            is_record_number = len(latest_of_parts) == len(rows) and rows["part"].is_unique
            if (latest_of_parts.groupby("key").nunique() > 1).any() and not is_record_number:
                return name
    return None


def gone_from_snapshots(key: np.ndarray, start: np.ndarray) -> int | None:
    """How many keys the latest date lacks; None unless every date has most of them, as snapshots do."""
    keys_by_date = pd.Series(key).groupby(start).nunique()
    count = len(np.unique(key))
    if len(keys_by_date) < 2 or keys_by_date.min() < SNAPSHOT_SHARE * count:
        return None
    return int(count - keys_by_date.iloc[-1])


def _warn_of_unasked(table: RawTable, join: Join, key: np.ndarray, start: np.ndarray) -> None:
    """Of what the table seems to need, and the join does not say."""
    if not join.distinct and {"sum", "mean"} & set(join.combine.values()) and (copies := exact_copies(table).sum()):
        warn(
            f"{copies:,} rows of {table.source} are exact copies of others, and were added in. If they are no parts "
            "of their own, give the join `distinct: true`."
        )
    if not join.as_of or join.snapshots:
        return
    gone = gone_from_snapshots(key, start)
    if gone and not join.until:
        warn(
            f"{gone:,} keys are missing from the latest {join.as_of} in {table.source}, and keep their older records. "
            "If those buildings are gone, give the join `snapshots: true`."
        )
    if gone is None and not join.part and (part := part_column(table, key, start)):
        warn(
            f"In {table.source}, a later record of one {part} replaces all of a property's others. If each has a "
            f"history of its own, give the join `part: {part}`."
        )


def _one_row_each(cells: Cells, record: np.ndarray, join: Join, config: Config) -> tuple[pa.Table, np.ndarray]:
    """The table with the rows of each record made one, and which records had rows that could not be."""
    table = cells.table.cells
    count = record.max(initial=-1) + 1
    ways = {header_key(name): how for name, how in join.combine.items()}
    for name in join.combine:
        cells.table.column(name, "joins.combine")
    if count == len(record):
        return table.take(np.argsort(record)), np.zeros(count, bool)
    numbers = {header_key(name): _numbers(cells, name, config) for name, how in join.combine.items() if how != "first"}
    codes = [_codes(column) for column in table.columns]
    sizes = [np.nan_to_num(values) for name, values in numbers.items() if ways[name] == "sum"]

    def largest_by(size: np.ndarray) -> np.ndarray:
        order = np.lexsort([*codes, -size, record])
        return order[np.searchsorted(record[order], np.arange(count))]

    largest = largest_by(sizes[0] if sizes else np.zeros(len(record)))
    conflicting = np.zeros(count, bool)
    columns = []
    for name, column, code in zip(table.column_names, table.columns, codes):
        if header_key(name) in numbers:
            by_record = pd.Series(numbers[header_key(name)]).groupby(record)
            combined = by_record.agg(ways[header_key(name)]).where(by_record.count() > 0)
            columns.append(pa.array(combined.to_numpy(), from_pandas=True))
        elif name == cells.table.geometry:  # one parcel may have several outlines
            columns.append(column.take(largest_by(geometry_areas(column))))
        else:
            blank = (np.bincount(record, code != code[largest][record], count) > 0) & (not join.combine)
            conflicting |= blank
            columns.append(column.take(pa.array(largest, mask=blank)))
    return pa.table(columns, names=table.column_names), conflicting


def _numbers(cells: Cells, name: str, config: Config) -> np.ndarray:
    """A column to be combined. Its features' missing codes are blanks, and so is what cannot be read."""
    codes = [
        code
        for own, feature in config.features.items()
        if header_key(name) in map(header_key, feature.sum or [config.column_of(own)])
        for code in feature.missing_codes
    ]
    parsed = cells.parse_measures(name, "joins.combine")
    coded = cells.are_codes(name, "joins.combine", codes, parsed.values)
    unreadable = parsed.unreadable & ~coded
    if unreadable.any():
        examples = listing(cells.labels(name, "joins.combine", needed=False)[unreadable].unique(), 2)
        warn(f"{name} in {cells.table.source} has text such as {examples}, which was taken as blank and not combined.")
    return np.where(coded, np.nan, parsed.values)


def _codes(column: pa.ChunkedArray) -> np.ndarray:
    """Numbers that sort as the cells do, so that the file's order decides nothing."""
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        return np.zeros(len(column), int)
    return pd.factorize(column.to_numpy(), sort=True)[0]
