"""`hedonic index`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hedonic_cli.cli.options import ConfigPath, Jobs, Json, Out, Quiet, Scheduler, Settings
from hedonic_cli.cli.session import Session
from hedonic_cli.errors import InputError

if TYPE_CHECKING:
    from hedonic_cli.jobs import Config, Executor, Result


def index(
    config: ConfigPath,
    update: Annotated[
        bool, typer.Option("--update", help="Continue the series in the output folder, or start one.")
    ] = False,
    as_of: Annotated[
        str | None, typer.Option("--as-of", metavar="DATE", help="Ignore what was not known by DATE, or by `today`.")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="With --update: estimate the variances afresh.")] = False,
    amend: Annotated[
        bool, typer.Option("--amend", help="With --update: take new weights, base, methods, strata or window.")
    ] = False,
    report: Annotated[bool, typer.Option("--report", help="Write report.html too.")] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Discard a series made by --update, and its vintages.")
    ] = False,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Build quality-adjusted price indexes, or continue a published series.

    Example: hedonic index city.yaml --update --as-of today --report --quiet
    """

    def job(loaded: "Config", executor: "Executor", folder: Path) -> "Result":
        from hedonic_cli.jobs import indexing
        from hedonic_cli.jobs.reporting import add_report

        if update and replace:
            if refit or amend:
                option = "--refit" if refit else "--amend"
                raise InputError(f"{option} continues a series and --replace discards it. Give only one.")
            result = indexing.build_index(loaded, None, as_of, {}, False, executor)
        else:
            series = folder if update else None
            result = indexing.index(loaded, as_of=as_of, update=series, refit=refit, executor=executor, amend=amend)
        return add_report(result) if report else result

    session = Session("index", quiet=quiet, as_json=as_json, out=out, jobs=jobs, scheduler=scheduler)
    session.run_config(config, settings, job=job, replace_series=update or replace)
