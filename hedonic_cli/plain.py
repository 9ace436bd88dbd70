"""Frozen records to JSON values and tables, and back.

A record is rebuilt from the type hints of the class that the caller names, so a file can never choose what code runs.
Field names are thereby part of the stored format: a renamed field needs a migration, and a new one needs a default.
"""

import dataclasses
import math
import types
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
from pydantic import BaseModel

T = TypeVar("T")
INLINE_SIZE = 64  # smaller arrays stay in the JSON, where a person can read them


@dataclasses.dataclass(frozen=True)
class Packed:
    """A record as plain data: a JSON value that refers to tables by name."""

    document: Any
    tables: dict[str, pd.DataFrame]


def pack(record: object) -> Packed:
    """Turn a tree of dataclasses, containers, arrays and tables into plain data."""
    tables: dict[str, pd.DataFrame] = {}
    arrays: dict[str, list[np.ndarray]] = {}  # by type: one table for all is far quicker than a file each

    def shelve(table: pd.DataFrame, field: str) -> str:
        name = f"{len(tables):03d}_{field}"
        tables[name] = table.reset_index(drop=True)
        return name

    def walk(value: Any, field: str) -> Any:
        if dataclasses.is_dataclass(value):
            return {f.name: walk(getattr(value, f.name), f.name) for f in dataclasses.fields(value)}
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json", by_alias=True)
        if isinstance(value, pd.DataFrame):
            return {"table": shelve(value, field), "rows": len(value)}
        if isinstance(value, np.ndarray):
            header = {"shape": list(value.shape), "dtype": value.dtype.name}
            if value.size <= INLINE_SIZE:
                return header | {"values": walk(value.ravel().tolist(), field)}
            alike = arrays.setdefault(value.dtype.name, [])
            alike.append(value.ravel())
            return header | {"start": sum(map(len, alike[:-1]))}
        if isinstance(value, dict):
            return {key: walk(item, field) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [walk(item, field) for item in value]
        if isinstance(value, np.generic):
            value = value.item()
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    document = walk(record, "record")
    return Packed(
        document,
        tables | {kind: pd.DataFrame({"values": np.concatenate(parts)}, copy=False) for kind, parts in arrays.items()},
    )


def unpack(kind: type[T], packed: Packed) -> T:
    """Rebuild a record of the given class."""

    def walk(hint: Any, value: Any) -> Any:
        origin, arguments = get_origin(hint), get_args(hint)
        if value is None or hint is Any:
            return value
        if origin is types.UnionType:
            return walk(arguments[0], value)
        if origin is dict:
            return {key: walk(arguments[1], item) for key, item in value.items()}
        if origin in (list, tuple):
            return origin(walk(arguments[0], item) for item in value)
        if hint is np.ndarray:
            flat = value.get("values")
            if flat is None:
                flat = packed.tables[value["dtype"]]["values"].to_numpy()[value["start"] :][: math.prod(value["shape"])]
            return np.array(flat, dtype=value["dtype"]).reshape(value["shape"])
        if hint is pd.DataFrame:  # Parquet forgets the length of a table without columns
            return packed.tables[value["table"]].reindex(range(value["rows"]))
        if isinstance(hint, type) and issubclass(hint, BaseModel):
            return hint.model_validate(value)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            hints = get_type_hints(hint)
            return hint(**{name: walk(hints[name], item) for name, item in value.items()})
        return float(value) if hint is float else value

    return walk(kind, packed.document)
