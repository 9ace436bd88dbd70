"""Vertical equity: its measure PRB, and the least stretch of values that mends it.

The best prediction of a price leans towards the middle, so it overvalues cheap homes and undervalues dear ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

MARGIN = 0.7  # aim this far towards the range's edge, so that other sales fall inside it too


def value_proxy(value: np.ndarray, price: np.ndarray) -> np.ndarray:
    """A measure of worth that favours neither: ranking by price alone makes any roll look regressive."""
    return (price + value / np.median(value / price)) / 2


def price_related_bias(value: np.ndarray, price: np.ndarray) -> tuple[float, float]:
    """PRB, the share by which ratios change as worth doubles, and its standard error."""
    r, x = value / price, np.log2(value_proxy(value, price))
    if np.ptp(x) == 0:
        return np.nan, np.nan
    x, y = x - x.mean(), (r - r.mean()) / np.median(r)
    slope = x @ y / (x @ x)
    return float(slope), float(np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x)))


@dataclass(frozen=True)
class Stretch:
    """log value + slope × (log value − pivot): monotone, and it leaves the median ratio where it was."""

    slope: float
    pivot: float

    @classmethod
    def learn(cls, log_value: np.ndarray, log_price: np.ndarray, allowed: tuple[float, float]) -> "Stretch":
        """From values that did not see their prices."""
        price, middle = np.exp(log_price), float(np.median(log_value))

        def bias(slope: float) -> float:
            return price_related_bias(np.exp(log_value + slope * (log_value - middle)), price)[0]

        centre, half = np.mean(allowed), MARGIN * np.ptp(allowed) / 2
        goal = float(np.clip(bias(0), centre - half, centre + half))
        if not abs(goal - bias(0)) > 0:
            return cls(0.0, middle)
        end = 1.0 if goal > bias(0) else -0.5
        slope = optimize.brentq(lambda s: bias(s) - goal, 0, end) if (bias(end) - goal) * end > 0 else end
        errors = log_value - log_price
        return cls(slope, middle + float(np.median(errors + slope * (log_value - middle)) - np.median(errors)) / slope)

    def shift(self, log_value: np.ndarray) -> np.ndarray:
        """What is added to each log value."""
        return self.slope * (log_value - self.pivot)
