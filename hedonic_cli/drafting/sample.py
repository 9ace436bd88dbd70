"""What every guess starts from, and the record in which it ends."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config.sales import FileFormat, columns_of
from hedonic_cli.errors import InputError
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.labels import extracted, parse_labels
from hedonic_cli.tables.table import RawTable, header_key

SAMPLE_ROWS = 20_000
NUMBERS_PER_UNREADABLE = 4  # a column is numeric if it has more than this many numbers for each unreadable cell
LEAST_DATED_SHARE = 0.8
RECORD_YEARS = (1900, 2100)  # in which a sale or an office's record may be dated
FEWEST_COUNTED = 20
COUNTER_SPAN = 1.5  # times the rows
_WRITTEN_DATE = (
    r"(?i)^(?:(?:19|20)\d\d[-/.][01]?\d[-/.][0-3]?\d(?:$|[ T])|[0-3]?\d[-/.][0-3]?\d[-/.](?:19|20)?\d\d(?:$|[ T]))"
    r"|\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ .,-]+\d.*\d$"
    r"|^(?:19|20)\d\d[01]\d[0-3]\d[ T]\d\d"
    r"|^(?:19|20)\d\d[-/ ._]?(?:q[1-4]$|年)|^q[1-4][-/ ._]?(?:19|20)\d\d$|^1[0-2]\d[-/.年][01]?\d[-/.月][0-3]?\d"
)
_PACKED_DATE = r"(?:(?:19|20)\d\d|1[0-2]\d)(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"  # 20240305, or Taiwan's 1130305
_PACKED_MONTH = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])"
PACKED_SHARE = 0.97
SETTING = "init"  # stands in a message where the config key that names a column would


@dataclass(frozen=True)
class Sample:
    """Some of a file's rows, with each column read in every way that it can be."""

    whole: RawTable
    form: FileFormat
    table: RawTable  # the n sampled rows
    labels: dict[str, pd.Series]  # (n,) each: every plain column, numeric or not, in the file's order
    numbers: dict[str, np.ndarray]  # (n,) each: the numeric columns, NaN where blank or unreadable
    dates: list[str]  # the columns that are typed or written as dates
    errors: dict[str, str]  # column -> why it cannot be read, or cannot be read as numbers

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def measures(self) -> set[str]:
        """The numeric columns, less those that are labels by their leading zeros, or by the file's own word."""
        padded = {name for name in self.numbers if self.labels[name].str.fullmatch(r"0\d+").any()}
        padded -= {name for name in padded if self._is_packed_date(name)}
        return {name for name in self.numbers if name not in padded and header_key(name) not in self.table.codes}

    def _is_packed_date(self, name: str) -> bool:
        """Such as 0740706, which as a number rises with time."""
        return bool(self.labels[name].dropna().str.fullmatch(r"\d{3}(0\d|1[0-2])[0-3]\d").mean() > LEAST_DATED_SHARE)

    def all_labels(self, name: str) -> pd.Series:
        """A column's labels in the whole file, where a rare one cannot be missed."""
        return parse_labels(self.whole.column(name, SETTING))

    def is_whole(self, name: str) -> bool:
        """Whether a column holds whole numbers alone."""
        return name in self.numbers and not np.nansum(self.numbers[name] % 1)

    def within(self, name: str, low: float, high: float) -> bool:
        """Whether nearly all of a column's values are whole numbers in this range."""
        if not self.is_whole(name):
            return False
        least, most = np.nanquantile(self.numbers[name], [0.02, 0.98])
        return bool(low <= least and most <= high)

    def is_counter(self, name: str) -> bool:
        """Whether a column numbers the rows: no number comes twice, and few are skipped."""
        if not self.is_whole(name) or not self.labels[name].is_unique or len(self) < FEWEST_COUNTED:
            return False
        values = self.numbers[name]
        return bool(np.nanmax(values) - np.nanmin(values) < COUNTER_SPAN * len(self.whole))


