"""The adjustment for time in `ratio-study`: by the ratios' own trend, an index run, or a table of factors."""

from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config.ratio_study import StudySettings
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError
from hedonic_cli.pipeline.job import digests
from hedonic_cli.runs.manifest import is_run
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.scoring.time_adjustment import Factors
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.dates import date_of, parse_period_starts
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.table import Request

BY_RATIOS = "ratios"
PERIOD_COLUMNS = ("period", "date", "month", "quarter", "year")


def read_factors(path: Path, to_day: float | None, settings: StudySettings) -> tuple[Factors, dict[Path, str]]:
    """The factors in an index run or a table, and the files that were read.

    With `to_day`, they are rescaled to be 1 on that day. A run always needs it, and a table may already be so.
    """
    if is_run(path):
        run = StoredRun(path)
        factors = _of_index(run)
        inputs = {path / name: digest for name, digest in run.manifest.outputs.items() if name == "index.parquet"}
    else:
        factors = _of_table(path, settings)
        inputs = digests(path)
    if to_day is None:
        return factors, inputs
    (on_the_day,) = factors.on(np.array([to_day]))
    if np.isnan(on_the_day):
        if not is_run(path):  # a table need only cover the sales
            return factors, inputs
        raise InputError(
            f"The index in {path} runs from {date_of(factors.start[0])} to {date_of(factors.start[-1])}, and does not "
            f"reach the valuation date, {date_of(to_day)}. Update it, or use --adjust ratios."
        )
    return Factors(start=factors.start, factor=factors.factor / on_the_day), inputs


def _of_index(run: StoredRun) -> Factors:
    if run.command != "index":
        raise InputError(f"--adjust: {run.path} is a run of `{run.command}`. Give one of `index`.")
    index = run.table("index")
    if "market" in index:
        raise InputError(f"--adjust: {run.path} has several markets. Give an index of the one that is studied.")
    index = _first_series(index).sort_values("period")
    start = index["period"].to_numpy().astype("datetime64[D]").astype(float)
    return Factors(start=start, factor=1 / index["index"].to_numpy())


def _first_series(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the first method, for all the strata together."""
    if "method" in table:
        table = table[table["method"] == table["method"].iloc[0]]
    return table[table["stratum"] == "all"] if "stratum" in table else table


def _of_table(path: Path, settings: StudySettings) -> Factors:
    form = FileFormat(decimal=settings.sales.decimal, encoding=settings.sales.encoding)
    table = read_table(path, Request(form=form, wanted=("factor",), limits=settings.limits))
    period = next((name for name in PERIOD_COLUMNS if table.has(name)), "period")
    cells = Cells(table, form)
    rows = pd.DataFrame({name: cells.labels(name, "--adjust") for name in ("method", "stratum") if table.has(name)})
    rows["start"] = parse_period_starts(table.column(period, "--adjust"), period, settings.sales.date_format)
    rows["factor"] = cells.numbers("factor", "--adjust")
    rows = _first_series(rows)
    wrong = rows["start"].isna() | rows["start"].duplicated() | ~(rows["factor"] > 0)
    if wrong.any() or rows.empty:
        where = f", row {wrong.idxmax() + 1}" if wrong.any() else ""
        raise InputError(f"{path}{where}: each row needs a period of its own and a factor above 0. Mend it.")
    rows = rows.sort_values("start")
    return Factors(start=rows["start"].to_numpy(), factor=rows["factor"].to_numpy())
