"""The design matrix: an intercept, the time trend and the features, learned once and replayed."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import solve_triangular

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.encoders import Encoder
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.smooth_trend import SmoothTrend
from hedonic_cli.features.trend import BrokenLine, Trend
from hedonic_cli.feedback import warn
from hedonic_cli.limits import require_memory

ALIASED = 1e-9  # the share of a column's variance that the earlier columns leave unexplained
COLLINEAR = 2e-3  # the same share, for a warning: a variance inflation factor of 500
FEW_SALES_PER_COLUMN = 3
PARTNER_WEIGHT = 0.05  # of the largest, from which a column is named as one that explains another
BYTES_PER_CELL = 32.0  # the matrix, and the copies that checking it takes
UNSEEN_SD = 0.1  # the least sd, in log price, of the effect of a level that was never sold

# `shrunk` is for a model that takes the smooth trend's prior, and `line` for one whose response is not the price.
TrendKind = Literal["smooth", "shrunk", "line", "none"]


@dataclass(frozen=True)
class Column:
    """What one column of the matrix is."""

    name: str
    source: str  # `intercept`, `trend` or a feature
    role: str  # intercept, trend, linear, dummy or curve
    varying: bool = False
    centre: float = 0.0
    scale: float = 1.0  # a coefficient divided by this is per original unit


@dataclass(frozen=True)
class Design:
    """Columns that are constant, or that others already explain, are left out with a warning."""

    trend: Trend | None
    encoders: list[Encoder]
    dropped: list[str]
    unseen_sd: float = 0.1  # the default is for saved designs that lack it, and never changes

    @classmethod
    def learn(
        cls,
        sales: Properties,
        config: Config,
        *,
        curves: bool = False,
        trend: TrendKind = "smooth",
        shrunk: bool = False,
        pooled: bool = False,
    ) -> "Design":
        """Learn from training sales. A model whose prior allows more columns than sales passes `shrunk`.

        With `pooled`, a category of many levels has columns for its common ones alone.
        """
        most_levels = config.limits.category_levels
        encoders = [
            Encoder.learn(name, feature, sales.features[name], curves=curves, most_levels=most_levels, pooled=pooled)
            for name, feature in config.features.items()
        ]
        encoders = [encoder.in_usable_units(sales.features[encoder.name]) for encoder in encoders]
        design = cls(trend=None, encoders=encoders, dropped=[], unseen_sd=UNSEEN_SD)
        size = BYTES_PER_CELL * len(sales) * len(design.columns)
        require_memory(size, f"A design of {len(design.columns):,} columns", "Use fewer features")
        matrix = design.matrix(sales)
        if trend != "none" and sales.day is not None:
            market = _trend_of(sales, matrix[:, 1:], trend)
            matrix = np.hstack([matrix[:, :1], market.matrix(sales.day), matrix[:, 1:]])
            design = replace(design, trend=market)
        columns = design.columns
        spreads = np.ptp(matrix, axis=0)
        constant = [column.name for column, spread in zip(columns[1:], spreads[1:]) if not spread]
        single_level = [encoder.name for encoder in encoders if len(encoder.levels) == 1]
        if constant or single_level:
            warn(f"{listing(constant + single_level)} is constant in these sales, and was left out.")
        width = len(columns) - len(constant)
        if not pooled and width + 1 < len(sales) < FEW_SALES_PER_COLUMN * width:
            warn(
                f"{len(sales):,} sales are barely more than the model's {width:,} terms, so its values may be far out. "
                "Use fewer features or more sales."
            )
        if len(sales) > width + 1:
            return replace(design, dropped=constant + _aliased(matrix, columns, constant, quiet=pooled))
        if not shrunk:
            raise InputError(
                f"{len(sales):,} sales are too few for {width:,} columns (the intercept, trend and "
                f"{len(encoders)} features). Use fewer features or more sales."
            )
        return replace(design, dropped=constant)

    @property
    def columns(self) -> list[Column]:
        """The columns in use, in order."""
        return [column for column in self._all_columns() if column.name not in self.dropped]

    def positions(self, *roles: str) -> list[int]:
        """Where the columns with these roles are."""
        return [n for n, column in enumerate(self.columns) if column.role in roles]

    def columns_of(self, encoder: Encoder, own: np.ndarray) -> np.ndarray:
        """One feature's columns, as its encoder gives them, in their places among zeros: (n, columns)."""
        placed = np.zeros((len(own), len(self.columns)))
        names = [column.name for column in self.columns]
        for name, values in zip(encoder.names, own.T):
            if name in names:
                placed[:, names.index(name)] = values
        return placed

    def matrix(self, properties: Properties) -> np.ndarray:
        """The design at any properties, (n, columns)."""
        blocks = [np.ones((len(properties), 1))]
        if self.trend:
            blocks.append(self.trend.matrix(properties.days))
        blocks += [encoder.matrix(properties.features[encoder.name]) for encoder in self.encoders]
        full = np.hstack(blocks)
        if not self.dropped:
            return full
        return np.compress([column.name not in self.dropped for column in self._all_columns()], full, axis=1)

    def market_level(self, day: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The trend on these days, relative to the last sale's."""
        if not self.trend:
            return np.zeros(len(day))
        used = [name not in self.dropped for name in self.trend.names]
        return self.trend.matrix(day)[:, used] @ coefficients[self.positions("trend")]

    def extra_variance(self, properties: Properties, coefficients: np.ndarray) -> np.ndarray:
        """What no regression's own variance holds: dates outside the sales, and levels that were never sold."""
        known = dict(zip((column.name for column in self.columns), coefficients))
        variance = np.zeros(len(properties))
        if self.trend:
            levels = np.array([known.get(name, 0.0) for name in self.trend.names])
            variance += self.trend.drift_variance(properties.days, levels)
        for encoder in self.encoders:
            if encoder.levels:
                effects = np.array([0.0, *(known.get(name, 0.0) for name in encoder.names)])
                spread = np.mean((effects - encoder.shares @ effects) ** 2) + self.unseen_sd**2
                variance += spread * encoder.unseen(properties.features[encoder.name])
        return variance

    def _all_columns(self) -> list[Column]:
        columns = [Column(name="intercept", source="intercept", role="intercept", varying=True)]
        if self.trend:
            columns += [Column(name=name, source="trend", role="trend") for name in self.trend.names]
        for encoder in self.encoders:
            columns += _feature_columns(encoder)
        return columns


def _trend_of(sales: Properties, features: np.ndarray, kind: TrendKind) -> Trend:
    if kind == "line" or not isinstance(sales, Sales):
        return BrokenLine.learn(sales.days)
    return SmoothTrend.learn(sales, features, shrunk=kind == "shrunk")


def _feature_columns(encoder: Encoder) -> list[Column]:
    """A category's dummies; or a number's line, and then its curve's columns."""
    if encoder.levels:
        return [Column(name=name, source=encoder.name, role="dummy", varying=encoder.varying) for name in encoder.names]
    line = Column(
        name=encoder.name,
        source=encoder.name,
        role="linear",
        varying=encoder.varying,
        centre=encoder.centre,
        scale=encoder.scale,
    )
    return [line, *(Column(name=name, source=encoder.name, role="curve") for name in encoder.names[1:])]


def _aliased(matrix: np.ndarray, columns: list[Column], constant: list[str], quiet: bool) -> list[str]:
    """Grow a Cholesky factor of the correlations a column at a time, passing over those that add nothing.

    A model that shrinks its coefficients is `quiet`, since near copies do it no harm. So is an indicator of blanks.
    """
    positions = [n for n, column in enumerate(columns) if column.role != "intercept" and column.name not in constant]
    candidates = [columns[position] for position in positions]
    centred = matrix[:, positions]
    centred -= centred.mean(axis=0)
    correlations = centred.T @ centred
    correlations /= np.sqrt(np.outer(np.diag(correlations), np.diag(correlations)))
    factor = np.zeros_like(correlations)
    kept: list[int] = []
    dropped = []
    for n, column in enumerate(candidates):
        so_far = factor[: len(kept), : len(kept)]
        row = solve_triangular(so_far, correlations[kept, n], lower=True) if kept else np.empty(0)
        unexplained = 1 - row @ row
        if unexplained < COLLINEAR:
            weights = np.abs(solve_triangular(so_far.T, row))
            explaining = np.array(kept)[weights > PARTNER_WEIGHT * weights.max()]
            partners = listing(dict.fromkeys(candidates[k].source for k in explaining))
            if unexplained < ALIASED:
                if not column.name.endswith(":missing") and not (quiet and column.role == "dummy"):
                    warn(f"{column.name} is collinear with {partners}, and was left out.")
                dropped.append(column.name)
                continue
            if not quiet and not column.name.endswith(":missing"):
                warn(f"{column.name} is nearly collinear with {partners}. Their coefficients are unstable: drop one.")
        factor[len(kept), : len(kept) + 1] = [*row, np.sqrt(unexplained)]
        kept.append(n)
    return dropped
