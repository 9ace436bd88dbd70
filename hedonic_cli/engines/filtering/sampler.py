"""The posterior over models, p(γ | y) ∝ p(y | γ) p(γ), sampled until its inclusion probabilities are stable.

γ marks the terms that are in a model, and `problem` gives p(y | γ). The prior p(γ) is uniform, as in Gargallo, Miguel
and Salvador (2017), or beta-binomial. A term's inclusion probability is estimated by the mean, along the chains, of its
probability given the other terms. The chains may take Gibbs steps in place of ADMH-LR's moves, and then that
mean is corrected by `control`.

The chains are recorded in segments. When there are too many, neighbours are merged, so memory does not grow with the
length of the run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hedonic_cli.engines import convergence
from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.engines.filtering.chains import REBUILD_STEPS, ChainBatch, Segments
from hedonic_cli.engines.filtering.control import control_weights
from hedonic_cli.engines.filtering.normaliser import log_normaliser
from hedonic_cli.engines.filtering.problem import Prior, Problem
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import progress

TRACE_LENGTH = 256  # a chain's trace has between one and two times as many entries
SEGMENTS_PER_CHECK = 32  # of the Monte Carlo error; it divides TRACE_LENGTH, so a run lands on the merging point
FEWEST_SCANNED_TERMS = 300  # from so many free ones, a run to the tolerance takes Gibbs steps
BURN_IN_PASSES = 20
SCANNED_CAP_MULTIPLE = 3  # of the default cap, since a Gibbs step costs less
BATCHES = 16  # for each chain's share of the Monte Carlo error

# An accepted move costs P², so the default cap on iterations is WORK_BUDGET / P², which keeps a run under about a
# minute.
WORK_BUDGET = 5e11
LOWEST_CAP = 100_000
HIGHEST_CAP = 8_000_000

# The defaults of a run that goes on until it is stable, in iterations
BURN_IN_PER_TERM = 200
SHORTEST_BURN_IN = 2000
SEGMENT_PER_TERM = 2
SHORTEST_SEGMENT = 100


@dataclass(frozen=True)
class Settings:
    """How long to sample, and under which model prior. Iterations are those of each chain."""

    sampler: str = "auto"  # admh, or blocks of Gibbs steps
    chains: int = 4
    iterations: int | None = None  # burn-in included; None to go on until `tolerance` is met
    burn_in: int | None = None  # None for a default that suits the run
    tolerance: float = 0.005  # the Monte Carlo error that every inclusion probability should reach
    max_iterations: int | None = None  # the cap when `iterations` is None; by default it follows WORK_BUDGET
    beta_binomial: bool = False  # otherwise all models are equally likely beforehand
    expected_size: float | None = None  # the beta-binomial's mean number of free terms; half of them by default


@dataclass(frozen=True)
class Sample:
    """What the chains found."""

    inclusion: np.ndarray  # (terms,) each term's posterior probability, Rao-Blackwellised
    error: np.ndarray  # (terms,) its Monte Carlo error, by batch means
    r_hat: np.ndarray  # (terms,) near 1 where the chains agree on it
    best: np.ndarray  # (models, terms) the most probable models found, best first
    best_log_marginal: np.ndarray  # (models,) their log p(y | γ), up to a constant
    best_log_posterior: np.ndarray  # (models,) the same plus log p(γ)
    trace: np.ndarray  # (chains, length, terms) the models visited, evenly thinned
    trace_log_posterior: np.ndarray  # (chains, length) their log posteriors
    iterations: int  # of each chain, burn-in included
    burn_in: int
    acceptance: float  # the share of moves accepted after the burn-in
    capped: bool  # whether the cap ended the run before the tolerance was met
    sampler: str | None = None  # admh or blocks. Formats 1 and 2 have none of these three
    log_total: float = np.nan  # of the sum over all models, on the scale of `best_log_posterior`
    log_total_error: float = np.nan


def sample_models(problem: Problem, prior: Prior, forced: np.ndarray, settings: Settings, seed: int) -> Sample:
    """Sample the posterior over models. `forced` (terms,) marks the terms that are always in."""
    free = int((~forced).sum())
    scanning, cap, burn_in = _plan(problem, settings, free)
    total = cap if settings.iterations else None
    with serial_blas(), progress("Sampling models", total) as advance:
        size_prior = _log_size_prior(free, settings)
        batch = ChainBatch(
            problem, prior, forced=forced, size_prior=size_prior, count=settings.chains, seed=seed, scanning=scanning
        )
        for start in range(0, burn_in, REBUILD_STEPS):
            batch.run(1, min(REBUILD_STEPS, burn_in - start))
        advance(burn_in)
        steps = _first_segment_length(problem, settings, cap - burn_in)
        if scanning:
            steps -= steps % free
        segments = _record(batch, settings, steps=steps, cap=cap, advance=advance)

    inclusion, error = _inclusion(segments)
    inclusion = np.where(forced, 1.0, inclusion)
    trace = segments.models.transpose(1, 0, 2)
    with serial_blas():
        best, best_log_posterior = batch.best_models(median=inclusion >= 0.5)
        log_total, log_total_error = log_normaliser(
            trace, segments.log_posterior.T, inclusion, batch.log_posterior, seed
        )
    return Sample(
        inclusion=inclusion,
        error=error,
        r_hat=_r_hat(segments),
        best=best,
        best_log_marginal=best_log_posterior - batch.log_prior(best),
        best_log_posterior=best_log_posterior,
        trace=trace,
        trace_log_posterior=segments.log_posterior.T,
        iterations=batch.done,
        burn_in=burn_in,
        acceptance=segments.accepted / (settings.chains * (batch.done - burn_in)),
        capped=not settings.iterations and bool(error.max() > settings.tolerance),
        sampler="blocks" if scanning else "admh",
        log_total=float(np.maximum(log_total, special.logsumexp(best_log_posterior))),
        log_total_error=log_total_error,
    )


def _plan(problem: Problem, settings: Settings, free: int) -> tuple[bool, int, int]:
    """Whether the chains take Gibbs steps, the cap on their iterations, and their burn-in."""
    cap = _iteration_cap(problem, settings)
    by_admh = False, cap, _burn_in(problem, settings, cap)
    suits_blocks = not settings.iterations and free >= FEWEST_SCANNED_TERMS
    if not free or settings.sampler == "admh" or (settings.sampler == "auto" and not suits_blocks):
        return by_admh
    if not settings.iterations and not settings.max_iterations:
        cap = max(int(SCANNED_CAP_MULTIPLE * cap), (TRACE_LENGTH + BURN_IN_PASSES) * free)
    burn_in = _burn_in(problem, settings, cap)
    if settings.burn_in is None:
        burn_in = min(burn_in, BURN_IN_PASSES * free)
    if cap - burn_in >= TRACE_LENGTH * free:
        return True, cap, burn_in
    if settings.sampler == "auto":
        return by_admh
    raise InputError(
        f"`select.sampler: blocks` needs {TRACE_LENGTH * free:,} iterations after the burn-in, for {free:,} terms. "
        "Raise select.iterations or select.max_iterations, or use `admh`."
    )


def _iteration_cap(problem: Problem, settings: Settings) -> int:
    affordable = int(np.clip(WORK_BUDGET / problem.width**2, LOWEST_CAP, HIGHEST_CAP))
    return settings.iterations or settings.max_iterations or affordable


def _burn_in(problem: Problem, settings: Settings, cap: int) -> int:
    """By default a tenth of a run of fixed length. Otherwise it follows the terms, up to a fifth of the cap."""
    if settings.burn_in is not None:
        return settings.burn_in
    if settings.iterations:
        return cap // 10
    return min(cap // 5, max(SHORTEST_BURN_IN, BURN_IN_PER_TERM * problem.terms))


def _first_segment_length(problem: Problem, settings: Settings, remaining: int) -> int:
    """A run that may stop early starts with short segments, since it cannot stop before its trace is full."""
    longest = max(1, remaining // TRACE_LENGTH)
    if settings.iterations:
        return longest
    return min(longest, max(SHORTEST_SEGMENT, SEGMENT_PER_TERM * problem.terms))


def _log_size_prior(free: int, settings: Settings) -> np.ndarray:
    """The log prior of one model with each number m of the f free terms, (free + 1,), up to a constant.

    The beta-binomial is B(1 + m, b + f − m)/B(1, b), where b makes the mean of m the expected size.
    """
    if not settings.beta_binomial or not free:
        return np.zeros(free + 1)
    expected = settings.expected_size or free / 2
    if expected >= free:
        raise InputError(f"select.expected_size is {expected:g}, but only {free} terms are free. Lower it.")
    b = (free - expected) / expected
    size = np.arange(free + 1)
    return special.betaln(1 + size, b + free - size) - special.betaln(1, b)


def _record(
    batch: ChainBatch, settings: Settings, *, steps: int, cap: int, advance: Callable[[float], None]
) -> Segments:
    """Run burnt-in chains until they are stable or reach the cap, in segments that start at `steps` iterations."""
    segments = batch.run(1, steps)
    while batch.done + steps <= cap:
        if not settings.iterations and _is_stable(segments, settings.tolerance):
            return segments
        room = (cap - batch.done) // steps
        if len(segments) == 2 * TRACE_LENGTH and room > 1:
            segments = segments.merged_in_pairs()
            steps *= 2
        else:
            until_check = SEGMENTS_PER_CHECK - len(segments) % SEGMENTS_PER_CHECK
            count = min(room, until_check)
            segments = segments.followed_by(batch.run(count, steps))
            advance(count * steps)
    if batch.done < cap:
        segments = segments.with_remainder(batch.run(1, cap - batch.done))
    return segments


def _is_stable(segments: Segments, tolerance: float) -> bool:
    return len(segments) >= TRACE_LENGTH and _inclusion(segments)[1].max() <= tolerance


def _in_batches(by_segment: np.ndarray) -> np.ndarray:
    """Sums over long stretches of each chain: (segments, chains, …) in, and (batches, chains, …) out."""
    batches = np.array_split(by_segment, min(BATCHES, len(by_segment)))
    return np.array([batch.sum(axis=0) for batch in batches])


def _inclusion(segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """The inclusion probabilities and their standard errors, both (terms,). Forced terms get zero.

    The errors are from the batches of all chains together, so that a stuck chain shows.
    """
    batches = _in_batches(segments.sums)
    sums = batches[..., :-1]
    counts = batches[..., -1:]
    chains = sums.shape[1]
    controls = _in_batches(segments.controls)
    if chains > 1 and controls.any():
        for chain in range(chains):
            others = np.arange(chains) != chain
            models = segments.models[:, others].reshape(-1, sums.shape[2])
            weights = control_weights(models, controls[:, others, 1].sum(axis=(0, 1)) / counts[:, others].sum())
            sums[:, chain] -= controls[:, chain, 0] @ weights.T
    means = (sums / counts).reshape(-1, sums.shape[2])
    error = means.std(axis=0) / np.sqrt(max(len(means) - 1, 1))
    return np.clip(sums.sum(axis=(0, 1)) / counts.sum(), 0, 1), error


def _r_hat(segments: Segments) -> np.ndarray:
    """R-hat of each term, from its mean probability in each segment of each chain."""
    sums = segments.sums[..., :-1].transpose(1, 0, 2)
    counts = np.maximum(segments.sums[..., -1:], 1).transpose(1, 0, 2)
    return convergence.indicator_r_hat(sums / counts)
