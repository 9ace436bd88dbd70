"""`report`: one self-contained HTML page for any run."""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from hedonic_cli.feedback import progress
from hedonic_cli.runs.folder import RunFolder, write_new_file
from hedonic_cli.runs.read import Run, StoredRun
from hedonic_cli.runs.result import Result

REPORT = "report.html"
MOST_ROWS = 500_000  # of any table; a larger one is thinned as it is read
NOT_SHOWN = (
    "vintages",
    "comparables",
    "rejected",
    "doubtful_sales",
    "properties",
    "location_factors",
    "sales_history",
    "unrounded",
)


def page_of(run: Run) -> bytes:
    """The page of a result in memory or of a run's folder, in UTF-8."""
    # Imported here, so that a job which draws nothing does not load matplotlib.
    from hedonic_cli.report.content import Content
    from hedonic_cli.report.page import render

    tables = {table: run.table(table, MOST_ROWS) for table in run.table_names if table not in NOT_SHOWN}
    content = Content(
        command=run.command,
        name=run.name,
        config=run.config,
        summary=run.summary,
        tables=tables,
        inputs=run.inputs,
        crs={table: run.crs_of(table) for table in tables},
    )
    return render(content).encode()


def add_report(result: Result) -> Result:
    """The result, whose report is drawn when its files are first read, from its tables as they are now."""
    tables = {name: table.copy(deep=False) for name, table in result.tables.items()}  # pandas copies on a change
    as_it_stands = replace(
        result,
        tables=tables,
        parts=dict(result.parts),
        summary=deepcopy(result.summary),
        inputs=dict(result.inputs),
        deferred={},
    )

    def draw() -> bytes:
        with progress("Writing the report"):
            return page_of(as_it_stands)

    result.deferred[REPORT] = draw
    return result


def report(run: str | Path, out: str | Path | None = None) -> Result:
    """Write a run's `report.html`.

    Args:
        run: Its folder.
        out: Another folder for the page.

    Returns:
        No table. The page is also in `files`.
    """
    stored = StoredRun(run)  # first, so that a wrong path is refused before a lock is made beside it
    if out is None or Path(out).resolve() == stored.path.resolve():
        with RunFolder(run) as folder:
            page = page_of(StoredRun(run))  # opened again, since it may have been replaced before the lock was ours
            folder.add(REPORT, page)
    else:
        page = page_of(stored)
        write_new_file(Path(out) / REPORT, page, overwrite=True)
    return Result(command="report", summary={"report": str(Path(out or run) / REPORT)}, files={REPORT: page})
