"""Tables of factors, and the one rule by which all are read.

A number between two rows gets the factor on the straight line between theirs. Beyond the first or last row it gets that
row's. A two-way table is read so in both directions.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.tables.labels import match_labels

DECIMALS = 4  # of a factor. The model has just the figures that are printed


class Position(NamedTuple):
    """Where n values fall on an axis. Every array is (n,)."""

    lower: np.ndarray  # a row
    upper: np.ndarray
    share: np.ndarray  # of the way from one to the other

    def read(self, rows: np.ndarray) -> np.ndarray:
        """From an array with a row for each of the axis's."""
        share = self.share.reshape(-1, *[1] * (rows.ndim - 1))
        return rows[self.lower] + share * (rows[self.upper] - rows[self.lower])

    @property
    def nearest(self) -> np.ndarray:
        """The nearer row."""
        return np.where(self.share > 0.5 + 1e-9, self.upper, self.lower)

    @classmethod
    def on(cls, row: np.ndarray) -> "Position":
        """Exactly on these rows."""
        return cls(lower=row, upper=row, share=np.zeros(len(row)))


@dataclass(frozen=True)
class Axis:
    """A number's nodes and then a row for a blank; or a category's levels, and then a row for any other."""

    name: str
    nodes: np.ndarray  # ascending; empty for a category
    levels: list[str] = field(default_factory=list)
    reference: int = 0  # the row of the typical home

    def __len__(self) -> int:
        return len(self.nodes) + len(self.levels) + 1

    def locate(self, features: pd.DataFrame) -> Position:
        """Some properties' places."""
        values = features[self.name]
        if self.levels:
            return Position.on(match_labels(values, self.levels) % len(self))
        if self.name + INDICATOR in features:
            values = values.mask(features[self.name + INDICATOR] > 0)
        return self.at(values.to_numpy(float))

    def at(self, numbers: np.ndarray) -> Position:
        """NaN is a blank."""
        is_blank = np.isnan(numbers)
        place = np.interp(numbers, self.nodes, np.arange(len(self.nodes)))
        place = np.where(is_blank, len(self.nodes), place)
        lower = place.astype(int)
        return Position(lower=lower, upper=np.ceil(place).astype(int), share=place - lower)


@dataclass(frozen=True)
class Table:
    """The factors of one feature or two. Every array has a dimension for each axis."""

    axes: list[Axis]
    factor: np.ndarray
    log_sd: np.ndarray  # of each factor, against the typical home's; NaN for one that is not estimated
    sales: np.ndarray  # those nearest each cell
    doubt: np.ndarray  # the variance that each cell adds to a log value

    @property
    def name(self) -> str:
        """Its features'."""
        return " by ".join(axis.name for axis in self.axes)

    def log_factor(self, positions: list[Position]) -> np.ndarray:
        """For properties at these places on its axes."""
        return np.log(interpolated(self.factor, positions))

    def log_factor_at(self, numbers: np.ndarray) -> np.ndarray:
        """Of a table of one number."""
        return self.log_factor([self.axes[0].at(numbers)])

    def effects(self, positions: list[Position]) -> dict[str, np.ndarray]:
        """The log factors by feature. A second axis has what it gives a home that is typical on the first."""
        whole = self.log_factor(positions)
        if len(self.axes) == 1:
            return {self.axes[0].name: whole}
        rows, columns = self.axes
        of_columns = np.log(positions[1].read(self.factor[rows.reference]))
        return {rows.name: whole - of_columns, columns.name: of_columns}


def interpolated(cells: np.ndarray, positions: list[Position]) -> np.ndarray:
    """(n,) from an array with a dimension for each position."""
    rows = positions[0].read(cells)
    if len(positions) == 1:
        return rows
    across = positions[1]
    lower, upper = (rows[np.arange(len(rows)), column] for column in (across.lower, across.upper))
    return lower + across.share * (upper - lower)


def printed(log_factor: np.ndarray) -> np.ndarray:
    """Factors as they are published."""
    return np.maximum(np.exp(log_factor).round(DECIMALS), 10.0**-DECIMALS)


def sales_nearest(axes: list[Axis], positions: list[Position]) -> np.ndarray:
    """How many of these properties are nearest each cell."""
    shape = [len(axis) for axis in axes]
    cell = np.ravel_multi_index([position.nearest for position in positions], shape)
    return np.bincount(cell, minlength=np.prod(shape)).reshape(shape)


def curve(name: str, nodes: np.ndarray, factor: np.ndarray, log_sd: np.ndarray, sold: np.ndarray) -> Table:
    """A table of a number that is never blank, such as the date. `sold` are the sales' own."""
    axis = Axis(name=name, nodes=nodes)
    return Table(
        axes=[axis],
        factor=np.append(factor, 1.0),
        log_sd=np.append(log_sd, np.nan),
        sales=sales_nearest([axis], [axis.at(sold)]),
        doubt=np.zeros(len(axis)),
    )
