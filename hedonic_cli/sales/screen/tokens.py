"""Prices that only stand for "no money changed hands". The limit comes from the data, so any currency will do."""

import numpy as np

from hedonic_cli.engines.robust import NORMAL_MAD

ALWAYS_BELOW = 0.01  # of the market's median price
NEVER_ABOVE = 0.05
SPREADS = 6  # between those, a token is so many standard deviations of log price below the median


def token_limit(price: np.ndarray) -> float:
    """The price below which a positive one is a token.

    Tokens, like the total of a large deed, are a few amounts repeated. So the median of the distinct prices lies among
    real ones even when most rows are tokens, and the market's spread is measured on its upper half, which has none.
    """
    if not len(price):
        return 0.0
    market = np.log(price[price >= ALWAYS_BELOW * np.median(np.unique(price))])
    median, upper_quartile = np.quantile(market, [0.5, 0.75])
    sd = (upper_quartile - median) / NORMAL_MAD
    return float(np.exp(median) * np.clip(np.exp(-SPREADS * sd), ALWAYS_BELOW, NEVER_ABOVE))
