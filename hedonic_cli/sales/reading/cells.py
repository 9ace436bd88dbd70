"""Typed columns of a raw table, with the first fault of each row."""

from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError
from hedonic_cli.sales.reading.dates import parse_dates
from hedonic_cli.sales.reading.labels import parse_labels
from hedonic_cli.sales.reading.numbers import Parsed, decimal_mark_of, parse_numbers
from hedonic_cli.sales.reading.table import RawTable, header_key


class Reasons:
    """Why each row is out. A row keeps the first reason that it is given."""

    def __init__(self, rows: int) -> None:
        self.kind = np.full(rows, -1, np.int32)
        self.kinds: list[str] = []
        self._cells: dict[int, str] = {}

    @property
    def clear(self) -> np.ndarray:
        """The rows with no reason."""
        return self.kind < 0

    def add(self, rows: np.ndarray, reason: str, cells: pa.Array | None = None) -> None:
        """Give a reason to the rows of a mask, quoting their cells if given."""
        if len(fresh := np.flatnonzero(rows & self.clear)):
            self.kind[fresh] = len(self.kinds)
            self.kinds.append(reason)
            if cells is not None:
                self._cells.update(zip(fresh.tolist(), (str(cell)[:40] for cell in cells.take(fresh).to_pylist())))

    def counts(self) -> dict[str, int]:
        """Rows by reason, most first."""
        tally = pd.Series(np.array(self.kinds, object)[self.kind[~self.clear]]).value_counts()
        return {str(reason): int(count) for reason, count in tally.items()}

    def texts(self, positions: np.ndarray) -> list[str]:
        """The reasons of the rows at these positions."""
        quoted = self._cells
        return [self.kinds[self.kind[n]] + (f": '{quoted[n]}'" if n in quoted else "") for n in positions.tolist()]


class Cells:
    """Reads the columns of one table under one format, noting each blank or unreadable cell as a fault."""

    def __init__(self, table: RawTable, form: FileFormat) -> None:
        self.table, self.form = table, form
        self.faults = Reasons(len(table))
        self._file_mark = cache(lambda: decimal_mark_of(table))
        for why in sorted(set(table.damaged.values())):
            rows = [position for position, its in table.damaged.items() if its == why]
            self.faults.add(np.isin(np.arange(len(table)), rows), why)

    def parse_numbers(self, name: str, setting: str, money: bool = False) -> Parsed:
        """A numeric column, with no fault noted. Money rarely has three decimals, so there 1.234 is never 1.234."""
        decimal = self.form.decimal
        if isinstance(decimal, dict):
            decimal = {header_key(key): mark for key, mark in decimal.items()}.get(header_key(name))
        column = self.table.column(name, setting)

        def file_mark() -> str | None:
            mark = self._file_mark()
            doubtful = money and mark and any(mark in str(cell) for cell in column[:50].to_pylist())
            return None if doubtful else mark

        return parse_numbers(column, name, decimal, file_mark)

    def numbers(self, name: str, setting: str, money: bool = False, advice: str = "") -> np.ndarray:
        """A numeric column that every row needs."""
        parsed = self.parse_numbers(name, setting, money)
        return self._needed(parsed, name, setting, "a number", advice)

    def optional_numbers(self, name: str, setting: str) -> np.ndarray:
        """A numeric column that may be blank or absent."""
        return self.parse_numbers(name, setting).values if self.table.has(name) else np.full(len(self.table), np.nan)

    def dates(self, name: str, setting: str) -> np.ndarray:
        """A column of dates that every row needs, as day counts."""
        parsed = parse_dates(self.table.column(name, setting), name, self.form.date_format)
        return self._needed(parsed, name, setting, "a date", "If they are dates, set sales.date_format.")

    def labels(self, name: str, setting: str, needed: bool = True) -> pd.Series:
        """A column of labels."""
        labels = parse_labels(self.table.column(name, setting))
        if needed:
            self.faults.add(labels.isna().to_numpy(), f"{name} is missing")
        return labels

    def _needed(self, parsed: Parsed, name: str, setting: str, kind: str, advice: str) -> np.ndarray:
        absent = np.isnan(parsed.values)
        if absent.any():
            column = self.table.column(name, setting)
            if absent.all() and parsed.unreadable.sum() > 10:
                example = column[int(parsed.unreadable.argmax())].as_py()
                raise InputError(
                    f"{setting} needs {kind}, but column '{name}' of {self.table.source} holds values such as "
                    f"'{example}'. {advice or 'Name another column.'}"
                )
            self.faults.add(parsed.unreadable, f"{name} is not {kind}", column)
            self.faults.add(absent, f"{name} is missing")
        return parsed.values
