"""A regression whose coefficients are shrunk in groups, worked from its cross-products alone.

    y = Xμ + e,    e ~ N(0, scale × Σ),    μ_j ~ N(0, variance of its group)

The variances and the scale are found by MacKay's (1992) fixed point. A group that the data do not bear out is so shrunk
nearly to nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

UNGROUPED = -1
ROUNDS = 12
FIRST_SD = 0.05
# A group's variance has a weak prior, as if a fraction of one coefficient had been of this size. None then falls to 0.
PRIOR_SD = 0.01
PRIOR_COUNT = 0.2
PRIOR_ROWS = 5  # that say the scale is 1


@dataclass(frozen=True)
class Products:
    """Of X, (n, q), and y, (n,), weighted by Σ⁻¹."""

    gram: np.ndarray  # (q, q) X′Σ⁻¹X
    moments: np.ndarray  # (q,) X′Σ⁻¹y
    squares: float  # y′Σ⁻¹y
    rows: int

    def take(self, columns: np.ndarray) -> "Products":
        """Those of some of the columns."""
        gram = self.gram[np.ix_(columns, columns)]
        return Products(gram=gram, moments=self.moments[columns], squares=self.squares, rows=self.rows)


@dataclass(frozen=True)
class Posterior:
    """Of μ."""

    mean: np.ndarray  # (q,)
    covariance: np.ndarray  # (q, q)
    prior: np.ndarray  # (q, q) the precision that was given, with the groups' on its diagonal
    scale: float

    @classmethod
    def of(cls, products: Products, group: np.ndarray, precision: np.ndarray) -> "Posterior":
        """`group`, (q,), numbers each column's. An `UNGROUPED` column has its prior in `precision`, (q, q)."""
        is_grouped = group != UNGROUPED
        _, member = np.unique(group[is_grouped], return_inverse=True)
        variance = np.full(len(member), FIRST_SD**2)
        scale = 1.0
        for _ in range(ROUNDS):
            prior = precision.copy()
            prior[is_grouped, is_grouped] += 1 / variance
            covariance = _inverse(products.gram / scale + prior)
            mean = covariance @ products.moments / scale
            posterior = cls(mean=mean, covariance=covariance, prior=prior, scale=scale)

            determined = 1 - np.einsum("jk,kj->j", covariance, prior)
            squares = np.bincount(member, mean[is_grouped] ** 2) + PRIOR_COUNT * PRIOR_SD**2
            variance = (squares / (np.bincount(member, determined[is_grouped]) + PRIOR_COUNT))[member]
            misfit = max(products.squares - 2 * mean @ products.moments + mean @ products.gram @ mean, 0)
            scale = (misfit + PRIOR_ROWS) / (max(products.rows - determined.sum(), 0) + PRIOR_ROWS)
        return posterior

    def evidence(self, columns: np.ndarray) -> float:
        """The log Bayes factor for these columns, against their all being zero: the ratio of Savage and Dickey."""
        among = np.ix_(columns, columns)
        root = np.sqrt(np.diag(self.prior)[columns])
        mean = root * self.mean[columns]
        covariance = self.covariance[among] * np.outer(root, root)
        return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2

    def without(self, columns: np.ndarray) -> "Posterior":
        """Given that these are zero. They keep their places."""
        pull = np.linalg.solve(self.covariance[np.ix_(columns, columns)], self.covariance[columns]).T
        mean = self.mean - pull @ self.mean[columns]
        covariance = self.covariance - pull @ self.covariance[columns]
        return Posterior(mean=mean, covariance=covariance, prior=self.prior, scale=self.scale)

    def evidence_for_more(self, gram: np.ndarray, cross: np.ndarray, moments: np.ndarray) -> float:
        """The same for further columns Z as one group, at its best variance. Given Z′Σ⁻¹Z, X′Σ⁻¹Z and Z′Σ⁻¹y."""
        information = gram / self.scale - cross.T @ self.covariance @ cross / self.scale**2
        precisions, directions = np.linalg.eigh(information)
        scores = directions.T @ (moments - cross.T @ self.mean) / self.scale
        variances = np.geomspace(PRIOR_SD / 10, 2 * FIRST_SD, 15)[:, None] ** 2
        growth = 1 + variances * np.maximum(precisions, 0)
        return float(np.max(np.sum(variances * scores**2 / growth - np.log(growth), axis=1))) / 2


def _inverse(precision: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.diag(precision))
    unit = precision / np.outer(root, root)
    return linalg.cho_solve(linalg.cho_factor(unit), np.eye(len(unit))) / np.outer(root, root)
