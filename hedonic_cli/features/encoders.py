"""One feature's columns: learned from the training sales, replayed on any property."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hedonic_cli.config.sales import Feature
from hedonic_cli.errors import InputError
from hedonic_cli.tables.labels import match_labels

_TRANSFORMS = {"none": np.asarray, "log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "square": np.square}
_INVERSES = {"none": np.asarray, "log": np.exp, "log1p": np.expm1, "sqrt": np.square, "square": np.sqrt}
CURVE_KNOTS = 7
SALES_PER_KNOT = 100
FEW_LEVELS = 25  # a category with more may have its rare ones pooled:
LEVEL_SALES = 10  # those with fewer sales,
MOST_UNPOOLED = 60  # and those beyond the commonest so many
USABLE_SPREAD = 1000  # within this factor of 1, `standardize` is taken at its word
LOWER_FIRST = 0.1  # of a step in an order: it settles which of two levels equally far is the nearer
OUTER_KNOTS = (0.02, 0.98)  # quantiles: a curve is a line beyond them, where a few sales could bend it anywhere


def transformed(values: np.ndarray, transform: str) -> np.ndarray:
    """Apply a named transform. The result is not finite outside its domain."""
    with np.errstate(all="ignore"):
        return _TRANSFORMS[transform](values)  # type: ignore[operator]


def untransformed(numbers: np.ndarray, transform: str) -> np.ndarray:
    """The values that a named transform turns into these; of two, the positive one."""
    with np.errstate(all="ignore"):
        return _INVERSES[transform](numbers)  # type: ignore[operator]


@dataclass(frozen=True)
class Curve:
    """What a natural cubic spline adds to a line. It is linear beyond its knots, and orthogonal to the line."""

    knots: np.ndarray
    line: np.ndarray  # (2, knots − 2): the level and slope taken out of each column
    whiten: np.ndarray  # makes the columns orthonormal on the training sales

    @classmethod
    def learn(cls, values: np.ndarray, count: int) -> "Curve | None":
        """At most so many knots, at quantiles; None where the values are too few for a bend."""
        knots = np.unique(np.quantile(values, np.linspace(*OUTER_KNOTS, count), method="nearest"))
        if len(knots) < 3:
            return None
        bends = _bends(values, knots)
        level_and_slope = np.column_stack([np.ones(len(values)), values - knots[0]])
        line = np.linalg.lstsq(level_and_slope, bends)[0]
        residuals = bends - level_and_slope @ line
        whiten = np.linalg.inv(np.linalg.cholesky(residuals.T @ residuals / len(values))).T
        return cls(knots=knots, line=line, whiten=whiten)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """The columns at these values."""
        level, slope = self.line
        return (_bends(values, self.knots) - level - np.outer(values - self.knots[0], slope)) @ self.whiten


def _bends(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The non-linear columns of a natural cubic spline in its truncated-power form, (n, knots − 2)."""
    span = knots[-1] - knots[0]
    beyond = np.maximum((values[:, None] - knots) / span, 0)
    cubes = beyond * beyond * beyond  # many times quicker than a power
    divided = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1]) * span
    return divided[:, :-1] - divided[:, -1:]


