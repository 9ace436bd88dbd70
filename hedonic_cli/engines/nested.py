"""Effects of nested regions, each shrunk towards its parent's, by one pass up the tree and one down.

    r_i = effect of its finest region + e_i,    e_i ~ N(0, nugget × noise_i)
    a region's effect = its parent's + u,       u ~ N(0, variance of its level)

The parent of the coarsest regions has the effect 0. Σ is the covariance of r.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

ROUNDS = 25
FIRST_SD = 0.15
# As in `shrunk`, a weak prior keeps each variance from 0.
PRIOR_SD = 0.03
PRIOR_COUNT = 0.5


def sums_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of the rows of each group, which are numbered from 0."""
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))) @ values


@dataclass(frozen=True)
class Nested:
    """The covariance of n sales."""

    parents: list[np.ndarray]  # for each level, the coarsest first: each region's number in the level above
    region: np.ndarray  # (n,) each sale's number in the last level; 0 if there is none
    variances: np.ndarray  # (levels,)
    nugget: float
    noise: np.ndarray  # (n,)

    @classmethod
    def at_first(cls, parents: list[np.ndarray], region: np.ndarray) -> "Nested":
        """With usual variances."""
        variances = np.full(len(parents), FIRST_SD**2)
        return cls(parents=parents, region=region, variances=variances, nugget=FIRST_SD**2, noise=np.ones(len(region)))

    @cached_property
    def _weights(self) -> np.ndarray:
        return 1 / (self.nugget * self.noise)

    @cached_property
    def _shrinkages(self) -> list[np.ndarray]:
        """For each level: how much of each region's effect is its parent's."""
        precision = np.bincount(self.region, self._weights)
        shrinkages: list[np.ndarray] = []
        for parent, variance in zip(self.parents[::-1], self.variances[::-1]):
            shrinkages.insert(0, 1 / (1 + variance * precision))
            precision = np.bincount(parent, precision * shrinkages[0])
        return shrinkages

    @cached_property
    def doubts(self) -> list[np.ndarray]:
        """The variances of the effects, given the sales: for the root, and then each level."""
        doubts = [np.zeros(1)]
        for parent, variance, shrinkage in zip(self.parents, self.variances, self._shrinkages):
            doubts.append(variance * shrinkage + shrinkage**2 * doubts[-1][parent])
        return doubts

    def effects(self, values: np.ndarray) -> list[np.ndarray]:
        """For columns such as r, (n, k): the mean effects, (regions, k), of the root and then of each level."""
        sums = [sums_by(self.region, self._weights[:, None] * values)]
        for parent, shrinkage in zip(self.parents[:0:-1], self._shrinkages[:0:-1]):
            sums.insert(0, sums_by(parent, shrinkage[:, None] * sums[0]))
        effects = [np.zeros((1, values.shape[1]))]
        for parent, variance, shrinkage, own in zip(self.parents, self.variances, self._shrinkages, sums):
            effects.append(shrinkage[:, None] * (effects[-1][parent] + variance * own))
        return effects

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Σ⁻¹ times these columns."""
        return self._weights[:, None] * (values - self.effects(values)[-1][self.region])

    def precisions(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The entries of Σ⁻¹ for pairs of sales. Those of two regions are slight, and are taken as 0."""
        shared = self.doubts[-1][self.region[first]] * (self.region[first] == self.region[second])
        return self._weights[first] * ((first == second) - self._weights[second] * shared)

    def fitted_to(self, residuals: np.ndarray) -> "Nested":
        """With the variances that these call for, by MacKay's (1992) fixed point."""
        nested = self
        for _ in range(ROUNDS):
            nested = nested._improved(residuals)
        return nested

    def _improved(self, residuals: np.ndarray) -> "Nested":
        effects = [each[:, 0] for each in self.effects(residuals[:, None])]
        squares = []
        determined = []
        for level, (parent, shrinkage) in enumerate(zip(self.parents, self._shrinkages)):
            from_parent = (1 - shrinkage) ** 2 * self.doubts[level][parent] / self.variances[level]
            determined.append(np.sum(1 - shrinkage - from_parent))
            squares.append(np.sum((effects[level + 1] - effects[level][parent]) ** 2))
        squares.append(np.sum((residuals - effects[-1][self.region]) ** 2 / self.noise))
        determined.append(len(residuals) - sum(determined))
        variances = (np.array(squares) + PRIOR_COUNT * PRIOR_SD**2) / (np.array(determined) + PRIOR_COUNT)
        return replace(self, variances=variances[:-1], nugget=float(variances[-1]))
