"""The penalised profile likelihood, minimised by Newton steps on log parameters, for any solver.

The penalty is the paper's section 4.2.3: Σ_j λ_ρ/range_j + 4 log range_j + 2λ_σ sd_j.
"""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.engines.geometry import width
from hedonic_cli.engines.svc.problem import Evaluation, NotPositiveDefinite, Parameters, Problem, Solver
from hedonic_cli.errors import HedonicError
from hedonic_cli.feedback import progress

LONGEST_STEP = 1.5
HALVINGS = 12


@dataclass(frozen=True)
class PcPrior:
    """The rates λ_ρ and λ_σ of each varying term."""

    range_rate: np.ndarray
    sd_rate: np.ndarray

    @classmethod
    def from_tails(cls, range_: float, range_chance: float, sd: np.ndarray, sd_chance: float) -> "PcPrior":
        """P(range < range_) = range_chance, and P(sd_j > sd[j]) = sd_chance."""
        return cls(np.full(len(sd), -2 * np.log(range_chance) * range_), -np.log(sd_chance) / sd)

    def take(self, terms: np.ndarray) -> "PcPrior":
        """The prior of some of the terms."""
        return PcPrior(self.range_rate[terms], self.sd_rate[terms])


@dataclass(frozen=True)
class Fit:
    """An optimum."""

    at: Evaluation
    objective: float
    log_se: np.ndarray  # of θ
    converged: bool  # the gain that one more Newton step promises is negligible
    iterations: int
    factorisations: int


def penalty(prior: PcPrior | None, parameters: Parameters) -> tuple[float, np.ndarray, np.ndarray]:
    """Its value, gradient, and the diagonal of its Hessian."""
    if prior is None:
        return 0.0, np.zeros(len(parameters.log)), np.zeros(len(parameters.log))
    short, spread = prior.range_rate / parameters.ranges, 2 * prior.sd_rate * np.sqrt(parameters.variances)
    value = float(np.sum(short + 4 * np.log(parameters.ranges) + spread))
    return value, np.concatenate([4 - short, spread / 2, [0]]), np.concatenate([np.maximum(short, 1), spread / 4, [0]])


def scales(problem: Problem) -> tuple[float, float, np.ndarray]:
    """The market's width, the residual variance of least squares, and each loading's mean square."""
    x, y = problem.design, problem.y
    residuals = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0]
    return width(problem.xy), max(float(residuals.var()), 1e-10), np.mean(problem.loadings**2, axis=0)


def optimise(solver: Solver, prior: PcPrior | None, start: Parameters | None = None, most_steps: int = 60) -> Fit:
    """Minimise within wide bounds, halving any step that does not descend."""
    extent, variance, squares = scales(solver.problem)
    p = len(squares)
    typical = Parameters(np.full(p, extent / 15), variance / squares / max(2 * p, 1), variance / 3).log
    low = typical - np.concatenate([np.full(p, 9.0), np.full(p, 18.0), [14.0]])
    high = typical + np.concatenate([np.full(p, 9.0), np.full(p, 12.0), [5.0]])
    tolerance = max(2e-3, 2e-7 * len(solver.problem.y))

    def visit(theta: np.ndarray) -> tuple[Evaluation | None, float]:
        try:
            at = solver.evaluate(Parameters.from_log(theta))
        except NotPositiveDefinite:
            return None, np.inf
        return at, at.deviance + penalty(prior, at.parameters)[0]

    theta = np.clip(start.log, low, high) if start else typical
    at, objective = visit(theta)
    if at is None:
        raise HedonicError("The covariance cannot be factorised. Standardize the features, or let fewer of them vary.")
    correction, last = np.zeros((len(theta),) * 2), None
    with progress(f"Fitting ({solver.name})") as advance:
        for iteration in range(most_steps + 1):
            gradient, information = solver.derivatives()
            _, slope, curvature = penalty(prior, at.parameters)
            gradient, hessian = gradient + slope, information + np.diag(curvature + 1e-6)
            if last is not None:
                correction = _corrected(correction, hessian, theta - last[0], gradient - last[1])
            last = theta, gradient
            free = ~(((theta <= low) & (gradient > 0)) | ((theta >= high) & (gradient < 0)))
            inner = np.ix_(free, free)
            step = np.zeros(len(theta))
            step[free] = _bounded_step((hessian + correction)[inner], gradient[free])
            promise = max(-gradient @ step, -gradient[free] @ _bounded_step(hessian[inner], gradient[free])) / 2
            if promise < tolerance or iteration == most_steps:
                break
            for halving in range(HALVINGS):
                trial = np.clip(theta + step / 2**halving, low, high)
                there, lower = visit(trial)
                if there is not None and lower < objective:
                    theta, at, objective = trial, there, lower
                    break
            else:
                break
            advance(1)
    log_se = np.sqrt(2 * np.abs(np.diag(np.linalg.inv(hessian))))
    return Fit(at, objective, log_se, bool(promise < tolerance), iteration, solver.factorisations)


def _corrected(correction: np.ndarray, hessian: np.ndarray, moved: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Learn by BFGS what the information misses of the true Hessian, as it does on heavy-tailed prices.

    Only short steps teach anything, and a correction that would spoil definiteness is forgotten.
    """
    whole = hessian + correction
    if np.abs(moved).max() > 0.9 * LONGEST_STEP or np.linalg.eigvalsh(whole - 0.1 * hessian)[0] <= 0:
        correction, whole = np.zeros_like(correction), hessian
    expected = whole @ moved
    if not 0.15 < (change @ moved) / (expected @ moved) < 6 or np.abs(moved).max() > 0.9 * LONGEST_STEP:
        return correction
    return correction + np.outer(change, change) / (change @ moved) - np.outer(expected, expected) / (expected @ moved)


def _bounded_step(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Newton's step, with each parameter that would go too far damped until it does not."""
    damping = np.zeros(len(gradient))
    for _ in range(100):
        step = -np.linalg.solve(hessian + np.diag(damping), gradient)
        far = np.abs(step) > LONGEST_STEP
        if not far.any():
            break
        damping[far] = np.maximum(1.5 * damping[far], 0.02 * np.abs(gradient[far]) + 1e-9)
    return step
