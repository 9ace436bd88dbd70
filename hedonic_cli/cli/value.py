"""`hedonic value`."""

from pathlib import Path
from typing import Annotated

import typer

from hedonic_cli.cli.options import (
    Csv,
    Jobs,
    Json,
    Out,
    Overrides,
    Quiet,
    RoundTo,
    RunPath,
    Scheduler,
    Settings,
    Xlsx,
    final_roll_settings,
)
from hedonic_cli.cli.session import Session


def value(
    run: RunPath,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The properties, with the sales' columns; no price is needed.")
    ],
    date: Annotated[
        str | None, typer.Option("--date", metavar="DATE", help="The valuation date, or `own` for each row's date.")
    ] = None,
    overrides: Overrides = None,
    round_to: RoundTo = None,
    csv: Csv = False,
    xlsx: Xlsx = False,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Value a file of properties with the model of a saved run.

    Example: hedonic value runs/city/appraise roll.csv --date 2017-01-01
    """
    changes = [*(settings or ()), *final_roll_settings(csv, xlsx, overrides, round_to)]
    session = Session("value", quiet=quiet, as_json=as_json, out=out, jobs=jobs, scheduler=scheduler)
    with session.running():
        from hedonic_cli import jobs as api
        from hedonic_cli.runs import manifest

        def job(executor: api.Executor, folder: Path) -> api.Result:
            return api.value(run, file, date=date, settings=changes, executor=executor, stream=True)

        result, where = session.publish(manifest.read(run).name, job)
    session.finish(result, where)
