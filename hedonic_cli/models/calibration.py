"""Intervals calibrated on errors that the model made on sales it did not see."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hedonic_cli.engines.robust import student_scale
from hedonic_cli.models.predictive import Predictive

DEGREES = (3.0, 3.5, 4.0, 5.0, 6.0, 8.0, 12.0, 30.0)


@dataclass(frozen=True)
class Calibration:
    """A Student-t for error / spread. Its scale is conformal at one level, and its tails are fitted for the others."""

    factor: float
    df: float

    @classmethod
    def learn(cls, errors: np.ndarray, level: float) -> "Calibration":
        """From errors that are already divided by their spreads."""
        df = max(
            DEGREES,
            key=lambda df: Predictive(errors, np.array(student_scale(errors, df)), df).log_density(0 * errors).sum(),
        )
        bound = np.sort(np.abs(errors))[min(len(errors), int(np.ceil(level * (len(errors) + 1)))) - 1]
        return cls(max(float(bound / special.stdtrit(df, (1 + level) / 2)), 1e-9), df)

    def predictive(self, mean: np.ndarray, spread: np.ndarray, extra_variance: np.ndarray) -> Predictive:
        """The distribution, widened by a variance that the errors could not show."""
        return Predictive(mean, np.sqrt((self.factor * spread) ** 2 + extra_variance * (1 - 2 / self.df)), self.df)
