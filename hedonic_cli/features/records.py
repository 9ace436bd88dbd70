"""Clean properties and sales, as every model sees them."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError

# The further columns that a command or model asks for, and how each is to be read.
ExtraColumns = dict[str, Literal["number", "optional number", "positive number", "positive count", "label", "date"]]

P = TypeVar("P", bound="Properties")

HASHED_DECIMALS = 6  # stored digests depend on this


@dataclass(frozen=True)
class Properties:
    """Aligned columns, one row a property. Every frame has n rows, and may have no columns."""

    row: np.ndarray  # (n,), the data row of the file, from 1
    features: pd.DataFrame  # by feature name, not yet transformed
    regions: pd.DataFrame  # labels by level, coarsest first
    extras: pd.DataFrame  # other columns that a command or model asked for; dates as day counts
    ids: pd.DataFrame  # the one column `property_id`, or none
    xy: np.ndarray | None  # (n, 2), metres
    day: np.ndarray | None  # (n,), days since 1970: the date of sale, or of valuation

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The rows that positions, a mask or a slice pick."""
        taken = {field.name: _take_rows(getattr(self, field.name), rows) for field in fields(self)}
        return replace(self, **taken)

    @property
    def points(self) -> np.ndarray:
        """`xy`, for a method that cannot do without it."""
        if self.xy is None:
            raise InputError(
                "This needs locations. Set sales.x, sales.y and sales.crs, or use or join a file with geometry. "
                "For a column of WKT, set sales.crs. "
                "Without them you can still use appraise, check, index, fit-star and ratio-study."
            )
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

    @property
    def finest_region(self) -> pd.Series:
        """Its label; the same for all if there are no regions."""
        return self.regions.iloc[:, -1] if len(self.regions.columns) else pd.Series("", self.regions.index)

    def description(self) -> pd.DataFrame:
        """Place and characteristics: all that tells two properties apart without an id."""
        if self.xy is None:
            place = pd.DataFrame(index=self.features.index)
        else:
            place = pd.DataFrame(self.xy, columns=["x", "y"])
        return pd.concat([place, self.features], axis=1)


@dataclass(frozen=True)
class Sales(Properties):
    """Properties with the prices that they sold for."""

    price: np.ndarray  # (n,), positive

    @property
    def log_price(self) -> np.ndarray:
        """The response of every model."""
        return np.log(self.price)

    def canonical(self) -> Self:
        """The sales in an order that depends on their content alone, dates first, so that a file's order cannot."""
        return self.take(self.canonical_order())

    def canonical_order(self) -> np.ndarray:
        """The positions that put them in that order, which is the same in any currency and any units.

        Within a day it is by a digest of the labels. Sales with the same labels are ranked by their numbers, and a
        digest of that rank shuffles them, so that coming first says nothing of a price.
        """
        numbers = self.description().select_dtypes("number")
        day = np.zeros(len(self)) if self.day is None else self.day
        labels = [self.features.select_dtypes(exclude="number"), self.regions, self.ids, pd.Series(day)]
        digest = row_hashes(pd.concat(labels, axis=1, ignore_index=True)).copy()
        shared = np.flatnonzero(pd.Series(digest).duplicated(keep=False))
        keys = [row_hashes(self.extras), self.price, *numbers.to_numpy(float).T[::-1]]  # the least significant first
        by_numbers = shared[np.lexsort([key[shared] for key in keys])]
        rank = pd.Series(digest[by_numbers]).groupby(digest[by_numbers]).cumcount().to_numpy(np.uint64)
        digest[by_numbers] = pd.util.hash_array(digest[by_numbers] + rank)
        return np.lexsort([digest, day])


def concatenate(*parts: P) -> P:
    """Some records of one kind, one after another."""
    joined = {field.name: _join_rows([getattr(part, field.name) for part in parts]) for field in fields(parts[0])}
    return replace(parts[0], **joined)


def row_hashes(frame: pd.DataFrame) -> np.ndarray:
    """A 64-bit digest of each row, (n,). It depends on the order of the columns, but not on their names.

    Numbers count to a millionth, so the last bits of a projection do not matter.
    """
    if frame.columns.empty:
        return np.zeros(len(frame), np.uint64)
    by_position = {}  # names may repeat
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "f":
            column = column.round(HASHED_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
        by_position[position] = column
    return pd.util.hash_pandas_object(pd.DataFrame(by_position), index=False).to_numpy()


def _take_rows(values: Any, rows: np.ndarray | slice) -> Any:
    """Some rows of a field, which is a frame, an array or None."""
    if values is None:
        return None
    if isinstance(values, pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    return values[rows]


def _join_rows(parts: list[Any]) -> Any:
    """The rows of one field of some records."""
    if parts[0] is None:
        return None
    return pd.concat(parts, ignore_index=True) if isinstance(parts[0], pd.DataFrame) else np.concatenate(parts)
