"""The sum of p(y | γ) p(γ) over all the models, by which one model's true share of the posterior is known.

It is estimated by bridge sampling (Meng and Wong 1996), between the chains' models and draws from a proposal whose sum
is 1. In the proposal each term in turn has a probability that is linear in the few earlier terms that it goes with.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

DRAWS = 400
LEAST_CORRELATION_SDS = 4.0
MOST_PARTNERS = 8
RIDGE = 1e-3
LEAST_PROBABILITY = 1e-9
LEAST_SHARE_OF_MARGIN = 0.02  # of a term's own probability, and of its complement


@dataclass(frozen=True)
class _Proposal:
    inclusion: np.ndarray  # (terms,)
    slopes: np.ndarray  # (terms, terms) strictly lower triangular

    @classmethod
    def learn(cls, models: np.ndarray, inclusion: np.ndarray) -> "_Proposal":
        centred = models - models.mean(axis=0)
        covariance = centred.T @ centred / len(models)
        variance = np.diag(covariance)
        strength = covariance**2 * len(models) / np.maximum(np.outer(variance, variance), LEAST_PROBABILITY)
        slopes = np.zeros(covariance.shape)
        for term in range(len(inclusion)):
            partners = np.argsort(-strength[term, :term], kind="stable")[:MOST_PARTNERS]
            partners = partners[strength[term, partners] > LEAST_CORRELATION_SDS**2]
            among = covariance[np.ix_(partners, partners)] + RIDGE * np.eye(len(partners))
            slopes[term, partners] = np.linalg.solve(among, covariance[term, partners])
        return cls(inclusion=np.clip(inclusion, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY), slopes=slopes)

    def _chances(self, models: np.ndarray, terms: slice) -> np.ndarray:
        own = self.inclusion[terms]
        linear = own + (models - self.inclusion) @ self.slopes[terms].T
        return np.clip(linear, LEAST_SHARE_OF_MARGIN * own, 1 - LEAST_SHARE_OF_MARGIN * (1 - own))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        models = np.zeros((DRAWS, len(self.inclusion)), bool)
        for term, own in enumerate(self.inclusion):
            chance = self._chances(models, slice(term, term + 1))[:, 0] if self.slopes[term].any() else own
            models[:, term] = rng.random(DRAWS) < chance
        return models

    def log_probability(self, models: np.ndarray) -> np.ndarray:
        chances = self._chances(models, slice(None))
        return np.log(np.where(models, chances, 1 - chances)).sum(axis=1)


def log_normaliser(
    trace: np.ndarray,
    trace_log_posterior: np.ndarray,
    inclusion: np.ndarray,
    log_posterior_of: Callable[[np.ndarray], float],
    seed: int,
) -> tuple[float, float]:
    """Its log, and the standard error of that if the chains have mixed. The trace is (chains, length, terms)."""
    half = max(1, trace.shape[1] // 2)  # the proposal learns from the first half, and the bridge from the second
    proposal = _Proposal.learn(trace[:, :half].reshape(-1, len(inclusion)), inclusion)
    visited = trace[:, -half:].reshape(-1, len(inclusion))
    drawn = proposal.draw(np.random.default_rng(seed))
    distinct, which = np.unique(drawn, axis=0, return_inverse=True)
    of_visited = trace_log_posterior[:, -half:].ravel() - proposal.log_probability(visited)
    of_drawn = np.array([log_posterior_of(model) for model in distinct])[which] - proposal.log_probability(drawn)
    odds = np.log(len(visited) / DRAWS)

    def overlaps(guess: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(guess - odds - of_visited), special.expit(of_drawn + odds - guess)

    def imbalance(guess: float) -> float:
        from_visited, from_drawn = overlaps(guess)
        return float(from_visited.sum() - from_drawn.sum())

    finite = np.concatenate([of_visited, of_drawn[np.isfinite(of_drawn)]])
    if len(finite) == len(of_visited):
        return np.nan, np.nan
    estimate = optimize.brentq(imbalance, finite.min() - 50, finite.max() + 50)
    variance = sum(each.var() / each.mean() ** 2 / len(each) for each in overlaps(estimate))
    return float(estimate), float(np.sqrt(variance))
