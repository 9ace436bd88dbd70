"""Gibbs sampling of a hierarchy of equations, on a standardised response. The package's docstring has the model.

A sweep goes up the hierarchy, renewing each equation given the θ below it and the prediction above it, and then renews
each scaling. With a Gaussian response the sales are visited only once, to form cross-products before the first sweep.

The sweeps after burn-in are thinned twice: to a trace, from which the diagnostics are taken, and then to the draws.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hedonic_cli.engines import convergence
from hedonic_cli.engines.compiled import threaded
from hedonic_cli.engines.star.equations import Equation, Sample, Scaling
from hedonic_cli.engines.star.families import GAUSSIAN, Family, Response
from hedonic_cli.engines.star.gibbs import Moments
from hedonic_cli.engines.star.iwls import IwlsScaling, IwlsState
from hedonic_cli.engines.star.scaling import RegionMoments, ScalingState
from hedonic_cli.engines.star.states import State, UpperState, cross_products, split_rows
from hedonic_cli.feedback import progress

TRACE_LENGTH = 4000  # a chain's trace is thinned no further than to this many sweeps
PROGRESS_SWEEPS = 100  # between reports of progress, and between looks at whether to stop

_Trace = list[list[np.ndarray]]  # for each sweep that is kept, a row for each equation


def sample(
    equations: list[Equation],
    scalings: list[Scaling],
    y: np.ndarray,
    weights: np.ndarray,
    *,
    iterations: int,
    burn_in: int,
    chains: int,
    draws: int,
    seed: int,
    hold_variances: bool = False,
    family: Family = GAUSSIAN,
    size: np.ndarray | None = None,
) -> Sample:
    """Run the chains, and keep about `draws` draws over all of them.

    `equations` start with that of the sales, whose response and weights are `y` and `weights`, both (n,). `iterations`
    are each chain's sweeps, `burn_in` included. `hold_variances` keeps every variance at `states.FIXED_VARIANCE`, so
    that the posterior has a closed form to test against.

    A Gaussian `y` comes standardised. One of another `family` comes as it is, with its exposures or trials in `size`.
    """
    response = Response(family=family, y=y, size=np.ones(len(y)) if size is None else size, weights=weights)
    problem = _Problem.prepare(equations, scalings, response)
    chain_class = _GaussianChain if family is GAUSSIAN else _IwlsChain
    thinning = max(1, (iterations - burn_in) // max(TRACE_LENGTH, draws // chains))
    stop = threading.Event()

    with progress("Gibbs sampling", chains * iterations) as advance:

        def run_chain(stream: np.random.SeedSequence) -> _Trace:
            chain = chain_class(problem, np.random.default_rng(stream), hold_variances)
            trace = []
            for sweep in range(iterations):
                chain.sweep(sweep, burn_in)
                if sweep >= burn_in and (sweep - burn_in) % thinning == 0:
                    trace.append(chain.rows())
                if (sweep + 1) % PROGRESS_SWEEPS == 0:
                    advance(PROGRESS_SWEEPS)
                    if stop.is_set():
                        break
            return trace

        traces = threaded(run_chain, np.random.SeedSequence(seed).spawn(chains), cancel=stop)
    return _summarise(traces, [*equations, *(scaling.equation for scaling in scalings)], draws)


@dataclass(frozen=True)
class _Problem:
    """What the chains share, and none changes."""

    equations: list[Equation]
    scalings: list[Scaling]
    response: Response
    first_moments: Moments  # of the sales' equation, unscaled
    level_moments: list[Moments]  # of each equation above it, with a response of zeros
    scaling_moments: list[Moments]  # likewise, of each scaling's equation
    region_moments: RegionMoments | None  # only with scalings

    @classmethod
    def prepare(cls, equations: list[Equation], scalings: list[Scaling], response: Response) -> "_Problem":
        """Form the cross-products."""
        first, *levels = equations
        y = response.y
        weights = response.weights
        return cls(
            equations=equations,
            scalings=scalings,
            response=response,
            first_moments=cross_products(first, y, weights),
            level_moments=[_without_response(level) for level in levels],
            scaling_moments=[_without_response(scaling.equation) for scaling in scalings],
            region_moments=RegionMoments(first, scalings, y, weights) if scalings else None,
        )


def _without_response(equation: Equation) -> Moments:
    """The moments of an upper equation, whose response changes in every sweep."""
    return cross_products(equation, y=np.zeros(equation.observations), weights=np.ones(equation.observations))


class _Chain(ABC):
    """The state of every equation in one chain."""

    scalings: Sequence[ScalingState | IwlsScaling]

    def __init__(self, first: State, problem: _Problem) -> None:
        def upper(equation: Equation, moments: Moments) -> UpperState:
            return UpperState(equation, moments, first.rng, first.hold_variances)

        self.hierarchy_start = first
        self.levels = list(map(upper, problem.equations[1:], problem.level_moments))
        self.of_scalings = list(map(upper, [each.equation for each in problem.scalings], problem.scaling_moments))

    @abstractmethod
    def sweep(self, number: int, burn_in: int) -> None:
        """Renew every parameter once."""

    def _draw_hierarchy(self, moments: Moments) -> None:
        """Go up from the first equation, which has these moments."""
        state = self.hierarchy_start
        for above in self.levels:
            state.draw(moments, theta_mean=above.predicted(), theta_variance=above.noise)
            moments = above.moments_for(state.theta)
            state = above
        state.draw(moments)

    def rows(self) -> list[np.ndarray]:
        """Each equation's current parameters: the hierarchy's, then the scalings'."""
        hierarchy = [state.row(state.theta) for state in (self.hierarchy_start, *self.levels)]
        return hierarchy + [scaling.own.row(scaling.alpha) for scaling in self.scalings]


