"""The three procedures that share one ADMH-LR run: the most probable model, the median model and the mixture."""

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
from hedonic_cli.engines.filtering.sampler import Sample, Settings, sample_models
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.models.contract import Training
from hedonic_cli.models.filtering import Filtering, shared_problem
from hedonic_cli.sales.records import Sales

MIXED_MODELS = 600  # about how many visits stand for the whole trace


def _shared_sample(training: Training, problem: Problem, prior: Prior, forced: np.ndarray) -> Sample:
    if "sample" not in training.shared:
        select = training.config.select
        settings = Settings(
            select.chains,
            select.iterations,
            select.burn_in,
            select.tolerance,
            select.max_iterations,
            select.model_prior == "beta_binomial",
            select.expected_size,
        )
        training.shared["sample"] = sample = sample_models(problem, prior, forced, settings, training.seed)
        if sample.capped:
            warn(
                f"Sampling hit its cap of {sample.iterations:,} iterations a chain before every inclusion probability "
                f"had a Monte Carlo error under {select.tolerance:g}. Raise select.max_iterations for steadier figures."
            )
        if sample.r_hat.max() > 1.1:
            warn("The chains disagree on some terms (R-hat over 1.1). Give select more iterations.")
    return training.shared["sample"]


@dataclass(frozen=True)
class _Averaging(Filtering):
    problem: Problem
    prior: Prior
    sample: Sample
    models: np.ndarray  # (models, terms) those that are mixed
    weights: np.ndarray

    @staticmethod
    @abstractmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        """The models to mix, and their weights."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        select = training.config.select
        candidates, problem = shared_problem(training)
        if not problem.terms:
            raise InputError("There is nothing to select among. Add features, or raise eigenfilter.max_vectors.")
        prior = Prior(select.prior, select.c if select.prior == "ridge" else select.g or problem.rows)
        sample = _shared_sample(training, problem, prior, candidates.forced(select.force))
        models, weights = cls._choose(sample, select)
        try:
            condition(problem, prior, problem.columns(models[0]))
        except np.linalg.LinAlgError:  # only the median model can be one that the sampler would have refused
            raise InputError("The median model is collinear under the g-prior. Use `select.model: mixture`.") from None
        posterior = averaging.mix(problem, prior, models, weights)
        return cls(candidates, posterior, select.student_t, problem, prior, sample, models, weights)

    def joint_log_density(self, sales: Sales) -> float | None:
        if self.student_t:
            return None
        gram = self.candidates.gram(sales)
        return averaging.mixture_log_density(self.problem, self.prior, self.models, self.weights, gram, len(sales))

    def tables(self) -> dict[str, pd.DataFrame]:
        sample, terms = self.sample, np.array(list(self.candidates.terms()), object)
        chains, length = sample.trace_log_posterior.shape
        models = {
            "terms": [terms[included].tolist() for included in sample.best],
            "size": sample.best.sum(axis=1),
            "log_marginal": sample.best_log_marginal,
            "probability": special.softmax(sample.best_log_posterior),
        }
        inclusion = {
            "term": terms.tolist(),
            "probability": sample.inclusion,
            "mc_error": sample.error,
            "r_hat": sample.r_hat,
            "most_probable": sample.best[0],
            "median": sample.inclusion >= 0.5,
        }
        trace = {
            "chain": np.repeat(np.arange(1, chains + 1), length),
            "draw": np.tile(np.arange(1, length + 1), chains),
            "size": sample.trace.sum(axis=2).ravel(),
            "log_posterior": sample.trace_log_posterior.ravel(),
        }
        tables = {"models": models, "inclusion": inclusion, "trace": trace}
        return super().tables() | {name: pd.DataFrame(columns) for name, columns in tables.items()}

    def summary(self) -> dict[str, Any]:
        sample = self.sample
        return super().summary() | {
            "chains": len(sample.trace),
            "iterations": sample.iterations,
            "burn_in": sample.burn_in,
            "acceptance": sample.acceptance,
            "mc_error": float(sample.error.max()),
            "r_hat": float(sample.r_hat.max()),
            "ess": float(effective_size(sample.trace_log_posterior[..., None])[0]),
            "cap_hit": sample.capped,
            "converged": bool(not sample.capped and sample.r_hat.max() <= 1.1),
            "mean_size": float(sample.inclusion.sum()),
            "models_mixed": len(self.models),
        }


class MostProbable(_Averaging):
    """The best model visited."""

    @staticmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        return sample.best[:1], np.ones(1)


class Median(_Averaging):
    """The model of the terms that are more likely in than out."""

    @staticmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        return (sample.inclusion >= 0.5)[None], np.ones(1)


class Mixture(_Averaging):
    """Models averaged by their visits, or by the paper's equation (12) within Occam's window."""

    @staticmethod
    def _choose(sample: Sample, select: Select) -> tuple[np.ndarray, np.ndarray]:
        if select.weights == "occam":
            window = sample.best_log_posterior >= sample.best_log_posterior[0] - np.log(select.occam)
            return sample.best[window], special.softmax(sample.best_log_posterior[window])
        visits = sample.trace.reshape(-1, sample.trace.shape[2])
        models, counts = np.unique(visits[:: max(1, round(len(visits) / MIXED_MODELS))], axis=0, return_counts=True)
        return models, counts / counts.sum()
