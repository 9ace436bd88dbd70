"""The size of a value's error, by a gamma regression with a log link and a ridge."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.models.appraisal.trees import LEAST_SCALE, SPREAD_LIMITS

RIDGE = 150  # in sales
ROUNDS = 6
LIMITS = (0.005, 0.995)  # quantiles of an input, beyond which it says no more


@dataclass(frozen=True)
class Spread:
    """Each input has a term, and so has its square."""

    low: np.ndarray  # (inputs,)
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    coefficients: np.ndarray  # (1 + 2 × inputs,)

    @classmethod
    def learn(cls, inputs: np.ndarray, errors: np.ndarray) -> tuple["Spread", np.ndarray]:
        """With each sale's spread as it would be without that sale."""
        sizes = np.clip(np.abs(errors) / max(float(np.median(np.abs(errors))), LEAST_SCALE), *SPREAD_LIMITS)
        low, high = np.quantile(inputs, LIMITS, axis=0)
        clipped = np.clip(inputs, low, high)
        coefficients = np.zeros(1 + 2 * inputs.shape[1])
        scale = np.where(high - low > LEAST_SCALE, clipped.std(axis=0), 1)
        spread = cls(low=low, high=high, centre=clipped.mean(axis=0), scale=scale, coefficients=coefficients)
        x = spread._matrix(inputs)
        ridge = RIDGE * np.diag(np.arange(x.shape[1]) > 0)
        inverse = np.linalg.inv(x.T @ x + ridge)
        for _ in range(ROUNDS):
            surprise = sizes / np.exp(x @ coefficients) - 1
            coefficients += inverse @ (x.T @ surprise - ridge @ coefficients)
        leverage = np.sum(x @ inverse * x, axis=1)
        return spread, np.exp(x @ coefficients - surprise * leverage / (1 - leverage))

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """(n,) relative to the median size."""
        return np.exp(np.einsum("nk,k->n", self._matrix(inputs), self.coefficients))

    def _matrix(self, inputs: np.ndarray) -> np.ndarray:
        z = (np.clip(inputs, self.low, self.high) - self.centre) / self.scale
        return np.column_stack([np.ones(len(z)), z, (np.minimum(z**2, 9) - 1) / 2])
