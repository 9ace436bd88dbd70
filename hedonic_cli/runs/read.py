"""A stored run, read back only where its files still have the digests in its manifest."""

import json
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from hedonic_cli.config import Config, validate
from hedonic_cli.errors import InputError
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.runs import manifest
from hedonic_cli.runs.parquet import describe_table, read_table
from hedonic_cli.runs.result import MARKET, market_of
from hedonic_cli.runs.write import RECORD

T = TypeVar("T")


class StoredRun:
    """A run folder."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).absolute()
        self.manifest = manifest.read(self.path)

    @property
    def config(self) -> Config | None:
        """The config as it was resolved."""
        return None if self.manifest.config is None else validate(Config, self.manifest.config)

    @property
    def summary(self) -> dict[str, Any]:
        """`summary.json`."""
        return json.loads(self.checked("summary.json").read_text("utf-8"))

    @property
    def table_names(self) -> list[str]:
        """The run's tables."""
        tops = dict.fromkeys(name.partition("/")[0] for name in self.manifest.outputs)
        return [top.removesuffix(".parquet") for top in tops if top.endswith(".parquet")]

    def intact(self, name: str) -> bool:
        """Whether a file is as it was written."""
        return (self.path / name).is_file() and manifest.sha256(self.path / name) == self.manifest.outputs.get(name)

    def checked(self, name: str) -> Path:
        """The path of a file that is intact."""
        if not self.intact(name):
            raise InputError(f"{self.path / name} is missing or was changed after the run. Restore it, or run again.")
        return self.path / name

    def _parts(self, table: str) -> list[str]:
        return [name for name in self.manifest.outputs if name.partition("/")[0] == f"{table}.parquet"]

    def table(self, name: str, most_rows: int | None = None, checked: bool = True) -> pd.DataFrame:
        """One table, with its `market` column if it is partitioned. Past `most_rows` it is thinned evenly."""
        paths = {part: self.checked(part) if checked else self.path / part for part in self._parts(name)}
        every = sum(describe_table(path)[0] for path in paths.values()) // most_rows + 1 if most_rows else 1
        frames = []
        for part, path in paths.items():
            market = market_of(part.rpartition("/")[0])
            frames.append(read_table(path, every).assign(**{MARKET: market} if market else {}))
        return pd.concat(frames, ignore_index=True)

    def crs_of(self, table: str) -> str | None:
        """The CRS of a table's geometry."""
        return describe_table(self.path / self._parts(table)[0])[1]

    def has_record(self, folder: str) -> bool:
        """Whether the run saved a record there."""
        return f"{folder}/{RECORD}" in self.manifest.outputs

    def records(self, kind: str) -> list[str]:
        """The folders of the records of one kind: one, or one for each market."""
        places = [name.rpartition("/") for name in self.manifest.outputs]
        return [folder for folder, _, file in places if file == RECORD and folder.partition("/")[0] == kind]

    def files_of(self, folder: str) -> dict[Path, str]:
        """The files under one of the run's folders, with their digests."""
        return {self.path / n: digest for n, digest in self.manifest.outputs.items() if n.startswith(f"{folder}/")}

    def packed(self, folder: str) -> Packed:
        """A saved record as plain data."""
        document = json.loads(self.checked(f"{folder}/{RECORD}").read_text("utf-8"))
        if document["format_version"] > manifest.FORMAT_VERSION:
            raise InputError(f"{self.path / folder} has format {document['format_version']}. Upgrade hedonic.")
        tables = {key: read_table(self.checked(f"{folder}/{key}.parquet")) for key in document["tables"]}
        return Packed(document["record"], tables)

    def record(self, kind: type[T], folder: str) -> T:
        """A saved record."""
        return unpack(kind, self.packed(folder))
