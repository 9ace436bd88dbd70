"""The costly steps that the spatial-filtering models have in common: a basis, cross-products and a run of the sampler.

With `select.student_t`, errors are Student-t on ν degrees of freedom. A sale with a large residual then gets a small
weight in the cross-products. The weights come from the ridge fit of all the candidates, and are the same for every
model, so that the cost of a chain's step stays free of the number of sales.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.engines.filtering.averaging import mix
from hedonic_cli.engines.filtering.basis import Basis
from hedonic_cli.engines.filtering.problem import Prior, Problem
from hedonic_cli.engines.filtering.sampler import Sample, Settings, sample_models
from hedonic_cli.engines.robust import student_weights
from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.models.candidates import Candidates, build_basis

REWEIGHTING_ROUNDS = 5
LEAST_RESIDUAL_VARIANCE = 0.05  # a floor on 1 − leverage, whose root a residual is divided by
MOST_R_HAT = 1.1  # above this, the chains are taken to disagree


@dataclass(frozen=True)
class FilterSetup:
    """Each step is taken when it is first asked for, and then kept. Models only read the results."""

    sales: Sales
    config: Config
    seed: int  # of the sampler
    stored_basis: Basis | None  # eigenvectors of these sales' locations, to use in place of new ones

    @cached_property
    def basis(self) -> Basis | None:
        """The eigenvectors, or None if the config asks for none."""
        if self.stored_basis is not None:
            return self.stored_basis
        if self.config.eigenfilter.max_vectors == 0:
            return None
        return build_basis(self.sales, self.config)

    @cached_property
    def candidates(self) -> Candidates:
        """The features, the eigenvectors and their products."""
        return Candidates(basis=self.basis, design=Design.learn(self.sales, self.config, shrunk=True))

    @cached_property
    def problem(self) -> Problem:
        """The regression of the log prices on the candidates."""
        select = self.config.select
        problem = self.candidates.problem(self.sales, chains=select.chains)
        if select.student_t:
            return self._reweighted(problem, df=select.student_t)
        return problem

    @cached_property
    def forced(self) -> np.ndarray:
        """The mask of the terms that are in every model, (terms,)."""
        return self.candidates.forced(self.config.select.force)

    @cached_property
    def prior(self) -> Prior:
        """The sampler's prior on the coefficients."""
        select = self.config.select
        if select.prior == "ridge":
            return Prior(kind="ridge", scale=select.c)
        return Prior(kind="g", scale=select.g or self.problem.rows)

    @cached_property
    def sample(self) -> Sample:
        """The posterior over models, with a warning if the chains have not converged."""
        select = self.config.select
        settings = Settings(
            sampler=select.sampler,
            chains=select.chains,
            iterations=select.iterations,
            burn_in=select.burn_in,
            tolerance=select.tolerance,
            max_iterations=select.max_iterations,
            beta_binomial=select.model_prior == "beta_binomial",
            expected_size=select.expected_size,
        )
        sample = sample_models(self.problem, self.prior, self.forced, settings, self.seed)
        if sample.capped:
            warn(
                f"Sampling hit its cap of {sample.iterations:,} iterations a chain before every inclusion probability "
                f"had a Monte Carlo error under {select.tolerance:g}. Raise select.max_iterations for steadier figures."
            )
        if sample.r_hat.max() > MOST_R_HAT:
            warn(f"The chains disagree on some terms (R-hat over {MOST_R_HAT}). Give select more iterations.")
        return sample

    def _reweighted(self, problem: Problem, df: float) -> Problem:
        """The problem under Student-t errors, by iteratively reweighted least squares."""
        efficiency = (df + 1) / (df + 3)  # a Student-t's information on its location, over a normal's of the same scale
        weights = np.ones(len(self.sales))
        for _ in range(REWEIGHTING_ROUNDS):
            weights = student_weights(self._adjusted_residuals(problem, weights), df)
            problem = self.candidates.problem(self.sales, weights=weights, efficiency=efficiency)
        return problem

    def _adjusted_residuals(self, problem: Problem, weights: np.ndarray) -> np.ndarray:
        """The residuals of the ridge fit of all the candidates over √(1 − leverage), (sales,).

        `weights` (sales,) are those that `problem` was made with.
        """
        full_model = np.ones((1, problem.terms), bool)
        fit = mix(problem, Prior(kind="ridge", scale=self.config.select.c), full_model, weights=np.ones(1))
        log_price = self.sales.log_price
        adjusted = np.empty(len(self.sales))
        for rows, x in self.candidates.chunks(self.sales):
            fitted_variance = ((x @ fit.covariance) * x).sum(axis=1)
            leverage = weights[rows] * fitted_variance * problem.efficiency / fit.noise
            residuals = log_price[rows] - x @ fit.mean
            adjusted[rows] = residuals / np.sqrt(np.clip(1 - leverage, LEAST_RESIDUAL_VARIANCE, 1))
        return adjusted
