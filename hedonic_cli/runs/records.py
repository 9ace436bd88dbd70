"""A saved model or series as files: `record.json`, and a Parquet file for each of its tables."""

import json
from dataclasses import dataclass
from pathlib import Path

from hedonic_cli.plain import Packed
from hedonic_cli.runs.parquet import read_table, write_table

FORMAT_VERSION = 3  # of records and of run folders alike
RECORD = "record.json"


def write_record(folder: Path, record: Packed) -> None:
    """Into a folder that does not yet exist."""
    folder.mkdir(parents=True)
    document = {"format_version": FORMAT_VERSION, "tables": list(record.tables), "record": record.document}
    (folder / RECORD).write_text(json.dumps(document, allow_nan=False), "utf-8")
    for name, table in record.tables.items():
        write_table(folder / f"{name}.parquet", [table])


@dataclass(frozen=True)
class SpooledRecord:
    """A record that a task of this run has already written."""

    folder: Path

    def load(self) -> Packed:
        """Read it back."""
        document = json.loads((self.folder / RECORD).read_text("utf-8"))
        tables = {name: read_table(self.folder / f"{name}.parquet") for name in document["tables"]}
        return Packed(document=document["record"], tables=tables)