@dataclass
class Guess:
    """A config in the making, with the reasons."""

    sales: dict[str, str | list[str]] = field(default_factory=dict)  # the `sales` section, without `keep`
    keep: dict[str, dict[str, object]] = field(default_factory=dict)  # column -> its rule
    features: dict[str, dict[str, object]] = field(default_factory=dict)  # column -> its settings
    regions: list[str] = field(default_factory=list)  # columns, coarsest first
    extract: dict[str, dict[str, str]] = field(default_factory=dict)  # the section of that name
    land: dict[str, object] = field(default_factory=dict)  # the section of that name
    land_check: str = ""
    layers: list[dict[str, object]] = field(default_factory=list)
    given: set[str] = field(default_factory=set)  # the keys of `sales`, or `regions`, that the user has set
    categories: list[str] = field(default_factory=list)  # columns that are labels, even if they hold numbers
    forward_test: bool = False  # whether there are dates enough for one
    one_row_each: bool = False  # whether the file lists properties, each with its last sale
    to_check: dict[str, str] = field(default_factory=dict)  # key of `sales` -> why the user should check it
    rule_checks: dict[str, str] = field(default_factory=dict)  # the same, by column of `keep`
    feature_checks: dict[str, str] = field(default_factory=dict)  # and by feature
    left_out: dict[str, str] = field(default_factory=dict)  # column -> why it is not used

    def columns(self, key: str) -> list[str]:
        """The columns that a key of `sales` has been given."""
        return columns_of(self.sales.get(key))

    def labels_of(self, name: str, sample: Sample) -> pd.Series:
        """A column's, which may be an extract."""
        if name not in self.extract:
            return sample.labels[name]
        return extracted(sample.labels[self.extract[name]["column"]], self.extract[name]["pattern"])

    def unused(self, sample: Sample, readable: bool = True) -> list[str]:
        """The columns that nothing has claimed. Unless `readable`, those that are not plain numbers are among them."""
        taken = {name for key in self.sales for name in self.columns(key)} | set(self.regions)
        taken |= set(self.left_out) if readable else set()
        return [name for name in sample.labels if name not in taken]


def read_sample(table: RawTable, form: FileFormat) -> Sample:
    """Read up to `SAMPLE_ROWS` rows. The seed is fixed, so a file always gives the same draft."""
    if table.damaged:
        table = table.take(np.delete(np.arange(len(table)), list(table.damaged)))
    whole = table
    if len(table) > SAMPLE_ROWS:
        shuffled = np.random.default_rng(0).permutation(len(table))
        table = table.take(np.sort(shuffled[:SAMPLE_ROWS]))
    cells = Cells(table, form)
    labels = {}
    numbers = {}
    errors = {}
    for name in table.cells.column_names:
        if name == table.geometry:
            continue
        try:
            labels[name] = cells.labels(name, SETTING, needed=False)
            if is_typed_date(table, name):
                continue
            parsed = cells.parse_measures(name, SETTING)
        except InputError as error:
            errors[name] = str(error)
            continue
        if np.isfinite(parsed.values).sum() > NUMBERS_PER_UNREADABLE * parsed.unreadable.sum():
            numbers[name] = parsed.values
    dates = [name for name in labels if name not in numbers and _holds_dates(table, name, labels[name])]
    dates += [
        name
        for name in numbers
        if labels[name].dropna().str.fullmatch(f"{_PACKED_DATE}|{_PACKED_MONTH}").mean() > PACKED_SHARE
    ]
    return Sample(whole=whole, form=form, table=table, labels=labels, numbers=numbers, dates=dates, errors=errors)


def _holds_dates(table: RawTable, name: str, labels: pd.Series) -> bool:
    if is_typed_date(table, name):
        return True
    return bool(labels.dropna().str.contains(_WRITTEN_DATE).mean() > LEAST_DATED_SHARE)


def is_typed_date(table: RawTable, name: str) -> bool:
    """Whether the file itself says that a column holds dates or times."""
    return pa.types.is_temporal(table.column(name, SETTING).type)


def log_of_positive(values: np.ndarray) -> np.ndarray:
    """Logarithms, with NaN where there is none."""
    return np.log(np.where(values > 0, values, np.nan))
