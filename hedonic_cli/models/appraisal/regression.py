"""The appraisal model's regression: spatially varying coefficients (Dambon, Sigrist and Furrer 2021), made resistant.

    log price = Xμ + Σ_j w_j η_j(s) + ε

A rough fit gives each sale a standardised leave-one-out residual z, and its noise is then max(1, (z / 2.5)²) times the
nugget. So an ordinary sale's weight owes nothing to its neighbours' prices, and cannot carry those back to them.

A price could reach its own value through μ. So a sold property has the μ that the other sales give. With Q = Σ⁻¹, C the
covariance of μ, r the residuals and A its own sales' rows of QX, that is exactly

    μ − CA′(Q_own − ACA′)⁻¹(Qr)_own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hedonic_cli.config import Config
from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.engines.svc.optimise import Fit, PcPrior, optimise
from hedonic_cli.engines.svc.problem import Evaluation, Parameters, Problem
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.features.design import Design
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.smooth_trend import SmoothTrend
from hedonic_cli.models.appraisal.directions import Ramp, constrained, ramps_of
from hedonic_cli.models.appraisal.layout import REGION
from hedonic_cli.models.appraisal.lots import draw_lots
from hedonic_cli.models.svc import Svc, make_prior, make_problem
from hedonic_cli.models.svc_terms import Terms

CONTINUOUS = 20  # a feature with more distinct values gets a curve, and may vary
DEFAULT_VARYING = 3
MOST_CURVES = 8  # beside those that the config asks for
SALES_PER_COLUMN = 300  # with fewer, the mean's coefficients are shrunk
SHRINKAGE_STEPS = 15
FIRST_EFFECT_SD = 0.1
LEAST_EFFECT_SD = 0.003
COVARIANCE_SALES = 8000  # at least, where there are more
WEAK_PRECISION = 1.0  # of a feature's coefficient. It takes over where no sale, or none but a home's own, speaks to one
TOLERANCE = 0.5  # in deviance: the parameters are then well within a standard error of the best, which no value feels
ROUGH_STEPS = 3  # enough to tell which sales are outliers
OUTLIER_SDS = 2.5
LEAST_SD = 1e-6
OUTLIER_NEIGHBOURS = 12  # fewer than the fit has, which is enough to tell them
SLIGHT_LEVERAGE = 0.005  # the share of a price that may reach its own value through μ. It bounds the size of `changes`


class Rows(NamedTuple):
    """n properties, with their rows of the regression."""

    properties: Properties
    x: np.ndarray  # (n, q)
    loadings: np.ndarray  # (n, p) the w_j


@dataclass(frozen=True)
class Parts:
    """Xμ + Σ_j w_j η_j at n properties, split up. Every array is (n,)."""

    market: np.ndarray  # the intercept and the trend
    location: np.ndarray  # the local level and trend, and the effects of regions
    features: dict[str, np.ndarray]  # each with its local slope

    @property
    def features_total(self) -> np.ndarray:
        """Their sum."""
        return sum(self.features.values(), np.zeros(len(self.market)))


@dataclass(frozen=True)
class Regression:
    """The fit to all the sales, and what changes without a property's own."""

    svc: Svc
    ramps: list[Ramp]
    changes: np.ndarray  # (k + 1, q) in μ. The first is none, for the unsold and those whose pull on it is slight
    change_of: np.ndarray  # (sold properties + 1,) the row of `changes`; the last is for the unsold

    @classmethod
    def fit(cls, sales: Sales, sold_property: np.ndarray, config: Config, has_trend: bool = True) -> "Regression":
        """`sold_property` is the number of the property that each sale was of."""
        has_trend = has_trend and sales.day is not None
        config = _tailored(config, sales, has_trend)
        terms = Terms.learn(sales, config, trend="shrunk" if has_trend else "none", shrunk=True)
        make_solver = partial(VecchiaSolver, neighbours=config.svc.neighbours, memo={})
        problem = make_problem(terms, sales, config.svc)
        lots = draw_lots(problem.xy, problem.time)
        problem = replace(problem, mean_precision=_mean_precision(terms, problem), lots=lots)
        prior = make_prior(config.svc, problem)
        rough = _optimum(make_solver, problem, prior, start=None, most_steps=ROUGH_STEPS).at
        problem = replace(problem, noise=_outlier_noise(problem, rough))
        optimum = _optimum(make_solver, problem, prior, start=rough.parameters, most_steps=config.svc.max_iterations)

        ramps = ramps_of(terms.design, config)
        encoders = {encoder.name: encoder for encoder in terms.design.encoders}
        for ramp in ramps:
            ramp.warn_if_contradicted(optimum.at, encoders[ramp.name].positions(sales.features[ramp.name]))
        mean, covariance = constrained(optimum.at, ramps)
        whitening = make_solver(problem).whitening(optimum.at.parameters)
        changes, change_of = changes_without_each(whitening, problem, mean, covariance, sold_property)
        optimum = replace(optimum, at=replace(optimum.at, mean=mean))
        svc = Svc(terms=terms, settings=config.svc, sales=sales, noise=problem.noise, optimum=optimum, evidence=None)
        return cls(svc=svc, ramps=ramps, changes=changes, change_of=change_of)

    @property
    def design(self) -> Design:
        """Of X."""
        return self.svc.terms.design

    @property
    def mean(self) -> np.ndarray:
        """μ, from all the sales."""
        return self.svc.optimum.at.mean

    @cached_property
    def membership(self) -> np.ndarray:
        """(q, features) which feature each column is of. The intercept and the trend are of none."""
        names = np.array([encoder.name for encoder in self.design.encoders], object)
        is_feature = [column.role not in ("intercept", "trend") for column in self.design.columns]
        sources = np.array([column.source for column in self.design.columns], object)
        return ((sources[:, None] == names) & np.array(is_feature)[:, None]).astype(float)

    def rows(self, properties: Properties) -> Rows:
        """Worked out once for all who need them."""
        return Rows(properties, *self.svc.terms.matrices(properties))

    def errors(self) -> np.ndarray:
        """Each sale's log price, less what μ and its nearest other sales give."""
        solver = VecchiaSolver(self.svc.solver.problem, OUTLIER_NEIGHBOURS)
        solver.condition(self.svc.optimum.at.parameters, self.mean)
        return solver.leave_one_out()[0]

    def effects(self, x: np.ndarray) -> np.ndarray:
        """(n, features) what each adds to Xμ."""
        return x @ (self.membership * self.mean[:, None])

    def parts(self, rows: Rows, mean: np.ndarray, processes: np.ndarray, anchors: np.ndarray) -> Parts:
        """Given each property's μ, (n, q), its η_j, (n, p), and its neighbours' usual w_j, (n, p)."""
        terms = self.svc.terms
        properties, x, loadings = rows
        encoders = {encoder.name: encoder for encoder in self.design.encoders}
        by_column = x * mean
        features = {name: by_column[:, own > 0].sum(axis=1) for name, own in zip(encoders, self.membership.T)}
        market = by_column[:, ~self.membership.any(axis=1)].sum(axis=1)
        location = sum((features.pop(name) for name in encoders if name.startswith(REGION)), np.zeros(len(x)))
        columns = {column.name: column for column in terms.columns}
        for name, term in zip(terms.varying, (processes * loadings).T):
            if columns[name].role in ("linear", "dummy"):
                features[columns[name].source] += term
            else:
                location += term
        for ramp in self.ramps:
            position = encoders[ramp.name].positions(properties.features[ramp.name])
            local_slope = np.zeros(len(x))
            anchor = np.full(len(x), np.median(ramp.nodes))
            if ramp.name in terms.varying:
                local_slope = processes[:, terms.varying.index(ramp.name)]
                anchor = anchors[:, terms.varying.index(ramp.name)]
            effect = ramp.effect(position, mean, local_slope, anchor)
            features[ramp.name] = np.where(np.isnan(position), features[ramp.name], effect)
        return Parts(market=market, location=location, features=features)


