"""What a property's neighbouring sales say beyond the Gaussian process, and which of them are most comparable."""

from dataclasses import dataclass

import numpy as np

COLUMNS = 29  # that `describe` gives, beside one for each trait


@dataclass(frozen=True)
class Houses:
    """Properties as they are compared."""

    xy: np.ndarray
    years: np.ndarray
    traits: np.ndarray  # (n, k) the standardised numeric features
    effects: np.ndarray  # (n, features) what each feature adds to log price, categories included

    def take(self, rows: np.ndarray) -> "Houses":
        """Some of them; `rows` may have any shape."""
        return Houses(self.xy[rows], self.years[rows], self.traits[rows], self.effects[rows])


@dataclass(frozen=True)
class Scales:
    """What counts as far, unlike and extreme in this market."""

    distance: float  # to the twentieth neighbour
    effect: float  # between two houses drawn at random
    residual: float  # the most that one neighbour may say


@dataclass(frozen=True)
class Gaps:
    """Between each property and each of its neighbours, (n, m). Padding is infinitely far."""

    distance: np.ndarray  # in units of `Scales.distance`
    age: np.ndarray  # years since the neighbour's sale; negative if it sold later
    traits: np.ndarray
    effects: np.ndarray

    @classmethod
    def between(cls, houses: Houses, near: Houses, present: np.ndarray, scales: Scales) -> "Gaps":
        """Measure them."""

        def length(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            difference = theirs - own[:, None]
            return np.sqrt(np.einsum("nmk,nmk->nm", difference, difference))

        return cls(
            np.where(present, length(houses.xy, near.xy) / scales.distance, np.inf),
            houses.years[:, None] - near.years,
            length(houses.traits, near.traits) / np.sqrt(max(houses.traits.shape[1], 1)),
            length(houses.effects, near.effects) / scales.effect,
        )

    @property
    def unlikeness(self) -> np.ndarray:
        """One measure by which to rank comparable sales."""
        return 0.4 * np.sqrt(self.distance) + self.traits + self.effects + 0.12 * np.abs(self.age)


def describe(houses: Houses, near: Houses, gaps: Gaps, surprise: np.ndarray, scales: Scales) -> np.ndarray:
    """Inputs for the trees. `surprise` is each neighbour's residual less the one predicted for the property."""
    surprise = np.where(np.isfinite(gaps.distance), surprise, 0)
    clipped, close, since = (
        np.clip(surprise, -scales.residual, scales.residual),
        1 / (1 + 4 * gaps.distance),
        np.abs(gaps.age),
    )
    weights = [
        close**2,
        close * np.exp(-gaps.effects / 0.15),
        close * np.exp(-gaps.traits / 0.25),
        close**2 * np.exp(-gaps.traits / 0.1),
        close * np.exp(-since / 0.5),
        close * np.exp(-gaps.traits / 0.35 - since),
        np.exp(-since / 0.25),
    ]
    columns = [(w * clipped).sum(axis=1) / (w.sum(axis=1) + 0.02) for w in weights] + [
        w.sum(axis=1) for w in weights[2:4]
    ]
    columns += [np.median(surprise[:, :count], axis=1) for count in (5, 15, None)]
    columns += [clipped[:, :15].std(axis=1), *np.quantile(surprise[:, :20], [0.15, 0.85], axis=1)]
    columns += [gaps.distance[:, min(rank, close.shape[1] - 1)] for rank in (4, 20)]
    each = np.arange(len(close))
    for one in (0, (gaps.traits + 0.3 * gaps.distance).argmin(axis=1)):  # the nearest sale, and the most alike
        columns += [values[each, one] for values in (surprise, gaps.distance, gaps.age, gaps.traits, gaps.effects)]
    share = close / (close.sum(axis=1, keepdims=True) + 1e-300)
    usual = (share * near.effects.sum(axis=2)).sum(axis=1)
    columns += [houses.effects.sum(axis=1) - usual, usual + (share * surprise).sum(axis=1)]
    return np.minimum(np.column_stack([*columns, houses.traits - np.einsum("nm,nmk->nk", share, near.traits)]), 1e6)


def most_comparable(gaps: Gaps, owners: np.ndarray, count: int) -> np.ndarray:
    """For each property, the places among its neighbours of the best sales of different properties; −1 if too few."""
    score, each = gaps.unlikeness, np.arange(len(owners))
    picks = np.full((len(owners), count), -1)
    for rank in range(count):
        best = score.argmin(axis=1)
        picks[:, rank] = np.where(np.isfinite(score[each, best]), best, -1)
        score[owners == owners[each, best, None]] = np.inf
    return picks
