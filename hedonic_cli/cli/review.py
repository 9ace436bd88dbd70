"""`hedonic review`."""

from hedonic_cli.cli.options import (
    Csv,
    Json,
    Out,
    Overrides,
    Quiet,
    RoundTo,
    RunPath,
    Settings,
    Xlsx,
    final_roll_settings,
)
from hedonic_cli.cli.session import Session


def review(
    run: RunPath,
    overrides: Overrides = None,
    round_to: RoundTo = None,
    csv: Csv = False,
    xlsx: Xlsx = False,
    out: Out = None,
    settings: Settings = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Apply appraisers' decisions and rounding to a roll, without a new fit. It writes the next review.xlsx too.

    Example: hedonic review runs/city/appraise --overrides review.xlsx --round-to 100 --xlsx
    """
    changes = [*(settings or ()), *final_roll_settings(csv, xlsx, overrides, round_to)]
    session = Session("review", quiet=quiet, as_json=as_json, out=out)
    with session.running():
        from hedonic_cli import jobs as api
        from hedonic_cli.runs import manifest

        name = manifest.read(run).name
        result, where = session.publish(name, lambda executor, folder: api.review(run, settings=changes))
    session.finish(result, where)
