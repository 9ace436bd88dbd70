"""Parcel and building records, brought onto the rows of the sales or of a roll. No join ever adds or removes a row.

A row keeps its own columns, and gains those that it lacks. So a roll may itself be one of the joined tables.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config import Config
from hedonic_cli.config.joins import Join
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_dates, read_key
from hedonic_cli.tables.dates import day_of, parse_period_starts
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import loose, match_labels
from hedonic_cli.tables.requests import describing_columns, wkt_unless
from hedonic_cli.tables.table import RawTable, Request, header_key

JOIN_PROBLEMS = "join_problems"
UNMATCHED = "unmatched"
REPEATED = "repeated"
TOO_EARLY = "before_first_record"
CONSEQUENCES = {
    UNMATCHED: "have no record in {path}, so its columns are blank for them",
    REPEATED: "have several records in {path}, and are blank where those differ. Give the join `combine` or `as_of`",
    TOO_EARLY: "are dated before their first record in {path}, and were given that one",
}
OWN_DATES = "own"
DAY_SPAN = 1 << 20  # more days than any two dates are apart, so that a key and a day sort as one number
FEWEST_TO_JUDGE = 20  # if so many rows match nothing, the key is wrong
Day = float | str | None  # a day count, `OWN_DATES`, or None for the latest record


@dataclass(frozen=True)
class _Records:
    """A joined table with one row for each key and date."""

    table: RawTable
    keys: pd.Index  # the distinct keys, as first spelt
    key: np.ndarray  # (records,) the position of each one's, in ascending order
    day: np.ndarray  # (records,) from which it is in force, ascending within a key
    conflicting: np.ndarray  # (records,) whether it stands for several that differ, with no `combine`

    @classmethod
    def read(cls, join: Join, config: Config) -> "_Records":
        key_columns = join.their_key or join.key
        form = FileFormat(sheet=join.sheet, encoding=config.sales.encoding, decimal=config.sales.decimal)
        request = Request(
            form=form, wanted=tuple(key_columns), limits=config.limits, wkt_unless=wkt_unless(config.sales)
        )
        table = read_table(join.path, request)
        labels = read_key(table, key_columns, "joins.key")
        day = np.zeros(len(table))
        if join.as_of:
            day = parse_period_starts(table.column(join.as_of, "joins.as_of"), join.as_of, config.sales.date_format)
        usable = labels.notna().to_numpy() & np.isfinite(day) & ~np.isin(np.arange(len(table)), list(table.damaged))
        if not usable.all():
            warn(
                f"{(~usable).sum():,} rows of {table.source} have no key or date, or are damaged, and were not joined."
            )
        table = table.take(np.flatnonzero(usable))
        spelling, spellings = pd.factorize(labels[usable])
        key_of_spelling, _ = pd.factorize(np.array([loose(each) for each in spellings], object))
        stamps, record = np.unique(key_of_spelling[spelling] * DAY_SPAN + _shifted(day[usable]), return_inverse=True)
        cells, conflicting = _one_row_each(Cells(table, form), record, join)
        bookkeeping = {header_key(name) for name in (*key_columns, join.as_of or "")}
        wanted = [n for n, name in enumerate(cells.column_names) if header_key(name) not in bookkeeping]
        return cls(
            table=replace(table, cells=cells.select(wanted), numbers=None),
            keys=spellings[np.unique(key_of_spelling, return_index=True)[1]],
            key=stamps // DAY_SPAN,
            day=stamps % DAY_SPAN,
            conflicting=conflicting,
        )

    def find(self, keys: pd.Series, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's record, or −1; and whether it is dated before that record. A blank day gets the latest."""
        key = match_labels(keys, self.keys)
        day = np.where(np.isnan(day), DAY_SPAN - 1, _shifted(np.nan_to_num(day)))
        stamps = self.key * DAY_SPAN + self.day
        first = np.searchsorted(stamps, key * DAY_SPAN)
        in_force = np.searchsorted(stamps, key * DAY_SPAN + day, side="right") - 1
        return np.where(key < 0, -1, np.maximum(first, in_force)), (key >= 0) & (in_force < first)


def _shifted(day: np.ndarray) -> np.ndarray:
    return day.astype(np.int64) + DAY_SPAN // 2


def _one_row_each(cells: Cells, record: np.ndarray, join: Join) -> tuple[pa.Table, np.ndarray]:
    """The table with the rows of each record made one, and which records had rows that could not be."""
    table = cells.table.cells
    count = record.max(initial=-1) + 1
    numbers = {header_key(name): _numbers(cells, name) for name, how in join.combine.items() if how != "first"}
    ways = {header_key(name): how for name, how in join.combine.items()}
    if count == len(record):
        return table.take(np.argsort(record)), np.zeros(count, bool)
    codes = [_codes(column) for column in table.columns]
    sizes = [np.nan_to_num(values) for name, values in numbers.items() if ways[name] == "sum"]
    order = np.lexsort([*codes, -sizes[0] if sizes else np.zeros(len(record)), record])
    largest = order[np.searchsorted(record[order], np.arange(count))]
    conflicting = np.zeros(count, bool)
    columns = []
    for name, column, code in zip(table.column_names, table.columns, codes):
        if header_key(name) in numbers:
            by_record = pd.Series(numbers[header_key(name)]).groupby(record)
            combined = by_record.agg(ways[header_key(name)]).where(by_record.count() > 0)
            columns.append(pa.array(combined.to_numpy(), from_pandas=True))
            continue
        differs = np.bincount(record, code != code[largest][record], count) > 0
        blank = differs & (not join.combine) & (name != cells.table.geometry)  # one parcel may have several outlines
        conflicting |= blank
        columns.append(column.take(pa.array(largest, mask=blank)))
    return pa.table(columns, names=table.column_names), conflicting


