"""Which sales the self-test holds out."""

import numpy as np
import pandas as pd

from hedonic_cli.config.appraise import Appraise
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales
from hedonic_cli.tables.labels import loose

FEWEST_HELD_OUT = 5
FORWARD_DAYS = 122  # four months
LONGEST_DAYS = 183  # it goes back so far for want of sales,
FORWARD_SALES = 500  # to have so many,
FEWEST_FORWARD = 50  # and further only for so many, as far as `test_size` allows
MOST_HELD_OUT = 0.6
MOST_RESALES = 8  # a point with more sales is a block of flats, or a district's centre


def held_out(sales: Sales, settings: Appraise, seed: int) -> np.ndarray:
    """A mask of the test sales."""
    if settings.test == "forward":
        return _latest(sales, settings.test_size)
    draw = _draws(sales, seed)
    is_test = (draw < settings.test_size) | (draw <= np.sort(draw)[FEWEST_HELD_OUT - 1])
    if is_test.mean() > MOST_HELD_OUT:  # a few ids hold all the sales
        return _uniform(seed, sales.price, sales.day) < settings.test_size
    return is_test


def _latest(sales: Sales, most_share: float) -> np.ndarray:
    """Whole days, so that the twin has seen nothing of any day that it is tested on."""
    if sales.day is None:
        raise InputError("appraise.test is `forward`, which needs sales.date. Set that, or use `random`.")
    latest_first = np.sort(sales.day)[::-1]
    recent, within_longest = (int(np.sum(sales.day > latest_first[0] - days)) for days in (FORWARD_DAYS, LONGEST_DAYS))
    wanted = max(recent, min(FORWARD_SALES, within_longest), FEWEST_FORWARD)
    count = max(FEWEST_HELD_OUT, int(min(wanted, most_share * len(sales))))
    is_test = sales.day >= latest_first[count - 1]
    if is_test.mean() > MOST_HELD_OUT:
        raise InputError("appraise.test is `forward`, but most of the sales are on the last dates. Use `random`.")
    return is_test


def _draws(sales: Sales, seed: int) -> np.ndarray:
    """A number in (0, 1) for each sale, from the seed and its id, or else its point, or else its price and date."""
    draw = _uniform(seed, sales.price, sales.day)
    if sales.xy is not None:
        by_point = pd.Series(_uniform(seed, *sales.xy.round().T))
        is_one_home = np.isfinite(sales.xy).all(axis=1) & (by_point.map(by_point.value_counts()) <= MOST_RESALES)
        draw = np.where(is_one_home, by_point, draw)
    if sales.property_id is not None:
        ids = sales.property_id.fillna("").map(loose).to_numpy(object)
        draw = np.where(sales.property_id.notna(), _uniform(seed, ids), draw)
    return draw


def _uniform(seed: int, *columns: np.ndarray | None) -> np.ndarray:
    state = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for column in columns:
        if column is not None:
            state = pd.util.hash_array(state ^ pd.util.hash_array(column))
    return state / 2.0**64
