"""Progress bars and short result tables."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hedonic_cli.cli.outcome import outcome
from hedonic_cli.cli.wording import wrapped
from hedonic_cli.feedback import Advance, show_progress

if TYPE_CHECKING:
    import pandas as pd

    from hedonic_cli.runs.result import Result

MOST_ROWS = 20
LONGEST_CELL = 28
GUTTER = 1
HEADLINE_TABLES = ("means", "ratios", "index", "quality", "inclusion", "eigenvalues", "parameters", "columns")
RESPONSE_METRICS = ["rmse", "mad", "log_score", "coverage_95"]
HEADLINE_METRICS = ["rmse", "mdape", "ppe10", "cod", "prb", "coverage_95", "crps"]
RATIO_COLUMNS = ["statistic", "estimate", "lower", "upper", "standing", "untrimmed", "raw"]
PARAMETER_COLUMNS = ["term", "mean", "mean_se", "range", "variance"]
BASIS_TERMS = r"^trend\[|:curve\d"  # pieces of the trend or of a curve, which mean little one by one


@contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """Draw the progress of a block on standard error."""
    if not shown:
        yield
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bars:

        @contextmanager
        def bar(description: str, total: float | None) -> Iterator[Advance]:
            task = bars.add_task(description, total=total)
            try:
                yield lambda amount: bars.advance(task, amount)
            finally:
                bars.remove_task(task)

        with show_progress(bar):
            yield


def show(result: Result, where: Path | None) -> None:
    """Print the table that matters most, and then the outcome in plain lines."""
    console = Console(highlight=False)
    headline = _headline(result.tables, result.summary)
    if headline is not None:
        console.print(_table(_narrowed(headline, console.width)))
    for line in outcome(result, where):
        console.print(Text(wrapped(line, sys.stdout)), soft_wrap=True)


def _narrowed(frame: pd.DataFrame, width: int) -> pd.DataFrame:
    """Without the last columns, if the table would not fit. No word or number is then broken."""
    shown = frame.head(MOST_ROWS)
    widths = [
        1 + max([len(str(name)), *(min(len(_format(cell)), LONGEST_CELL) for cell in cells.tolist())])
        for name, cells in shown.items()
    ]
    fitting = sum(total + GUTTER * number <= width for number, total in enumerate(accumulate(widths), start=1))
    return frame.iloc[:, : max(fitting, 2)]


# Cells are wrapped in `Text`, so that brackets in a user's names are not taken for rich's markup.


def _table(frame: pd.DataFrame) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name, column in frame.items():
        numeric = column.dtype.kind in "fi"
        table.add_column(Text(str(name)), justify="right" if numeric else "left", no_wrap=True, max_width=LONGEST_CELL)
    for row in frame.head(MOST_ROWS).itertuples(index=False):
        table.add_row(*(Text(_format(cell)) for cell in row))
    if len(frame) > MOST_ROWS:
        table.caption = f"and {len(frame) - MOST_ROWS:,} more"
    return table


def _format(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return _format_float(value)
    return str(value).removesuffix(" 00:00:00")


def _format_float(value: float) -> str:
    if math.isnan(value):
        return ""
    if abs(value) >= 1e4:
        return f"{value:,.0f}"
    return f"{round(value, 12):.4g}"  # rounding error in a zero is shown as 0


def _headline(tables: dict[str, pd.DataFrame], summary: dict[str, Any]) -> pd.DataFrame | None:
    """The most telling rows and columns of the first of these tables that the run has."""
    if "means" in tables:
        return _ranked_models(tables["means"])
    if "ratios" in tables:
        from hedonic_cli.scoring.standing import NOT_COUNTED, counted

        overall = tables["ratios"].query("by == 'all'")
        overall = overall.assign(standing=overall["standing"].where(counted(overall), NOT_COUNTED))
        if not overall["n_trimmed"].any():
            overall = overall.drop(columns="untrimmed")
        return _pick(overall, *RATIO_COLUMNS)
    if "index" in tables:
        return _latest_index(tables["index"], tables["quality"], summary)
    if "inclusion" in tables:
        from hedonic_cli.report.findings import by_feature

        return by_feature(tables["inclusion"])
    if "eigenvalues" in tables:
        return tables["eigenvalues"].query("rank <= 5")
    if "parameters" in tables:
        parameters = tables["parameters"]
        rows = parameters[~parameters["term"].str.contains(BASIS_TERMS)]
        return _pick(rows, *PARAMETER_COLUMNS)
    return tables.get("columns")


def _pick(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The market, and these columns, as far as the frame has them."""
    return frame[[name for name in ("market", *columns) if name in frame]]


def _ranked_models(means: pd.DataFrame) -> pd.DataFrame:
    keys = list(_pick(means, "setting", "model").columns)
    wide = means.pivot_table(values="mean", index=keys, columns="metric", sort=False, dropna=False)
    shown = HEADLINE_METRICS if "mdape" in wide else RESPONSE_METRICS
    return wide.dropna(how="all")[shown].sort_values("rmse").reset_index()


def _latest_index(index: pd.DataFrame, quality: pd.DataFrame, summary: dict[str, Any]) -> pd.DataFrame:
    keys = list(_pick(index, "method", "stratum").columns)
    markets = summary.get("markets", {None: summary})
    periods = {name: own["headline"]["period"] for name, own in markets.items() if "headline" in own}
    wanted = index["market"].map(periods) if "market" in index else periods.get(None)
    latest = index[index["period"].dt.strftime("%Y-%m-%d") == wanted]
    latest = latest if len(latest) else index.groupby(keys, sort=False).tail(1)
    columns = ("method", "stratum", "period", "index", "vol", "ac1", "d", "standing")
    return _pick(latest.merge(quality, on=keys), *columns)
