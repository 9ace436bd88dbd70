"""`hedonic value`."""

from pathlib import Path
from typing import Annotated

import typer

from hedonic_cli.cli.options import Jobs, Json, Out, Quiet, RunPath, Scheduler, Settings
from hedonic_cli.cli.session import Session


def value(
    run: RunPath,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The properties, with the sales' columns; no price is needed.")
    ],
    date: Annotated[
        str | None, typer.Option("--date", metavar="DATE", help="The valuation date, or `own` for each row's date.")
    ] = None,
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
    session = Session("value", quiet, as_json, out, jobs, scheduler)
    with session.running():
        from hedonic_cli.jobs import value as job
        from hedonic_cli.runs import manifest

        done = session.publish(
            manifest.read(run).name,
            lambda executor, _: job(run, file, date=date, settings=settings or (), executor=executor, stream=True),
        )
    session.finish(*done)
