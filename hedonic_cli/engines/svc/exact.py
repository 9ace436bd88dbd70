"""What the dense and tapered solvers share: Σ on a pattern, its exact gradient and the average information.

With α = Σ⁻¹r, the gradient is tr(Σ⁻¹ ∂Σ) − α′∂Σ α, which needs Σ⁻¹ only where Σ is not zero.
With u_k = ∂_kΣ α, the average information is u′Pu, where P is Σ⁻¹ with the mean projected out.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import decay, kernel, threaded
from hedonic_cli.engines.svc.problem import Evaluation, Parameters, Problem, Shape, Solver, profile

PARTS = 8


class Pattern(NamedTuple):
    """Pairs in compressed columns. In Σ's own pattern, a column starts at its diagonal."""

    starts: np.ndarray
    rows: np.ndarray
    distance: np.ndarray
    taper: np.ndarray


@kernel
def fill(
    pattern: Pattern, left: np.ndarray, right: np.ndarray, shape: Shape, span: np.ndarray, out: np.ndarray
) -> None:
    """Covariances for the columns span[0]:span[1], given the loadings of rows (p, n) and of columns (p, m)."""
    rates, variances, a, b = shape
    gathered = np.empty(left.shape[1])
    for column in range(span[0], span[1]):
        part = slice(pattern.starts[column], pattern.starts[column + 1])
        rows, distance, taper, total = pattern.rows[part], pattern.distance[part], pattern.taper[part], out[part]
        total[:] = 0
        for term in range(len(rates)):
            rate, scale = rates[term], variances[term] * right[term, column]
            if scale != 0:
                for k in range(len(rows)):
                    gathered[k] = left[term, np.uint32(rows[k])]
                for k in range(len(rows)):
                    h = rate * distance[k]
                    total[k] += scale * gathered[k] * taper[k] * (1 + h * (a + b * h)) * decay(h)


@kernel
def _differentiate(
    pattern: Pattern, loadings: np.ndarray, shape: Shape, inverse: np.ndarray, alpha: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """These columns' share of tr(Σ⁻¹ ∂Σ) and of ∂Σ α, for every range and variance."""
    rates, variances, a, b = shape
    p, n = loadings.shape
    traces, products = np.zeros(2 * p), np.zeros((2 * p, n))
    gathered, near, by_range, by_variance = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for column in range(span[0], span[1]):
        part = slice(pattern.starts[column] + 1, pattern.starts[column + 1])
        rows, distance, taper, entries = pattern.rows[part], pattern.distance[part], pattern.taper[part], inverse[part]
        own = alpha[column]
        for k in range(len(rows)):
            near[k] = alpha[np.uint32(rows[k])]
        for term in range(p):
            rate, scale = rates[term], variances[term] * loadings[term, column]
            for k in range(len(rows)):
                gathered[k] = loadings[term, np.uint32(rows[k])]
            trace_range = trace_variance = sum_range = sum_variance = 0.0
            for k in range(len(rows)):
                h = rate * distance[k]
                common, polynomial = scale * gathered[k] * taper[k] * decay(h), 1 + h * (a + b * h)
                slope, level = common * h * (polynomial - a - 2 * b * h), common * polynomial
                by_range[k], by_variance[k] = slope, level
                trace_range += slope * entries[k]
                trace_variance += level * entries[k]
                sum_range += slope * near[k]
                sum_variance += level * near[k]
            for k in range(len(rows)):
                products[term, np.uint32(rows[k])] += by_range[k] * own
                products[p + term, np.uint32(rows[k])] += by_variance[k] * own
            diagonal = scale * loadings[term, column]
            traces[term] += 2 * trace_range
            traces[p + term] += 2 * trace_variance + diagonal * inverse[pattern.starts[column]]
            products[term, column] += sum_range
            products[p + term, column] += sum_variance + diagonal * own
    return traces, products


class ExactSolver(Solver):
    """A subclass says how to factorise, solve and invert."""

    def __init__(self, problem: Problem, pattern: Pattern) -> None:
        super().__init__(problem)
        self.pattern = pattern
        self._loadings = np.ascontiguousarray(problem.loadings.T)
        cuts = np.searchsorted(pattern.starts, np.linspace(0, pattern.starts[-1], PARTS + 1))
        self._spans = list(np.column_stack([cuts[:-1], cuts[1:]]))

    @abstractmethod
    def _factorise(self, entries: np.ndarray) -> float:
        """Factorise Σ from its lower triangle on the pattern, and return log|Σ|."""

    @abstractmethod
    def _solve(self, right: np.ndarray) -> np.ndarray:
        """Σ⁻¹ times a matrix."""

    @abstractmethod
    def _inverse(self) -> np.ndarray:
        """Σ⁻¹ on the pattern."""

    def evaluate(self, parameters: Parameters) -> Evaluation:
        problem, entries = self.problem, np.empty(len(self.pattern.rows))
        self._shape = shape = problem.shape(parameters)
        threaded(lambda span: fill(self.pattern, self._loadings, self._loadings, shape, span, entries), self._spans)
        entries[self.pattern.starts[:-1]] += parameters.nugget * problem.noise
        self.factorisations += 1
        log_determinant = self._factorise(entries)
        both = np.column_stack([problem.design, problem.y])
        self._solved = self._solve(both)
        self._at = profile(parameters, log_determinant, both.T @ self._solved, len(both))
        self._solved[:, -1] -= self._solved[:, :-1] @ self._at.mean  # now Σ⁻¹[X, r]
        return self._at

    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        own = self.evaluate(parameters).mean
        self._solved[:, -1] += self._solved[:, :-1] @ (own - mean)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        inverse, alpha = self._inverse(), self._solved[:, -1].copy()
        shared = (self.pattern, self._loadings, self._shape, inverse, alpha)
        traces, products = map(sum, zip(*threaded(lambda span: _differentiate(*shared, span), self._spans)))
        noise = self._at.parameters.nugget * self.problem.noise
        u = np.vstack([products, noise * alpha])
        gradient = np.append(traces, noise @ inverse[self.pattern.starts[:-1]]) - u @ alpha
        along_mean = u @ self._solved[:, :-1]
        return gradient, u @ self._solve(u.T) - along_mean @ self._at.mean_covariance @ along_mean.T

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        variance = 1 / self._inverse()[self.pattern.starts[:-1]]
        return self._solved[:, -1] * variance, variance

    def _covariances(self, pattern: Pattern, loadings: np.ndarray) -> np.ndarray:
        """Covariances of the sales (rows) with targets (columns) whose loadings are (m, p)."""
        out = np.empty(len(pattern.rows))
        fill(pattern, self._loadings, np.ascontiguousarray(loadings.T), self._shape, np.array([0, len(loadings)]), out)
        return out