@dataclass(frozen=True)
class Encoder:
    """A number as (transform(value) − centre) / scale, or a category as dummies against its commonest level."""

    name: str
    transform: str
    varying: bool
    centre: float
    scale: float
    curve: Curve | None
    levels: list[str]  # commonest first; empty for a number
    shares: np.ndarray
    pooled: list[str] = field(default_factory=list)  # rare levels, which are valued as the average of the others
    order: list[str] = field(default_factory=list)  # of a category's levels, whether or not they sold

    @classmethod
    def learn(
        cls, name: str, feature: Feature, values: pd.Series, curves: bool, most_levels: int, pooled: bool = False
    ) -> "Encoder":
        """Take the centre, scale, knots or levels from training values."""
        if feature.type == "category":
            counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
            rare = []
            if pooled and len(counts) > FEW_LEVELS:
                common = max(1, min(MOST_UNPOOLED, int((counts >= LEVEL_SALES).sum())))
                rare = list(counts.index[common:])
                counts = counts[:common]
            if len(counts) > most_levels:
                raise InputError(
                    f"The category '{name}' has {len(counts):,} levels, over the limit of {most_levels:,}. "
                    "Group them, list the column under `regions`, or raise limits.category_levels."
                )
            return cls(
                name=name,
                transform="none",
                varying=feature.varying,
                centre=0.0,
                scale=1.0,
                curve=None,
                levels=list(counts.index),
                shares=counts.to_numpy() / counts.sum(),
                pooled=rare,
                order=feature.order,
            )
        numbers = transformed(values.to_numpy(), feature.transform)
        centre, scale = _centre_and_scale(numbers, feature)
        # A model that pools also shrinks its curves. It can afford every knot, and one sale more never adds one.
        knots = CURVE_KNOTS if pooled else min(CURVE_KNOTS, max(3, len(numbers) // SALES_PER_KNOT))
        return cls(
            name=name,
            transform=feature.transform,
            varying=feature.varying,
            centre=centre,
            scale=scale,
            curve=Curve.learn((numbers - centre) / scale, knots) if curves and feature.smooth else None,
            levels=[],
            shares=np.empty(0),
        )

    def in_usable_units(self, values: pd.Series) -> "Encoder":
        """Itself, unless the config left a number's spread so far from 1 that priors and solvers would feel it."""
        if self.levels:
            return self
        spread = float(self.matrix(values)[:, 0].std())
        if not spread or 1 / USABLE_SPREAD <= spread <= USABLE_SPREAD:
            return self
        numbers = (transformed(values.to_numpy(), self.transform) - self.centre) / (self.scale * spread)
        return replace(
            self, scale=self.scale * spread, curve=self.curve and Curve.learn(numbers, len(self.curve.knots))
        )

    @property
    def names(self) -> list[str]:
        """A term for each column."""
        if self.levels:
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        bends = len(self.curve.knots) - 2 if self.curve else 0
        return [self.name, *(f"{self.name}:curve{n + 1}" for n in range(bends))]

    def codes(self, values: pd.Series) -> np.ndarray:
        """Each value's level, or −1 for one that training never saw."""
        return match_labels(values, self.levels)

    def unseen(self, values: pd.Series) -> np.ndarray:
        """Whether each value is a level that no training sale had."""
        return match_labels(values, self.levels + self.pooled) < 0

    def matrix(self, values: pd.Series) -> np.ndarray:
        """The columns for these values. An unseen level is the average of the seen ones, or its nearest in order."""
        if not self.levels:
            return self.matrix_at(self.positions(values))
        codes = self.codes(values)
        if self.order:
            codes = np.where(codes < 0, self._stand_ins()[match_labels(values, self.order)], codes)
        return np.vstack([np.eye(len(self.levels)), self.shares])[:, 1:][codes]

    def positions(self, values: pd.Series) -> np.ndarray:
        """A number on its standard scale; or a level's place in the order, with NaN for one that has none."""
        if self.levels:
            return ranks_in(self.order, values)
        return (transformed(values.to_numpy(), self.transform) - self.centre) / self.scale

    def matrix_at(self, positions: np.ndarray) -> np.ndarray:
        """The columns at these positions."""
        if self.levels:
            return self.matrix(pd.Series(np.array(self.order)[positions.astype(int)], dtype="str"))
        return np.column_stack([positions, self.curve.matrix(positions)]) if self.curve else positions[:, None]

    def _stand_ins(self) -> np.ndarray:
        """For each level of the order, the nearest that has a column, and the lower of two; then −1."""
        ranks = ranks_in(self.order, pd.Series(self.levels, dtype="str"))
        if np.isnan(ranks).all():
            return np.full(len(self.order) + 1, -1)
        distances = np.abs(ranks + LOWER_FIRST - np.arange(len(self.order))[:, None])
        return np.append(np.nanargmin(distances, axis=1), -1)


def ranks_in(order: list[str], labels: pd.Series) -> np.ndarray:
    """Each label's place in an order, from 0, with NaN for one that is not in it."""
    ranks = match_labels(labels, order)
    return np.where(ranks < 0, np.nan, ranks)


def _centre_and_scale(numbers: np.ndarray, feature: Feature) -> tuple[float, float]:
    if feature.standardize is False:
        return 0.0, 1.0
    distinct = np.unique(numbers)
    if feature.standardize is not True or len(distinct) == 1:
        return float(numbers.mean()), 1.0
    if len(distinct) == 2:
        # A flag becomes a dummy. Centred, a rare one would be non-zero everywhere and pass for location.
        low, high = distinct
        commoner = high if np.mean(numbers == high) > 0.5 else low
        return float(commoner), float(high - low)
    return float(numbers.mean()), float(numbers.std())
