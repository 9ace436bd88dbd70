"""Saved records of earlier formats, brought up to today's one format at a time.

A step works on plain data alone. It imports no model and no constant, since those move on and the step must not.
The folder on disk is never rewritten.
"""

from collections.abc import Callable
from copy import deepcopy

from hedonic_cli.plain import Packed
from hedonic_cli.runs.manifest import FORMAT_VERSION
from hedonic_cli.runs.migrations import model_1, model_2, series_1, series_2

Step = Callable[[Packed], None]  # changes its argument in place

# From each format to the next, by the kind of record, which is its folder's name. A kind without a step is unchanged.
STEPS: dict[int, dict[str, Step]] = {
    1: {"model": model_1.upgrade, "state": series_1.upgrade, "previous": series_1.upgrade},
    2: {"model": model_2.upgrade, "state": series_2.upgrade, "previous": series_2.upgrade},
}


def migrate(kind: str, record: Packed, format_version: int) -> Packed:
    """A record that was saved in `format_version`, as today's code would have saved it."""
    if format_version == FORMAT_VERSION:
        return record
    record = Packed(document=deepcopy(record.document), tables=dict(record.tables))
    for version in range(format_version, FORMAT_VERSION):
        step = STEPS[version].get(kind)
        if step:
            step(record)
    return record
