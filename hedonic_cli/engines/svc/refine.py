"""Fits built from several fits: outlying sales down-weighted, and the choice of which coefficients vary."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.engines.svc.optimise import Fit, PcPrior, optimise
from hedonic_cli.engines.svc.problem import Parameters, Problem, Solver

SolverFor = Callable[[Problem], Solver]
ROUNDS = 15
SETTLED = 0.01  # the mean change in the weights


@dataclass(frozen=True)
class Evidence:
    """What letting one term vary gained."""

    term: int
    deviance_gain: float
    criterion_gain: float


def reweight(
    solver_for: SolverFor, problem: Problem, prior: PcPrior | None, fit: Fit, df: float, most_steps: int
) -> tuple[Problem, Fit]:
    """Student-t errors by variational EM: a sale's weight is (df + 1) / (df + E[ε²] / nugget)."""
    for _ in range(ROUNDS):
        solver, nugget = solver_for(problem), fit.at.parameters.nugget
        solver.condition(fit.at.parameters, fit.at.mean)
        error, variance = solver.leave_one_out()
        noise = problem.noise
        # What the other sales say of the surface here does not depend on this sale's weight, so each can settle alone.
        surface = np.maximum(variance - nugget * noise, 0)
        for _ in range(20):
            share = nugget * noise / (nugget * noise + surface)
            noise = (df + ((share * error) ** 2 + share * surface) / nugget) / (df + 1)
        settled = np.abs(1 / noise - 1 / problem.noise).mean() < SETTLED
        problem = replace(problem, noise=noise)
        fit = optimise(solver_for(problem), prior, fit.at.parameters, most_steps if settled else 1)
        if settled:
            return problem, fit
    return problem, replace(fit, converged=False)


def choose_varying(
    solver_for: SolverFor, problem: Problem, prior: PcPrior | None, fit: Fit, cost: float, most_steps: int
) -> tuple[np.ndarray, Fit, list[Evidence]]:
    """Try fixing each term, weakest first. It stays varying if the deviance gains more than `cost` a parameter."""
    kept, evidence = np.arange(problem.loadings.shape[1]), []
    for term in np.argsort(fit.at.parameters.variances * np.mean(problem.loadings**2, axis=0)):
        others, now = kept != term, fit.at.parameters
        start = Parameters(now.ranges[others], now.variances[others], now.nugget)
        smaller = replace(problem, loadings=np.ascontiguousarray(problem.loadings[:, kept[others]]))
        without = optimise(solver_for(smaller), prior and prior.take(kept[others]), start, most_steps)
        gain = without.at.deviance - fit.at.deviance
        evidence.append(Evidence(int(term), gain, gain - 2 * cost))
        if gain <= 2 * cost:
            kept, fit = kept[others], without
    return kept, fit, evidence
