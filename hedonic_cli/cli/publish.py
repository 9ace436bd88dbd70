"""`hedonic publish`."""

from hedonic_cli.cli.options import Json, Out, Quiet, RunPath
from hedonic_cli.cli.session import Session


def publish(run: RunPath, out: Out = None, quiet: Quiet = False, as_json: Json = False) -> None:
    """Copy a schedule of rates without its sales, to hand on. The copy still values a roll.

    Example: hedonic publish runs/city/appraise --out public
    """
    session = Session("publish", quiet=quiet, as_json=as_json, out=out)
    with session.running():
        from hedonic_cli import jobs as api
        from hedonic_cli.runs import manifest

        result, where = session.publish(manifest.read(run).name, lambda executor, folder: api.publish(run))
    session.finish(result, where)
