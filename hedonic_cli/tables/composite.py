"""Ids and dates that a file may spread over several columns."""

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config.sales import columns_of
from hedonic_cli.errors import InputError
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.dates import parse_dates
from hedonic_cli.tables.labels import FLAGS, loose, loose_id, parse_labels
from hedonic_cli.tables.table import RawTable

PART_SEPARATOR = "-"


def has_columns(table: RawTable, setting: str | list[str] | None) -> bool:
    """Whether a setting names columns, and the table has them all."""
    return bool(setting) and all(table.has(name) for name in columns_of(setting))


def read_key(table: RawTable, columns: str | list[str], setting: str) -> pd.Series:
    """Each row's id, such as 5391-40 from a block and a lot. It is blank only if every part is."""
    parts = [parse_labels(table.column(name, setting)) for name in columns_of(columns)]
    if len(parts) == 1:
        return parts[0]
    texts = []
    for part in parts:  # each in one spelling, since a loose match of the whole could not see into it
        codes, distinct = pd.factorize(part)
        texts.append(pd.Series(pd.array([*(loose_id(label).upper() for label in distinct), ""], "str")[codes]))
    key = texts[0].str.cat(texts[1:], sep=PART_SEPARATOR)
    return key.mask(pd.concat(parts, axis=1).isna().all(axis=1))


def with_flags_as_numbers(ids: pd.Series) -> pd.Series:
    """Ids of several columns as they were spelt before format 3, when a part such as F or Y was read as no or yes."""

    def respelt(key: str) -> str:
        return PART_SEPARATOR.join(
            loose(part) if part.casefold() in FLAGS else part for part in key.split(PART_SEPARATOR)
        )

    return ids.map(respelt, na_action="ignore").astype("str")


def read_dates(cells: Cells, columns: str | list[str], setting: str) -> np.ndarray:
    """Day counts from a column of dates, or from a year's, a month's and perhaps a day's. Faults are noted."""
    names = columns_of(columns)
    if len(names) == 1:
        return cells.dates(names[0], setting)
    year, month, *day = (cells.labels(name, setting).str.replace(r"[.,]0+$", "", regex=True) for name in names)
    text = year + "-" + month + "-" + (day[0] if day else "1")
    column = pa.array(text, pa.large_string())
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    try:
        parsed = parse_dates(column, names[0], "%Y-%m-%d")
    except InputError:
        raise InputError(f"{setting} needs a year, a month and perhaps a day, but they are '{text.max()}'.") from None
    cells.faults.add(parsed.unreadable, f"{' and '.join(names)} are not a date", column)
    return parsed.values
