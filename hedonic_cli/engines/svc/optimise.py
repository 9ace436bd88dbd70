"""The penalised profile likelihood, minimised by Newton steps on the log parameters θ of `problem`, for any solver.

    objective = deviance + Σ_j (λ_ρ / range_j + 4 log range_j + 2λ_σ sd_j),    sd_j = √variance_j

The penalty is that of Dambon, Sigrist and Furrer (2021, section 4.2.3), from the penalised-complexity (PC) prior of
Fuglstad, Simpson, Lindgren and Rue (2018). The Hessian is the solver's information plus the penalty's curvature, with a
BFGS correction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.geometry import width
from hedonic_cli.engines.svc.problem import Evaluation, NotPositiveDefinite, Parameters, Problem, Solver
from hedonic_cli.errors import HedonicError
from hedonic_cli.feedback import progress

SMALLEST_VARIANCE = 1e-10  # of least squares, so that a perfect fit still has a logarithm

# The search starts with ranges of width / 15, a third of the variance in the nugget, and a half shared among the terms.
RANGES_IN_WIDTH = 15
# It may go this far below and above that start, in θ.
RANGE_BOUNDS = (9.0, 9.0)
VARIANCE_BOUNDS = (18.0, 12.0)
NUGGET_BOUNDS = (14.0, 5.0)

# It has converged when a step promises to lower the objective by less than the larger of these.
TOLERANCE = 2e-3
TOLERANCE_PER_SALE = 2e-7

LONGEST_STEP = 1.5  # in any one element of θ
HALVINGS = 12  # tries at a step that descends
RIDGE = 1e-6  # on the Hessian's diagonal, so that it can be inverted when a parameter has no effect

# A parameter that would step too far is damped, first by a share of its gradient, and then more and more.
DAMPING_ROUNDS = 100
FIRST_DAMPING = 0.02
SMALLEST_DAMPING = 1e-9
DAMPING_GROWTH = 1.5

# The BFGS correction learns only from a short step, along which the curvature was within these multiples of the
# expected. It is forgotten if it leaves less than a share of the Hessian's curvature in some direction.
SHORT_STEP = 0.9 * LONGEST_STEP
LOWEST_CURVATURE_RATIO = 0.15
HIGHEST_CURVATURE_RATIO = 6
LEAST_CURVATURE_LEFT = 0.1


@dataclass(frozen=True)
class PcPrior:
    """The penalty's rates."""

    range_rate: np.ndarray  # (p,) λ_ρ
    sd_rate: np.ndarray  # (p,) λ_σ

    @classmethod
    def from_tails(cls, range_: float, range_chance: float, sd: np.ndarray, sd_chance: float) -> "PcPrior":
        """P(range < range_) = range_chance, and P(sd_j > sd[j]) = sd_chance."""
        return cls(range_rate=np.full(len(sd), -2 * np.log(range_chance) * range_), sd_rate=-np.log(sd_chance) / sd)

    def take(self, terms: np.ndarray) -> "PcPrior":
        """The prior of some of the terms."""
        return PcPrior(range_rate=self.range_rate[terms], sd_rate=self.sd_rate[terms])


@dataclass(frozen=True)
class Fit:
    """An optimum."""

    at: Evaluation  # the parameters, deviance and mean there
    objective: float  # the deviance plus the penalty
    log_se: np.ndarray  # (2p + 1,) the standard errors of θ
    converged: bool  # the gain that one more Newton step promises is negligible
    iterations: int  # Newton steps taken
    factorisations: int  # of Σ, by the solver


class Penalty(NamedTuple):
    """The penalty at some parameters."""

    value: float
    gradient: np.ndarray  # (2p + 1,)
    curvature: np.ndarray  # (2p + 1,) the diagonal of its Hessian, but at least 1 for a range


class Scales(NamedTuple):
    """The sizes in a problem, from which starting values and default priors are made."""

    width: float  # of the market
    residual_variance: float  # of least squares
    loading_squares: np.ndarray  # (p,) each loading's mean square


