"""Vecchia's approximation: each sale is conditioned on a few earlier neighbours, so time and memory are linear in n.

The response itself is conditioned, noise included, which keeps every small system sound when sales share a point.
With as many neighbours as sales it is the dense solver.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.svc import local
from hedonic_cli.engines.svc.neighbours import (
    Barred,
    SiteIndex,
    each_own,
    earlier_neighbours,
    spatial_order,
    unbarred,
)
from hedonic_cli.engines.svc.problem import Evaluation, Parameters, Problem, Solver, Targets, profile

BLOCK = 1024


def _weighted_sums(members: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ_i weights[k, i] × values[members[k, i]]. Padding has no weight."""
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    rows = sparse.csr_array((weights.ravel(), np.maximum(members, 0).ravel(), starts), (len(weights), len(values)))
    return rows @ values


class VecchiaSolver(Solver):
    """Predictions are kriged from twice as many neighbours as the likelihood uses."""

    name = "vecchia"
    chunk = 1024

    def __init__(self, problem: Problem, neighbours: int, memo: dict[str, np.ndarray] | None = None) -> None:
        """Solvers on the same locations can share their conditioning sets through `memo`."""
        super().__init__(problem)
        self.neighbours, self._memo = neighbours, {} if memo is None else memo

    @cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Systems, xy, loadings, noise and [X, y], with neighbours close in memory."""
        problem = self.problem
        if not self._memo:
            self._memo["order"] = order = spatial_order(problem.xy)
            count = max(1, min(self.neighbours, len(order) - 1))
            earlier = earlier_neighbours(problem.xy[order], problem.time[order], count)
            self._memo["systems"] = np.column_stack([earlier, np.arange(len(order), dtype=np.int32)])
        order = self._memo["order"]
        both = np.column_stack([problem.design[order], problem.y[order]])
        loadings = np.ascontiguousarray(problem.loadings[order])
        return self._memo["systems"], np.ascontiguousarray(problem.xy[order]), loadings, problem.noise[order], both

    def evaluate(self, parameters: Parameters) -> Evaluation:
        systems, xy, loadings, noise, both = self._ordered
        data, shape = (xy, loadings, parameters.nugget * noise), self.problem.shape(parameters)

        def block(rows: slice) -> tuple[float, np.ndarray]:
            weights = local.whitening_rows(systems[rows], data, shape)
            white = _weighted_sums(systems[rows], weights, both)
            return -2 * np.log(weights[:, -1]).sum(), white.T @ white

        self.factorisations += 1
        log_determinants, crosses = zip(*threaded(block, blocks(len(systems), max(BLOCK, len(systems) // 256))))
        self._at = profile(parameters, sum(log_determinants), np.sum(crosses, axis=0), len(systems))
        return self._at

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        systems, xy, loadings, noise, both = self._ordered
        data, shape = (xy, loadings, self._at.parameters.nugget * noise), self.problem.shape(self._at.parameters)
        residuals = both @ np.append(-self._at.mean, 1)
        parts = threaded(lambda rows: local.scores(systems[rows], data, shape, residuals), blocks(len(systems), BLOCK))
        gradients, informations = zip(*parts)
        return np.sum(gradients, axis=0), np.sum(informations, axis=0)

    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        problem = self.problem
        self._shape = problem.shape(parameters)
        self._data = (
            np.ascontiguousarray(problem.xy),
            np.ascontiguousarray(problem.loadings),
            parameters.nugget * problem.noise,
        )
        self._carried = np.column_stack([problem.design, problem.y - problem.design @ mean])
        self._index, self._anyone = SiteIndex.build(problem.xy, problem.time), each_own(len(problem.y))

    def neighbours_of(self, xy: np.ndarray, time: np.ndarray, sales: Barred, queries: Barred) -> np.ndarray:
        """The sales from which each point is kriged."""
        return self._index.nearest(xy, time, min(2 * self.neighbours, len(self._carried)), sales, queries)

    def weights(
        self, targets: Targets, members: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Kriging weights on given neighbours, (m, t, neighbours), and the variances that they explain.

        `noise` replaces the sales' noise variances.
        """
        xy, loadings = np.ascontiguousarray(targets.xy), np.array(targets.loadings, order="C")
        return local.kriging_weights(
            members, self._data if noise is None else (*self._data[:2], noise), self._shape, xy, loadings
        )

    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        members = self.neighbours_of(targets.xy, targets.time, self._anyone, unbarred(len(targets.xy)))
        weights, explained = self.weights(targets, members)
        carried = [_weighted_sums(members, weights[:, k], self._carried) for k in range(weights.shape[1])]
        return np.stack(carried, axis=1), explained

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        errors, variances = self._carried[:, -1].copy(), problem.loadings**2 @ self._shape[1] + self._data[2]

        def block(rows: np.ndarray) -> None:
            targets = Targets(problem.xy[rows], problem.loadings[rows, None], problem.time[rows])
            members = self.neighbours_of(targets.xy, targets.time, self._anyone, self._anyone.take(rows))
            weights, explained = self.weights(targets, members)
            errors[rows] -= (weights[:, 0] * self._carried[members, -1]).sum(axis=1)
            variances[rows] -= explained[:, 0]

        order = spatial_order(problem.xy)
        threaded(block, [order[part] for part in blocks(len(order), self.chunk)])
        return errors, variances
