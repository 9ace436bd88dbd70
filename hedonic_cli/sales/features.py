"""One feature's columns: learned from the training sales, replayed on any property."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config.sales import Feature
from hedonic_cli.errors import InputError
from hedonic_cli.sales.reading.labels import match_labels

_TRANSFORMS = {"none": np.asarray, "log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "square": np.square}
CURVE_KNOTS = 7
SALES_PER_KNOT = 100


def transformed(values: np.ndarray, transform: str) -> np.ndarray:
    """Apply a named transform. The result is not finite outside its domain."""
    with np.errstate(all="ignore"):
        return _TRANSFORMS[transform](values)  # type: ignore[operator]


@dataclass(frozen=True)
class Curve:
    """What a natural cubic spline adds to a line. It is linear beyond its knots, and orthogonal to the line."""

    knots: np.ndarray
    line: np.ndarray  # (2, knots − 2): the level and slope taken out of each column
    whiten: np.ndarray  # makes the columns orthonormal on the training sales

    @classmethod
    def learn(cls, values: np.ndarray) -> "Curve | None":
        """Knots at quantiles; None where the values are too few for a bend."""
        count = min(CURVE_KNOTS, max(3, len(values) // SALES_PER_KNOT))
        knots = np.unique(np.quantile(values, np.linspace(0.02, 0.98, count), method="nearest"))
        if len(knots) < 3:
            return None
        bends, line = _bends(values, knots), np.column_stack([np.ones(len(values)), values - knots[0]])
        fit = np.linalg.lstsq(line, bends)[0]
        rest = bends - line @ fit
        return cls(knots, fit, np.linalg.inv(np.linalg.cholesky(rest.T @ rest / len(values))).T)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """The columns at these values."""
        return (
            _bends(values, self.knots) - self.line[0] - np.outer(values - self.knots[0], self.line[1])
        ) @ self.whiten


def _bends(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    cubes = np.maximum((values[:, None] - knots) / (knots[-1] - knots[0]), 0) ** 3
    spread = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1]) * (knots[-1] - knots[0])
    return spread[:, :-1] - spread[:, -1:]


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

    @classmethod
    def learn(cls, name: str, feature: Feature, values: pd.Series, curves: bool, most_levels: int) -> "Encoder":
        """Take the centre, scale, knots or levels from training values."""
        if feature.type == "category":
            counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
            if len(counts) > most_levels:
                raise InputError(
                    f"The category '{name}' has {len(counts):,} levels, over the limit of {most_levels:,}. "
                    "Group them, list the column under `regions`, or raise limits.category_levels."
                )
            return cls(
                name, "none", feature.varying, 0.0, 1.0, None, list(counts.index), counts.to_numpy() / len(values)
            )
        numbers = transformed(values.to_numpy(), feature.transform)
        centre = float(numbers.mean()) if feature.standardize else 0.0
        scale = float(numbers.std()) if feature.standardize is True and np.ptp(numbers) > 0 else 1.0
        if feature.standardize is True and len(kinds := np.unique(numbers)) == 2:
            # A flag becomes a dummy. Centred, a rare one would be non-zero everywhere and pass for location.
            centre, scale = float(kinds[int(np.mean(numbers == kinds[1]) > 0.5)]), float(np.ptp(kinds))
        curve = Curve.learn((numbers - centre) / scale) if curves and feature.smooth else None
        return cls(name, feature.transform, feature.varying, centre, scale, curve, [], np.empty(0))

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

    def matrix(self, values: pd.Series) -> np.ndarray:
        """The columns for these values. An unseen level is the average of the seen ones."""
        if self.levels:
            return np.vstack([np.eye(len(self.levels)), self.shares])[:, 1:][self.codes(values)]
        numbers = (transformed(values.to_numpy(), self.transform) - self.centre) / self.scale
        return np.column_stack([numbers, self.curve.matrix(numbers)]) if self.curve else numbers[:, None]
