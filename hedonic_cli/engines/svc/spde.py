"""The SPDE solver: each η_j is a Markov random field on a mesh, after Lindgren, Rue and Lindström (2011).

The field that solves (κ² − Δ) η = white noise has the Matérn covariance of smoothness 1. On a mesh of m nodes it is
η_j(s) = Σ_i ψ_i(s) u_ji, where u_j is normal with a sparse precision. With C and G from `mesh`, and the symbols of
`problem`:

    κ_j² = 2 / range_j²
    K_j  = κ_j² C + G                                       (m, m)
    Q_j  = K_j C⁻¹ K_j / (4π κ_j² variance_j)               (m, m)    Q holds them all, and is (mp, mp)
    B    = the w_j ψ_i at the sales                         (n, mp)
    D    = nugget × diag(noise)
    Σ    = B Q⁻¹ B′ + D

Σ is dense, but the posterior precision P = Q + B′D⁻¹B is sparse, and everything follows exactly from its factor:

    log|Σ| = log|P| − log|Q| + log|D|,    Σ⁻¹ = D⁻¹ − D⁻¹B P⁻¹ B′D⁻¹,    tr(Σ⁻¹ ∂Σ) = ∂ log|Σ|.

Unknown i × p + j is term j at node i. The cost grows as m^1.5 p³, and hardly with n.
"""

import numpy as np
from scipy import sparse

from hedonic_cli.engines.svc.mesh import Location, Mesh
from hedonic_cli.engines.svc.problem import Evaluation, Parameters, Problem, Solver, Targets, profile
from hedonic_cli.engines.svc.sparse_family import SparseFamily
from hedonic_cli.limits import require_memory

# The default size of a mesh:
UNKNOWNS = 18_000  # nodes × varying terms
NODES_PER_SITE = 4
FEWEST_NODES = 500

BYTES_PER_FACTOR_ENTRY = 60.0
FACTOR_ENTRIES = 8.0  # an estimate of the factor's size is this × m log₂ m × p²


