"""One equation's parameters in one chain, and the Gibbs step that renews them.

The coefficients are drawn as `gibbs` describes. Then, under inverse-gamma priors IG(a, b),

    τ² | β    ~ IG(a + rank(K) / 2, b + β′Kβ / 2)    for each penalised term
    σ² | β, θ ~ IG(a + n / 2, b + the weighted residual sum of squares / 2).
"""

import numpy as np

from hedonic_cli.engines.star.equations import Draws, Equation
from hedonic_cli.engines.star.gibbs import Moments, draw_coefficients
from hedonic_cli.engines.star.reduced import Reduced, cross

PRIOR_SHAPE = 0.001  # a; with b, a vague prior for a standardised response
PRIOR_RATE = 0.001  # b
FIXED_VARIANCE = 0.1  # every variance, when they are fixed and not drawn
LEAST_LOG_START = -5  # a chain starts each log variance between this and 0, so that the chains start apart
EMPTY = np.empty(0)


def cross_products(equation: Equation, y: np.ndarray, weights: np.ndarray) -> Moments:
    """An equation's moments for this response. `y` and `weights` are (n,)."""
    designs = [*equation.designs, Reduced.full(y[:, None])]  # y rides along as the last column
    products = cross(designs, designs, weights)
    if equation.region is None:
        region_weight = EMPTY
        region_sums = np.empty((0, len(products)))
    else:
        region_weight = np.bincount(equation.region, weights).astype(float)
        region_sums = np.hstack([design.sums(equation.region, len(region_weight), weights) for design in designs])
    return Moments(
        gram=np.ascontiguousarray(products[:-1, :-1]),
        xy=np.ascontiguousarray(products[-1, :-1]),
        yy=float(products[-1, -1]),
        region_x=np.ascontiguousarray(region_sums[:, :-1]),
        region_weight=region_weight,
        region_y=np.ascontiguousarray(region_sums[:, -1]),
    )


class State:
    """An equation's current β, θ and variances."""

    def __init__(self, equation: Equation, moments: Moments, rng: np.random.Generator, hold_variances: bool) -> None:
        self.equation = equation
        self.moments = moments  # as formed before sampling, and shared by the chains
        self.rng = rng
        self.hold_variances = hold_variances

        # An entry for each coefficient.
        sizes = [len(penalty) for penalty in equation.penalties]
        self.penalty = np.concatenate([EMPTY, *equation.penalties])
        self.term = np.repeat(np.arange(len(sizes)), sizes)
        self.beta = np.zeros(equation.size)

        # An entry for each region.
        self.theta = np.zeros(len(moments.region_weight))

        # An entry for each term's τ², and a last one for σ².
        ranks = [np.count_nonzero(penalty) for penalty in equation.penalties]
        self.posterior_shapes = PRIOR_SHAPE + np.array([*ranks, equation.observations]) / 2
        self.has_variance = np.array([*(rank > 0 for rank in ranks), True])
        start = FIXED_VARIANCE if hold_variances else np.exp(rng.uniform(LEAST_LOG_START, 0, len(ranks) + 1))
        self.variances = np.where(self.has_variance, start, 1.0)

    @property
    def noise(self) -> float:
        """σ²."""
        return self.variances[-1]

    def draw(self, moments: Moments, theta_mean: np.ndarray = EMPTY, theta_variance: float = 1.0) -> None:
        """Renew the coefficients, then the variances. An equation with no regions needs no prior for θ."""
        normals = self.rng.standard_normal(len(self.beta) + len(self.theta))
        self.beta, self.theta, residual_squares, squares = draw_coefficients(
            moments, self.noise, theta_mean, theta_variance, self.penalty, self.term, self.variances, normals
        )
        if self.hold_variances:
            return
        squares[-1] = residual_squares  # after each term's β′Kβ, as σ² is after each τ²
        self.draw_variances(squares)

    def roughness(self) -> np.ndarray:
        """Each term's β′Kβ, in an array shaped like `variances`."""
        return np.bincount(self.term, self.penalty * self.beta**2, len(self.variances)).astype(float)

    def draw_variances(self, squares: np.ndarray) -> None:
        """Renew each variance from its sum of squares."""
        gammas = self.rng.standard_gamma(self.posterior_shapes)
        np.divide(PRIOR_RATE + squares / 2, gammas, out=self.variances, where=self.has_variance)

    def row(self, effects: np.ndarray) -> np.ndarray:
        """The parameters as a row of a trace, with these effects (θ or α). `split_rows` takes such rows apart."""
        return np.concatenate([self.beta, effects, self.variances])


def split_rows(rows: np.ndarray, equation: Equation) -> Draws:
    """Name the columns of an equation's trace, (rows, parameters)."""
    variances_start = rows.shape[1] - len(equation.penalties) - 1
    return Draws(
        beta=rows[:, : equation.size],
        theta=rows[:, equation.size : variances_start],
        noise=rows[:, -1],
        variances=rows[:, variances_start:-1],
    )


class UpperState(State):
    """That of an equation whose response is itself drawn: a level's θ, or a scaling's α. Its weights are 1."""

    def __init__(self, equation: Equation, moments: Moments, rng: np.random.Generator, hold_variances: bool) -> None:
        super().__init__(equation, moments, rng, hold_variances)
        no_columns = np.empty((equation.observations, 0))
        self.x = np.hstack([no_columns, *(design.dense() for design in equation.designs)])

    def predicted(self) -> np.ndarray:
        """Xβ + θ[region], (n,): the prior mean of the response."""
        if self.equation.region is None:
            return self.x @ self.beta
        return self.x @ self.beta + self.theta[self.equation.region]

    def draw_beta(self, moments: Moments) -> None:
        """Renew β alone, from moments whose weights are the observations' whole precisions."""
        normals = self.rng.standard_normal(len(self.beta))
        self.beta, *_ = draw_coefficients(moments, 1.0, EMPTY, 1.0, self.penalty, self.term, self.variances, normals)

    def draw_variances_given(self, response: np.ndarray) -> None:
        """Renew the variances alone."""
        if not self.hold_variances:
            squares = self.roughness()
            squares[-1] = np.sum((response - self.predicted()) ** 2)
            self.draw_variances(squares)

    def moments_for(self, response: np.ndarray) -> Moments:
        """The moments with a new response, (n,)."""
        region = self.equation.region
        return Moments(
            gram=self.moments.gram,
            xy=response @ self.x,
            yy=response @ response,
            region_x=self.moments.region_x,
            region_weight=self.moments.region_weight,
            region_y=EMPTY if region is None else np.bincount(region, response),
        )
