"""Gibbs sampling of a hierarchy of equations, on a standardised response."""

import threading
from dataclasses import dataclass

import numpy as np

from hedonic_cli.engines import convergence
from hedonic_cli.engines.compiled import threaded
from hedonic_cli.engines.star.gibbs import RATE, SHAPE, Moments, draw_coefficients, rescaled_gram
from hedonic_cli.engines.star.reduced import Reduced, cross
from hedonic_cli.feedback import progress

MONITORED = 4000  # sweeps of each chain from which R-hat and effective sizes are taken
_NONE = np.empty(0)


@dataclass(frozen=True)
class Equation:
    """The right-hand side of one equation. The last of a hierarchy has the intercept and no regions."""

    designs: list[Reduced]
    penalties: list[np.ndarray]  # for each design
    region: np.ndarray | None  # each observation's, at the next level
    observations: int

    def columns(self, term: int) -> slice:
        """A term's place in β."""
        start = sum(map(len, self.penalties[:term]))
        return slice(start, start + len(self.penalties[term]))


@dataclass(frozen=True)
class Scaling:
    """(1 + α) f(x) for a term of the first equation. α sums to zero, which fixes f's size."""

    term: int
    group: np.ndarray  # for each of the finest regions, which α it takes
    equation: Equation  # α's


@dataclass(frozen=True)
class Draws:
    """One equation's draws, a row each."""

    beta: np.ndarray
    theta: np.ndarray  # its regions' effects; for a scaling's equation, α itself
    noise: np.ndarray
    variances: np.ndarray  # of its terms; one for a term with no penalty


@dataclass(frozen=True)
class Sample:
    """Thinned draws of every equation, the scalings' last, and diagnostics in the same shape with two rows."""

    draws: list[Draws]
    diagnostics: list[Draws]  # R-hat, then effective sample size


class _Chain:
    """One equation's state in one chain."""

    def __init__(self, equation: Equation, fixed: Moments, rng: np.random.Generator, held: bool) -> None:
        self.equation, self.fixed, self.rng, self.held = equation, fixed, rng, held
        self.penalty = np.concatenate([_NONE, *equation.penalties])
        self.term = np.repeat(np.arange(len(equation.penalties)), [len(penalty) for penalty in equation.penalties])
        ranks = [np.count_nonzero(penalty) for penalty in equation.penalties]
        self.shapes, self.penalised = SHAPE + np.array([*ranks, equation.observations]) / 2, np.array([*ranks, 1]) > 0
        self.scales = np.where(self.penalised, 0.1 if held else np.exp(rng.uniform(-5, 0, len(self.shapes))), 1.0)
        self.beta, self.theta = np.zeros(len(self.penalty)), np.zeros(len(fixed.mass))

    def draw(self, moments: Moments, centre: np.ndarray, spread: float) -> None:
        """The coefficients, then the variances: the terms', and last the noise."""
        normals = self.rng.standard_normal(len(self.beta) + len(moments.mass))
        arguments = (self.scales[-1], centre, spread, self.penalty, self.term, self.scales, normals)
        self.beta, self.theta, squares, roughness = draw_coefficients(moments, *arguments)
        if not self.held:
            roughness[-1] = squares
            np.divide(RATE + roughness / 2, self.rng.standard_gamma(self.shapes), self.scales, where=self.penalised)


class _Upper(_Chain):
    """An equation whose response is itself drawn."""

    def __init__(self, equation: Equation, fixed: Moments, rng: np.random.Generator, held: bool) -> None:
        super().__init__(equation, fixed, rng, held)
        parts = [design.times(np.eye(design.rows.shape[1])) for design in equation.designs]
        self.x = np.hstack([np.empty((equation.observations, 0)), *parts])

    def predicted(self) -> np.ndarray:
        return self.x @ self.beta + (0 if self.equation.region is None else self.theta[self.equation.region])

    def moments(self, response: np.ndarray) -> Moments:
        totals = _NONE if self.equation.region is None else np.bincount(self.equation.region, response)
        return self.fixed._replace(xy=response @ self.x, yy=response @ response, totals=totals)


def _moments(equation: Equation, y: np.ndarray, weights: np.ndarray) -> Moments:
    designs, region = [*equation.designs, Reduced.full(y[:, None])], equation.region
    both = cross(designs, designs, weights)
    sums, mass = np.empty((0, len(both))), _NONE
    if region is not None:
        mass = np.bincount(region, weights).astype(float)
        sums = np.hstack([design.sums(region, len(mass), weights) for design in designs])
    parts = [np.ascontiguousarray(part) for part in (both[:-1, :-1], both[-1, :-1], sums[:, :-1], sums[:, -1])]
    return Moments(parts[0], parts[1], float(both[-1, -1]), parts[2], mass, parts[3])


