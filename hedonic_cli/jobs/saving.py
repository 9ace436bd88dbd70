"""`save`: a result as a run folder."""

from pathlib import Path

from hedonic_cli.runs.folder import RunFolder
from hedonic_cli.runs.result import Result


def save(result: Result, out: str | Path, replace: bool = False) -> None:
    """Write a result as a run folder, whole or not at all.

    Args:
        result: Of any job.
        out: The folder. An earlier run there is replaced.
        replace: Whether that may be an updated index series, whose vintages are then lost.
    """
    with RunFolder(out) as folder:
        folder.publish(result, replace)