@dataclass(frozen=True)
class _Bounds:
    """The box in which θ is sought."""

    low: np.ndarray  # (2p + 1,)
    high: np.ndarray  # (2p + 1,)

    @classmethod
    def around(cls, theta: np.ndarray) -> "_Bounds":
        p = len(theta) // 2
        below, above = np.array([RANGE_BOUNDS] * p + [VARIANCE_BOUNDS] * p + [NUGGET_BOUNDS]).T
        return cls(low=theta - below, high=theta + above)

    def clip(self, theta: np.ndarray) -> np.ndarray:
        return np.clip(theta, self.low, self.high)

    def free(self, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which parameters may move: all but those on a bound that descent would cross."""
        stuck_low = (theta <= self.low) & (gradient > 0)
        stuck_high = (theta >= self.high) & (gradient < 0)
        return ~(stuck_low | stuck_high)


@dataclass(frozen=True)
class _Point:
    """A θ that has been evaluated."""

    theta: np.ndarray
    evaluation: Evaluation
    objective: float


def penalty(prior: PcPrior | None, parameters: Parameters) -> Penalty:
    """The penalty and its derivatives. Without a prior they are zero."""
    if prior is None:
        count = len(parameters.log)
        return Penalty(value=0.0, gradient=np.zeros(count), curvature=np.zeros(count))
    range_part = prior.range_rate / parameters.ranges
    sd_part = 2 * prior.sd_rate * np.sqrt(parameters.variances)
    return Penalty(
        value=float(np.sum(range_part + 4 * np.log(parameters.ranges) + sd_part)),
        gradient=np.concatenate([4 - range_part, sd_part / 2, [0]]),
        curvature=np.concatenate([np.maximum(range_part, 1), sd_part / 4, [0]]),
    )


def scales(problem: Problem) -> Scales:
    """Measure a problem, with one least-squares fit."""
    x = problem.design
    coefficients = np.linalg.lstsq(x.T @ x, x.T @ problem.y)[0]
    residuals = problem.y - x @ coefficients
    return Scales(
        width=width(problem.xy),
        residual_variance=max(float(residuals.var()), SMALLEST_VARIANCE),
        loading_squares=np.mean(problem.loadings**2, axis=0),
    )


def optimise(
    solver: Solver,
    prior: PcPrior | None,
    start: Parameters | None = None,
    most_steps: int = 60,
    tolerance: float = TOLERANCE,
) -> Fit:
    """Minimise the objective of the solver's problem, from `start` or else from typical values, within wide bounds.

    It stops when it has converged, after `most_steps`, or when no part of a step descends.
    """
    typical = _typical_parameters(solver.problem).log
    bounds = _Bounds.around(typical)
    tolerance = max(tolerance, TOLERANCE_PER_SALE * len(solver.problem.y))
    point = _visit(solver, prior, typical if start is None else bounds.clip(start.log))
    if point is None:
        raise HedonicError("The covariance cannot be factorised. Standardize the features, or let fewer of them vary.")

    correction = np.zeros((len(typical), len(typical)))
    previous: tuple[np.ndarray, np.ndarray] | None = None  # θ and the gradient before the last step
    with progress(f"Fitting ({solver.name})") as advance:
        for iteration in range(most_steps + 1):
            gradient, hessian = _derivatives(solver, prior, point)
            if previous is not None:
                previous_theta, previous_gradient = previous
                correction = _corrected(correction, hessian, point.theta - previous_theta, gradient - previous_gradient)
            previous = (point.theta, gradient)
            step, promised_gain = _newton_step(gradient, hessian, correction, bounds.free(point.theta, gradient))
            converged = bool(promised_gain < tolerance)
            if converged or iteration == most_steps:
                break
            lower = _descend(solver, prior, point, step, bounds)
            if lower is None:
                break
            point = lower
            advance(1)

    # The objective is −2 times a log density, so θ's covariance is twice the inverse of its Hessian.
    log_se = np.sqrt(2 * np.abs(np.diag(np.linalg.inv(hessian))))
    return Fit(
        at=point.evaluation,
        objective=point.objective,
        log_se=log_se,
        converged=converged,
        iterations=iteration,
        factorisations=solver.factorisations,
    )


def _typical_parameters(problem: Problem) -> Parameters:
    sizes = scales(problem)
    p = len(sizes.loading_squares)
    return Parameters(
        ranges=np.full(p, sizes.width / RANGES_IN_WIDTH),
        variances=sizes.residual_variance / sizes.loading_squares / max(2 * p, 1),
        nugget=sizes.residual_variance / 3,
    )


def _visit(solver: Solver, prior: PcPrior | None, theta: np.ndarray) -> _Point | None:
    """Evaluate the objective; None where Σ cannot be factorised."""
    try:
        evaluation = solver.evaluate(Parameters.from_log(theta))
    except NotPositiveDefinite:
        return None
    objective = evaluation.deviance + penalty(prior, evaluation.parameters).value
    return _Point(theta=theta, evaluation=evaluation, objective=objective)


def _derivatives(solver: Solver, prior: PcPrior | None, point: _Point) -> tuple[np.ndarray, np.ndarray]:
    """The objective's gradient and uncorrected Hessian at `point`, which must be the last one visited."""
    gradient, information = solver.derivatives()
    of_prior = penalty(prior, point.evaluation.parameters)
    return gradient + of_prior.gradient, information + np.diag(of_prior.curvature + RIDGE)


def _newton_step(
    gradient: np.ndarray, hessian: np.ndarray, correction: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, float]:
    """The step in the free parameters, and the gain that it promises.

    The gain is the larger of those with and without the correction, so a poor correction cannot end the search early.
    """
    among_free = np.ix_(free, free)
    step = np.zeros(len(gradient))
    step[free] = _bounded_step((hessian + correction)[among_free], gradient[free])
    uncorrected_step = _bounded_step(hessian[among_free], gradient[free])
    return step, max(-gradient @ step, -gradient[free] @ uncorrected_step) / 2


def _bounded_step(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Newton's step, with each parameter that would go too far damped until it does not."""
    damping = np.zeros(len(gradient))
    for _ in range(DAMPING_ROUNDS):
        step = -np.linalg.solve(hessian + np.diag(damping), gradient)
        too_far = np.abs(step) > LONGEST_STEP
        if not too_far.any():
            break
        first_damping = FIRST_DAMPING * np.abs(gradient[too_far]) + SMALLEST_DAMPING
        damping[too_far] = np.maximum(DAMPING_GROWTH * damping[too_far], first_damping)
    return step


def _descend(solver: Solver, prior: PcPrior | None, point: _Point, step: np.ndarray, bounds: _Bounds) -> _Point | None:
    """Take the step, halving it until the objective falls; None if it never does."""
    for halving in range(HALVINGS):
        trial = _visit(solver, prior, bounds.clip(point.theta + step / 2**halving))
        if trial is not None and trial.objective < point.objective:
            return trial
    return None


def _corrected(correction: np.ndarray, hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Learn by BFGS what the information misses of the true Hessian, as it does on heavy-tailed prices.

    `step` is the last move in θ, and `change` is what it did to the gradient. Returns the new correction.
    """
    if np.abs(step).max() > SHORT_STEP:
        return np.zeros_like(correction)
    corrected_hessian = hessian + correction
    if np.linalg.eigvalsh(corrected_hessian - LEAST_CURVATURE_LEFT * hessian)[0] <= 0:
        correction = np.zeros_like(correction)
        corrected_hessian = hessian
    expected_change = corrected_hessian @ step
    curvature = change @ step
    expected_curvature = expected_change @ step
    if not LOWEST_CURVATURE_RATIO < curvature / expected_curvature < HIGHEST_CURVATURE_RATIO:
        return correction
    observed = np.outer(change, change) / curvature
    expected = np.outer(expected_change, expected_change) / expected_curvature
    return correction + observed - expected
