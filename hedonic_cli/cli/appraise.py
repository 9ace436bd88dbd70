"""`hedonic appraise`."""

from typing import Annotated

import typer

from hedonic_cli.cli.options import ConfigPath, Jobs, Json, Out, Quiet, Scheduler, Settings
from hedonic_cli.cli.session import Session


def appraise(
    config: ConfigPath,
    csv: Annotated[bool, typer.Option("--csv", help="Also write the main tables as CSV.")] = False,
    xlsx: Annotated[bool, typer.Option("--xlsx", help="Also write them as workbooks.")] = False,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Value a roll with the best model, test it on held-out sales, and write a report.

    Example: hedonic appraise city.yaml --set appraise.roll=roll.csv --xlsx
    """
    formats = ["csv"] * csv + ["xlsx"] * xlsx
    settings = (settings or []) + [f"appraise.formats={formats}"] * bool(formats)
    Session("appraise", quiet, as_json, out, jobs, scheduler).run_config(config, settings)
