"""Typed columns of a raw table, with the first fault of each row."""

import re
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError
from hedonic_cli.tables.dates import parse_dates
from hedonic_cli.tables.labels import FLAGS, is_code, parse_labels
from hedonic_cli.tables.numbers import Parsed, decimal_mark_of, parse_numbers, split_ranges
from hedonic_cli.tables.table import RawTable, header_key, is_text

QUOTED_CHARACTERS = 40  # of a cell, in a row's reason
WIDEST_RANGE = 2  # the ratio of its ends
MONEY_SAMPLE_ROWS = 50  # searched for the file's decimal mark
MOST_UNREADABLE_IN_EMPTY_COLUMN = 10  # with more, and no value at all, the column is wrong and not its rows


class Reasons:
    """Why each row is out. A row keeps the first reason that it is given."""

    def __init__(self, rows: int) -> None:
        self.kind = np.full(rows, -1, np.int32)  # the position in `kinds` of each row's reason, or -1 for none
        self.kinds: list[str] = []  # the reasons, in the order in which they were given
        self._quoted: dict[int, str] = {}  # position of a row -> the cell that is quoted with its reason

    @property
    def clear(self) -> np.ndarray:
        """A mask of the rows with no reason."""
        return self.kind < 0

    def add(self, rows: np.ndarray, reason: str, cells: pa.Array | None = None) -> None:
        """Give a reason to the rows of a mask. `cells` is a whole column, from which each row's cell is quoted."""
        positions = np.flatnonzero(rows & self.clear)
        if not len(positions):
            return
        self.kind[positions] = len(self.kinds)
        self.kinds.append(reason)
        if cells is not None:
            for position, cell in zip(positions.tolist(), cells.take(positions).to_pylist()):
                self._quoted[position] = str(cell)[:QUOTED_CHARACTERS]

    def forget(self, rows: np.ndarray) -> None:
        """Take their reasons from the rows of a mask."""
        self.kind[rows] = -1

    def counts(self) -> dict[str, int]:
        """Rows by reason, most first."""
        reasons = np.array(self.kinds, object)[self.kind[~self.clear]]
        return {str(reason): int(count) for reason, count in pd.Series(reasons).value_counts().items()}

    def texts(self, positions: np.ndarray) -> list[str]:
        """The reasons of the rows at these positions, with their quoted cells."""
        texts = []
        for position in positions.tolist():
            reason = self.kinds[self.kind[position]]
            if position in self._quoted:
                reason += f": '{self._quoted[position]}'"
            texts.append(reason)
        return texts


