"""The fit behind the kriged stage: spatially varying coefficients with Student-t noise, and without each fold.

A rough fit gives each sale a standardised leave-one-out residual z. Its noise is then max(1, (ν + z²) / (ν + 1)) times
the nugget, one step of the EM algorithm for Student-t errors with ν degrees of freedom (Lange, Little and Taylor 1989).

A price could still reach its own value through μ, or by making its neighbours look like outliers. So μ and the noise
are also found without each fold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.svc.optimise import Fit, PcPrior, optimise
from hedonic_cli.engines.svc.problem import Evaluation, Parameters, Problem
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import Sales
from hedonic_cli.models.svc import Svc, make_prior, make_problem
from hedonic_cli.models.svc_terms import Terms

CONTINUOUS = 20  # a feature with more distinct values gets a curve, and may vary
DEFAULT_VARYING = 3
MOST_CURVES = 8  # beside those that the config asks for
SALES_PER_COLUMN = 300  # with fewer, the mean's coefficients are shrunk
SHRINKAGE_STEPS = 15
FIRST_EFFECT_SD = 0.1
LEAST_EFFECT_SD = 0.003
TREND_PRECISION = 0.01  # all but flat
COVARIANCE_SALES = 8000  # at least, where there are more
VAGUE_PRECISION = 1e-4
TOLERANCE = 0.5  # in deviance: the parameters are then well within a standard error of the best, which no value feels
ROUGH_STEPS = 3  # enough to tell which sales are outliers
ROBUST_DF = 4
MEDIAN_SQUARED_T = 0.55  # of a Student-t with those degrees of freedom
OUTLIER_NEIGHBOURS = 12  # fewer than the fit has, since this is done for every fold
IGNORED = 1e8  # a multiple of the nugget at which a sale says nothing


@dataclass(frozen=True)
class CrossFit:
    """The regression on all the sales, and what changes without each fold. The last fold is empty."""

    regression: Svc
    mean_changes: np.ndarray  # (q, folds + 1) in μ
    noises: np.ndarray  # (folds + 1, n) each sale's multiple of the nugget


def cross_fit(sales: Sales, fold: np.ndarray, config: Config) -> CrossFit:
    """Fit the regression to sales that are in the given folds."""
    config = _tailored(config, sales)
    terms = Terms.learn(sales, config, seasonal=True, shrunk=True)
    make_solver = partial(VecchiaSolver, neighbours=config.svc.neighbours, memo={})
    problem = make_problem(terms, sales, config.svc)
    problem = replace(problem, mean_precision=_mean_precision(terms, problem))
    prior = make_prior(config.svc, problem)
    rough = _optimum(make_solver, problem, prior, start=None, most_steps=ROUGH_STEPS).at

    folds = fold.max() + 1
    memo: dict[str, np.ndarray] = {}
    noises = np.array([_outlier_noise(problem, rough, fold == k, memo) for k in range(folds + 1)])
    weighted = replace(problem, noise=noises[-1])
    optimum = _optimum(make_solver, weighted, prior, start=rough.parameters, most_steps=config.svc.max_iterations)

    mean_changes = np.zeros((len(optimum.at.mean), folds + 1))
    for k in range(folds):
        solver = make_solver(replace(problem, noise=np.where(fold == k, IGNORED, noises[k])))
        mean_changes[:, k] = _shrunken_mean(solver.evaluate(optimum.at.parameters)) - optimum.at.mean
    regression = Svc(terms=terms, settings=config.svc, sales=sales, noise=noises[-1], optimum=optimum, evidence=None)
    return CrossFit(regression=regression, mean_changes=mean_changes, noises=noises)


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
    # Those sales may lack a rare level. The intercept has no prior, which would depend on the currency.
    vague = VAGUE_PRECISION * (np.arange(problem.design.shape[1]) > 0)
    sampled = problem if problem.mean_precision is not None else replace(problem, mean_precision=vague)
    fit = optimise(make_solver(sampled, every=every), prior, start, most_steps, TOLERANCE)
    return replace(fit, at=make_solver(problem).evaluate(fit.at.parameters))


def _tailored(config: Config, sales: Sales) -> Config:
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
        changes = {"varying": name in varying, "smooth": feature.smooth or name in curved, "standardize": True}
        features[name] = feature.model_copy(update=changes)
    svc_changes = {
        "solver": "vecchia",
        "time": "trend" if sales.day is None else "varying",
        "varying_intercept": True,
        "taper_range": None,
        "student_t": None,
    }
    return config.model_copy(update={"features": features, "svc": config.svc.model_copy(update=svc_changes)})


def _mean_precision(terms: Terms, problem: Problem) -> np.ndarray | None:
    """(q,) a normal prior on μ, where there are many columns for the sales.

    Each feature's line, its curve and its dummies have a variance apiece, found by MacKay's (1992) fixed point in the
    regression without location. What the sales do not bear out is so shrunk to nothing.
    """
    x = problem.design
    if len(x) >= SALES_PER_COLUMN * x.shape[1]:
        return None
    columns = terms.mean_columns
    group, _ = pd.factorize(np.array([f"{column.source} {column.role}" for column in columns]))
    shrunk = np.array([column.role not in ("intercept", "trend") for column in columns])
    gram = x.T @ x
    moments = x.T @ problem.y
    noise = float(problem.y.var()) or 1.0
    variance = np.full(len(columns), FIRST_EFFECT_SD**2)
    for _ in range(SHRINKAGE_STEPS):
        precision = np.where(shrunk, 1 / variance, TREND_PRECISION * (np.arange(len(columns)) > 0))
        covariance = np.linalg.inv(gram / noise + np.diag(precision))
        mean = covariance @ moments / noise
        determined = 1 - precision * np.diag(covariance)
        variance = np.maximum(
            np.bincount(group, mean**2) / np.maximum(np.bincount(group, determined), 1e-6), LEAST_EFFECT_SD**2
        )[group]
        noise = max(float(np.sum((problem.y - x @ mean) ** 2)) / max(len(x) - determined.sum(), 1), 1e-8)
    # What location hides in this regression may matter once it is allowed for, so no prior is very tight.
    return np.where(shrunk, 1 / (variance + noise / len(x) + LEAST_EFFECT_SD**2), precision)


def _outlier_noise(problem: Problem, rough: Evaluation, ignored: np.ndarray, memo: dict[str, np.ndarray]) -> np.ndarray:
    """Student-t multiples of the nugget, from how well each sale is predicted by neighbours that are not ignored."""
    solver = VecchiaSolver(replace(problem, noise=np.where(ignored, IGNORED, 1.0)), OUTLIER_NEIGHBOURS, memo)
    solver.condition(rough.parameters, rough.mean)
    residuals, variances = solver.leave_one_out_without_noise()
    squares = residuals**2 / (variances + rough.parameters.nugget)
    squares *= MEDIAN_SQUARED_T / max(float(np.median(squares)), 1e-12)
    return np.maximum(1, (ROBUST_DF + squares) / (ROBUST_DF + 1))


def _shrunken_mean(fit: Evaluation) -> np.ndarray:
    """μ under a standard normal prior, which takes over where only the ignored fold knew a coefficient."""
    precision = np.linalg.inv(fit.mean_covariance)
    prior_precision = np.eye(len(fit.mean))
    prior_precision[0, 0] = 0  # the intercept has none
    return np.linalg.solve(precision + prior_precision, precision @ fit.mean)
