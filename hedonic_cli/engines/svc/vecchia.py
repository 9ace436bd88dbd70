"""The approximation of Vecchia (1988), whose time and memory are linear in n.

The sales are put in an order, and each is conditioned on a few earlier neighbours N(i) in place of all earlier sales:

    p(y) ≈ Π_i p(y_i | y_N(i))

Sale i and N(i) are one small system of `local`. Its whitening row is row i of a sparse matrix U with Σ⁻¹ ≈ U′U, so that
log|Σ| ≈ −2 Σ_i log U_ii. The other symbols are those of `problem`.

The response itself is conditioned, noise included, which keeps every small system sound when sales share a point.
With as many neighbours as sales it is the dense solver.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.covariance import Covariance
from hedonic_cli.engines.svc import local, local_plain
from hedonic_cli.engines.svc.neighbours import (
    FEW_SALES,
    Exclusion,
    SiteIndex,
    earlier_neighbours,
    exclude_nothing,
    exclude_self,
    spatial_order,
)
from hedonic_cli.engines.svc.problem import Evaluation, Parameters, Problem, Solver, Targets, profile

KRIGING_MULTIPLE = 2  # a prediction takes so many times the likelihood's neighbours; saved `svc` models rely on it
# Up to this size plain NumPy is done sooner than the kernels are compiled. The two differ in their last bits, so the
# sales alone choose, and never what is asked. A model before format 3 relies on this very number.
SMALL_MARKET = FEW_SALES
PLAIN_BLOCK = 128
BLOCK = 1024  # systems that a thread takes at once
GRAM_BLOCKS = 256  # `evaluate` keeps a Gram matrix for each block, so it enlarges them to have about this many at most


@dataclass(frozen=True)
class _OrderedSales:
    """The sales in `spatial_order`, so that neighbours are close in memory."""

    systems: np.ndarray  # (n, neighbours + 1) N(i) and then i, as positions in this order
    xy: np.ndarray  # (n, 2)
    loadings: np.ndarray  # (n, p)
    noise: np.ndarray  # (n,)
    design_and_y: np.ndarray  # (n, q + 1)

    def observations(self, nugget: float) -> local.Observations:
        """As the kernels take them."""
        return local.Observations(xy=self.xy, loadings=self.loadings, noise_variance=nugget * self.noise)


def _sparse_rows(members: np.ndarray, weights: np.ndarray, sales: int) -> sparse.csr_array:
    """A row for each system, with its weights in its members' columns. Padding has no weight."""
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    return sparse.csr_array((weights.ravel(), np.maximum(members, 0).ravel(), starts), shape=(len(weights), sales))