class Cells:
    """Reads the columns of one table under one format, noting each blank or unreadable cell as a fault.

    Each method takes a column's `name`, and for its messages the `setting` of the config that names the column.
    It returns a value for every row, faulty or not.
    """

    def __init__(self, table: RawTable, form: FileFormat) -> None:
        self.table = table
        self.form = form
        self.faults = Reasons(len(table))
        for reason in sorted(set(table.damaged.values())):
            positions = [position for position, damage in table.damaged.items() if damage == reason]
            self.faults.add(np.isin(np.arange(len(table)), positions), reason)

    def parse_numbers(self, name: str, setting: str, money: bool = False) -> Parsed:
        """A numeric column, with no fault noted. One of coded labels gives its codes, unless those are numbers too."""
        column = self.table.column(name, setting)
        codes = self.table.codes.get(header_key(name), {})
        if not all(re.fullmatch(r"[-+]?[\d.,]+", label) or label.casefold() in FLAGS for label in codes):
            column = pa.array(parse_labels(column).replace(codes).to_numpy(object, na_value=None), pa.large_string())
        return parse_numbers(
            column, name, decimal=self._configured_mark(name), file_mark=lambda: self._borrowed_mark(column, money)
        )

    def parse_measures(self, name: str, setting: str) -> Parsed:
        """The same, with a narrow range as its midpoint. A wide one may be a code, or a date."""
        parsed = self.parse_numbers(name, setting)
        column = self.table.column(name, setting)
        if not parsed.unreadable.any() or not is_text(column):
            return parsed
        mark = self._configured_mark(name)
        low, high = (
            parse_numbers(ends, name, mark, file_mark=lambda: self._file_mark or ".").values
            for ends in split_ranges(column)
        )
        is_range = parsed.unreadable & (low <= high) & (high <= WIDEST_RANGE * low)
        return Parsed(
            values=np.where(is_range, (low + high) / 2, parsed.values), unreadable=parsed.unreadable & ~is_range
        )

    def are_codes(self, name: str, setting: str, codes: list[str], values: np.ndarray) -> np.ndarray:
        """Which cells of a numeric column hold one of these, as a word or as a number. `values` are its numbers."""
        if not codes:
            return np.zeros(len(values), bool)
        as_words = is_code(self.labels(name, setting, needed=False), codes)
        return as_words | np.isin(values, pd.to_numeric(pd.Series(codes), errors="coerce").dropna())

    def numbers(
        self, name: str, setting: str, money: bool = False, advice: str = "", needed: bool = True
    ) -> np.ndarray:
        """A numeric column, whose blanks are faults if it is `needed`. `advice` ends the message if it has none."""
        parsed = self.parse_numbers(name, setting, money)
        self.note_faults(
            parsed, name, setting, expected="a number", advice=advice or "Name another column.", needed=needed
        )
        return parsed.values

    def prices(self, name: str, setting: str) -> tuple[np.ndarray, np.ndarray]:
        """A column of prices, and a mask of its blank cells. A price that is not positive is a fault too."""
        parsed = self.parse_numbers(name, setting, money=True)
        self.note_faults(parsed, name, setting, expected="a number", advice="Name another column.")
        self.faults.add(parsed.values <= 0, f"{name} is not positive")
        return parsed.values, np.isnan(parsed.values) & ~parsed.unreadable

    def positive_numbers(self, name: str, setting: str, whole: bool = False) -> np.ndarray:
        """A numeric column in which anything else is a fault."""
        values = self.numbers(name, setting)
        self.faults.add(values <= 0, f"{name} is not positive")
        if whole:
            self.faults.add(values != np.round(values), f"{name} is not a whole number")
        return values

    def optional_numbers(self, name: str, setting: str) -> np.ndarray:
        """A numeric column that may be blank or absent."""
        if not self.table.has(name):
            return np.full(len(self.table), np.nan)
        return self.parse_numbers(name, setting).values

    def dates(self, name: str, setting: str) -> np.ndarray:
        """A column of dates that every row needs, as day counts."""
        parsed = parse_dates(self.table.column(name, setting), name, self.form.date_format)
        self.note_faults(parsed, name, setting, expected="a date", advice="If they are dates, set sales.date_format.")
        return parsed.values

    def labels(self, name: str, setting: str, needed: bool = True) -> pd.Series:
        """A column of labels. A blank is a fault only if they are `needed`."""
        labels = parse_labels(self.table.column(name, setting))
        if needed:
            self.faults.add(labels.isna().to_numpy(), f"{name} is missing")
        return labels

    def _configured_mark(self, name: str) -> str | None:
        """The decimal mark that `sales.decimal` gives a column, if any."""
        if not isinstance(self.form.decimal, dict):
            return self.form.decimal
        by_column = {header_key(column): mark for column, mark in self.form.decimal.items()}
        return by_column.get(header_key(name))

    @cached_property
    def _file_mark(self) -> str | None:
        return decimal_mark_of(self.table)

    def _borrowed_mark(self, column: pa.Array, money: bool) -> str | None:
        """The decimal mark of the other columns, for one whose own cells, such as 1.234, leave it open.

        Money rarely has three decimals, so it does not borrow a mark that would give it them.
        """
        mark = self._file_mark
        if money and mark and any(mark in str(cell) for cell in column[:MONEY_SAMPLE_ROWS].to_pylist()):
            return None
        return mark

    def note_faults(
        self, parsed: Parsed, name: str, setting: str, expected: str, advice: str, needed: bool = True
    ) -> None:
        """Give a reason to each row without a value, or refuse a column that holds something else altogether."""
        absent = np.isnan(parsed.values)
        if not absent.any():
            return
        column = self.table.column(name, setting)
        if absent.all() and parsed.unreadable.sum() > MOST_UNREADABLE_IN_EMPTY_COLUMN:
            example = column[int(parsed.unreadable.argmax())].as_py()
            raise InputError(
                f"{setting} needs {expected}, but column '{name}' of {self.table.source} holds values such as "
                f"'{example}'. {advice}"
            )
        self.faults.add(parsed.unreadable, f"{name} is not {expected}", column)
        self.faults.add(absent & needed, f"{name} is missing")
