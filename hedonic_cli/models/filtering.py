"""Linear models on spatial filters: what they share, and the four that need no chain over models.

Each ends in a Student-t posterior, with the mean m and the scale matrix V, on the coefficients of the columns in
`candidates`. A property whose row of those columns is x has a Student-t log price, with the location x′m and the
squared scale x′Vx + σ̂², plus what the design adds for that property.

`Constant`, `Stepwise`, `Lasso` and `Ridge` are the procedures that Gargallo, Miguel and Salvador (2017) compare their
own with. Those are in `averaging`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.filtering import averaging
from hedonic_cli.engines.filtering.problem import Posterior
from hedonic_cli.engines.filtering.shrinkage import Penalty, shrunk_posterior
from hedonic_cli.engines.filtering.stepwise import least_squares, stepwise
from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.models.candidates import CHUNK, Candidates, describe_basis
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive


@dataclass(frozen=True)
class Filtering(Model):
    """A Student-t posterior on the candidates' coefficients."""

    candidates: Candidates
    posterior: Posterior  # on all the columns; those that are left out have zeros
    student_t: float | None  # the errors' degrees of freedom; None if they are normal

    def predict(self, properties: Properties) -> Predictive:
        posterior = self.posterior
        mean = np.empty(len(properties))
        variance = np.empty(len(properties))
        for rows, x in self.candidates.chunks(properties):
            mean[rows] = x @ posterior.mean
            variance[rows] = _quadratic_forms(x, posterior.covariance)
        variance += posterior.noise + self.candidates.design.extra_variance(properties, posterior.mean)
        return Predictive(location=mean, scale=np.sqrt(variance), df=self.student_t or posterior.df)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        design_columns = self.candidates.design.columns
        surface_columns = self.candidates.surface_columns()
        estimates = {position: np.empty(len(xy)) for position in surface_columns}
        errors = {position: np.empty(len(xy)) for position in surface_columns}
        for rows in blocks(len(xy), CHUNK):
            patterns = self._patterns(xy[rows])
            for position, columns in surface_columns.items():
                # A coefficient that does not vary has one column, and so takes the constant pattern alone.
                x = patterns[:, : len(columns)] / design_columns[position].scale
                variance = _quadratic_forms(x, self.posterior.covariance[np.ix_(columns, columns)])
                estimates[position][rows] = x @ self.posterior.mean[columns]
                errors[position][rows] = np.sqrt(np.maximum(variance, 0))
        return {design_columns[position].name: (estimates[position], errors[position]) for position in surface_columns}

    def _patterns(self, xy: np.ndarray) -> np.ndarray:
        """A constant and the K eigenvectors at some points, (points, 1 + K)."""
        constant = np.ones((len(xy), 1))
        basis = self.candidates.basis
        return np.hstack([constant, basis.at(xy)]) if basis else constant

    def joint_log_density(self, sales: Sales) -> float | None:
        if self.student_t:
            return None
        return averaging.joint_log_density(self.posterior, self.candidates.gram(sales), len(sales))

    def tables(self) -> dict[str, pd.DataFrame]:
        columns = self.candidates.design.columns
        scales = np.array([column.scale for column in columns])
        means = self.posterior.mean[: len(columns)]
        variances = np.diag(self.posterior.covariance)[: len(columns)]
        parameters = {
            "term": [column.name for column in columns],
            "mean": means / scales,
            "mean_se": np.sqrt(np.maximum(variances, 0)) / scales,
            "centre": [column.centre for column in columns],
        }
        return {"parameters": pd.DataFrame(parameters)}

    def summary(self) -> dict[str, Any]:
        summary = describe_basis(self.candidates.basis) if self.candidates.basis else {}
        return summary | {"candidates": len(self.candidates.terms()), "noise_sd": self.posterior.noise**0.5}


def _quadratic_forms(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """x′ matrix x for each row of x."""
    return ((x @ matrix) * x).sum(axis=1)


class Constant(Filtering):
    """Least squares on the features and the trend, with no location."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        candidates = Candidates(design=Design.learn(training.sales, training.config), basis=None)
        problem = candidates.problem(training.sales)
        posterior = least_squares(problem, included=np.ones(problem.terms, bool))
        return cls(candidates=candidates, posterior=posterior, student_t=None)


class _OneFit(Filtering):
    """A procedure that makes one estimate from all the candidates."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        setup = training.filter_setup
        posterior = cls._estimate(training) if setup.problem.terms else least_squares(setup.problem, setup.forced)
        return cls(candidates=setup.candidates, posterior=posterior, student_t=training.config.select.student_t)

    @classmethod
    @abstractmethod
    def _estimate(cls, training: Training) -> Posterior:
        """The posterior, when there is at least one candidate."""


class Stepwise(_OneFit):
    """Least squares on the terms that F-tests choose."""

    @classmethod
    def _estimate(cls, training: Training) -> Posterior:
        setup = training.filter_setup
        chosen = stepwise(setup.problem, setup.forced)
        return least_squares(setup.problem, chosen)


class _Shrinkage(_OneFit):
    """Every candidate, shrunk towards zero."""

    penalty: ClassVar[Penalty]

    @classmethod
    def _estimate(cls, training: Training) -> Posterior:
        setup = training.filter_setup
        return shrunk_posterior(
            setup.problem,
            cls.penalty,
            lengths=setup.candidates.lengths(setup.problem),
            forced=setup.forced,
            draws=training.config.select.draws,
            seed=training.seed,
        )


class Lasso(_Shrinkage):
    """Every candidate, under a Laplace prior."""

    penalty = "lasso"


class Ridge(_Shrinkage):
    """Every candidate, under a normal prior whose variance is learned."""

    penalty = "ridge"
