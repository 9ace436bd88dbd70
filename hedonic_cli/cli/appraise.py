"""`hedonic appraise`."""

from hedonic_cli.cli.options import (
    ConfigPath,
    Csv,
    Jobs,
    Json,
    Out,
    Quiet,
    Scheduler,
    Settings,
    Xlsx,
    final_roll_settings,
)
from hedonic_cli.cli.session import Session


def appraise(
    config: ConfigPath,
    csv: Csv = False,
    xlsx: Xlsx = False,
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
    settings = [*(settings or ()), *final_roll_settings(csv, xlsx)]
    session = Session("appraise", quiet=quiet, as_json=as_json, out=out, jobs=jobs, scheduler=scheduler)
    session.run_config(config, settings)
