"""A stored run, read back only where its files still have the digests in its manifest."""

import json
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.stored import stored_section
from hedonic_cli.errors import InputError
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.runs import manifest
from hedonic_cli.runs.migrations import migrate
from hedonic_cli.runs.names import MARKET, market_of, record_folder
from hedonic_cli.runs.parquet import describe_table, read_table
from hedonic_cli.runs.records import RECORD
from hedonic_cli.runs.result import Result

T = TypeVar("T")


def _top_folder(name: str) -> str:
    """The first part of a path within a run: a table's name, or the kind of a record."""
    return name.partition("/")[0]


class StoredRun:
    """A run folder. It answers as a `Result` does."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).absolute()
        self.manifest = manifest.read(self.path)
        self.command = self.manifest.command
        self.name = self.manifest.name

    @property
    def config(self) -> Config | None:
        """The config as it was resolved."""
        return None if self.manifest.config is None else stored_section(Config, self.manifest.config)

    @property
    def summary(self) -> dict[str, Any]:
        """`summary.json`."""
        return json.loads(self.checked("summary.json").read_text("utf-8"))

    @property
    def table_names(self) -> list[str]:
        """The run's tables."""
        tops = dict.fromkeys(_top_folder(name) for name in self.manifest.outputs)
        return [top.removesuffix(".parquet") for top in tops if top.endswith(".parquet")]

    @property
    def inputs(self) -> dict[Path, str]:
        """The files that it read, with their digests."""
        return {Path(path): digest for path, digest in self.manifest.inputs.items()}

    @property
    def arguments(self) -> dict[str, Any]:
        """The job's, other than its config."""
        return self.manifest.arguments

    def locator(self) -> Callable[[str], str]:
        """Where an input is now. If the run has moved, as in a fresh clone, its inputs may have moved with it."""
        then = self.manifest.folder
        now = self.path.resolve()

        def moved(path: str) -> str:
            try:
                return os.path.normpath(now / os.path.relpath(path, then))
            except ValueError:  # an input on another drive
                return path

        moved_together = str(now) != then and all(Path(moved(path)).is_file() for path in self.manifest.inputs)
        return moved if moved_together else str

    def intact(self, name: str) -> bool:
        """Whether a file is as it was written."""
        return (self.path / name).is_file() and manifest.sha256(self.path / name) == self.manifest.outputs.get(name)

    def checked(self, name: str) -> Path:
        """The path of a file that is intact."""
        if not self.intact(name):
            raise InputError(f"{self.path / name} is missing or was changed after the run. Restore it, or run again.")
        return self.path / name

    def _parts(self, table: str) -> list[str]:
        return [name for name in self.manifest.outputs if _top_folder(name) == f"{table}.parquet"]

    def table(self, name: str, most_rows: int | None = None, checked: bool = True) -> pd.DataFrame:
        """One table, with its `market` column if it is partitioned. Past `most_rows` it is thinned evenly."""
        paths = {part: self.checked(part) if checked else self.path / part for part in self._parts(name)}
        stride = 1
        if most_rows:
            rows = sum(describe_table(path)[0] for path in paths.values())
            stride = rows // most_rows + 1
        frames = []
        for part, path in paths.items():
            frame = read_table(path, stride)
            market = market_of(part.rpartition("/")[0])
            frames.append(frame.assign(**{MARKET: market}) if market else frame)
        return pd.concat(frames, ignore_index=True)

    def crs_of(self, table: str) -> str | None:
        """The CRS of a table's geometry."""
        return describe_table(self.path / self._parts(table)[0])[1]

    @cached_property
    def _folders_on_disk(self) -> dict[str, str]:
        """For each record, by the name that `record_folder` gives it."""
        places = [name.rpartition("/") for name in self.manifest.outputs]
        folders = [folder for folder, _, file in places if file == RECORD]
        return {record_folder(_top_folder(folder), market_of(folder)): folder for folder in folders}

    def has_record(self, folder: str) -> bool:
        """Whether the run saved a record there."""
        return folder in self._folders_on_disk

    def record_folders(self, kind: str) -> list[str]:
        """The folders of the records of one kind: one, or one for each market."""
        return [folder for folder in self._folders_on_disk if _top_folder(folder) == kind]

    def files_of(self, folder: str) -> dict[Path, str]:
        """The files under one of the run's folders, with their digests."""
        folder = self._folders_on_disk.get(folder, folder)
        return {self.path / n: digest for n, digest in self.manifest.outputs.items() if n.startswith(f"{folder}/")}

    def saved(self, folder: str) -> Packed:
        """A saved record as plain data, in today's format."""
        folder = self._folders_on_disk.get(folder, folder)
        document = json.loads(self.checked(f"{folder}/{RECORD}").read_text("utf-8"))
        manifest.refuse_later_format(self.path / folder, document["format_version"])
        tables = {key: read_table(self.checked(f"{folder}/{key}.parquet")) for key in document["tables"]}
        record = Packed(document=document["record"], tables=tables)
        return migrate(_top_folder(folder), record, document["format_version"])

    def record(self, kind: type[T], folder: str) -> T:
        """A saved record."""
        return unpack(kind, self.saved(folder))


Run = Result | StoredRun  # mypy checks that whatever is asked of one is answered by both


def fitted_run(run: Run) -> Run:
    """The run that holds a run's models: itself, or for `value` the one that it was given."""
    if run.command != "value":
        return run
    if isinstance(run, Result):
        return run.made_with
    remedy = "Run `value` again, on the folder of an `appraise` run."
    if not run.arguments["run"]:
        raise InputError(f"{run.path} was made with a model that was not saved. {remedy}")
    fitted = StoredRun(run.locator()(run.arguments["run"]))
    if not set(fitted.files_of("model").values()) <= set(run.inputs.values()):
        raise InputError(f"{fitted.path} no longer holds the model that made {run.path}. {remedy}")
    return fitted


def open_run(run: str | Path | Result) -> Run:
    """A result as it is, or the run in a folder."""
    return run if isinstance(run, Result) else StoredRun(run)
