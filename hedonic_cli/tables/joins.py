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
from hedonic_cli.config.sales import columns_of
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_dates, read_key
from hedonic_cli.tables.dates import day_of
from hedonic_cli.tables.histories import Records
from hedonic_cli.tables.labels import extracted, loose_id, parse_labels
from hedonic_cli.tables.overlay import OUTSIDE, OVERLAP, Overlay
from hedonic_cli.tables.requests import describing_columns
from hedonic_cli.tables.table import RawTable, header_key

JOIN_PROBLEMS = "join_problems"
UNMATCHED = "unmatched"
REPEATED = "repeated"
ENDED = "ended"
TOO_EARLY = "before_first_record"
CONSEQUENCES = {
    UNMATCHED: "have no record in {path}, so its columns are blank for them",
    ENDED: "have no record in {path} that is in force and passes its rules, so its columns are blank for them",
    REPEATED: "have several records in {path}, and are blank where those differ. Give the join `combine` or `as_of`",
    TOO_EARLY: "are dated before their first record in {path}, and were given that one",
    OUTSIDE: "are in no polygon of {path}, so its columns are blank for them. `otherwise` can give them a value",
    OVERLAP: "are in several polygons of {path}, and were given the smallest",
}
IF_NOT_HOMES = " If they should have no value, give the join `required: true`."
OWN_DATES = "own"
FEWEST_TO_JUDGE = 20  # if so many rows match nothing, the key is wrong
Day = float | str | None  # a day count, `OWN_DATES`, or None for the latest record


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
            remedy = IF_NOT_HOMES if side == "roll" and problem in (UNMATCHED, ENDED) else ""
            warn(
                f"{len(rows):,} rows of the {side}, such as {listing(rows['key'].fillna('a blank').unique(), 3)}, "
                f"{CONSEQUENCES[problem].format(path=path)}. join_problems.parquet lists them.{remedy}"
            )
        return {JOIN_PROBLEMS: table}, {JOIN_PROBLEMS: counts}


@dataclass(frozen=True)
class Joiner:
    """A config's joins, layers and extracts. Each table is read when it is first needed."""

    config: Config

    @cached_property
    def _records(self) -> dict[int, Records]:
        return {}

    @cached_property
    def overlay(self) -> Overlay:
        """The config's layers, which follow the joins."""
        return Overlay(self.config)

    @property
    def dated(self) -> bool:
        """Whether what a row is given depends on its date."""
        return any(join.as_of or join.until for join in self.config.joins)

    @property
    def paths_read(self) -> list[str]:
        """Of the tables and layers that have been needed so far."""
        return [self.config.joins[number].path for number in self._records] + self.overlay.paths_read

    def is_needed_for(self, roll: RawTable) -> bool:
        """Whether a roll lacks anything. One that does not can be valued where the joined files are not to hand."""
        source = self.config.sales
        located = roll.geometry is not None or bool(source.x)  # x and y are among the describing columns
        roll = with_extracted(roll.without_rows(), self.config, required=False)
        of_layers = {column for layer in self.config.layers for column in layer.columns}
        needed = [column for column in describing_columns(self.config) if column not in of_layers]
        if roll.geometry:
            needed = [column for column in needed if column not in self.config.outline.columns]
        return bool(self.config.joins) and not (located and all(map(roll.has, needed)))

    def onto(self, table: RawTable, when: Day, side: str, report: JoinReport | None = None) -> RawTable:
        """The table with the columns that it lacks. Any that an earlier call added are made anew."""
        is_first_join = not table.joined  # and so of a whole file or batch, whose keys can be judged
        table = table.without_joined()
        if side != "roll" or self.is_needed_for(table):
            table = self._joined(table, when, side, report, is_first_join)
        table, problems = self.overlay.onto(table, is_roll=side == "roll")
        for layer, kind, rows in problems:
            if report is not None:
                report.add(layer, side, kind, table.rows[rows], self._names(table)[rows])
        return with_extracted(table, self.config, required=side != "roll")

    def _names(self, table: RawTable) -> pd.Series:
        """What to call each row in a message."""
        ids = self.config.sales.property_id
        if ids and has_columns(table, ids):
            return read_key(table, ids, "sales.property_id")
        return "row " + pd.Series(table.rows).astype("str")

    def _joined(
        self, table: RawTable, when: Day, side: str, report: JoinReport | None, is_first_join: bool
    ) -> RawTable:
        for number, join in enumerate(self.config.joins):
            if number not in self._records:
                self._records[number] = Records.read(join, self.config)
            records = self._records[number]
            if side == "roll" and not has_columns(table, join.key) and has_columns(table, join.their_key):
                join = join.model_copy(update={"key": join.their_key})
            keys = read_key(table, join.key, "joins.key")
            found = records.find(keys, self._days(table, when if join.as_of or join.until else None))
            record = found.record
            if is_first_join and len(table) >= FEWEST_TO_JUDGE and not found.is_known.any():
                raise InputError(
                    f"No key of {table.source}, such as {listing(keys.dropna()[:2])}, is in {records.table.source}, "
                    f"which has {listing(records.keys[:2])}. Check joins.key."
                )
            conflicting = np.append(records.conflicting, False)[record]
            problems = {REPEATED: conflicting, TOO_EARLY: found.is_too_early}
            if join.required:  # such rows are then listed as left out
                table = table.with_column(join.record_column, pa.array(record >= 0))
            else:
                problems = {UNMATCHED: ~found.is_known, ENDED: found.is_known & (record < 0)} | problems
            for problem, rows in problems.items():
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

    def each_once(self, roll: RawTable) -> RawTable:
        """One row for each property, which is its last. A joined table is cut down to its keys, to be joined again."""
        source = self.config.sales
        for join in self.config.joins:
            if Path(join.path) == Path(self.config.appraise.roll or ""):
                keys = [roll.column(name, "joins.key") for name in join.their_key or join.key]
                roll = RawTable(cells=pa.table(keys, names=join.key), source=roll.source, damaged=roll.damaged)
                ids = read_key(roll, join.key, "joins.key")
                break
        else:
            if not source.property_id:
                raise InputError("appraise.once needs sales.property_id, to tell which rows are one property.")
            in_market = [source.market] if source.market and roll.has(source.market) else []
            ids = read_key(roll, [*in_market, *columns_of(source.property_id)], "sales.property_id")
        day = self._days(roll, OWN_DATES if has_columns(roll, source.date) else None)
        latest_last = ids.map(loose_id, na_action="ignore").iloc[
            np.argsort(np.nan_to_num(day, nan=-np.inf), kind="stable")
        ]
        return roll.take(np.sort(latest_last.index[latest_last.isna() | ~latest_last.duplicated(keep="last")]))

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
        table = table.with_column(name, column.take(picks), other.codes.get(header_key(name)))
        if is_geometry:
            table = replace(table, geometry=name, crs=other.crs, from_wkt=other.from_wkt)
    return table


def with_extracted(table: RawTable, config: Config, required: bool) -> RawTable:
    """With the columns of `extract`. Unless `required`, one is left out if the table lacks what it is made from."""
    for name, extract in config.extract.items():
        if required or table.has(extract.column):
            labels = parse_labels(table.column(extract.column, f"extract.{name}"))
            try:
                table = table.with_column(name, pa.array(extracted(labels, extract.pattern), pa.large_string()))
            except pa.ArrowInvalid as error:
                raise InputError(f"extract.{name}.pattern cannot be used ({error}). Correct it.") from None
    return table
