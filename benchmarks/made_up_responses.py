"""Rows with a gamma, a Poisson and a binomial response, all from one additive predictor over districts within counties.

η = SLOPE × grade + curve(size) + the district's effect + the county's
"""

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.synthetic.market import SyntheticMarket

SLOPE = 0.3
DISTRICT_SD = 0.3
COUNTY_SD = 0.4
DISTRICTS_IN_COUNTY = 5
GAMMA_SHAPE = 4.0
# The `star` settings that explain each response.
FAMILY_SETTINGS = {
    "gamma": {"family": "gamma", "response": "cost"},
    "poisson": {"family": "poisson", "response": "visits", "exposure": "homes"},
    "binomial": {"family": "binomial", "response": "appeals", "trials": "notices"},
}


def curve(size: np.ndarray) -> np.ndarray:
    """The effect of a size between 0 and 1."""
    return 0.6 * np.sin(5 * size)


def responses(rows: int, districts: int, seed: int) -> SyntheticMarket:
    """Tables: `sales`, and `truth`, which has each row's η. The config wants one of `FAMILY_SETTINGS` as its `star`."""
    rng = np.random.default_rng(seed)
    district = np.arange(rows) % districts
    county = district // DISTRICTS_IN_COUNTY
    grade = rng.normal(size=rows)
    size = rng.random(rows)
    eta = SLOPE * grade + curve(size)
    eta += rng.normal(0, DISTRICT_SD, districts)[district] + rng.normal(0, COUNTY_SD, county.max() + 1)[county]
    homes = rng.uniform(0.5, 3, rows)
    notices = rng.integers(1, 5, rows)
    table = {
        "grade": grade,
        "size": size,
        "district": [f"d{number:04}" for number in district],
        "county": [f"c{number:03}" for number in county],
        "cost": rng.gamma(GAMMA_SHAPE, np.exp(eta) / GAMMA_SHAPE),
        "homes": homes,
        "visits": rng.poisson(homes * np.exp(eta)),
        "notices": notices,
        "appeals": rng.binomial(notices, special.expit(eta)),
    }
    config = {"sales": {}, "features": {"grade": {}, "size": {"smooth": True}}, "regions": ["county", "district"]}
    return SyntheticMarket(tables={"sales": pd.DataFrame(table), "truth": pd.DataFrame({"eta": eta})}, config=config)
