"""Progress bars and short result tables."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hedonic_cli.feedback import Advance, show_progress

if TYPE_CHECKING:
    import pandas as pd

    from hedonic_cli.runs.result import Result

MOST_ROWS = 20
HEADLINE = ["rmse", "mdape", "ppe10", "cod", "prb", "coverage_95", "crps"]
_NOT_SHOWN = {
    "warnings",
    "gates_missed",
    "differences",
    "yearly_sd",
    "weights",
    "markets",
    "failed_markets",
    "ratio_study",
}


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
    """Print the summary, the table that matters most, and where the rest is."""
    console, facts = Console(highlight=False), Table.grid(padding=(0, 2))
    for key, value in result.summary.items():
        if key not in _NOT_SHOWN and value is not None and _format(value):
            facts.add_row(Text(key.replace("_", " "), "dim"), Text(_format(value)))
    console.print(facts)
    if (frame := _headline(result)) is not None:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for name, column in frame.items():
            table.add_column(Text(str(name)), justify="right" if column.dtype.kind in "fi" else "left", overflow="fold")
        for row in frame.head(MOST_ROWS).itertuples(index=False):
            table.add_row(*(Text(_format(cell)) for cell in row))
        table.caption = f"and {len(frame) - MOST_ROWS:,} more" if len(frame) > MOST_ROWS else None
        console.print(table)
    if where:
        console.print(
            Text(f"Nothing is new; {where} is as it was" if result.unchanged else f"Wrote {where}", "bold"),
            soft_wrap=True,
        )


def _format(value: Any) -> str:
    if isinstance(value, dict):
        return "\n".join(f"{key}: {_format(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_format, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if abs(value) >= 1e4 else f"{round(value, 12):.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value).removesuffix(" 00:00:00")


def _headline(result: Result) -> pd.DataFrame | None:
    tables = result.tables

    def pick(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
        return frame[[name for name in ("market", *columns) if name in frame]]

    if "means" in tables:
        keys = list(pick(tables["means"], "setting", "model"))
        wide = tables["means"].pivot_table("mean", keys, "metric", sort=False, dropna=False).dropna(how="all")
        return wide[HEADLINE].sort_values("rmse").reset_index()
    if "ratios" in tables:
        return pick(tables["ratios"].query("by == 'all'"), "statistic", "estimate", "lower", "upper", "verdict")
    if "index" in tables:
        keys = list(pick(tables["index"], "method", "stratum"))
        both = tables["index"].groupby(keys, sort=False).tail(1).merge(tables["quality"], on=keys)
        return pick(both, "method", "stratum", "period", "index", "vol", "ac1", "d")
    if "inclusion" in tables:
        ranked = tables["inclusion"].sort_values("probability", ascending=False, kind="stable")
        return pick(ranked, "term", "probability", "mc_error")
    if "eigenvalues" in tables:
        return tables["eigenvalues"].query("rank <= 5")
    if "parameters" in tables:
        rows = tables["parameters"][~tables["parameters"]["term"].str.contains(r"^trend\[|:curve\d")]
        return pick(rows, "term", "mean", "mean_se", "range", "variance")
    return tables.get("columns")
