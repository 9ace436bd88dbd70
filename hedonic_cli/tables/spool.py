"""A file's rows sorted into groups on disk, from where a task in any process can read its own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.tables.files import stacked
from hedonic_cli.tables.table import RawTable


class _Piece(NamedTuple):
    """A group's rows of one batch."""

    path: Path  # an Arrow file of the batch
    position: int  # of the group's record batch in it, whose last column holds the rows' numbers
    table: RawTable  # all but the cells and the numbers


@dataclass(frozen=True)
class Spooled:
    """One group's rows, in the order of the file."""

    source: str
    pieces: list[_Piece]

    def load(self) -> RawTable:
        """Read them."""
        tables = []
        numbers = []
        for piece in self.pieces:
            with pa.OSFile(str(piece.path)) as file:
                cells = pa.table(pa.ipc.open_file(file).get_batch(piece.position))
            last = cells.num_columns - 1
            numbers.append(cells[last].to_numpy())
            tables.append(replace(piece.table, cells=cells.remove_column(last)))
        return replace(stacked(tables, self.source), numbers=np.concatenate(numbers))


def numbered(batches: Iterable[RawTable]) -> Iterator[RawTable]:
    """The batches of a file, with their rows numbered through all of them."""
    rows_before = 0
    for batch in batches:
        yield replace(batch, numbers=rows_before + np.arange(1, len(batch) + 1))
        rows_before += len(batch)


def spool(batches: Iterable[RawTable], group: np.ndarray, groups: int, folder: Path) -> list[Spooled]:
    """Write the batches into a new folder. `group` is each row's, from 0; a group may have no rows."""
    folder.mkdir(parents=True)
    pieces: list[list[_Piece]] = [[] for _ in range(groups)]
    source = ""
    for number, batch in enumerate(numbered(batches)):
        source = source or batch.source
        of_rows = group[batch.rows - 1]
        members = pd.Series(of_rows).groupby(of_rows).indices
        if number == 0:  # so that every group learns the columns
            members = {each: members.get(each, np.empty(0, int)) for each in range(groups)}
        cells = batch.cells.append_column("", pa.array(batch.rows))
        whole = pa.record_batch([column.combine_chunks() for column in cells.columns], schema=cells.schema)
        bare = replace(batch, cells=pa.table({}), numbers=None)
        path = folder / f"{number}.arrow"
        with pa.ipc.new_file(str(path), whole.schema) as writer:
            for position, (each, rows) in enumerate(members.items()):
                writer.write_batch(whole.take(rows))
                table = replace(bare, damaged=batch.damaged_among(rows))
                pieces[each].append(_Piece(path=path, position=position, table=table))
    return [Spooled(source=source, pieces=own) for own in pieces]
