"""Reduced designs, Z = D P Z̃, and their cross-products.

Z̃ has a row for each distinct value, P picks each observation's row, and D holds a varying coefficient's multiplier.
Z_a′W Z_b = Z̃_a′ (P_a′ D_a W D_b P_b) Z̃_b, and the middle is a small sparse table of summed weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Reduced:
    """One term's design."""

    rows: np.ndarray  # Z̃ (m, k)
    index: np.ndarray  # (n,)
    multiplier: np.ndarray  # (n,)

    @classmethod
    def full(cls, matrix: np.ndarray) -> "Reduced":
        """A design with nothing to reduce."""
        return cls(matrix, np.arange(len(matrix)), np.ones(len(matrix)))

    def take(self, observations: np.ndarray) -> "Reduced":
        """The design of some observations."""
        used, index = np.unique(self.index[observations], return_inverse=True)
        return Reduced(self.rows[used], index, self.multiplier[observations])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Zβ for each of several β, (k, draws)."""
        return (self.rows @ coefficients)[self.index] * self.multiplier[:, None]

    def sums(self, group: np.ndarray, groups: int, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of Z's rows in each group, (groups, k)."""
        return sparse.csr_array((weights * self.multiplier, (group, self.index)), (groups, len(self.rows))) @ self.rows


def cross(left: list[Reduced], right: list[Reduced], weights: np.ndarray) -> np.ndarray:
    """[left]′ W [right]."""

    def pair(a: Reduced, b: Reduced) -> np.ndarray:
        if len(a.rows) > len(b.rows):
            return pair(b, a).T
        return a.rows.T @ b.sums(a.index, len(a.rows), weights * a.multiplier)

    return np.block([[pair(a, b) for b in right] for a in left])
