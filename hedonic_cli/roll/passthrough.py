"""A roll's own columns, carried into the table of values."""

from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.config import Config
from hedonic_cli.sales.reading.table import RawTable, header_key

_PLAIN = r"^(-?(0|[1-9]\d{0,14})(\.\d+)?)?$"  # no leading zero, and no more digits than a float holds
_THOUSANDS = r"^(-?\d+|-?[1-9]\d{0,2}\.\d{3})?$"


def number_types(batches: Iterable[RawTable], config: Config) -> dict[int, str]:
    """The columns of a text file that hold only plain numbers, by position. Ids, and all else, stay as written."""
    plain: dict[int, bool] = {}
    pointed, proven, keep = set(), set(), {header_key(config.sales.property_id or "")}
    for table in batches:
        if not table.untyped:
            return {}
        for n, (name, column) in enumerate(zip(table.cells.column_names, table.cells.columns)):
            if plain.setdefault(n, header_key(name) not in keep) and len(column):
                plain[n] = pc.all(pc.match_substring_regex(column, _PLAIN)).as_py()
                if plain[n] and pc.any(pc.match_substring(column, ".")).as_py():
                    pointed.add(n)
                    if n not in proven and not pc.all(pc.match_substring_regex(column, _THOUSANDS)).as_py():
                        proven.add(n)
    return {n: "float64" if n in pointed else "int64" for n in plain if plain[n] and (n in proven or n not in pointed)}


def beside_input(table: RawTable, ours: pd.DataFrame, types: dict[int, str]) -> pd.DataFrame:
    """The file's columns, then ours. A column of the file's that has one of our names gets the suffix `_input`."""
    own, taken = {}, {name.casefold() for name in ours.columns}
    for n, (name, column) in enumerate(zip(table.cells.column_names, table.cells.columns)):
        if name == table.geometry or name.startswith("__index_level_"):
            continue
        if n in types and table.untyped:
            column = pc.if_else(pc.equal(column, ""), None, column).cast(types[n])
        elif pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        while name.casefold() in taken:
            name += "_input"
        taken.add(name.casefold())
        own[name] = pd.arrays.ArrowExtensionArray(column)
    return pd.concat([pd.DataFrame(own, index=ours.index), ours], axis=1)
