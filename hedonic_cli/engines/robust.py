"""Student-t errors as weights on a normal model."""

import numpy as np


def student_scale(residuals: np.ndarray, df: float) -> float:
    """The maximum-likelihood scale of Student-t residuals."""
    squares = residuals**2
    variance = max(float(squares.mean()), 1e-300)
    for _ in range(50):
        variance = max(float(np.mean(squares * (df + 1) / (df + squares / variance))), 1e-300)
    return variance**0.5


def student_weights(residuals: np.ndarray, df: float) -> np.ndarray:
    """Each residual's expected precision, relative to the scale's. They average one."""
    return (df + 1) / (df + (residuals / student_scale(residuals, df)) ** 2)
