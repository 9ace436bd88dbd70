"""The columns that describe a property, read alike from a sales file and from a roll.

No row is dropped here. One that cannot be used is given a reason in `cells.faults`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config import Config
from hedonic_cli.errors import listing
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import ExtraColumns, Properties
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.labels import BLANK_LEVEL, is_code, with_synonyms
from hedonic_cli.tables.numbers import Parsed
from hedonic_cli.tables.table import header_key


def read_characteristics(cells: Cells, config: Config, extras: ExtraColumns, lenient: bool = False) -> Properties:
    """Everything but the place and the date, for every row. If `lenient`, a feature that is no number is a blank."""
    features = {name: _read_feature(cells, config, name, lenient) for name in config.features}
    regions = {name: cells.labels(name, "regions", needed=False) for name in config.regions}
    readers: dict[str, Callable[[str, str], object]] = {
        "number": cells.numbers,
        "label": cells.labels,
        "date": cells.dates,
        "optional number": cells.optional_numbers,
        "positive number": cells.positive_numbers,
        "positive count": partial(cells.positive_numbers, whole=True),
    }
    extra_columns = {name: readers[kind](name, "the config") for name, kind in extras.items()}
    ids = {}
    id_column = config.sales.property_id
    if id_column and has_columns(cells.table, id_column):
        ids["property_id"] = read_key(cells.table, id_column, "sales.property_id")
    index = range(len(cells.table))  # so that a frame with no columns still has its rows
    return Properties(
        row=cells.table.rows,
        features=pd.DataFrame(features, index=index),
        regions=pd.DataFrame(regions, index=index),
        extras=pd.DataFrame(extra_columns, index=index),
        ids=pd.DataFrame(ids, index=index),
        xy=None,
        day=None,
    )


def _read_feature(cells: Cells, config: Config, name: str, lenient: bool) -> pd.Series | np.ndarray:
    """A feature's labels, or its numbers before their transform. A number outside the transform's domain is a fault."""
    feature = config.features[name]
    column = config.column_of(name)
    setting = f"features.{name}"
    needed = feature.missing == "reject"
    if feature.type == "category":
        labels = cells.labels(column, setting, needed=False)
        labels = labels.mask(is_code(labels, cells.table.as_labels(column, feature.missing_codes)))
        if feature.order:
            labels = with_synonyms(labels, cells.table.codes.get(header_key(column), {}), among=feature.order)
        cells.faults.add(labels.isna().to_numpy() & needed, f"{column} is missing")
        return labels if needed else labels.fillna(BLANK_LEVEL)
    read = [
        _read_number(cells, each, setting, feature.missing_codes, lenient and not needed)
        for each in feature.sum or [column]
    ]
    parts = np.array([each.values for each in read])
    blank = np.isnan(parts).any(axis=0) if needed else np.isnan(parts).all(axis=0)
    cells.faults.add(blank & needed, f"{column} is missing")
    values = np.where(blank & (feature.missing != "zero"), np.nan, np.nansum(parts, axis=0))
    values[np.any([each.unreadable for each in read], axis=0)] = np.nan
    undefined = np.isfinite(values) & ~np.isfinite(transformed(values, feature.transform))
    quoted = pa.array(values) if feature.sum else cells.table.column(column, setting)
    cells.faults.add(undefined, f"{column} has no {feature.transform}", quoted)
    return values


def _read_number(cells: Cells, column: str, setting: str, codes: list[str], lenient: bool) -> Parsed:
    """One column's numbers, with NaN for a blank or for one of the codes, which may be words."""
    parsed = cells.parse_measures(column, setting)
    coded = cells.are_codes(column, setting, codes, parsed.values)
    unreadable = parsed.unreadable & ~coded
    if lenient:
        _warn_of_unreadable(cells, column, setting, unreadable & cells.faults.clear)
    elif unreadable.any():
        cells.note_faults(
            Parsed(values=parsed.values, unreadable=unreadable),
            column,
            setting,
            expected="a number",
            advice="If it is one, add `type: category`.",
            needed=False,
        )
    return Parsed(values=np.where(coded, np.nan, parsed.values), unreadable=unreadable)


def _warn_of_unreadable(cells: Cells, column: str, setting: str, rows: np.ndarray) -> None:
    if rows.any():
        examples = listing(cells.labels(column, setting, needed=False)[rows].unique(), 2)
        warn(f"{column} is no number in {rows.sum():,} rows, such as {examples}. Each is flagged as a blank.")
