"""Clean properties and sales, as every model sees them."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError

ExtraColumns = dict[str, Literal["number", "optional number", "label", "date"]]


@dataclass(frozen=True)
class Properties:
    """Aligned columns, one row a property."""

    row: np.ndarray  # the data row of the file, from 1
    features: pd.DataFrame  # by feature name, not yet transformed
    regions: pd.DataFrame  # coarsest first
    extras: pd.DataFrame  # other columns that a command or model asked for; dates as day counts
    ids: pd.DataFrame  # the one column `property_id`, or none
    xy: np.ndarray | None  # (n, 2), metres
    day: np.ndarray | None  # days since 1970: the date of sale, or of valuation

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The rows that positions, a mask or a slice pick."""

        def part(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                return value.iloc[rows].reset_index(drop=True)
            return None if value is None else value[rows]

        return replace(self, **{field.name: part(getattr(self, field.name)) for field in fields(self)})

    @property
    def points(self) -> np.ndarray:
        """`xy`, for a method that cannot do without it."""
        if self.xy is None:
            raise InputError("This needs locations. Set sales.x, sales.y and sales.crs, or use a file with geometry.")
        return self.xy

    @property
    def days(self) -> np.ndarray:
        """`day`, for a method that cannot do without it."""
        if self.day is None:
            raise InputError("This needs the dates of the sales. Set sales.date.")
        return self.day

    @property
    def property_id(self) -> pd.Series | None:
        """The ids, if the file has them."""
        return self.ids.get("property_id")

    def description(self) -> pd.DataFrame:
        """Place and characteristics: all that tells two properties apart without an id."""
        place = (
            pd.DataFrame(index=self.features.index) if self.xy is None else pd.DataFrame(self.xy, columns=["x", "y"])
        )
        return pd.concat([place, self.features], axis=1)


@dataclass(frozen=True)
class Sales(Properties):
    """Properties with the prices that they sold for."""

    price: np.ndarray

    @property
    def log_price(self) -> np.ndarray:
        """The response of every model."""
        return np.log(self.price)

    def canonical(self) -> Self:
        """The sales in an order that depends on their content alone, dates first, so that a file's order cannot."""
        content = pd.concat([self.description(), self.regions, self.ids], axis=1, ignore_index=True)
        content[len(content.columns)] = self.price
        keys = [row_hashes(self.extras)] * len(self.extras.columns[:1]) + [row_hashes(content)]
        return self.take(np.lexsort(keys if self.day is None else [*keys, self.day]))


def concatenate(first: Sales, second: Sales) -> Sales:
    """One set of sales after another."""

    def joined(name: str) -> Any:
        parts = getattr(first, name), getattr(second, name)
        if isinstance(parts[0], pd.DataFrame):
            return pd.concat(parts, ignore_index=True)
        return None if parts[0] is None else np.concatenate(parts)

    return Sales(**{field.name: joined(field.name) for field in fields(Sales)})


def row_hashes(frame: pd.DataFrame) -> np.ndarray:
    """A 64-bit digest of each row. Numbers count to a millionth, so the last bits of a projection do not matter."""
    if frame.columns.empty:
        return np.zeros(len(frame), np.uint64)
    rounded = {n: c.round(6) + 0.0 if c.dtype.kind == "f" else c for n, (_, c) in enumerate(frame.items())}
    return pd.util.hash_pandas_object(pd.DataFrame(rounded), index=False).to_numpy()
