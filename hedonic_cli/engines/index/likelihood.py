"""A regression whose coefficients drift, and the maximum-likelihood estimate of its variances.

| symbol | name       | shape  |
| α_t    | state      | (d,)   | α_t = T α_{t−1} + η_t, η_t ~ N(0, σ² diag(drift[group]))
| X_t    | design     | (n, d) | y_t = X_t α_t + ε_t,  ε_t ~ N(0, σ² I)
| G_t    | gram       | (d, d) | X_t′X_t
| M_t    | keep       | (d, d) | (I + P_t G_t)⁻¹, with σ²P_t the state's variance before y_t is seen

A period enters only through G_t, X_t′y_t and y_t′y_t, so a step costs d³ however many sales it has.
The gradient is exact, from the disturbance smoother's r and N.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.feedback import progress


@dataclass(frozen=True)
class StateSpace:
    """The model. Variances other than `noise` are multiples of it."""

    transition: np.ndarray  # T's leading block; the rest of T is the identity
    group: np.ndarray  # (d,) which drift variance each element has
    drift: np.ndarray
    first_mean: np.ndarray
    first_variance: np.ndarray  # (d,)
    noise: float

    def forward(self, array: np.ndarray) -> np.ndarray:
        """T times an array, in place."""
        array[: len(self.transition)] = self.transition @ array[: len(self.transition)]
        return array

    def predict(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next period's state."""
        variance = self.forward(self.forward(variance.copy()).T)
        variance = (variance + variance.T) / 2
        variance.flat[:: len(mean) + 1] += self.drift[self.group]
        return self.forward(mean.copy()), variance


def absorb(variance: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, float]:
    """M and log|I + PG|, which is the log determinant of the period's forecast variance."""
    grown = variance @ gram
    grown.flat[:: len(gram) + 1] += 1
    factor, pivots, _ = lapack.dgetrf(grown.T, overwrite_a=True)
    log_determinant = float(np.log(np.abs(factor.diagonal())).sum())
    return lapack.dgetri(factor, pivots, lwork=64 * len(gram), overwrite_lu=True)[0].T, log_determinant


def deviance(
    model: StateSpace, crosses: np.ndarray, counts: np.ndarray, burn_in: int
) -> tuple[float, np.ndarray, float]:
    """−2 log likelihood of the periods after burn-in at the best σ², its gradient in log drift, and that σ².

    `crosses` is (T, d + 1, d + 1): each period's cross-products of [X, y].
    """
    periods, d = len(crosses), len(model.group)
    mean, variance = model.first_mean, np.diag(model.first_variance)
    keeps, pulls = np.empty((periods, d, d)), np.zeros((periods, d))
    squares = log_determinant = 0.0
    for t, cross in enumerate(crosses):
        if t:
            mean, variance = model.predict(mean, variance)
        if counts[t]:
            gram, xy = cross[:-1, :-1], cross[-1, :-1]
            keeps[t], here = absorb(variance, gram)
            surprise = xy - gram @ mean
            variance, pulls[t] = keeps[t] @ variance, surprise @ keeps[t]
            shift = variance @ surprise
            if t >= burn_in:
                squares += cross[-1, -1] - mean @ (xy + surprise) - surprise @ shift
                log_determinant += here
            mean = mean + shift
    n = counts[burn_in:].sum()
    noise = max(squares / n, 1e-12)
    backward = replace(model, transition=model.transition.T)

    def score(stop: int) -> np.ndarray:
        r, weight, total = np.zeros(d), np.zeros((d, d)), np.zeros(d)
        for t in range(stop - 1, 0, -1):
            r, weight = backward.forward(r), backward.forward(backward.forward(weight).T)
            if counts[t]:
                r = pulls[t] + r @ keeps[t]
                weight = (crosses[t, :-1, :-1] + keeps[t].T @ weight) @ keeps[t]
            total += weight.diagonal() - r**2 / noise
        return total

    gradient = np.bincount(model.group, score(periods) - score(burn_in), len(model.drift)) * model.drift
    return n * (np.log(2 * np.pi * noise) + 1) + log_determinant, gradient, noise


def estimate_variances(model: StateSpace, crosses: np.ndarray, counts: np.ndarray, burn_in: int) -> StateSpace:
    """Maximise the likelihood, with a wide normal prior on each log drift that keeps a short series from zero."""
    start, noises = np.log(model.drift), {}
    burn_in = burn_in if counts[burn_in:].sum() > 0.5 * counts.sum() else 0

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, noise = deviance(replace(model, drift=np.exp(theta)), crosses, counts, burn_in)
        noises[theta.tobytes()] = noise
        advance(1)
        return value + np.sum((theta - start) ** 2) / 9, gradient + 2 * (theta - start) / 9

    with serial_blas(), progress("Estimating the filter's variances") as advance:
        bounds = np.column_stack([start - 12, start + 9])
        options = {"ftol": 1e-12, "gtol": 0.2, "maxfun": 60}
        theta = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    # With a handful of sales the diffuse start absorbs everything, and σ² would come out as nothing.
    noise = (counts.sum() * noises[theta.tobytes()] + 3 * model.noise) / (counts.sum() + 3)
    return replace(model, drift=np.exp(theta), noise=noise)
