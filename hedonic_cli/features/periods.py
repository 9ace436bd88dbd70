"""Calendar periods as consecutive whole numbers, so that none can be skipped or merged at a year's end.

Days are counted from 1 January 1970, and period 0 is the one that holds that day. Weeks start on Monday.
"""

import numpy as np

PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0, "quarter": 4.0, "year": 1.0}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_FIRST_MONDAY = -3  # the day on which week 0 starts: 1970 began on a Thursday


def period_of(day: np.ndarray | float, frequency: str) -> np.ndarray:
    """The number of the period in which each day falls."""
    whole_day = np.asarray(day).astype(np.int64)
    if frequency in _MONTHS_IN:
        month = whole_day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return month // _MONTHS_IN[frequency]
    if frequency == "week":
        return (whole_day - _FIRST_MONDAY) // 7
    return whole_day


def first_day(period: np.ndarray | int, frequency: str) -> np.ndarray:
    """The day count on which each period starts."""
    number = np.asarray(period, np.int64)
    if frequency in _MONTHS_IN:
        month = number * _MONTHS_IN[frequency]
        return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    if frequency == "week":
        return number * 7 + _FIRST_MONDAY
    return number
