"""A batch of ADMH-LR chains: their start, their advance on threads, and the best models that they visit.

The kernel in `admh` works on the cross-products of unit-length [Z, y], with the prior's ridge on Z's diagonal. Scaling
column j by its length l_j takes log l_j out of half the log determinant, so that goes into the cost of its term.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, special

from hedonic_cli.engines.compiled import threaded
from hedonic_cli.engines.filtering import admh, scan, search
from hedonic_cli.engines.filtering.problem import SINGULAR, Prior, Problem, condition
from hedonic_cli.errors import InputError

BEST_MODELS = 500  # kept by each chain
MOST_LISTED = 2000
REBUILD_STEPS = 50_000  # between fresh sweeps, against the drift of rounding
START_SHARES = (0.5, 0.25, 0.1, 0.02, 0.0)  # of the free terms in a first model, tried in turn
LEAST_START_PIVOT = 1e-6  # far above SINGULAR, so that a drawn start is well conditioned
LEAST_RESIDUAL_DOF = 2  # that a model must leave under the g-prior


@dataclass(frozen=True)
class Segments:
    """What is recorded of consecutive, equally long stretches of every chain."""

    sums: np.ndarray  # (segments, chains, terms + 1) of conditional inclusion probabilities; last, how many were added
    controls: np.ndarray  # (segments, chains, 2, terms) as `scan.advance` adds them up; zeros for ADMH-LR
    models: np.ndarray  # (segments, chains, terms) the model at each segment's end
    log_posterior: np.ndarray  # (segments, chains) of that model
    accepted: int  # moves, in all

    def __len__(self) -> int:
        return len(self.sums)

    def followed_by(self, later: Self) -> "Segments":
        """These segments, and then the later ones."""
        return Segments(
            sums=np.concatenate([self.sums, later.sums]),
            controls=np.concatenate([self.controls, later.controls]),
            models=np.concatenate([self.models, later.models]),
            log_posterior=np.concatenate([self.log_posterior, later.log_posterior]),
            accepted=self.accepted + later.accepted,
        )

    def merged_in_pairs(self) -> "Segments":
        """Half as many segments, each twice as long."""
        return Segments(
            sums=self.sums[::2] + self.sums[1::2],
            controls=self.controls[::2] + self.controls[1::2],
            models=self.models[1::2],
            log_posterior=self.log_posterior[1::2],
            accepted=self.accepted,
        )

    def with_remainder(self, remainder: Self) -> "Segments":
        """Count one shorter segment in the last one's sums. Its model is left out, to keep the trace evenly spaced."""
        sums = self.sums.copy()
        sums[-1] += remainder.sums[0]
        controls = self.controls.copy()
        controls[-1] += remainder.controls[0]
        return Segments(
            sums=sums,
            controls=controls,
            models=self.models,
            log_posterior=self.log_posterior,
            accepted=self.accepted + remainder.accepted,
        )


