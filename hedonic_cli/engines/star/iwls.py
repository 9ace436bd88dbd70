"""The first equation of a response that is not Gaussian: Metropolis-Hastings with IWLS proposals.

Iteratively reweighted least squares (IWLS) approximates the conditional posterior of x = (β, θ) by a normal with
precision Q, which is that of `gibbs` with the family's information as the weights. With g the gradient of the log
posterior and Q = LL′, the proposal is

    x* = x + L′⁻¹ (a L⁻¹g + √(a (2 − a)) ε),    ε ~ N(0, I).

At a = 1 this is Gamerman's (1997): a draw about one IWLS step. A smaller a goes part of the way, which keeps the
acceptance up when there are hundreds of regions. If the posterior is that normal, every a is always accepted.

The weights and a are learned during burn-in, and then held. So a sweep forms no cross-products, and passes over the
observations once. The chain's target is the exact posterior, whatever the weights are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special
from scipy.linalg import lapack

from hedonic_cli.engines.star.equations import Equation, Scaling
from hedonic_cli.engines.star.families import NonGaussian, Response
from hedonic_cli.engines.star.gibbs import FLAT_PRECISION, JITTER, Moments
from hedonic_cli.engines.star.scaling import RegionMoments
from hedonic_cli.engines.star.states import EMPTY, PRIOR_RATE, PRIOR_SHAPE, State, UpperState, cross_products

T = TypeVar("T")

TARGET_ACCEPTANCE = 0.6
TUNING_RATE = 0.1  # of log a, for each unit by which the chance of acceptance misses its target
REWEIGHTINGS = 8  # at even intervals through burn-in, which ends one interval after the last
START_STEPS = 25  # the most Newton steps to the mode, from which a chain starts
START_HALVINGS = 30
START_TOLERANCE = 0.1  # of the log posterior
DUMMY_SD = 5.0  # the prior sd of a yes/no column's effect on η, which is else unbounded if it never meets an event
DISPERSION_STEPS = 3
DISPERSION_STRIDE = 2.4  # in posterior standard deviations of log φ


class Slope(NamedTuple):
    """The log posterior at a point."""

    height: float
    gradient: np.ndarray  # L⁻¹g


class DampedStep:
    """The proposal above, with its a."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.share = 0.5  # a
        self.tuning = True

    def take(self, here: Slope, normals: np.ndarray, visit: Callable[[np.ndarray], tuple[Slope, T]]) -> T | None:
        """One step. `visit` evaluates a move of L′(x* − x); what else it returns is passed on if that is accepted."""
        spread = np.sqrt(self.share * (2 - self.share))
        move = self.share * here.gradient + spread * normals
        with np.errstate(all="ignore"):  # a proposal that overflows is rejected
            there, proposal = visit(move)
            normals_back = (move + self.share * there.gradient) / spread
            log_ratio = there.height - here.height + (normals @ normals - normals_back @ normals_back) / 2
        chance = np.exp(min(log_ratio, 0)) if np.isfinite(log_ratio) else 0.0
        if self.tuning:
            self.share = min(1.0, self.share * np.exp(TUNING_RATE * (chance - TARGET_ACCEPTANCE)))
        return proposal if self.rng.random() < chance else None