def _numbers(cells: Cells, name: str) -> np.ndarray:
    parsed = cells.parse_numbers(name, "joins.combine")
    if parsed.unreadable.any():
        row = cells.table.rows[parsed.unreadable][0]
        raise InputError(f"joins.combine needs numbers, but row {row} of {cells.table.source} has text in '{name}'.")
    return parsed.values


def _codes(column: pa.ChunkedArray) -> np.ndarray:
    """Numbers that sort as the cells do, so that the file's order decides nothing."""
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        return np.zeros(len(column), int)
    return pd.factorize(column.to_numpy(), sort=True)[0]


@dataclass
class JoinReport:
    """The rows that a join could not serve as asked."""

    parts: list[pd.DataFrame] = field(default_factory=list)

    def add(self, path: str, side: str, problem: str, rows: np.ndarray, keys: pd.Series) -> None:
        """`side` is `sales` or `roll`."""
        listed = {"join": Path(path).name, "side": side, "row": rows, "key": keys.array, "problem": problem}
        self.parts.append(pd.DataFrame(listed).astype(dict.fromkeys(("join", "side", "problem"), "str")))

    def finish(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """The table `join_problems` and the counts for a summary, with a warning of each kind of problem."""
        if not self.parts:
            return {}, {}
        table = pd.concat(self.parts, ignore_index=True)
        counts = {}
        for (path, side, problem), rows in table.groupby(["join", "side", "problem"], sort=False):
            counts[f"{path}, {side}: {problem}"] = len(rows)
            warn(
                f"{len(rows):,} rows of the {side}, such as {listing(rows['key'].fillna('a blank').unique(), 3)}, "
                f"{CONSEQUENCES[problem].format(path=path)}. join_problems.parquet lists them."
            )
        return {JOIN_PROBLEMS: table}, {JOIN_PROBLEMS: counts}


@dataclass(frozen=True)
class Joiner:
    """A config's joins. Each table is read when it is first needed."""

    config: Config

    @cached_property
    def _records(self) -> dict[int, _Records]:
        return {}

    @property
    def dated(self) -> bool:
        """Whether what a row is given depends on its date."""
        return any(join.as_of for join in self.config.joins)

    def is_needed_for(self, roll: RawTable) -> bool:
        """Whether a roll lacks anything. One that does not can be valued where the joined files are not to hand."""
        source = self.config.sales
        located = roll.geometry is not None or bool(source.x)  # x and y are among the describing columns
        return bool(self.config.joins) and not (located and all(map(roll.has, describing_columns(self.config))))

    def onto(self, table: RawTable, when: Day, side: str, report: JoinReport | None = None) -> RawTable:
        """The table with the columns that it lacks. Any that an earlier call added are made anew."""
        is_first_join = not table.joined  # and so of a whole file or batch, whose keys can be judged
        table = table.without_joined()
        if side == "roll" and not self.is_needed_for(table):
            return table
        for number, join in enumerate(self.config.joins):
            if number not in self._records:
                self._records[number] = _Records.read(join, self.config)
            records = self._records[number]
            if side == "roll" and not has_columns(table, join.key) and has_columns(table, join.their_key):
                join = join.model_copy(update={"key": join.their_key})
            keys = read_key(table, join.key, "joins.key")
            record, too_early = records.find(keys, self._days(table, when if join.as_of else None))
            if is_first_join and len(table) >= FEWEST_TO_JUDGE and (record < 0).all():
                raise InputError(
                    f"No key of {table.source}, such as {listing(keys.dropna()[:2])}, is in {records.table.source}, "
                    f"which has {listing(records.keys[:2])}. Check joins.key."
                )
            conflicting = np.append(records.conflicting, False)[record]
            for problem, rows in {UNMATCHED: record < 0, REPEATED: conflicting, TOO_EARLY: too_early}.items():
                if report is not None:
                    report.add(join.path, side, problem, table.rows[rows], keys[rows])
            table = _with_columns(table, records.table, record)
        return table

    def onto_roll(self, table: RawTable, report: JoinReport | None, when: Day = None) -> RawTable:
        """The first join of a roll, which may be what gives a row its market. `as_of` must follow.

        Each market has its own valuation day. So unless one is asked for or set, the latest records are taken.
        """
        if when is None and self.config.values_date:
            when = day_of(self.config.values_date)
        return self.onto(table, when, "roll", None if self.dated else report)

    def as_of(self, table: RawTable, when: Day, report: JoinReport | None) -> RawTable:
        """One market's rows of a roll, with the records in force on its valuation day."""
        return self.onto(table, when, "roll", report) if self.dated else table

    def _days(self, table: RawTable, when: Day) -> np.ndarray:
        source = self.config.sales
        if when == OWN_DATES and source.date:
            return read_dates(Cells(table, source), source.date, "sales.date")
        return np.full(len(table), np.nan if when is None or isinstance(when, str) else when)


def _with_columns(table: RawTable, other: RawTable, record: np.ndarray) -> RawTable:
    picks = pa.array(record, mask=record < 0)
    for name, column in zip(other.cells.column_names, other.cells.columns):
        is_geometry = name == other.geometry
        if table.has(name) or (is_geometry and table.geometry):
            continue
        table = replace(table, cells=table.cells.append_column(name, column.take(picks)), joined=table.joined + 1)
        if is_geometry:
            table = replace(table, geometry=name, crs=other.crs, from_wkt=other.from_wkt)
    return table
