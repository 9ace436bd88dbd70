"""The design matrix: an intercept, the time trend and the features, learned once and replayed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.limits import require_memory
from hedonic_cli.sales.features import Encoder
from hedonic_cli.sales.records import Properties
from hedonic_cli.sales.trend import Trend

ALIASED = 1e-9  # the share of a column's variance that the earlier columns leave unexplained
COLLINEAR = 2e-3
UNSEEN_SD = 0.1  # the least doubt, in log price, about a level that was never sold


@dataclass(frozen=True)
class Column:
    """What one column of the matrix is."""

    name: str
    source: str  # `intercept`, `trend` or a feature
    role: str  # intercept, trend, linear, dummy or curve
    varying: bool
    centre: float
    scale: float  # a coefficient divided by this is per original unit


@dataclass(frozen=True)
class Design:
    """Columns that are constant, or that others already explain, are left out with a warning."""

    trend: Trend | None
    encoders: list[Encoder]
    dropped: list[str]

    @classmethod
    def learn(
        cls,
        sales: Properties,
        config: Config,
        *,
        curves: bool = False,
        trend: bool = True,
        shrunk: bool = False,
        seasonal: bool = False,
    ) -> "Design":
        """Learn from training sales. A model whose prior allows more columns than sales passes `shrunk`."""
        most = config.limits.category_levels
        encoders = [Encoder.learn(n, f, sales.features[n], curves, most) for n, f in config.features.items()]
        design = cls(Trend.learn(sales.day, seasonal) if trend and sales.day is not None else None, encoders, [])
        columns = design.columns
        require_memory(32.0 * len(sales) * len(columns), f"A design of {len(columns):,} columns", "Use fewer features")
        matrix = design.matrix(sales)
        constant = [
            c.name for c, spread in zip(columns, np.ptp(matrix, axis=0)) if not spread and c.role != "intercept"
        ]
        if names := constant + [encoder.name for encoder in encoders if len(encoder.levels) == 1]:
            warn(f"{listing(names)} is constant in these sales, and was left out.")
        width = len(columns) - len(constant)
        if len(sales) > width + 1:
            return replace(design, dropped=constant + _aliased(matrix, columns, constant))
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

    def matrix(self, properties: Properties) -> np.ndarray:
        """The design at any properties, (n, columns)."""
        blocks = [np.ones((len(properties), 1))]
        if self.trend:
            blocks.append(self.trend.matrix(properties.days))
        blocks += [encoder.matrix(properties.features[encoder.name]) for encoder in self.encoders]
        full = np.hstack(blocks)
        return np.compress([c.name not in self.dropped for c in self._all_columns()], full, 1) if self.dropped else full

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
                spread = np.mean((effects - encoder.shares @ effects) ** 2) + UNSEEN_SD**2
                variance += spread * (encoder.codes(properties.features[encoder.name]) < 0)
        return variance

    def _all_columns(self) -> list[Column]:
        columns = [Column("intercept", "intercept", "intercept", True, 0.0, 1.0)]
        columns += [
            Column(name, "trend", "trend", False, 0.0, 1.0) for name in (self.trend.names if self.trend else [])
        ]
        for encoder in self.encoders:
            for n, name in enumerate(encoder.names):
                if n and not encoder.levels:
                    columns.append(Column(name, encoder.name, "curve", False, 0.0, 1.0))
                else:
                    role = "dummy" if encoder.levels else "linear"
                    columns.append(Column(name, encoder.name, role, encoder.varying, encoder.centre, encoder.scale))
        return columns


def _aliased(matrix: np.ndarray, columns: list[Column], constant: list[str]) -> list[str]:
    """Grow a Cholesky factor of the correlations a column at a time, passing over those that add nothing."""
    live = [n for n, column in enumerate(columns) if n and column.name not in constant]
    centred = matrix[:, live]
    centred -= centred.mean(axis=0)
    gram = centred.T @ centred
    gram /= np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    factor = np.zeros_like(gram)
    kept: list[int] = []
    dropped = []
    for n, column in enumerate(columns[position] for position in live):
        so_far = factor[: len(kept), : len(kept)]
        row = solve_triangular(so_far, gram[kept, n], lower=True) if kept else np.empty(0)
        left = 1 - row @ row
        if left < COLLINEAR:
            weights = np.abs(solve_triangular(so_far.T, row))
            partners = listing({columns[live[k]].source: 0 for k, w in zip(kept, weights) if w > 0.05 * weights.max()})
            if left < ALIASED:
                warn(f"{column.name} is collinear with {partners}, and was left out.")
                dropped.append(column.name)
                continue
            warn(f"{column.name} is nearly collinear with {partners}. Their coefficients are unstable: drop one.")
        factor[len(kept), : len(kept) + 1] = [*row, np.sqrt(left)]
        kept.append(n)
    return dropped
