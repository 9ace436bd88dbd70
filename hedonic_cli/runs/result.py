"""What a job returns, and a run folder holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hedonic_cli.config import Config


@dataclass
class Result:
    """A job's output. A table with a location has a `geometry` column of WKB in the CRS `crs`."""

    command: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    config: Config | None = None
    arguments: dict[str, Any] = field(default_factory=dict)  # the job's other arguments, for `verify`
    name: str = "hedonic"  # of the config or the input file
    inputs: dict[Path, str] = field(default_factory=dict)  # with the digests that they had when read
    crs: str | None = None
    records: dict[str, Any] = field(default_factory=dict)  # saved models and series, by folder
    files: dict[str, bytes] = field(default_factory=dict)
    streams: dict[str, Iterator[pd.DataFrame]] = field(default_factory=dict)  # tables too large to hold
    failures: list[str] = field(default_factory=list)  # missed gates and failed markets: written, but exit code 1
    unchanged: bool = False  # an update that found nothing new

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.tables[table]