def default_nodes(sites: int, terms: int) -> int:
    """The most nodes for a market with so many locations and varying terms."""
    return max(FEWEST_NODES, min(NODES_PER_SITE * sites, UNKNOWNS // max(terms, 1)))


def _for_each_term(matrix: sparse.sparray, terms: int) -> list[sparse.sparray]:
    """An (m, m) matrix placed among the unknowns, once for each term."""
    return [sparse.kron(matrix, sparse.coo_array(([1.0], ([j], [j])), (terms, terms)), "coo") for j in range(terms)]


def _basis(location: Location, loadings: np.ndarray, nodes: int) -> sparse.csr_array:
    """B for points with these loadings, (points, p)."""
    points, p = loadings.shape
    columns = location.corners[:, :, None] * p + np.arange(p)
    entries = location.weights[:, :, None] * loadings[:, None, :]
    starts = 3 * p * np.arange(points + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(points, nodes * p))


class SpdeSolver(Solver):
    """The problem needs at least one varying term, and its `covariance` is not consulted."""

    name = "spde"
    chunk = 2048

    # Set by `evaluate`:
    _evaluation: Evaluation
    _weights: np.ndarray  # (3, p) of C, G and GC⁻¹G in each Q_j
    _solved: np.ndarray  # (n, q + 1) Σ⁻¹[X, r]
    # Set by `condition`:
    _kriged_nodes: np.ndarray  # (mp, q + 1) P⁻¹B′D⁻¹[X, r]
    _posterior_covariance: sparse.csr_array  # P⁻¹, between the corners of any triangle
    _prior_covariance: sparse.csr_array  # Q⁻¹, likewise
    _least_prior_variance: np.ndarray  # (p,) of each η_j at any sale

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        super().__init__(problem)
        self.mesh = mesh
        m = len(mesh.nodes)
        p = problem.loadings.shape[1]
        require_memory(
            BYTES_PER_FACTOR_ENTRY * FACTOR_ENTRIES * m * np.log2(m) * p**2,
            f"The SPDE solver with {m:,} nodes and {p} varying terms",
            "Lower svc.mesh_nodes, or use `svc.solver: vecchia`",
        )
        self._location = mesh.locate(problem.xy)
        self._basis = _basis(self._location, problem.loadings, m)
        self._mass = mesh.mass()
        stiffness = mesh.stiffness()
        mass = sparse.diags_array(self._mass)
        self._parts = [mass, stiffness, stiffness @ sparse.diags_array(1 / self._mass) @ stiffness]

        by_term = [placed for part in self._parts for placed in _for_each_term(part, p)]
        from_sales = self._basis.T @ sparse.diags_array(1 / problem.noise) @ self._basis
        side_by_side = sparse.csr_array((np.ones(stiffness.nnz), stiffness.indices, stiffness.indptr), shape=(m, m))
        self._posterior = SparseFamily([*by_term, from_sales], also_at=sparse.kron(side_by_side, np.ones((p, p))))
        self._operators = SparseFamily(by_term[: 2 * p])  # the K_j

    def evaluate(self, parameters: Parameters) -> Evaluation:
        problem = self.problem
        m = len(self._mass)
        kappa_squared = 2 / parameters.ranges**2
        ones = np.ones(len(kappa_squared))
        self._weights = np.array([kappa_squared, 2 * ones, 1 / kappa_squared]) / (4 * np.pi * parameters.variances)
        self._noise_variance = parameters.nugget * problem.noise
        self.factorisations += 1

        log_operators = self._operators.factorise(np.append(kappa_squared, ones))
        log_scales = np.log(4 * np.pi * kappa_squared * parameters.variances).sum()
        log_prior = 2 * log_operators - len(ones) * np.log(self._mass).sum() - m * log_scales
        log_posterior = self._posterior.factorise(np.append(self._weights, 1 / parameters.nugget))
        log_determinant = log_posterior - log_prior + np.log(self._noise_variance).sum()

        design_and_y = np.column_stack([problem.design, problem.y])
        self._solved = self._solve(design_and_y)
        self._evaluation = profile(parameters, log_determinant, design_and_y.T @ self._solved, sales=len(problem.y))
        self._solved[:, -1] -= self._solved[:, :-1] @ self._evaluation.mean  # from Σ⁻¹y to Σ⁻¹r
        return self._evaluation

    def _at_nodes(self, right: np.ndarray) -> np.ndarray:
        """P⁻¹B′D⁻¹ times a matrix: its columns kriged to the nodes."""
        return self._posterior.solve(self._basis.T @ (right / self._noise_variance[:, None]))

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """Σ⁻¹ times a matrix."""
        return (right - self._basis @ self._at_nodes(right)) / self._noise_variance[:, None]

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the average information, as `exact` defines them."""
        alpha = self._solved[:, -1]
        u = self._moved_covariances()
        along_mean = u.T @ self._solved[:, :-1]
        information = u.T @ self._solve(u) - along_mean @ self._evaluation.mean_covariance @ along_mean.T
        return self._log_determinant_gradient() - alpha @ u, information

    def _log_determinant_gradient(self) -> np.ndarray:
        """∂ log|Σ| / ∂θ. ∂Q_j / ∂log variance is −Q_j; for log range it is twice its GC⁻¹G part less its C part."""
        parameters = self._evaluation.parameters
        m = len(self._mass)
        p = len(parameters.ranges)
        traces = self._posterior.traces()
        of_mass, of_stiffness, of_squared = self._weights * traces[:-1].reshape(3, p)
        of_operators = 2 / parameters.ranges**2 * self._operators.traces()[:p]  # tr(K_j⁻¹ κ_j² C)
        by_range = 2 * (of_squared - of_mass) + 4 * of_operators - 2 * m
        by_variance = m - (of_mass + of_stiffness + of_squared)
        by_nugget = len(self.problem.y) - traces[-1] / parameters.nugget
        return np.concatenate([by_range, by_variance, [by_nugget]])

    def _moved_covariances(self) -> np.ndarray:
        """u_k = ∂_kΣ α for each element of θ, (n, 2p + 1).

        With û = Q⁻¹B′α, the fields' posterior mean, u_k = −B Q⁻¹ ∂_kQ û. For a log range that is B (4κ² K⁻¹C − 2) û.
        """
        problem = self.problem
        kappa_squared = 2 / self._evaluation.parameters.ranges**2
        residual = problem.y - problem.design @ self._evaluation.mean
        fields = self._at_nodes(residual[:, None]).reshape(len(self._mass), -1)
        smoothed = self._operators.solve((self._mass[:, None] * fields).reshape(-1, 1)).reshape(fields.shape)

        def at_sales(node_values: np.ndarray) -> np.ndarray:
            at_corners = node_values[self._location.corners]
            return problem.loadings * np.einsum("nc,ncp->np", self._location.weights, at_corners)

        by_range = at_sales(4 * kappa_squared * smoothed - 2 * fields)
        return np.column_stack([by_range, at_sales(fields), self._noise_variance * self._solved[:, -1]])

    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        problem = self.problem
        self.evaluate(parameters)
        design_and_residual = np.column_stack([problem.design, problem.y - problem.design @ mean])
        self._kriged_nodes = self._at_nodes(design_and_residual)
        self._solved = self._solve(design_and_residual)
        self._posterior_covariance = self._posterior.inverse()

        p = len(parameters.ranges)
        prior = SparseFamily([placed for part in self._parts for placed in _for_each_term(part, p)])
        prior.factorise(self._weights.ravel())
        self._prior_covariance = prior.inverse()
        self._least_prior_variance = self._prior_variances(self._location).min(axis=0)

    def _prior_variances(self, location: Location) -> np.ndarray:
        """That of each η_j on the mesh, (points, p)."""
        p = self.problem.loadings.shape[1]
        by_term = [_variances(self._prior_covariance, location.corners * p + j, location.weights) for j in range(p)]
        return np.column_stack(by_term)

    def _posterior_variance(self, basis: sparse.csr_array) -> np.ndarray:
        """b′P⁻¹b for each row b of a B."""
        shape = (basis.shape[0], -1)
        return _variances(self._posterior_covariance, basis.indices.reshape(shape), basis.data.reshape(shape))

    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Coarse triangles cannot hold a field's whole variance, so a place far from the sales would look certain.

        What a field's prior variance there falls short of that at the sales is therefore left unexplained.
        """
        location = self.mesh.locate(targets.xy)
        shortfall = np.maximum(self._least_prior_variance - self._prior_variances(location), 0)
        unheld = self._evaluation.parameters.variances - shortfall
        kriged = []
        explained = []
        for loadings in targets.loadings.transpose(1, 0, 2):
            basis = _basis(location, loadings, len(self._mass))
            kriged.append(basis @ self._kriged_nodes)
            explained.append((loadings**2 * unheld).sum(axis=1) - self._posterior_variance(basis))
        return np.stack(kriged, axis=1), np.column_stack(explained)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        noise_variance = self._noise_variance
        variance = noise_variance**2 / (noise_variance - self._posterior_variance(self._basis))
        return self._solved[:, -1] * variance, variance


def _variances(covariance: sparse.csr_array, unknowns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The variance of a weighted sum of some unknowns, for each row of `unknowns` and `weights`, both (points, k)."""
    total = np.zeros(len(weights))
    used = np.flatnonzero(weights.any(axis=0))  # a coefficient's map has only one term
    for first in used:
        for second in used[used >= first]:
            share = weights[:, first] * weights[:, second] * covariance[unknowns[:, first], unknowns[:, second]]
            total += share if first == second else 2 * share
    return total