class ChainBatch:
    """Independent chains on one posterior, which have all had `done` iterations."""

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        *,
        forced: np.ndarray,
        size_prior: np.ndarray,
        count: int,
        seed: int,
        scanning: bool = False,
    ) -> None:
        """Start `count` chains.

        `forced` (terms,) marks the terms that are always in. `size_prior` (free + 1,) is the log prior of one model
        with each number of the other terms. With `scanning` they take the steps of `scan`. A pass then counts as an
        iteration for each term, and a run is in whole passes.
        """
        self.done = 0
        self._problem = problem
        self._prior = prior
        self._forced = forced
        self._free = np.flatnonzero(~forced)
        self._thin = max(1, len(self._free) // 2)  # iterations between two scorings of every single flip

        ridge = np.append(np.full(problem.width, prior.ridge), 0.0)
        gram = problem.net + np.diag(ridge)
        lengths = np.sqrt(np.diag(gram))
        self._unit_gram = gram / np.outer(lengths, lengths)

        rng = np.random.default_rng(seed)
        self._target = self._make_target(rng, lengths[:-1], size_prior)
        self._chains = self._start_chains(rng, count)
        self._partitions = None
        if scanning:
            self._partitions = scan.partitions_of(self._unit_gram[:-1, :-1], problem.starts, self._free, rng)

    def run(self, segments: int, steps: int) -> Segments:
        """Advance every chain by so many segments of `steps` iterations."""
        count, terms = self._chains.included.shape
        sums = np.zeros((segments, count, terms + 1))
        controls = np.zeros((segments, count, 2, terms))
        models = np.empty((segments, count, terms), bool)
        log_posterior = np.empty((segments, count))
        thin = min(self._thin, steps)

        def run_chain(chain: int) -> int:
            accepted = 0
            for segment in range(segments):
                done = self.done + segment * steps
                if done % REBUILD_STEPS < steps:  # at the start, and on passing each multiple
                    self._rebuild(chain)
                own_sums = sums[segment, chain]
                if self._partitions:
                    passes = -(-steps // len(self._free))
                    accepted += scan.advance(
                        self._target, self._chains, chain, self._partitions, passes, own_sums, controls[segment, chain]
                    )
                else:
                    accepted += admh.advance(
                        self._target, self._chains, chain, done=done, steps=steps, thin=thin, sums=own_sums
                    )
                models[segment, chain] = self._chains.included[chain]
                log_posterior[segment, chain] = self._chains.log_posterior[chain]
            return accepted

        accepted = sum(threaded(run_chain, range(count)))
        self.done += segments * steps
        return Segments(sums=sums, controls=controls, models=models, log_posterior=log_posterior, accepted=accepted)

    def best_models(self, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Distinct models, (models, terms), and their log posteriors, best first.

        They are those that the chains kept, the median model, and what searches from it and from the chains' best find.
        """
        filled = np.isfinite(self._chains.best_log_posterior)
        found = [(self._chains.best_models[filled], self._chains.best_log_posterior[filled])]
        for start in np.unique([median, found[0][0][found[0][1].argmax()]], axis=0):
            if np.isfinite(own := self.log_posterior(start)):
                found.append((start[None], np.array([own])))
                found.append(search.best_near(start, own, self._unit_gram, self._target, self._forced))
        models, log_posterior = (np.concatenate(each) for each in zip(*found))
        _, distinct = np.unique(np.packbits(models, axis=1), axis=0, return_index=True)
        ranked = distinct[np.argsort(-log_posterior[distinct], kind="stable")]
        is_kept = (np.arange(len(ranked)) < MOST_LISTED) | (models[ranked] == median).all(axis=1)
        return models[ranked[is_kept]], log_posterior[ranked[is_kept]]

    def log_posterior(self, included: np.ndarray) -> float:
        """Of one model, directly; −∞ for one that the chains would refuse."""
        is_too_large = len(self._problem.columns(included & ~self._forced)) > self._target.most_columns
        if is_too_large or (self._prior.kind == "g" and not self._pivots_exceed(included, SINGULAR)):
            return -np.inf
        log_marginal = condition(self._problem, self._prior, self._problem.columns(included)).log_marginal
        return float(log_marginal + self.log_prior(included))

    def log_prior(self, included: np.ndarray) -> np.ndarray:
        """The log prior of each model in a mask of shape (…, terms)."""
        size = (included & ~self._forced).sum(axis=-1)
        return self._target.size_prior[size]

    def _make_target(self, rng: np.random.Generator, lengths: np.ndarray, size_prior: np.ndarray) -> admh.Target:
        """The posterior as the kernel takes it. `lengths` (P,) are what Z's columns were divided by."""
        problem = self._problem
        if self._prior.kind == "ridge":
            determinant_power = 1.0
            most_columns = problem.width
        else:
            determinant_power = 0.0
            most_columns = problem.rows - problem.fixed - LEAST_RESIDUAL_DOF - len(problem.columns(self._forced))
        column_costs = self._prior.column_cost + determinant_power * np.log(lengths)
        return admh.Target(
            starts=problem.starts.astype(np.int64),
            term_cost=np.add.reduceat(column_costs, problem.starts[:-1]),
            size_prior=size_prior,
            log_factorial=special.gammaln(np.arange(len(self._free) + 1) + 1.0),
            keys=rng.integers(2**63, size=problem.terms, dtype=np.uint64),
            determinant_power=determinant_power,
            shrink=self._prior.shrink,
            half_dof=problem.dof / 2,
            most_columns=int(most_columns),
        )

    def _start_chains(self, rng: np.random.Generator, count: int) -> admh.Chains:
        """Chains at random models. Their matrices and log posteriors are left for `_rebuild`."""
        free = self._free
        included = np.array([self._draw_start(rng) for _ in range(count)])
        included_first = [free[np.argsort(~model[free], kind="stable")] for model in included]
        return admh.Chains(
            swept=np.empty((count, *self._unit_gram.shape)),
            included=included,
            order=np.array(included_first),
            random=rng.integers(2**63, size=count, dtype=np.uint64),
            xi=np.full(count, admh.FIRST_XI),
            log_posterior=np.zeros(count),
            best_log_posterior=np.full((count, BEST_MODELS), -np.inf),
            best_keys=np.zeros((count, BEST_MODELS), np.uint64),
            best_models=np.zeros((count, BEST_MODELS, self._problem.terms), bool),
        )

    def _draw_start(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from the uniform prior or, if that is too large or nearly collinear, from ever sparser ones."""
        for share in START_SHARES:
            included = self._forced.copy()
            included[self._free] = rng.random(len(self._free)) < share
            if share == 0:  # the forced terms alone need only be possible
                usable = self._pivots_exceed(included, SINGULAR)
            else:
                free_columns = len(self._problem.columns(included & ~self._forced))
                usable = free_columns <= self._target.most_columns and self._pivots_exceed(included, LEAST_START_PIVOT)
            if usable:
                return included
        raise InputError("The terms in select.force are collinear. Force fewer, or use `prior: ridge`.")

    def _pivots_exceed(self, included: np.ndarray, least: float) -> bool:
        """Whether each of a model's columns has more than this share of its squares unexplained by those before it."""
        columns = self._problem.columns(included)
        factor, failed = linalg.lapack.dpotrf(self._unit_gram[np.ix_(columns, columns)], lower=True)
        return not failed and bool((np.diag(factor) ** 2 > least).all())

    def _rebuild(self, chain: int) -> None:
        """Compute a chain's swept matrix and log posterior directly from its model."""
        included = self._chains.included[chain]
        inside = self._problem.columns(included)
        self._chains.swept[chain] = search.swept_for(self._unit_gram, inside)
        log_marginal = condition(self._problem, self._prior, inside).log_marginal
        self._chains.log_posterior[chain] = log_marginal + self.log_prior(included)