class _GaussianChain(_Chain):
    """Every step is a Gibbs step."""

    scalings: list[ScalingState]

    def __init__(self, problem: _Problem, rng: np.random.Generator, hold_variances: bool) -> None:
        self.first = State(problem.equations[0], problem.first_moments, rng, hold_variances)
        super().__init__(self.first, problem)
        self.region_moments = problem.region_moments
        self.scalings = []
        if problem.region_moments is not None:
            for scaling, own in zip(problem.scalings, self.of_scalings):
                self.scalings.append(ScalingState(scaling, problem.region_moments, first=self.first, own=own))
        self.factors = np.ones(problem.first_moments.region_x.shape)  # 1 + α in the scaled columns (R, D)

    def sweep(self, number: int, burn_in: int) -> None:
        moments = self.first.moments
        if self.region_moments is not None:
            moments = self.region_moments.rescaled(moments, self.factors)
        self._draw_hierarchy(moments)
        for scaling in self.scalings:
            scaling.draw(self.factors)


class _IwlsChain(_Chain):
    """The first equation and the α take Metropolis steps."""

    scalings: list[IwlsScaling]

    def __init__(self, problem: _Problem, rng: np.random.Generator, hold_variances: bool) -> None:
        first = problem.equations[0]
        self.first = IwlsState(first, problem.first_moments, problem.scalings, problem.response, rng, hold_variances)
        super().__init__(self.first, problem)
        self.scalings = [IwlsScaling(each, self.first, own) for each, own in zip(problem.scalings, self.of_scalings)]
        self.first.start(theta_variance=self.levels[0].noise if self.levels else 1.0)

    def sweep(self, number: int, burn_in: int) -> None:
        self.first.learn(number, burn_in)
        self._draw_hierarchy(self.first.moments)
        for scaling in self.scalings:
            scaling.draw()


def _summarise(traces: list[_Trace], equations: list[Equation], draws: int) -> Sample:
    """Take the diagnostics from the chains' traces, and thin them to about `draws` in all."""
    thinning = max(1, len(traces) * len(traces[0]) // draws)
    thinned = []
    diagnostics = []
    for position, equation in enumerate(equations):
        values = np.array([[rows[position] for rows in trace] for trace in traces])  # (chains, length, parameters)
        kept = values[:, ::thinning].reshape(-1, values.shape[2])
        thinned.append(split_rows(kept, equation))
        figures = np.array([convergence.r_hat(values), convergence.effective_size(values)])
        diagnostics.append(split_rows(figures, equation))
    return Sample(draws=thinned, diagnostics=diagnostics)
