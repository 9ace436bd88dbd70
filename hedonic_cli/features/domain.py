"""What the training sales covered, and how a property beyond it is treated.

Beyond the sales, a feature's effect goes on for a while and then stops, and the interval widens with the distance. With
d the distance beyond the range of the sales, in widths of that range and on the transformed scale:

    the feature is capped at d = reach,    extra sd of log price = price_sd × clip(d − free, 0, most)
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.engines.geometry import distinct_sites, neighbour_distance
from hedonic_cli.features.encoders import transformed, untransformed
from hedonic_cli.features.implausible import CONTINUOUS_VALUES, LEAST_ZERO_GAP, implausible_values, is_code
from hedonic_cli.features.records import P, Properties, Sales
from hedonic_cli.tables.labels import match_labels

Flags = dict[str, np.ndarray]  # each flag, with a mask of the rows that it applies to

REACH = 0.5  # enough for a house twice the size of any that sold
FREE = 0.1  # a roll always has a few properties just beyond the sales, and the model's own interval serves them
MOST = 1.5
NEARBY_SITES = 5
USUAL_SHARE = 0.99
FAR_MULTIPLE = 2


@dataclass(frozen=True)
class Extent:
    """The plausible values of one numeric feature in the sales. A placeholder in one of them does not widen it."""

    least: float  # NaN if no sale has a value
    greatest: float
    transform: str = "none"
    low: float = 0.0  # transformed. Unless `high` is above it, the feature is never capped
    high: float = 0.0
    zero_is_code: bool = False

    @classmethod
    def learn(cls, values: np.ndarray, transform: str, log_price: np.ndarray) -> "Extent":
        """From the training sales in which it is not blank."""
        plausible = values[~implausible_values(values, transform, log_price)]
        if not len(plausible):
            return cls(least=np.nan, greatest=np.nan)
        numbers = transformed(plausible, transform)
        far_from_zero = plausible.min() > max(0, LEAST_ZERO_GAP * np.median(plausible))
        return cls(
            least=plausible.min(),
            greatest=plausible.max(),
            transform=transform,
            low=numbers.min(),
            high=numbers.max(),
            zero_is_code=bool(far_from_zero and len(np.unique(plausible)) > CONTINUOUS_VALUES),
        )

    def distance(self, values: np.ndarray) -> np.ndarray:
        """d, which is 0 within the range."""
        numbers = transformed(values, self.transform)
        beyond = np.fmax(np.fmax(self.low - numbers, numbers - self.high), 0) / (self.high - self.low)
        return np.where(self.zero_is_code & (values == 0), np.inf, beyond)

    def capped(self, values: np.ndarray, reach: float) -> np.ndarray:
        """The values, with any that are beyond the reach brought back to it."""
        numbers = transformed(values, self.transform)
        margin = reach * (self.high - self.low)
        capped = np.clip(numbers, self.low - margin, self.high + margin)
        return np.where(capped == numbers, values, untransformed(capped, self.transform))


@dataclass(frozen=True)
class Domain:
    """Ranges, levels, places and dates. It is saved with the model, constants and all."""

    extents: dict[str, Extent]
    levels: dict[str, list[str]]
    sites: np.ndarray | None
    far: float  # twice the distance within which 99 sales in 100 have five other locations
    days: list[float] | None
    price_sd: float  # of the sales' log prices
    reach: float
    free: float
    most: float

    @classmethod
    def learn(cls, sales: Sales, config: Config, blanks: Flags) -> "Domain":
        """From the training sales. `blanks` is by feature."""
        extents = {}
        levels = {}
        for name, values in sales.features.items():
            if values.dtype.kind == "f":
                known = ~blanks[name]
                transform = config.features[name].transform
                extents[name] = Extent.learn(values.to_numpy()[known], transform, sales.log_price[known])
            else:
                levels[name] = sorted(values.unique())
        sites = None if sales.xy is None else distinct_sites(sales.xy[np.isfinite(sales.xy).all(axis=1)])[0]
        return cls(
            extents=extents,
            levels=levels,
            sites=sites,
            far=np.inf if sites is None else FAR_MULTIPLE * neighbour_distance(sites, NEARBY_SITES, USUAL_SHARE),
            days=None if sales.day is None else [sales.day.min(), sales.day.max()],
            price_sd=float(sales.log_price.std()),
            reach=REACH,
            free=FREE,
            most=MOST,
        )

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites)

    @property
    def _varying(self) -> dict[str, Extent]:
        return {name: extent for name, extent in self.extents.items() if extent.high > extent.low}

    def isolated(self) -> int:
        """How many of the training locations are far from every other."""
        return 0 if self.sites is None else int(np.sum(self._tree.query(self.sites, [2])[0] > self.far))

    def within_reach(self, properties: P) -> P:
        """The properties with their features capped."""
        features = properties.features
        capped = {name: extent.capped(features[name].to_numpy(), self.reach) for name, extent in self._varying.items()}
        return replace(properties, features=features.assign(**capped))

    def extra_variance(self, properties: Properties) -> np.ndarray:
        """Of log price, for features beyond the sales."""
        variance = np.zeros(len(properties))
        for name, extent in self._varying.items():
            distance = extent.distance(properties.features[name].to_numpy())
            variance += (self.price_sd * np.clip(distance - self.free, 0, self.most)) ** 2
        return variance

    def unseen(self, properties: Properties, blanks: Flags) -> Flags:
        """What no sale had. A blank is not also an odd value."""
        flags = {}
        for name, extent in self.extents.items():
            inside = properties.features[name].between(extent.least, extent.greatest).to_numpy()
            flags[f"outside_data:{name}"] = ~inside & ~blanks[name]
        for name, levels in self.levels.items():
            flags[f"unseen_category:{name}"] = (match_labels(properties.features[name], levels) < 0) & ~blanks[name]
        if self.sites is not None:
            located = np.isfinite(properties.points).all(axis=1)
            flags["far_from_sales"] = located & (self._tree.query(np.nan_to_num(properties.points))[0] > self.far)
        if self.days:
            flags["date_outside_sales"] = (properties.days < self.days[0]) | (properties.days > self.days[1])
        return flags

    def implausible(self, properties: Properties, blanks: Flags) -> Flags:
        """The values that are probably not meant: codes beyond the range, and anything far beyond it."""
        flags = {}
        for name, extent in self._varying.items():
            values = np.where(blanks[name], np.nan, properties.features[name].to_numpy())
            distance = extent.distance(values)
            flags[f"implausible:{name}"] = (distance > self.most) | (is_code(values) & (distance > self.reach))
        return flags
