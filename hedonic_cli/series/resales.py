"""Pairs of sales of one property."""

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.tables.labels import BLANK_LEVEL

REMEASURED = 0.03  # a number that moves by less than this share of its sd among the sales has not changed
CLOCK_CORRELATION = 0.7  # a feature whose change follows the time between the sales, such as age, only counts time


def repeat_pairs(sales: Sales, period: np.ndarray, min_gap_days: int) -> np.ndarray:
    """Consecutive sales of one property in different periods, (pairs, 2). The sales are in order of date."""
    if sales.property_id is None:
        return np.empty((0, 2), int)
    property_code, _ = pd.factorize(sales.property_id)  # −1 where the id is blank
    by_property = np.argsort(property_code, kind="stable")
    earlier = by_property[:-1]
    later = by_property[1:]
    same_property = (property_code[earlier] == property_code[later]) & (property_code[earlier] >= 0)
    far_enough = (period[later] > period[earlier]) & (sales.days[later] - sales.days[earlier] >= min_gap_days)
    return np.column_stack([earlier, later])[same_property & far_enough]


def unchanged(sales: Sales, pairs: np.ndarray) -> np.ndarray:
    """Whether each pair's recorded features are the same at both sales. A blank is no evidence of a change."""
    earlier, later = pairs.T
    years = (sales.days[later] - sales.days[earlier]) / YEAR
    same = np.ones(len(pairs), bool)
    for _, values in sales.features.items():
        if values.dtype.kind == "f":
            same &= ~_number_changed(values.to_numpy(), pairs, years)
        else:
            codes, _ = pd.factorize(values.mask(values == BLANK_LEVEL))
            same &= (codes[earlier] == codes[later]) | (codes[pairs] < 0).any(axis=1)
    return same


def _number_changed(values: np.ndarray, pairs: np.ndarray, years: np.ndarray) -> np.ndarray:
    change = np.nan_to_num(values[pairs[:, 1]] - values[pairs[:, 0]])
    if not change.any():
        return np.zeros(len(pairs), bool)
    tolerance = REMEASURED * np.nanstd(values)
    if np.mean(np.abs(change - years) <= 1) > 0.5 and np.mean(change > 0) > 0.2:  # an age in years
        return (np.abs(change - years) > 1) & (np.abs(change) > tolerance)
    if np.ptp(change) and np.ptp(years) and abs(np.corrcoef(change, years)[0, 1]) > CLOCK_CORRELATION:
        return np.zeros(len(pairs), bool)
    return np.abs(change) > tolerance
