"""Linear models on spatial filters: what they share, and the four procedures that need no model chain."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.filtering import averaging
from hedonic_cli.engines.filtering.problem import Posterior, Prior, Problem
from hedonic_cli.engines.filtering.shrinkage import shrunk_posterior
from hedonic_cli.engines.filtering.stepwise import least_squares, stepwise
from hedonic_cli.engines.robust import student_weights
from hedonic_cli.models.candidates import CHUNK, Candidates, build_basis, describe_basis
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.records import Properties, Sales

REWEIGHTING_ROUNDS = 5


def shared_problem(training: Training) -> tuple[Candidates, Problem]:
    """The candidates and their cross-products, made once for all the procedures of a fold."""
    sales, config, shared = training.sales, training.config, training.shared
    if "problem" not in shared:
        if "basis" not in shared:
            wanted = config.eigenfilter.max_vectors != 0
            shared["basis"] = build_basis(sales, config) if wanted else None
        candidates = Candidates(Design.learn(sales, config, shrunk=True), shared["basis"])
        problem = candidates.problem(sales, config.select.chains)
        if df := config.select.student_t:
            problem = _reweighted(candidates, problem, sales, df, config.select.c)
        shared["problem"] = candidates, problem
    return shared["problem"]


def _reweighted(candidates: Candidates, problem: Problem, sales: Sales, df: float, c: float) -> Problem:
    """Student-t weights from the ridge fit of all candidates, held fixed so that a chain's step stays free of n."""
    weights = np.ones(len(sales))
    for _ in range(REWEIGHTING_ROUNDS):
        fit = averaging.mix(problem, Prior("ridge", c), np.ones((1, problem.terms), bool), np.ones(1))
        residuals = sales.log_price
        for rows, x in candidates.chunks(sales):
            leverage = weights[rows] * ((x @ fit.covariance) * x).sum(axis=1) * problem.efficiency / fit.noise
            residuals[rows] = (residuals[rows] - x @ fit.mean) / np.sqrt(np.clip(1 - leverage, 0.05, 1))
        weights = student_weights(residuals, df)
        problem = candidates.problem(sales, weights=weights, efficiency=(df + 1) / (df + 3))
    return problem


@dataclass(frozen=True)
class Filtering(Model):
    """A Student-t posterior on the candidates' coefficients."""

    candidates: Candidates
    posterior: Posterior
    student_t: float | None

    def predict(self, properties: Properties) -> Predictive:
        mean, variance = np.empty(len(properties)), np.empty(len(properties))
        for rows, x in self.candidates.chunks(properties):
            mean[rows], variance[rows] = x @ self.posterior.mean, ((x @ self.posterior.covariance) * x).sum(axis=1)
        variance += self.posterior.noise + self.candidates.design.extra_variance(properties, self.posterior.mean)
        return Predictive(mean, np.sqrt(variance), self.student_t or self.posterior.df)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        candidates, posterior = self.candidates, self.posterior
        columns, count = candidates.design.columns, candidates.vectors
        owned = {position: [position] for position in candidates.design.positions("intercept", "linear", "dummy")}
        start = len(columns)
        for group in candidates.varying_groups().values():
            for offset, position in enumerate(group):
                owned[position] += range(start + offset, start + count * len(group), len(group))
            start += count * len(group)
        surfaces = {columns[position].name: (np.empty(len(xy)), np.empty(len(xy))) for position in owned}
        for rows in blocks(len(xy), CHUNK):
            ones = np.ones((len(xy[rows]), 1))
            vectors = np.hstack([ones, candidates.basis.at(xy[rows])]) if candidates.basis else ones
            for position, own in owned.items():
                x, (estimate, error) = (
                    vectors[:, : len(own)] / columns[position].scale,
                    surfaces[columns[position].name],
                )
                estimate[rows] = x @ posterior.mean[own]
                error[rows] = np.sqrt(np.maximum(((x @ posterior.covariance[np.ix_(own, own)]) * x).sum(axis=1), 0))
        return surfaces

    def joint_log_density(self, sales: Sales) -> float | None:
        if self.student_t:
            return None
        return averaging.joint_log_density(self.posterior, self.candidates.gram(sales), len(sales))

    def tables(self) -> dict[str, pd.DataFrame]:
        columns = self.candidates.design.columns
        scale = np.array([column.scale for column in columns])
        parameters = {
            "term": [column.name for column in columns],
            "mean": self.posterior.mean[: len(columns)] / scale,
            "mean_se": np.sqrt(np.maximum(np.diag(self.posterior.covariance)[: len(columns)], 0)) / scale,
            "centre": [column.centre for column in columns],
        }
        return {"parameters": pd.DataFrame(parameters)}

    def summary(self) -> dict[str, Any]:
        basis = describe_basis(self.candidates.basis) if self.candidates.basis else {}
        return basis | {"candidates": len(self.candidates.terms()), "noise_sd": self.posterior.noise**0.5}


class Constant(Filtering):
    """Least squares on the features and the trend, with no location."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        candidates = Candidates(Design.learn(training.sales, training.config), None)
        problem = candidates.problem(training.sales)
        return cls(candidates, least_squares(problem, np.ones(problem.terms, bool)), None)


class _Procedure(Filtering):
    @classmethod
    def fit(cls, training: Training) -> Self:
        candidates, problem = shared_problem(training)
        forced = candidates.forced(training.config.select.force)
        posterior = cls._estimate(problem, forced, training) if problem.terms else least_squares(problem, forced)
        return cls(candidates, posterior, training.config.select.student_t)

    @staticmethod
    @abstractmethod
    def _estimate(problem: Problem, forced: np.ndarray, training: Training) -> Posterior: ...


class Stepwise(_Procedure):
    """Least squares on the terms that F-tests choose."""

    @staticmethod
    def _estimate(problem: Problem, forced: np.ndarray, training: Training) -> Posterior:
        return least_squares(problem, stepwise(problem, forced))


def _shrunk(lasso: bool, problem: Problem, forced: np.ndarray, training: Training) -> Posterior:
    lengths = shared_problem(training)[0].lengths(problem)
    return shrunk_posterior(problem, lasso, lengths, forced, training.config.select.draws, training.seed)


class Lasso(_Procedure):
    """Every candidate, under a Laplace prior."""

    @staticmethod
    def _estimate(problem: Problem, forced: np.ndarray, training: Training) -> Posterior:
        return _shrunk(True, problem, forced, training)


class Ridge(_Procedure):
    """Every candidate, under a normal prior whose variance is learned."""

    @staticmethod
    def _estimate(problem: Problem, forced: np.ndarray, training: Training) -> Posterior:
        return _shrunk(False, problem, forced, training)
