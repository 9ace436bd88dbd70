"""One period's hedonic model: linear features and a thin-plate regression spline, smoothed by REML (appendix A1).

The spline is Σ_i δ_i η(|s − s_i|) + a plane, η(r) = r² log r, with δ in the leading eigenvectors of η's matrix.
After one more eigendecomposition REML is a sum over the spline's rank, so the search for λ costs nothing in n.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from hedonic_cli.engines.geometry import distinct_sites, spread_points

MOST_KNOTS = 2000
LANCZOS_KNOTS = 300
_GRID = np.linspace(-1, 1, 41)


@dataclass(frozen=True)
class Gam:
    """Coefficients on [1, features, plane, bends]."""

    centre: np.ndarray
    scale: float
    knots: np.ndarray  # centred and scaled
    to_bends: np.ndarray  # from η at the knots to columns whose penalty is the identity
    coefficients: np.ndarray
    covariance: np.ndarray
    variance: float
    smooth_edf: float

    def columns(self, features: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """The design at any houses."""
        points = (xy - self.centre) / self.scale
        return np.column_stack([np.ones(len(xy)), features, points, _radial(points, self.knots) @ self.to_bends])

    def surface(self, xy: np.ndarray) -> np.ndarray:
        """The location effect, up to a constant."""
        spatial = self.columns(np.empty((len(xy), 0)), xy)[:, 1:]
        return spatial @ self.coefficients[-spatial.shape[1] :]


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squares = cdist(points, knots, "sqeuclidean")
    return squares * np.log(squares + 1e-300)


def _bend_basis(knots: np.ndarray, rank: int) -> np.ndarray:
    rank = min(rank, len(knots))
    if rank <= 3:
        return np.empty((len(knots), 0))
    radial = _radial(knots, knots)
    if len(knots) > max(LANCZOS_KNOTS, 4 * rank):
        values, vectors = eigsh(radial, rank, v0=np.random.default_rng(0).standard_normal(len(knots)), tol=1e-10)
    else:
        values, vectors = linalg.eigh(radial, driver="evd", check_finite=False)
    top = np.argsort(-np.abs(values))[:rank]
    values, vectors = values[top], vectors[:, top]
    allowed = np.linalg.qr(vectors.T @ np.column_stack([np.ones(len(knots)), knots]), "complete")[0][:, 3:]
    penalty, turn = np.linalg.eigh(allowed.T * values @ allowed)
    sound = penalty > 1e-12 * np.abs(penalty).max()
    return vectors @ (allowed @ (turn[:, sound] / np.sqrt(penalty[sound])))


def fit_gam(y: np.ndarray, features: np.ndarray, xy: np.ndarray, rank: int, fallback: np.ndarray) -> Gam:
    """Fit one period. Whatever these sales cannot identify, such as an absent dummy, keeps its `fallback` slope."""
    centre = xy.mean(axis=0)
    scale = float(np.sqrt(np.mean((xy - centre) ** 2))) or 1.0
    points = (xy - centre) / scale
    knots = distinct_sites(points)[0] if len(y) <= MOST_KNOTS else spread_points(points, MOST_KNOTS)
    to_bends = _bend_basis(knots, rank)
    bends, rest = _radial(points, knots) @ to_bends, y - features @ fallback
    linear = np.column_stack([features, points])
    means = linear.mean(axis=0)
    spread = np.where(np.ptp(linear, axis=0) > 0, linear.std(axis=0), np.inf)
    u, singular, vt = np.linalg.svd((linear - means) / spread, full_matrices=False)
    live = singular > 1e-7 * singular[0]
    slopes = (vt[live].T / singular[live]) / spread[:, None]
    basis = np.column_stack([np.full(len(y), len(y) ** -0.5), u[:, live]])
    to_linear = np.block([[len(y) ** -0.5, -means @ slopes], [np.zeros((len(slopes), 1)), slopes]])
    on_bends, on_y = basis.T @ bends, basis.T @ rest
    net_bends, net_y = bends - basis @ on_bends, rest - basis @ on_y
    strengths, turn = np.linalg.eigh(net_bends.T @ net_bends)
    strengths, fits = np.maximum(strengths, 0), turn.T @ (net_bends.T @ net_y)
    total, df = net_y @ net_y + 1e-20, len(y) - basis.shape[1]
    penalty = _reml(strengths, fits**2, total, df)
    spreads = 1 / (strengths + penalty)
    variance = max(total - fits**2 @ spreads, 1e-20) / df
    through = np.vstack([-to_linear @ on_bends @ turn, turn])
    coefficients = through @ (fits * spreads)
    coefficients[: len(to_linear)] += to_linear @ on_y
    coefficients[1 : 1 + len(fallback)] += fallback
    covariance = through * spreads @ through.T
    covariance[: len(to_linear), : len(to_linear)] += to_linear @ to_linear.T
    edf = 2 + float(strengths @ spreads)
    return Gam(centre, scale, knots, to_bends, coefficients, variance * covariance, variance, edf)


def _reml(strengths: np.ndarray, fits: np.ndarray, total: float, df: int) -> float:
    """The λ that minimises df log(penalised squares) + Σ log(1 + strength/λ), on ever finer grids."""
    best, reach = float(np.log(strengths.max(initial=1e-8))) - 3, 16.0
    for _ in range(4):
        grid = best + reach * _GRID
        penalties = np.exp(grid)[:, None]
        squares = np.maximum(total - (fits / (strengths + penalties)).sum(axis=1), 1e-14 * total)
        best, reach = grid[(df * np.log(squares) + np.log1p(strengths / penalties).sum(axis=1)).argmin()], reach / 20
    return float(np.exp(best))
