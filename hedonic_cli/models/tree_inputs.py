"""The columns that trees take, by name.

A booster knows its inputs by position alone. So a model saves their names in order, and asks for those: a later release
may compute more inputs without disturbing it.

Numbers are standardised and then rounded. Two that are equal in exact arithmetic differ in their last bits, in ways
that depend on the processor and on the file's units, and a tree would split between them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.blanks import BLANK_VARIANCE, INDICATOR
from hedonic_cli.features.encoders import ranks_in
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import region_paths
from hedonic_cli.tables.labels import match_labels

FEATURE = "feature:"
FILLED = ":filled"
DECIMALS = 9
MOST_REGIONS = 250  # finer ones overfit as categories, and the coordinates say as much


def _own_columns(properties: Properties) -> dict[str, pd.Series | np.ndarray]:
    """Features and regions, then the coordinates with their diagonals, then the date."""
    columns = {FEATURE + name: values for name, values in properties.features.items()}
    for name in [name for name in columns if name.endswith(INDICATOR) and name.removesuffix(INDICATOR) in columns]:
        filled = name.removesuffix(INDICATOR)  # trees do better with the blank itself, and get the fill beside it
        columns[f"{filled}{FILLED}"] = columns[filled]
        columns[filled] = columns[filled].mask(columns[name] > 0)
    columns |= {f"region:{name}": paths for name, paths in region_paths(properties.regions).items()}
    if properties.xy is not None:
        x, y = properties.xy.T
        columns |= {"x": x, "y": y, "x_plus_y": x + y, "x_minus_y": x - y}
    columns["day"] = np.zeros(len(properties)) if properties.day is None else properties.day
    if any(name.endswith(INDICATOR) for name in properties.features):
        columns[BLANK_VARIANCE] = properties.extras[BLANK_VARIANCE]
    return columns


@dataclass(frozen=True)
class Rounding:
    """One numeric input, as (value − centre) / scale to so many decimals.

    LightGBM splits midway between the values that it has seen, except that it splits right at 0. A blank waterfront,
    filled with 0.003, would then count as a whole one. So an input that is nearer to 0 than to any other is 0.
    """

    centre: float
    scale: float
    decimals: int
    zero_from: float = 0.0  # halfway to the next input below 0
    zero_to: float = 0.0  # and above

    @classmethod
    def learn(cls, values: np.ndarray) -> "Rounding":
        """From the training sales. A column that is constant but for its last bits stays so."""
        known = values[np.isfinite(values)]
        centre = float(np.median(known)) if len(known) else 0.0
        scale = float(np.abs(known - centre).mean()) if len(known) else 0.0
        size = max(abs(centre), 1)
        rounding = cls(centre=centre, scale=scale if scale > size * 10**-DECIMALS else size, decimals=DECIMALS)
        inputs = rounding.apply(known)
        if not (inputs == 0).any():
            return rounding
        below = inputs[inputs < 0]
        above = inputs[inputs > 0]
        return replace(
            rounding,
            zero_from=float(below.max()) / 2 if len(below) else 0.0,
            zero_to=float(above.min()) / 2 if len(above) else 0.0,
        )

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The input as the trees take it."""
        inputs = np.round((values - self.centre) / self.scale, self.decimals)
        return np.where((self.zero_from < inputs) & (inputs < self.zero_to), 0.0, inputs)


@dataclass(frozen=True)
class TreeInputs:
    """A property's own columns, then any that an earlier stage of the model derives."""

    names: list[str]
    levels: dict[str, list[str]]  # of the inputs that are categories; a level's code is its position
    roundings: dict[str, Rounding] = field(default_factory=dict)  # of the others; a model before format 3 has none
    orders: dict[str, list[str]] = field(default_factory=dict)  # of the categories that are taken as ranks

    @classmethod
    def learn(cls, sales: Properties, config: Config, derived: Mapping[str, np.ndarray] | None = None) -> "TreeInputs":
        """From the training sales, and the inputs that an earlier stage derives for them."""
        names = []
        levels = {}
        roundings = {}
        orders = {FEATURE + name: feature.order for name, feature in config.features.items() if feature.order}
        for name, values in {**_own_columns(sales), **(derived or {})}.items():
            if name in orders:
                values = ranks_in(orders[name], values)
            if isinstance(values, pd.Series) and values.dtype.kind != "f":
                if name.startswith("region:") and not 1 < values.nunique() <= MOST_REGIONS:
                    continue
                levels[name] = sorted(values.dropna().unique())
            else:
                roundings[name] = Rounding.learn(np.asarray(values, float))
            names.append(name)
        return cls(names=names, levels=levels, roundings=roundings, orders=orders)

    def without(self, name: str) -> "TreeInputs":
        """The others."""
        return replace(self, names=[each for each in self.names if each != name])

    @property
    def categorical(self) -> list[int]:
        """The positions of the categories."""
        return [position for position, name in enumerate(self.names) if name in self.levels]

    def signs(self, config: Config) -> list[int]:
        """Each input's direction: 1, −1, or 0 if it is free."""
        signs = {FEATURE + name: feature.sign for name, feature in config.features.items()}
        return [signs.get(name.removesuffix(FILLED), 0) for name in self.names]

    def matrix(self, properties: Properties, derived: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """The inputs, (n, names), with NaN for an unseen level."""
        available = {**_own_columns(properties), **(derived or {})}
        matrix = np.empty((len(properties), len(self.names)))
        for position, name in enumerate(self.names):
            values = ranks_in(self.orders[name], available[name]) if name in self.orders else available[name]
            if name in self.levels:
                codes = match_labels(values, self.levels[name])
                values = np.where(codes < 0, np.nan, codes)
            elif name in self.roundings:
                values = self.roundings[name].apply(np.asarray(values, float))
            matrix[:, position] = values
        return matrix
