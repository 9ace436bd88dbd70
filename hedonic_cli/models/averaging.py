"""The three procedures of Gargallo, Miguel and Salvador (2017), which share one run of the sampler over models.

Each picks some models γ and weights w_γ, and its posterior on the coefficients is Σ w_γ p(b | y, γ):

    MostProbable    the best model found
    Median          the one model of the terms with an inclusion probability of at least ½ (Barbieri and Berger 2004)
    Mixture         the models visited, weighted by their visits; or those in Occam's window, with w_γ ∝ p(γ | y)

Predictions use the Student-t with that mixture's mean and covariance. The joint density uses the mixture itself.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.config.filtering import Select
from hedonic_cli.engines.convergence import effective_size
from hedonic_cli.engines.filtering import averaging
from hedonic_cli.engines.filtering.problem import Prior, Problem, condition
from hedonic_cli.engines.filtering.sampler import Sample
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales
from hedonic_cli.models.contract import Training
from hedonic_cli.models.filter_setup import MOST_R_HAT
from hedonic_cli.models.filtering import Filtering

MIXED_MODELS = 600  # about how many visits stand for the whole trace


@dataclass(frozen=True)
class _Averaging(Filtering):
    """A weighted set of models, picked from a sample of the posterior over them."""

    problem: Problem  # kept, with the prior, to refit each model for the joint density
    prior: Prior
    sample: Sample
    models: np.ndarray  # (models, terms) those that are mixed
    weights: np.ndarray  # (models,) they sum to one

    @staticmethod
    @abstractmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        """The models to mix, and their weights."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        select = training.config.select
        setup = training.filter_setup
        problem = setup.problem
        if not problem.terms:
            raise InputError("There is nothing to select among. Add features, or raise eigenfilter.max_vectors.")
        models, weights = cls._choose(setup.sample, select)
        try:
            condition(problem, setup.prior, problem.columns(models[0]))
        except np.linalg.LinAlgError:  # only the median model can be one that the sampler would have refused
            raise InputError("The median model is collinear under the g-prior. Use `select.model: mixture`.") from None
        return cls(
            candidates=setup.candidates,
            posterior=averaging.mix(problem, setup.prior, models, weights),
            student_t=select.student_t,
            problem=problem,
            prior=setup.prior,
            sample=setup.sample,
            models=models,
            weights=weights,
        )

    def joint_log_density(self, sales: Sales) -> float | None:
        if self.student_t:
            return None
        return averaging.mixture_log_density(
            self.problem, self.prior, self.models, self.weights, gram=self.candidates.gram(sales), rows=len(sales)
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        terms = np.array(list(self.candidates.terms()), object)
        return super().tables() | {
            "models": _models_table(self.sample, terms),
            "inclusion": _inclusion_table(self.sample, terms),
            "trace": _trace_table(self.sample),
        }

    def summary(self) -> dict[str, Any]:
        sample = self.sample
        r_hat = float(sample.r_hat.max())
        return super().summary() | {
            "sampler": sample.sampler,
            "chains": len(sample.trace),
            "iterations": sample.iterations,
            "burn_in": sample.burn_in,
            "acceptance": sample.acceptance,
            "mc_error": float(sample.error.max()),
            "r_hat": r_hat,
            "ess": float(effective_size(sample.trace_log_posterior[..., None])[0]),
            "cap_hit": sample.capped,
            "converged": not sample.capped and r_hat <= MOST_R_HAT,
            "mean_size": float(sample.inclusion.sum()),
            "best_share": float(np.exp(sample.best_log_posterior[0] - sample.log_total)),
            "share_error": sample.log_total_error,
            "models_mixed": len(self.models),
        }


class MostProbable(_Averaging):
    """The best model found."""

    @staticmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        return sample.best[:1], np.ones(1)


class Median(_Averaging):
    """The model of the terms that are more likely in than out."""

    @staticmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        return _median_model(sample)[np.newaxis], np.ones(1)


class Mixture(_Averaging):
    """Many models, averaged."""

    @staticmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        if select.weights == "occam":
            return _occams_window(sample, select.occam)
        return _visit_frequencies(sample)


def _median_model(sample: Sample) -> np.ndarray:
    return sample.inclusion >= 0.5


def _occams_window(sample: Sample, most_odds: float) -> tuple[np.ndarray, np.ndarray]:
    """The models at most so many times less probable than the best, and their probabilities among themselves.

    This is equation (12) of Gargallo, Miguel and Salvador (2017).
    """
    log_posterior = sample.best_log_posterior
    inside = log_posterior >= log_posterior[0] - np.log(most_odds)
    return sample.best[inside], special.softmax(log_posterior[inside])


def _visit_frequencies(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The distinct models in an evenly thinned trace, and the share of it that each has."""
    visits = sample.trace.reshape(-1, sample.trace.shape[2])
    stride = max(1, round(len(visits) / MIXED_MODELS))
    models, counts = np.unique(visits[::stride], axis=0, return_counts=True)
    return models, counts / counts.sum()


def _models_table(sample: Sample, terms: np.ndarray) -> pd.DataFrame:
    """A row for each of the best models found. `probability` is among these, and `posterior_share` among all."""
    return pd.DataFrame(
        {
            "terms": [terms[included].tolist() for included in sample.best],
            "size": sample.best.sum(axis=1),
            "log_marginal": sample.best_log_marginal,
            "probability": special.softmax(sample.best_log_posterior),
            "posterior_share": np.exp(sample.best_log_posterior - sample.log_total),
            "median": (sample.best == _median_model(sample)).all(axis=1),
        }
    )


def _inclusion_table(sample: Sample, terms: np.ndarray) -> pd.DataFrame:
    """A row for each term."""
    return pd.DataFrame(
        {
            "term": terms.tolist(),
            "probability": sample.inclusion,
            "mc_error": sample.error,
            "r_hat": sample.r_hat,
            "most_probable": sample.best[0],
            "median": _median_model(sample),
        }
    )


def _trace_table(sample: Sample) -> pd.DataFrame:
    """A row for each recorded draw of each chain."""
    chains, length = sample.trace_log_posterior.shape
    return pd.DataFrame(
        {
            "chain": np.repeat(np.arange(1, chains + 1), length),
            "draw": np.tile(np.arange(1, length + 1), chains),
            "size": sample.trace.sum(axis=2).ravel(),
            "log_posterior": sample.trace_log_posterior.ravel(),
        }
    )
