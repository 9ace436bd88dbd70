"""Reading an office's time adjustment, from an index run or a table of factors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import FileFormat, Limits
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.factors import Factors
from hedonic_cli.feedback import warn
from hedonic_cli.runs.manifest import is_run
from hedonic_cli.runs.names import MARKET
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.dates import date_of, day_of, parse_period_starts
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import Request

PERIOD_COLUMNS = ("period", "date", "month", "quarter", "year")
STRATUM = "stratum"
ALL = "all"
STALE_DAYS = 92
NOTICED_RESCALING = 0.02
OFFICE_KEY = "appraise.time_adjustment"


@dataclass(frozen=True)
class FactorFile:
    """All the series of one file or run."""

    path: Path
    option: str  # that named it, for messages
    rows: pd.DataFrame  # `start`, `factor`, `stratum`, and perhaps `market`; indexed by position in the file

    @classmethod
    def read(
        cls, path: Path, option: str, form: FileFormat, limits: Limits, strata_column: str | None = None
    ) -> "FactorFile":
        """Its first method. A table may name its strata under `strata_column`."""
        rows = _index_rows(path, option) if is_run(path) else _table_rows(path, option, form, limits, strata_column)
        if "method" in rows and len(rows):
            rows = rows[rows["method"] == rows["method"].iloc[0]]
        return cls(path=path, option=option, rows=rows.assign(stratum=rows.get(STRATUM, ALL)).fillna({STRATUM: ALL}))

    @property
    def is_index(self) -> bool:
        """An index has no date of its own that it brings prices to."""
        return is_run(self.path)

    @property
    def strata(self) -> list[str]:
        """Those with a series, which may include `all`."""
        return list(self.rows[STRATUM].unique())

    def of_market(self, name: str | None) -> "FactorFile":
        """One market's series. A file without markets serves them all."""
        if MARKET not in self.rows or (name is None and self.rows[MARKET].nunique() == 1):
            return self
        if name is None:
            raise InputError(f"{self.option}: {self.path} has several markets. Give the factors of one.")
        is_own = match_labels(self.rows[MARKET], [name]) == 0
        if not is_own.any():
            raise InputError(f"{self.option}: {self.path} has nothing for the market {name}. Add it there.")
        return FactorFile(path=self.path, option=self.option, rows=self.rows[is_own])

    def series(self, to_day: float | None, stratum: str = ALL) -> Factors:
        """With `to_day`, the factors are 1 on that day. An index must reach it, and a table need not."""
        rows = self.rows[self.rows[STRATUM] == stratum]
        if rows.empty and self.strata:
            raise InputError(
                f"{self.option}: {self.path} has factors for {listing(self.strata)}, and none for `{stratum}`. "
                "Add them; or in `ratio-study`, name the column of those strata with --adjust-by."
            )
        wrong = rows["start"].isna() | rows["start"].duplicated() | ~rows["factor"].between(0, np.inf, "neither")
        if wrong.any() or rows.empty:
            where = f", row {wrong.idxmax() + 1}" if wrong.any() else ""
            raise InputError(
                f"{self.path}{where}: each row needs a period of its own and a factor above 0. Mend it; or if the file "
                f"has several series, name the column that tells them apart `{MARKET}` or `{STRATUM}`."
            )
        rows = rows.sort_values("start")
        factors = Factors.of(rows["start"].to_numpy(), rows["factor"].to_numpy())
        if to_day is None:
            return factors
        if not self.is_index:
            return self._table_to(factors, to_day)
        if not factors.covers(to_day):
            raise InputError(
                f"The index in {self.path} runs from {date_of(factors.start[0])} to {date_of(factors.start[-1])}, and "
                f"does not reach the valuation date, {date_of(to_day)}. Update it, or take the trend from the sales."
            )
        return factors.to(to_day)

    def _table_to(self, factors: Factors, day: float) -> Factors:
        """A table does not say what date it brings prices to, so any assumption that matters is stated."""
        days_beyond = factors.days_beyond(day)
        if days_beyond > STALE_DAYS:
            warn(
                f"The periods in {self.path.name} stop {days_beyond:,.0f} days from {date_of(day)}. Its factors are "
                "taken to bring prices all the way to that date. If they were made for another, the level is wrong."
            )
        if days_beyond:
            return factors
        (on_the_day,) = factors.on(np.array([day]))
        if abs(on_the_day - 1) > NOTICED_RESCALING:
            warn(
                f"The factors in {self.path.name} were divided by {on_the_day:.4g}, to be 1 on {date_of(day)}. If they "
                "bring prices to that date already, add a row for it with a factor of 1."
            )
        return factors.to(day)


def factor_source(path: Path | str | None) -> Path | None:
    """The file that holds the factors, whose digest a run records."""
    if path is None:
        return None
    return Path(path) / "index.parquet" if is_run(Path(path)) else Path(path)


def office_factors(config: Config, market: str | None, sale_days: np.ndarray | None) -> Factors | None:
    """Those of `appraise.time_adjustment`, which cover the sales and the valuation date."""
    if config.appraise.time_adjustment is None:
        return None
    if sale_days is None:
        raise InputError(f"{OFFICE_KEY} needs the dates of the sales. Set sales.date.")
    file = FactorFile.read(Path(config.appraise.time_adjustment), OFFICE_KEY, config.sales, config.limits)
    day = day_of(config.values_date) if config.values_date else sale_days.max()
    factors = file.of_market(market).series(day)
    uncovered = sale_days[~factors.covers(sale_days)]
    if len(uncovered):
        raise InputError(
            f"{OFFICE_KEY}: {file.path} has no factor for {len(uncovered):,} sales, dated from "
            f"{date_of(uncovered.min())} to {date_of(uncovered.max())}. Extend it, or leave them out with sales.keep."
        )
    return factors.including(day)


def _index_rows(path: Path, option: str) -> pd.DataFrame:
    run = StoredRun(path)
    if run.command != "index":
        raise InputError(f"{option}: {path} is a run of `{run.command}`. Give one of `index`.")
    index = run.table("index").dropna(subset="index")
    start = index["period"].to_numpy().astype("datetime64[D]").astype(float)
    return index.filter(["method", STRATUM, MARKET]).assign(start=start, factor=1 / index["index"])


def _table_rows(path: Path, option: str, form: FileFormat, limits: Limits, strata_column: str | None) -> pd.DataFrame:
    own_form = FileFormat(decimal=form.decimal, encoding=form.encoding)
    table = read_table(path, Request(form=own_form, wanted=("factor",), limits=limits))
    period = next((name for name in PERIOD_COLUMNS if table.has(name)), "period")
    cells = Cells(table, own_form)
    columns = {"method": "method", STRATUM: STRATUM, MARKET: MARKET}
    if strata_column and table.has(strata_column):
        columns = {"method": "method", STRATUM: strata_column}
    rows = pd.DataFrame({key: cells.labels(name, option) for key, name in columns.items() if table.has(name)})
    rows["start"] = parse_period_starts(table.column(period, option), period, form.date_format)
    rows["factor"] = cells.numbers("factor", option)
    return rows
