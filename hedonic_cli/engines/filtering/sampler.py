"""Run ADMH-LR chains until their inclusion probabilities are stable, in memory that does not grow with the run."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from hedonic_cli.engines import convergence
from hedonic_cli.engines.compiled import serial_blas, threaded
from hedonic_cli.engines.filtering import admh
from hedonic_cli.engines.filtering.problem import SINGULAR, Prior, Problem, condition
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import progress

BEST_MODELS = 500  # kept by each chain
TRACE_LENGTH = 256  # a chain's trace has between one and two times as many entries
BATCHES = 16  # for each chain's share of the Monte Carlo error
REBUILD_STEPS = 50_000  # between fresh sweeps, against the drift of rounding


@dataclass(frozen=True)
class Settings:
    """How long to sample, and under which model prior."""

    chains: int = 4
    iterations: int | None = None  # of each chain, burn-in included; None to go on until `tolerance` is met
    burn_in: int | None = None
    tolerance: float = 0.005
    max_iterations: int | None = None
    beta_binomial: bool = False
    expected_size: float | None = None


@dataclass(frozen=True)
class Sample:
    """What the chains found."""

    inclusion: np.ndarray  # (terms,) Rao-Blackwellised
    error: np.ndarray  # (terms,) its Monte Carlo error, by batch means
    r_hat: np.ndarray  # (terms,)
    best: np.ndarray  # (models, terms) the most probable visited, best first
    best_log_marginal: np.ndarray
    best_log_posterior: np.ndarray
    trace: np.ndarray  # (chains, length, terms) evenly thinned
    trace_log_posterior: np.ndarray  # (chains, length)
    iterations: int
    burn_in: int
    acceptance: float
    capped: bool


class _Batch:
    """The chains, and the translation between the problem and the kernel's unit-length form."""

    def __init__(self, problem: Problem, prior: Prior, forced: np.ndarray, settings: Settings, seed: int) -> None:
        self.problem, self.prior, self.forced = problem, prior, forced
        rng = np.random.default_rng(seed)
        gram = problem.net + np.diag(np.append(np.full(problem.starts[-1], prior.ridge), 0.0))
        length = np.sqrt(np.diag(gram))
        self.unit = gram / np.outer(length, length)
        free, determinant = np.flatnonzero(~forced), float(prior.kind == "ridge")
        # Under the g-prior a model must leave a residual; the ridge allows any size.
        most = problem.starts[-1] if determinant else problem.rows - problem.fixed - 2 - len(problem.columns(forced))
        self.target = admh.Target(
            problem.starts.astype(np.int64),
            np.add.reduceat(prior.column_cost + determinant * np.log(length[:-1]), problem.starts[:-1]),
            _size_prior(len(free), settings),
            special.gammaln(np.arange(len(free) + 1) + 1.0),
            rng.integers(2**63, size=problem.terms, dtype=np.uint64),
            determinant,
            prior.shrink,
            problem.dof / 2,
            int(most),
        )
        count = settings.chains
        included = np.array([self._start(rng, free) for _ in range(count)])
        self.chains = admh.Chains(
            np.empty((count, *gram.shape)),
            included,
            np.array([free[np.argsort(~row[free], kind="stable")] for row in included]),
            rng.integers(2**63, size=count, dtype=np.uint64),
            np.full(count, admh.FIRST_XI),
            np.zeros(count),
            np.full((count, BEST_MODELS), -np.inf),
            np.zeros((count, BEST_MODELS), np.uint64),
            np.zeros((count, BEST_MODELS, problem.terms), bool),
        )
        self.thin = max(1, len(free) // 2)
        self.done = 0

    def _start(self, rng: np.random.Generator, free: np.ndarray) -> np.ndarray:
        """A draw from the uniform prior, thinned until it is far from collinear."""
        for share in (0.5, 0.25, 0.1, 0.02, 0.0):
            included = self.forced.copy()
            included[free] = rng.random(len(free)) < share
            columns = self.problem.columns(included)
            factor, failed = linalg.lapack.dpotrf(self.unit[np.ix_(columns, columns)], lower=True)
            fits = not share or len(self.problem.columns(included & ~self.forced)) <= self.target.most_columns
            if fits and not failed and (np.diag(factor) ** 2 > (1e-6 if share else SINGULAR)).all():
                return included
        raise InputError("The terms in select.force are collinear. Force fewer, or use `prior: ridge`.")

    def log_prior(self, included: np.ndarray) -> np.ndarray:
        return self.target.size_prior[(included & ~self.forced).sum(axis=-1)]

    def _rebuild(self, chain: int) -> None:
        included, swept = self.chains.included[chain], self.chains.swept[chain]
        inside = self.problem.columns(included)
        inverse = np.linalg.inv(self.unit[np.ix_(inside, inside)])
        slopes = inverse @ self.unit[inside]
        swept[:] = self.unit - self.unit[inside].T @ slopes
        swept[inside], swept[:, inside] = slopes, slopes.T
        swept[np.ix_(inside, inside)] = -inverse
        fresh = condition(self.problem, self.prior, inside).log_marginal
        self.chains.log_posterior[chain] = fresh + self.log_prior(included)

    def run(self, segments: int, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Advance every chain. For each segment: the sums, the model and its score; and the moves accepted in all."""
        count, terms = self.chains.included.shape
        sums = np.zeros((segments, count, terms + 1))
        models, scores = np.empty((segments, count, terms), bool), np.empty((segments, count))

        def one(chain: int) -> float:
            accepted, done = 0.0, self.done
            for segment in range(segments):
                if done == 0 or done % REBUILD_STEPS < steps:
                    self._rebuild(chain)
                arguments = (chain, done, steps, min(self.thin, steps), sums[segment, chain])
                accepted += admh.advance(self.target, self.chains, *arguments)
                models[segment, chain] = self.chains.included[chain]
                scores[segment, chain] = self.chains.log_posterior[chain]
                done += steps
            return accepted

        accepted = sum(threaded(one, range(count)))
        self.done += segments * steps
        return sums, models, scores, accepted


def _size_prior(free: int, settings: Settings) -> np.ndarray:
    """Beta-binomial with a = 1, and b set by the expected size."""
    if not settings.beta_binomial or not free:
        return np.zeros(free + 1)
    expected = settings.expected_size or free / 2
    if expected >= free:
        raise InputError(f"select.expected_size is {expected:g}, but only {free} terms are free. Lower it.")
    b, size = (free - expected) / expected, np.arange(free + 1)
    return special.betaln(1 + size, b + free - size) - special.betaln(1, b)


def sample_models(problem: Problem, prior: Prior, forced: np.ndarray, settings: Settings, seed: int) -> Sample:
    """Sample the posterior over models. `forced` marks the terms that are always in."""
    # An accepted move costs P², so the cap falls as the candidates grow and a run stays under about a minute.
    cap = settings.max_iterations or int(np.clip(5e11 / problem.starts[-1] ** 2, 100_000, 8_000_000))
    cap = settings.iterations or cap
    burn_in = settings.burn_in
    if burn_in is None:
        burn_in = cap // 10 if settings.iterations else min(cap // 5, max(2000, 200 * problem.terms))
    with serial_blas(), progress("Sampling models", cap if settings.iterations else None) as advance:
        batch = _Batch(problem, prior, forced, settings, seed)
        for start in range(0, burn_in, REBUILD_STEPS):
            batch.run(1, min(REBUILD_STEPS, burn_in - start))
        advance(burn_in)
        left = cap - burn_in
        steps = max(1, left // TRACE_LENGTH)
        steps = steps if settings.iterations else min(steps, max(100, 2 * problem.terms))
        sums, trace, scores, accepted = batch.run(1, steps)
        while True:
            room = (cap - batch.done) // steps
            if not room or (not settings.iterations and _stable(sums, forced, settings.tolerance)):
                break
            if len(sums) == 2 * TRACE_LENGTH and room > 1:
                sums, trace, scores, steps = sums[::2] + sums[1::2], trace[1::2], scores[1::2], 2 * steps
                continue
            count = min(room, 32 - len(sums) % 32)
            *more, moves = batch.run(count, steps)
            sums, trace, scores = (np.concatenate(pair) for pair in zip((sums, trace, scores), more))
            accepted += moves
            advance(count * steps)
        if not room and batch.done < cap:  # the remainder of a division
            extra, _, _, moves = batch.run(1, cap - batch.done)
            sums[-1] += extra[0]
            accepted += moves
    inclusion, error = _estimate(sums, forced)
    kept = np.isfinite(batch.chains.best_scores)
    _, distinct = np.unique(batch.chains.best_keys[kept], return_index=True)
    distinct = distinct[np.argsort(-batch.chains.best_scores[kept][distinct], kind="stable")]
    best, best_scores = batch.chains.best_models[kept][distinct], batch.chains.best_scores[kept][distinct]
    trace = trace.transpose(1, 0, 2)
    return Sample(
        inclusion,
        error,
        convergence.indicator_r_hat(
            sums[..., :-1].transpose(1, 0, 2) / np.maximum(sums[..., -1:], 1).transpose(1, 0, 2)
        ),
        best,
        best_scores - batch.log_prior(best),
        best_scores,
        trace,
        scores.T,
        batch.done,
        burn_in,
        accepted / (settings.chains * (batch.done - burn_in)),
        not settings.iterations and bool(error.max() > settings.tolerance),
    )


def _stable(sums: np.ndarray, forced: np.ndarray, tolerance: float) -> bool:
    return len(sums) >= TRACE_LENGTH and _estimate(sums, forced)[1].max() <= tolerance


def _estimate(sums: np.ndarray, forced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inclusion probabilities, and their errors from batches of all chains, so that a stuck chain shows."""
    batches = np.vstack([part.sum(axis=0) for part in np.array_split(sums, min(BATCHES, len(sums)))])
    means = batches[:, :-1] / batches[:, -1:]
    inclusion = batches[:, :-1].sum(axis=0) / batches[:, -1].sum()
    return np.where(forced, 1.0, inclusion), means.std(axis=0) / np.sqrt(max(len(means) - 1, 1))
