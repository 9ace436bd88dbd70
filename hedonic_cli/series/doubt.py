"""Which periods must wait for a held one.

A period becomes final only if its value stands whether the doubtful sales prove right or wrong. Those are the sales of
a held period, and of its neighbours for as long as prices stay where that period put them.
"""

import numpy as np
import pandas as pd

from hedonic_cli.engines.index.crosscheck import Crosscheck
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.checks import LEAST_MOVE, own_variance
from hedonic_cli.series.publisher import AnchoredIndex

CLEAR_ERRORS = 3  # by which a held period's prices must stand out, for its neighbours' to be doubted
PERIODS_BACK = 2  # in a row end the doubt, since one may be chance
LEAST_DIFFERENCE = 0.005  # in logs
ERROR_SHARE = 0.5  # a value stands if it moves by less than this share of its standard error


def doubtful_periods(held: list[int], pooled: Crosscheck, was_final: np.ndarray, calendar: Calendar) -> set[int]:
    """The held periods of one stratum, and their neighbours whose sales are as far from the usual level."""
    usual = pooled.usual_level(calendar.per_year)
    doubtful = set(held)
    for period in held:
        displacement = pooled.level[period] - usual[period]
        if not abs(displacement) > max(LEAST_MOVE, CLEAR_ERRORS * pooled.error[period]):
            continue
        is_displaced = (pooled.level - usual[period]) / displacement > 0.5
        for neighbours in (range(period + 1, calendar.count), range(period - 1, -1, -1)):
            back = 0
            for neighbour in neighbours:
                if was_final[neighbour] or back == PERIODS_BACK:
                    break
                if is_displaced[neighbour]:
                    doubtful.add(neighbour)
                    back = 0
                elif pd.notna(pooled.level[neighbour]):
                    back += 1
    return doubtful


def dependent_periods(indexes: list[AnchoredIndex], without: list[AnchoredIndex], calendar: Calendar) -> set[int]:
    """The periods in which any index would be otherwise `without` the doubtful sales."""
    differs = np.zeros(calendar.count, bool)
    for index, other in zip(indexes, without):
        tolerance = np.maximum(LEAST_DIFFERENCE, ERROR_SHARE * np.sqrt(own_variance(index.estimate)))
        differs |= np.abs(index.estimate.level - other.estimate.level) > tolerance
    return set(np.flatnonzero(differs).tolist())
