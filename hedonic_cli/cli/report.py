"""`hedonic report`."""

from hedonic_cli.cli.options import Json, Quiet, RunPath
from hedonic_cli.cli.session import Session


def report(run: RunPath, quiet: Quiet = False, as_json: Json = False) -> None:
    """Write a self-contained report.html into any run's folder.

    Example: hedonic report runs/city/index
    """
    session = Session("report", quiet, as_json)
    with session.running():
        from hedonic_cli.jobs import report as job

        result = job(run)
    session.finish(result, None)