def _weighted_sums(members: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ_i weights[k, i] × values[members[k, i]] for each system k."""
    return _sparse_rows(members, weights, len(values)) @ values


class VecchiaSolver(Solver):
    """Predictions are kriged from twice as many neighbours as the likelihood uses."""

    name = "vecchia"

    # Set by `evaluate`:
    _evaluation: Evaluation

    # Set by `condition`, in the problem's own order:
    _covariance: Covariance
    _observations: local.Observations
    _design_and_residual: np.ndarray  # (n, q + 1) [X, r]
    _index: SiteIndex
    _each_sale: Exclusion  # every sale is a group of its own

    def __init__(
        self, problem: Problem, neighbours: int, memo: dict[str, np.ndarray] | None = None, every: int = 1
    ) -> None:
        """Solvers on the same locations can share their conditioning sets through `memo`, which the first one fills.

        The likelihood has one sale's term in `every`, evenly over the map. Each is still conditioned on any sales.
        """
        super().__init__(problem)
        self.neighbours = neighbours
        self._every = every
        is_small = len(problem.y) <= SMALL_MARKET
        self._local = local_plain if is_small else local
        self.chunk = PLAIN_BLOCK if is_small else BLOCK
        self._memo = {} if memo is None else memo

    @cached_property
    def _ordered(self) -> _OrderedSales:
        problem = self.problem
        if "systems" not in self._memo:
            self._find_systems()
        order = self._memo["order"]
        terms = slice(None, None, self._every) if problem.lots is None else problem.lots[order] % self._every == 0
        return _OrderedSales(
            systems=np.ascontiguousarray(self._memo["systems"][terms]),
            xy=np.ascontiguousarray(problem.xy[order]),
            loadings=np.ascontiguousarray(problem.loadings[order]),
            noise=problem.noise[order],
            design_and_y=np.column_stack([problem.design[order], problem.y[order]]),
        )

    def _find_systems(self) -> None:
        """Put the order and the conditioning sets in the memo."""
        order = spatial_order(self.problem.xy)
        count = max(1, min(self.neighbours, len(order) - 1))
        lots = None if self.problem.lots is None else self.problem.lots[order]
        earlier = earlier_neighbours(self.problem.xy[order], self.problem.time[order], count, lots)
        self._memo["order"] = order
        self._memo["systems"] = np.column_stack([earlier, np.arange(len(order), dtype=np.int32)])

    def evaluate(self, parameters: Parameters) -> Evaluation:
        ordered = self._ordered
        observations = ordered.observations(parameters.nugget)
        covariance = self.problem.covariance_at(parameters)

        def whiten(rows: slice) -> tuple[float, np.ndarray]:
            """These sales' shares of log|Σ| and of [X, y]′Σ⁻¹[X, y]."""
            weights = self._local.whitening_rows(ordered.systems[rows], observations, covariance)
            whitened = _weighted_sums(ordered.systems[rows], weights, ordered.design_and_y)
            return -2 * np.log(weights[:, -1]).sum(), whitened.T @ whitened

        n = len(ordered.systems)
        self.factorisations += 1
        log_determinants, grams = zip(*threaded(whiten, blocks(n, max(self.chunk, n // GRAM_BLOCKS))))
        gram = np.sum(grams, axis=0)
        if self.problem.mean_precision is not None:
            gram[:-1, :-1] += self.problem.mean_precision
        self._evaluation = profile(parameters, sum(log_determinants), gram, sales=n)
        return self._evaluation

    def whitening(self, parameters: Parameters) -> sparse.csr_array:
        """U, (n, n), with its columns in the problem's own order. It needs the terms of all the sales."""
        ordered = self._ordered
        observations = ordered.observations(parameters.nugget)
        covariance = self.problem.covariance_at(parameters)

        def whiten(rows: slice) -> np.ndarray:
            return self._local.whitening_rows(ordered.systems[rows], observations, covariance)

        weights = np.concatenate(threaded(whiten, blocks(len(ordered.systems), self.chunk)))
        return _sparse_rows(self._memo["order"][ordered.systems], weights, len(weights))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        ordered = self._ordered
        parameters = self._evaluation.parameters
        observations = ordered.observations(parameters.nugget)
        covariance = self.problem.covariance_at(parameters)
        residuals = ordered.design_and_y @ np.append(-self._evaluation.mean, 1)

        def score(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            return self._local.scores(ordered.systems[rows], observations, covariance, residuals)

        gradients, informations = zip(*threaded(score, blocks(len(ordered.systems), self.chunk)))
        return np.sum(gradients, axis=0), np.sum(informations, axis=0)

    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        problem = self.problem
        self._covariance = problem.covariance_at(parameters)
        self._observations = local.Observations(
            xy=np.ascontiguousarray(problem.xy),
            loadings=np.ascontiguousarray(problem.loadings),
            noise_variance=parameters.nugget * problem.noise,
        )
        self._design_and_residual = np.column_stack([problem.design, problem.y - problem.design @ mean])
        self._index = SiteIndex.build(problem.xy, problem.time)
        self._each_sale = exclude_self(len(problem.y))

    def neighbours_of(
        self, xy: np.ndarray, time: np.ndarray, sales: Exclusion, queries: Exclusion, count: int | None = None
    ) -> np.ndarray:
        """The sales from which each of m points is kriged, (m, count), as `SiteIndex.nearest` gives them."""
        count = min(count or KRIGING_MULTIPLE * self.neighbours, len(self.problem.y))
        return self._index.nearest(xy, time, count, sales, queries)

    def weights(
        self, targets: Targets, members: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Kriging weights on the given neighbours, (m, t, count), and the variances that they explain, (m, t).

        `noise`, (n,), replaces the sales' noise variances. It is in the nugget's unit, and not a multiple of it.
        """
        observations = self._observations
        if noise is not None:
            observations = observations._replace(noise_variance=noise)
        xy = np.ascontiguousarray(targets.xy)
        loadings = np.array(targets.loadings, order="C")
        return self._local.kriging_weights(members, observations, self._covariance, xy, loadings)

    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        m, t, _ = targets.loadings.shape
        members = self.neighbours_of(targets.xy, targets.time, sales=self._each_sale, queries=exclude_nothing(m))
        weights, explained = self.weights(targets, members)
        kriged = [_weighted_sums(members, weights[:, k], self._design_and_residual) for k in range(t)]
        return np.stack(kriged, axis=1), explained

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        residuals = self._design_and_residual[:, -1]
        errors = residuals.copy()
        variances = problem.loadings**2 @ self._covariance.variances + self._observations.noise_variance

        is_known = "others" in self._memo
        count = min(KRIGING_MULTIPLE * self.neighbours, len(errors))
        others = self._memo["others"] if is_known else np.empty((len(errors), count), np.int32)

        def subtract_kriged(rows: np.ndarray) -> None:
            targets = Targets(xy=problem.xy[rows], loadings=problem.loadings[rows, None], time=problem.time[rows])
            if not is_known:
                themselves = self._each_sale.take(rows)
                others[rows] = self.neighbours_of(targets.xy, targets.time, sales=self._each_sale, queries=themselves)
            members = others[rows]
            weights, explained = self.weights(targets, members)
            errors[rows] -= (weights[:, 0] * residuals[members]).sum(axis=1)
            variances[rows] -= explained[:, 0]

        order = spatial_order(problem.xy)
        threaded(subtract_kriged, [order[part] for part in blocks(len(order), self.chunk)])
        self._memo["others"] = others
        return errors, variances
