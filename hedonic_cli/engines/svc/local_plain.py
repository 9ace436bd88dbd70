"""The three functions of `local` in plain NumPy, with the same arguments and results.

They take a few times as long for each system, but have nothing to compile or load. So they serve small markets.
"""

from collections.abc import Iterator

import numpy as np

from hedonic_cli.engines.covariance import Covariance, correlations, range_derivatives
from hedonic_cli.engines.svc.local import Observations


class _Systems:
    """Some systems' members. Where they share many, each pair of those is worked out only once."""

    def __init__(self, members: np.ndarray, sales: Observations, covariance: Covariance) -> None:
        self.members = members
        self.present = members >= 0
        self.sales = sales
        self.covariance = covariance
        self.loadings = sales.loadings[members] * self.present[..., None]  # (systems, size, p)
        distinct, positions = np.unique(members, return_inverse=True)
        positions = positions.reshape(members.shape)
        self._pairs = None
        points = members
        if len(distinct) ** 2 < members.size * members.shape[1]:
            self._pairs = positions[:, :, None] * len(distinct) + positions[:, None, :]
            points = distinct
        x, y = np.moveaxis(sales.xy[points], -1, 0)
        self._distance = np.sqrt((x[..., None] - x[..., None, :]) ** 2 + (y[..., None] - y[..., None, :]) ** 2)
        self._point_loadings = sales.loadings[points] * (points >= 0)[..., None]

    def _of_members(self, by_points: np.ndarray) -> np.ndarray:
        return by_points if self._pairs is None else by_points.take(self._pairs)

    def _terms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each term, h and variance × w w′ between the points."""
        for term, (rate, variance) in enumerate(zip(self.covariance.rates, self.covariance.variances)):
            loading = self._point_loadings[..., term]
            yield rate * self._distance, (variance * loading)[..., None] * loading[..., None, :]

    def sigma(self) -> np.ndarray:
        """Σ, (systems, size, size)."""
        total = np.zeros(self._distance.shape)
        for h, scale in self._terms():
            scale *= correlations(self.covariance.smoothness, h)
            total += scale
        sigma = self._of_members(total)
        diagonal = np.arange(self.members.shape[1])
        sigma[:, diagonal, diagonal] += np.where(self.present, self.sales.noise_variance[self.members], 1.0)
        return sigma

    def derivatives_times(self, g: np.ndarray) -> np.ndarray:
        """∂_kΣ g for each element of θ, (systems, size, 2p + 1)."""
        by_range = []
        by_variance = []
        for h, scale in self._terms():
            value = correlations(self.covariance.smoothness, h)
            derivative = range_derivatives(self.covariance.smoothness, h, value)
            by_range.append(self._of_members(scale * derivative) @ g)
            by_variance.append(self._of_members(scale * value) @ g)
        by_nugget = (self.sales.noise_variance[self.members] * self.present)[..., None] * g
        return np.concatenate([*by_range, *by_variance, by_nugget], axis=2)


def _last_row(sigma: np.ndarray) -> np.ndarray:
    """The last row of L⁻¹, (systems, size, 1): the last column of Σ⁻¹ over the root of its own last element."""
    last = np.zeros((*sigma.shape[:2], 1))
    last[:, -1] = 1
    column = np.linalg.solve(sigma, last)
    with np.errstate(invalid="ignore"):  # NaN tells the caller that Σ is not positive definite
        return column / np.sqrt(column[:, -1:])


def whitening_rows(members: np.ndarray, sales: Observations, covariance: Covariance) -> np.ndarray:
    """As `local.whitening_rows`."""
    return _last_row(_Systems(members, sales, covariance).sigma())[..., 0]


def scores(
    members: np.ndarray, sales: Observations, covariance: Covariance, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `local.scores`. With u_k = ∂_kΣ g, its v_k′v_l is u_k′Σ⁻¹u_l, and v_k* is g′u_k."""
    systems = _Systems(members, sales, covariance)
    sigma = systems.sigma()
    g = _last_row(sigma)
    u = systems.derivatives_times(g)
    r = (residuals[members] * systems.present)[..., None]
    solved = np.linalg.solve(sigma, u)
    v_last = (g * u).sum(axis=1)
    z_last = (g * r).sum(axis=1)
    gradient = v_last * (1 + z_last**2) - 2 * z_last * (solved * r).sum(axis=1)
    flat = (-1, u.shape[2])
    return gradient.sum(axis=0), 2 * u.reshape(flat).T @ solved.reshape(flat) - v_last.T @ v_last


def kriging_weights(
    members: np.ndarray, sales: Observations, covariance: Covariance, xy: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `local.kriging_weights`."""
    systems = _Systems(members, sales, covariance)
    distance = np.linalg.norm(sales.xy[members] - xy[:, None], axis=2)
    member_parts = systems.loadings * correlations(covariance.smoothness, distance[..., None] * covariance.rates)
    c = member_parts @ (loadings * covariance.variances).transpose(0, 2, 1)
    weights = np.linalg.solve(systems.sigma(), c)
    return weights.transpose(0, 2, 1), (weights * c).sum(axis=1)