def changes_without_each(
    whitening: sparse.csr_array, problem: Problem, mean: np.ndarray, covariance: np.ndarray, sold_property: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`changes` and `change_of`, by the formula above, with Q = U′U for the U of `whitening`."""
    weighted_design = whitening.T @ (whitening @ problem.design)
    weighted_residuals = whitening.T @ (whitening @ (problem.y - problem.design @ mean))
    by_sale = whitening.tocsc()
    own_precision = by_sale.multiply(by_sale).sum(axis=0)
    leverage = np.einsum("nq,nq->n", weighted_design @ covariance, weighted_design) / own_precision
    pulling = np.flatnonzero(np.bincount(sold_property, leverage) > SLIGHT_LEVERAGE)
    sales_of = pd.Series(sold_property).groupby(sold_property).indices
    changes = np.zeros((len(pulling) + 1, len(mean)))
    for row, number in enumerate(pulling, start=1):
        own = sales_of[number]
        among_own = own_precision[own, None] if len(own) == 1 else (by_sale[:, own].T @ by_sale[:, own]).toarray()
        pull = covariance @ weighted_design[own].T
        changes[row] = -pull @ np.linalg.solve(among_own - weighted_design[own] @ pull, weighted_residuals[own])
    change_of = np.zeros(sold_property.max() + 2, int)
    change_of[pulling] = np.arange(1, len(changes))
    return changes, change_of


def _optimum(
    make_solver: Callable[..., VecchiaSolver],
    problem: Problem,
    prior: PcPrior | None,
    start: Parameters | None,
    most_steps: int,
) -> Fit:
    """In a large market the few covariance parameters are learned from some of the sales, and μ from them all."""
    every = len(problem.y) // COVARIANCE_SALES
    if every <= 1:
        return optimise(make_solver(problem), prior, start, most_steps, TOLERANCE)
    fit = optimise(make_solver(problem, every=every), prior, start, most_steps, TOLERANCE)
    return replace(fit, at=make_solver(problem).evaluate(fit.at.parameters))


def _tailored(config: Config, sales: Sales, has_trend: bool) -> Config:
    """Curves for continuous features and a local trend; and, if no feature is marked, the three strongest vary."""
    numbers = sales.features.select_dtypes("number")
    continuous = [name for name, values in numbers.items() if values.nunique() > CONTINUOUS]

    def strength(name: str) -> float:
        values = transformed(numbers[name].to_numpy(), config.features[name].transform)
        return abs(float(np.cov(values, sales.log_price)[0, 1] / (values.std() or 1)))

    marked = [name for name, feature in config.features.items() if feature.varying]
    weakest_first = sorted(continuous, key=strength)
    varying = marked or weakest_first[-DEFAULT_VARYING:]
    curved = weakest_first[-MOST_CURVES:]
    features = {}
    for name, feature in config.features.items():
        is_varying = name in varying and not (feature.direction and feature.order)  # its levels could cross
        changes = {"varying": is_varying, "smooth": feature.smooth or name in curved, "standardize": True}
        features[name] = feature.model_copy(update=changes)
    svc_changes = {
        "solver": "vecchia",
        "time": "varying" if has_trend else "trend",
        "varying_intercept": True,
        "taper_range": None,
        "student_t": None,
    }
    return config.model_copy(update={"features": features, "svc": config.svc.model_copy(update=svc_changes)})


def _mean_precision(terms: Terms, problem: Problem) -> np.ndarray:
    """(q, q) a normal prior on μ. The trend has its own. The features' is weak, unless the sales are few.

    Then each feature's line, its curve and its dummies have a variance apiece, found by MacKay's (1992) fixed point
    in the regression without location. What the sales do not bear out is so shrunk to nothing.
    """
    x = problem.design
    columns = terms.mean_columns
    group, _ = pd.factorize(np.array([f"{column.source} {column.role}" for column in columns]))
    shrunk = np.array([column.role not in ("intercept", "trend") for column in columns])
    of_trend = _trend_precision(terms.design)  # the intercept has none, which would favour a currency
    if len(x) >= SALES_PER_COLUMN * x.shape[1]:
        return of_trend + np.diag(WEAK_PRECISION * shrunk)
    gram = x.T @ x
    moments = x.T @ problem.y
    noise = float(problem.y.var()) or 1.0
    variance = np.full(len(columns), FIRST_EFFECT_SD**2)
    for _ in range(SHRINKAGE_STEPS):
        precision = shrunk / variance
        covariance = np.linalg.inv(gram / noise + of_trend + np.diag(precision))
        mean = covariance @ moments / noise
        determined = 1 - precision * np.diag(covariance)
        variance = np.maximum(
            np.bincount(group, mean**2) / np.maximum(np.bincount(group, determined), 1e-6), LEAST_EFFECT_SD**2
        )[group]
        noise = max(float(np.sum((problem.y - x @ mean) ** 2)) / max(len(x) - determined.sum(), 1), 1e-8)
    # What location hides in this regression may matter once it is allowed for, so no prior is very tight.
    return of_trend + np.diag(shrunk / (variance + noise / len(x) + LEAST_EFFECT_SD**2))


def _trend_precision(design: Design) -> np.ndarray:
    """(q, q), with zeros for the other columns."""
    precision = np.zeros((len(design.columns), len(design.columns)))
    if isinstance(design.trend, SmoothTrend):
        used = [name not in design.dropped for name in design.trend.names]
        positions = design.positions("trend")
        precision[np.ix_(positions, positions)] = design.trend.precision[np.ix_(used, used)]
    return precision


def _outlier_noise(problem: Problem, rough: Evaluation) -> np.ndarray:
    """Multiples of the nugget, from how well each sale is predicted by its neighbours."""
    solver = VecchiaSolver(problem, OUTLIER_NEIGHBOURS)
    solver.condition(rough.parameters, rough.mean)
    residuals, variances = solver.leave_one_out()
    z = residuals / np.sqrt(variances)
    return np.maximum(1, (z / (OUTLIER_SDS * robust_sd(z, LEAST_SD))) ** 2)
