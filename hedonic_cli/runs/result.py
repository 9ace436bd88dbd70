"""What a job returns, and a run folder holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.plain import Packed, pack
from hedonic_cli.runs.names import MARKET
from hedonic_cli.runs.parts import Part, gathered
from hedonic_cli.runs.records import SpooledRecord

IN_ONE_FILE = "values"  # the table that is never partitioned, since its order is the roll's


class _Files:
    """The field `files`, which is a plain dictionary. The result's `deferred` files are made when it is read."""

    def __get__(self, result: "Result | None", owner: type) -> dict[str, bytes]:
        if result is None:  # the field's default, which must be immutable
            return ()  # type: ignore[return-value]
        files = vars(result)["files"]
        for name, make in list(result.deferred.items()):
            files[name] = make()
            del result.deferred[name]
        return files

    def __set__(self, result: "Result", files: dict[str, bytes]) -> None:
        vars(result)["files"] = dict(files)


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
    table_crs: dict[str, str] = field(default_factory=dict)  # where a table's differs
    partitioned: bool = False  # by the column `market`
    records: dict[str, Any] = field(default_factory=dict)  # saved models and series, by folder
    files: _Files = _Files()
    streams: dict[str, Iterator[pd.DataFrame]] = field(default_factory=dict)  # tables too large to hold
    failures: list[str] = field(default_factory=list)  # missed gates and failed markets: written, but exit code 1
    unchanged: bool = False  # an update that found nothing new
    notices: list[str] = field(default_factory=list)  # the warnings that are printed even under --quiet
    # A command that runs many markets keeps their tables and records in this folder, and not in memory:
    scratch: Path | None = None
    parts: dict[str, list[Part]] = field(default_factory=dict)  # a table of the same name in `tables` replaces them
    deferred: dict[str, Callable[[], bytes]] = field(default_factory=dict)  # what makes files that are slow to make
    made_with: Any = field(default=None, repr=False, compare=False)  # for `value`: the run that has its models

    path: ClassVar[Path | None] = None  # unlike a `StoredRun`, it has no folder

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.table(table)

    @property
    def table_names(self) -> list[str]:
        """Wherever the tables are."""
        return list(self.parts | self.tables)

    def table(self, name: str, most_rows: int | None = None) -> pd.DataFrame:
        """A table. One that waits on disk is read, and past `most_rows` is thinned evenly."""
        if name in self.tables:
            return self.tables[name]
        table = gathered(self.parts[name], most_rows)
        return table.sort_values("row", ignore_index=True) if name == IN_ONE_FILE else table

    def add_rows(self, name: str, market: str | None, rows: pd.DataFrame) -> None:
        """Add a market's rows, which lack the column `market`, to a table of many."""
        if self.scratch:
            self.parts.setdefault(name, []).append(Part.write(self.scratch, market, rows, self.crs_of(name)))
        else:
            labelled = rows.assign(**{MARKET: market}).astype({MARKET: "str"})
            self.tables[name] = pd.concat([self.tables.get(name), labelled], ignore_index=True)

    def pop(self, name: str) -> pd.DataFrame:
        """Take a table out."""
        table = self[name]
        self.tables.pop(name, None)
        self.parts.pop(name, None)
        return table

    def record(self, folder: str) -> Any:
        """A saved model or series, as itself or as plain data."""
        record = self.records[folder]
        return record.load() if isinstance(record, SpooledRecord) else record

    def record_folders(self, kind: str) -> list[str]:
        """The folders of the records of one kind: one, or one for each market."""
        return [folder for folder in self.records if folder.partition("/")[0] == kind]

    def saved(self, folder: str) -> Packed:
        """A saved model or series as plain data."""
        record = self.record(folder)
        return record if isinstance(record, Packed) else pack(record)

    def files_of(self, folder: str) -> dict[Path, str]:
        """None: it is in memory."""
        return {}

    def crs_of(self, table: str) -> str | None:
        """The CRS of a table's geometry."""
        return self.table_crs.get(table, self.crs)

    def packed(self) -> "Result":
        """The result with its records as plain data, which can be stored or sent between processes."""
        records = {
            folder: record if isinstance(record, Packed | SpooledRecord) else pack(record)
            for folder, record in self.records.items()
        }
        return replace(self, records=records)