class _Factor:
    """L, with θ eliminated before β. Vectors hold β and then θ."""

    def __init__(self, moments: Moments, noise: float, beta_precision: np.ndarray, theta_variance: float) -> None:
        self.size = len(beta_precision)
        self.theta_root = np.sqrt(moments.region_weight / noise + 1 / theta_variance)
        self.coupling = moments.region_x / (noise * self.theta_root[:, None])  # (R, D)
        precision = moments.gram / noise - self.coupling.T @ self.coupling
        precision.flat[:: self.size + 1] += beta_precision + JITTER * moments.gram.diagonal() / noise
        self.beta_root = np.linalg.cholesky(precision)

    def _solved(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        return lapack.dtrtrs(self.beta_root.T, right, trans=not transposed)[0] if self.size else right

    def forward(self, gradient: np.ndarray) -> np.ndarray:
        """L⁻¹ times a vector."""
        theta = gradient[self.size :] / self.theta_root
        return np.append(self._solved(gradient[: self.size] - theta @ self.coupling, transposed=False), theta)

    def backward(self, move: np.ndarray) -> np.ndarray:
        """L′⁻¹ times a vector."""
        beta = self._solved(move[: self.size], transposed=True)
        return np.append(beta, (move[self.size :] - self.coupling @ beta) / self.theta_root)


@dataclass(frozen=True)
class _Point:
    """Coefficients, and the likelihood there at a dispersion of 1."""

    x: np.ndarray  # (D + R,)
    eta: np.ndarray  # (n,)
    log_likelihood: float
    gradient: np.ndarray  # (D + R,)


@dataclass(frozen=True)
class _Prior:
    """The normal prior of x, given the variances and the equation above."""

    mean: np.ndarray  # (D + R,)
    precision: np.ndarray  # (D + R,)


class IwlsState(State):
    """The first equation's β, θ and variances, and its scalings' α."""

    def __init__(
        self,
        equation: Equation,
        moments: Moments,
        scalings: list[Scaling],
        response: Response,
        rng: np.random.Generator,
        hold_variances: bool,
    ) -> None:
        assert isinstance(response.family, NonGaussian)
        self.family = response.family
        self.response = response
        self.scalings = scalings
        self.centre, _ = response.centre_and_scale()
        self.information = self.family.information(np.full(len(response.y), self.centre), response.size)
        super().__init__(equation, moments, rng, hold_variances)
        self.has_variance[-1] = False  # the dispersion has no Gibbs step
        if not (hold_variances and self.family.has_dispersion):
            self.variances[-1] = 1.0
        self.fixed_precision = FLAT_PRECISION + _dummy_precisions(equation)
        self.distinct_weights, self.weight_counts = np.unique(response.weights, return_counts=True)
        self.step = DampedStep(rng)
        self.factors = np.ones(self.moments.region_x.shape)  # 1 + α in the scaled columns (R, D)
        self.multipliers = [design.multiplier for design in equation.designs]  # with 1 + α in them, each (n,)
        self.point = self._point(np.zeros(len(self.beta) + len(self.theta)))
        self._summed_information = np.zeros(len(response.y))

    def _point(self, x: np.ndarray) -> _Point:
        equation = self.equation
        response = self.response
        eta = np.full(equation.observations, self.centre)
        for term, (design, multiplier) in enumerate(zip(equation.designs, self.multipliers)):
            eta += (design.rows @ x[equation.columns(term)])[design.index] * multiplier
        if equation.region is not None:
            eta += x[len(self.beta) :][equation.region]
        kernel, score = self.family.kernel_and_score(response.y, eta, response.size)
        score *= response.weights
        gradient = [
            np.bincount(design.index, score * multiplier, len(design.rows)) @ design.rows
            for design, multiplier in zip(equation.designs, self.multipliers)
        ]
        if equation.region is not None:
            gradient.append(np.bincount(equation.region, score))
        return _Point(x=x, eta=eta, log_likelihood=kernel @ response.weights, gradient=np.concatenate(gradient))

    def _prior(self, theta_mean: np.ndarray, theta_variance: float) -> _Prior:
        beta_precision = self.fixed_precision + self.penalty / self.variances[self.term]
        return _Prior(
            mean=np.append(np.zeros(len(self.beta)), theta_mean),
            precision=np.append(beta_precision, np.full(len(theta_mean), 1 / theta_variance)),
        )

    def _slope(self, point: _Point, prior: _Prior, factor: _Factor) -> Slope:
        gap = point.x - prior.mean
        return Slope(
            height=point.log_likelihood / self.noise - prior.precision @ gap**2 / 2,
            gradient=factor.forward(point.gradient / self.noise - prior.precision * gap),
        )

    def _factor(self, prior: _Prior, theta_variance: float) -> _Factor:
        moments = self.region_moments.rescaled(self.moments, self.factors) if self.scalings else self.moments
        return _Factor(moments, self.noise, prior.precision[: len(self.beta)], theta_variance)

    def _reweight(self, information: np.ndarray) -> None:
        self.information = information
        weights = information * self.response.weights
        self.moments = cross_products(self.equation, self.response.y, weights)
        if self.scalings:
            self.region_moments = RegionMoments(self.equation, self.scalings, self.response.y, weights)

    def _move_to(self, point: _Point) -> None:
        self.point = point
        self.beta, self.theta = np.split(point.x, [len(self.beta)])

    def start(self, theta_variance: float) -> None:
        """Go to the mode under the chain's first variances, by IWLS with step halving."""
        prior = self._prior(np.zeros(len(self.theta)), theta_variance)
        for _ in range(START_STEPS):
            self._reweight(self.family.information(self.point.eta, self.response.size))
            factor = self._factor(prior, theta_variance)
            here = self._slope(self.point, prior, factor)
            if here.gradient @ here.gradient < START_TOLERANCE:
                break
            for halving in range(START_HALVINGS):
                with np.errstate(all="ignore"):
                    trial = self._point(self.point.x + factor.backward(here.gradient) / 2**halving)
                    if self._slope(trial, prior, factor).height > here.height:
                        self._move_to(trial)
                        break
        if self.family.has_dispersion and not self.hold_variances:
            self.variances[-1] = max(2 * self._half_deviance() / self.equation.observations, PRIOR_RATE**2)

    def learn(self, sweep: int, burn_in: int) -> None:
        """Before a sweep: in burn-in, renew the weights now and then with their mean since the last time."""
        self.step.tuning = sweep < burn_in
        interval = burn_in // (REWEIGHTINGS + 1)
        if sweep < REWEIGHTINGS * interval:
            self._summed_information += self.family.information(self.point.eta, self.response.size)
            if (sweep + 1) % interval == 0:
                self._reweight(self._summed_information / interval)
                self._summed_information[:] = 0

    def draw(self, moments: Moments, theta_mean: np.ndarray = EMPTY, theta_variance: float = 1.0) -> None:
        """Renew the coefficients, then the variances. It has moments of its own, and ignores these."""
        prior = self._prior(theta_mean, theta_variance)
        factor = self._factor(prior, theta_variance)

        def visit(move: np.ndarray) -> tuple[Slope, _Point]:
            point = self._point(self.point.x + factor.backward(move))
            return self._slope(point, prior, factor), point

        normals = self.rng.standard_normal(len(self.point.x))
        self._move_to(self.step.take(self._slope(self.point, prior, factor), normals, visit) or self.point)
        if self.hold_variances:
            return
        self.draw_variances(self.roughness())
        if self.family.has_dispersion:
            self._draw_dispersion()

    def _half_deviance(self) -> float:
        """The gamma's: the log likelihood of a perfect fit less the current one, at a dispersion of 1."""
        response = self.response
        return -response.weights @ (np.log(response.y / response.size) + 1) - self.point.log_likelihood

    def _draw_dispersion(self) -> None:
        """Random-walk Metropolis on the log of the gamma's φ, which has the prior of a variance."""
        half_deviance = self._half_deviance()

        def log_posterior(dispersion: float) -> float:
            shapes = self.distinct_weights / dispersion
            perfect_fit = self.weight_counts @ (shapes * (np.log(shapes) - 1) - special.gammaln(shapes))
            return perfect_fit - (half_deviance + PRIOR_RATE) / dispersion - PRIOR_SHAPE * np.log(dispersion)

        stride = DISPERSION_STRIDE * np.sqrt(2 / self.equation.observations)
        height = log_posterior(self.noise)
        for _ in range(DISPERSION_STEPS):
            proposal = self.noise * np.exp(stride * self.rng.standard_normal())
            proposed_height = log_posterior(proposal)
            if self.rng.standard_exponential() > height - proposed_height:
                self.variances[-1] = proposal
                height = proposed_height

    def rescale(self, scaling: Scaling, alpha: np.ndarray) -> None:
        """Take a new α."""
        factor = 1 + alpha[scaling.group]
        self.factors[:, self.equation.columns(scaling.term)] = factor[:, None]
        self.multipliers[scaling.term] = self.equation.designs[scaling.term].multiplier * factor[self.equation.region]
        self.point = self._point(self.point.x)


def _dummy_precisions(equation: Equation) -> np.ndarray:
    """The prior precision, (D,), of each unpenalised coefficient whose column takes just two values; else zero."""
    precisions = []
    for design, penalty in zip(equation.designs, equation.penalties):
        low = design.rows.min(axis=0)
        high = design.rows.max(axis=0)
        is_dummy = ((design.rows == low) | (design.rows == high)).all(axis=0) & (penalty == 0)
        precisions.append(is_dummy * ((high - low) / DUMMY_SD) ** 2)
    return np.concatenate(precisions)


class IwlsScaling:
    """One scaling's α, by the same kind of step. Its Q is diagonal, and moves keep the α summing to zero."""

    def __init__(self, scaling: Scaling, first: IwlsState, own: UpperState) -> None:
        self.scaling = scaling
        self.first = first
        self.own = own
        self.group_of_observation = scaling.group[first.equation.region]
        self.alpha = np.zeros(scaling.equation.observations)
        self.step = DampedStep(own.rng)
        own.posterior_shapes[-1] -= 0.5  # that α sums to zero takes one degree of freedom from its noise

    def draw(self) -> None:
        """Renew α, and then its equation."""
        first = self.first
        own = self.own
        response = first.response
        group = self.group_of_observation
        term = self.scaling.term
        f = first.equation.designs[term].times(first.beta[first.equation.columns(term), None])[:, 0]
        precision = response.weights / first.noise
        sd = 1 / np.sqrt(np.bincount(group, precision * first.information * f**2) + 1 / own.noise)
        barred = sd / np.linalg.norm(sd)  # the direction of a move that would change the sum
        prior_mean = own.predicted()

        def allowed(vector: np.ndarray) -> np.ndarray:
            return vector - barred * (barred @ vector)

        def visit(move: np.ndarray) -> tuple[Slope, np.ndarray]:
            change = sd * move
            kernel, score = first.family.kernel_and_score(
                response.y, first.point.eta + f * change[group], response.size
            )
            gap = self.alpha + change - prior_mean
            gradient = np.bincount(group, precision * score * f) - gap / own.noise
            height = precision @ kernel - gap @ gap / (2 * own.noise)
            return Slope(height=height, gradient=allowed(sd * gradient)), self.alpha + change

        self.step.tuning = first.step.tuning
        here, _ = visit(np.zeros(len(sd)))
        accepted = self.step.take(here, allowed(own.rng.standard_normal(len(sd))), visit)
        if accepted is not None:
            self.alpha = accepted
            first.rescale(self.scaling, accepted)
        own.draw(own.moments_for(self.alpha))