class _Scaled:
    """The first equation's cross-products region by region, from which any scaling's follow."""

    def __init__(self, first: Equation, scalings: list[Scaling], y: np.ndarray, weights: np.ndarray) -> None:
        assert first.region is not None
        self.spans = [first.columns(scaling.term) for scaling in scalings]
        self.columns = np.concatenate([np.arange(span.start, span.stop) for span in self.spans])
        order, local = np.argsort(first.region, kind="stable"), []
        for rows in np.split(order, np.cumsum(np.bincount(first.region))[:-1]):
            designs = [*(design.take(rows) for design in first.designs), Reduced.full(y[rows, None])]
            local.append(cross(designs, [designs[scaling.term] for scaling in scalings], weights[rows]))
        self.xx, self.xy = np.ascontiguousarray(np.array(local)[:, :-1]), np.array(local)[:, -1]

    def moments(self, plain: Moments, factors: np.ndarray) -> Moments:
        xy = plain.xy.copy()
        xy[self.columns] = (factors[:, self.columns] * self.xy).sum(axis=0)
        gram = rescaled_gram(plain.gram, self.xx, self.columns, factors)
        return plain._replace(gram=gram, xy=xy, by_region=plain.by_region * factors)

    def draw_alpha(self, which: int, group: np.ndarray, first: _Chain, own: _Upper, factors: np.ndarray) -> np.ndarray:
        span, noise = self.spans[which], first.scales[-1]
        curve = np.where((self.columns >= span.start) & (self.columns < span.stop), first.beta[self.columns], 0)
        against = (self.xx.reshape(-1, len(curve)) @ curve).reshape(factors.shape)
        factors[:, span] = 1
        left = self.xy @ curve - (against * factors) @ first.beta
        left -= first.theta * (first.fixed.by_region[:, span] @ first.beta[span])
        variance = 1 / (np.bincount(group, against[:, span] @ first.beta[span]) / noise + 1 / own.scales[-1])
        alpha = variance * (np.bincount(group, left) / noise + own.predicted() / own.scales[-1])
        alpha += np.sqrt(variance) * own.rng.standard_normal(len(alpha))
        alpha -= variance * alpha.sum() / variance.sum()  # an exact draw given that they sum to zero
        factors[:, span] = 1 + alpha[group, None]
        return alpha


def sample(
    equations: list[Equation],
    scalings: list[Scaling],
    y: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    burn_in: int,
    chains: int,
    draws: int,
    seed: int,
    hold_variances: bool = False,
) -> Sample:
    """Run the chains. `hold_variances` keeps every variance at 0.1, where the posterior has a closed form."""
    uppers = equations[1:] + [scaling.equation for scaling in scalings]
    fixed = [_moments(equations[0], y, weights)]
    fixed += [_moments(upper, np.zeros(upper.observations), np.ones(upper.observations)) for upper in uppers]
    scaled = _Scaled(equations[0], scalings, y, weights) if scalings else None
    thin, stop = max(1, (iterations - burn_in) // max(MONITORED, draws // chains)), threading.Event()

    def run(stream: np.random.SeedSequence) -> list[list[np.ndarray]]:
        rng = np.random.default_rng(stream)
        first = _Chain(equations[0], fixed[0], rng, hold_variances)
        rest = [_Upper(upper, moments, rng, hold_variances) for upper, moments in zip(uppers, fixed[1:])]
        levels, own, kept = rest[: len(equations) - 1], rest[len(equations) - 1 :], []
        factors, alphas = np.ones(fixed[0].by_region.shape), [_NONE] * len(own)
        for chain in own:
            chain.shapes[-1] -= 0.5  # the constraint takes one degree of freedom
        for sweep in range(iterations):
            moments = scaled.moments(fixed[0], factors) if scaled else fixed[0]
            for level, above in zip([first, *levels], [*levels, None]):
                level.draw(moments, *((above.predicted(), above.scales[-1]) if above else (_NONE, 1.0)))
                moments = above.moments(level.theta) if above else moments
            for which, (scaling, chain) in enumerate(zip(scalings, own)):
                assert scaled
                alphas[which] = scaled.draw_alpha(which, scaling.group, first, chain, factors)
                chain.draw(chain.moments(alphas[which]), _NONE, 1.0)
            if sweep >= burn_in and (sweep - burn_in) % thin == 0:
                effects = [first.theta, *(level.theta for level in levels), *alphas]
                kept.append([np.concatenate([c.beta, e, c.scales]) for c, e in zip([first, *rest], effects)])
            if sweep % 100 == 99:
                advance(100)
                if stop.is_set():
                    break
        return kept

    with progress("Gibbs sampling", chains * iterations) as advance:
        runs = threaded(run, np.random.SeedSequence(seed).spawn(chains), cancel=stop)
    every = max(1, chains * len(runs[0]) // draws)
    found: list[Draws] = []
    diagnostics: list[Draws] = []
    for n, equation in enumerate([equations[0], *uppers]):
        trace = np.array([[row[n] for row in kept] for kept in runs])
        checks = np.array([convergence.r_hat(trace), convergence.effective_size(trace)])
        size, terms = sum(map(len, equation.penalties)), len(equation.penalties)
        for table, to in ((trace[:, ::every].reshape(-1, trace.shape[2]), found), (checks, diagnostics)):
            to.append(Draws(table[:, :size], table[:, size : -terms - 1], table[:, -1], table[:, -terms - 1 : -1]))
    return Sample(found, diagnostics)
