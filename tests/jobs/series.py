"""A small register with a known truth, and a job that updates a series from it."""

import numpy as np
import pandas as pd

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.support import configure

FIRST_MONDAY = pd.Timestamp("2021-01-04")
CONFIG = {
    "sales": {"price": "price", "date": "date", "property_id": "parcel"},
    "features": {"area": {"transform": "log"}},
}


def register(weeks, each_week=40, noise=0.15, growth=0, delay=0, dear_delay=0, sides=("east", "west"), seed=0):
    """`delay` is the mean days to be recorded. Its log rises by `dear_delay` with each sd of a price's noise."""
    random = np.random.default_rng(seed)
    count = weeks * each_week
    day = np.sort(random.integers(7 * weeks, size=count))
    area = random.lognormal(4.7, 0.3, count).round(1)
    luck = random.normal(size=count)
    wait = delay * random.exponential(size=count) * np.exp(dear_delay * luck - dear_delay**2 / 2)
    columns = {
        "parcel": [f"P{number}" for number in range(count)],
        "date": FIRST_MONDAY + pd.to_timedelta(day, "D"),
        "recorded": FIRST_MONDAY + pd.to_timedelta(day + wait.astype(int), "D"),
        "area": area,
        "side": random.choice(sides, count),
        "price": (6000 * area**0.8 * np.exp(growth * day / 365.25 + noise * luck)).round(),
    }
    return pd.DataFrame(columns)


def rows_of(result, stratum="all", method="joint", table="index"):
    return result[table].query("method == @method and stratum == @stratum").set_index("period")


class Cron:
    """Updates the series in the working folder."""

    def __init__(self, config=None, changes=None):
        self.config = config or configure(CONFIG, changes or {})

    def set(self, changes):
        self.config = override(self.config, changes)

    def update(self, as_of, sales=None, **options):
        result = jobs.index(self.config, sales, as_of=as_of, update="series", **options)
        jobs.save(result, "series")
        return result
