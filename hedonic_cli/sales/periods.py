"""Calendar periods as consecutive whole numbers, so that none can be skipped or merged at a year's end."""

import numpy as np

PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0, "quarter": 4.0, "year": 1.0}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MONDAY = -3  # 1970 began on a Thursday


def period_of(day: np.ndarray | float, frequency: str) -> np.ndarray:
    """The number of the period in which each day falls."""
    whole = np.asarray(day).astype(np.int64)
    if frequency in _MONTHS:
        return whole.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) // _MONTHS[frequency]
    return (whole - _MONDAY) // 7 if frequency == "week" else whole


def first_day(period: np.ndarray | int, frequency: str) -> np.ndarray:
    """The day count on which each period starts."""
    number = np.asarray(period, np.int64)
    if frequency in _MONTHS:
        return (number * _MONTHS[frequency]).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return number * 7 + _MONDAY if frequency == "week" else number
