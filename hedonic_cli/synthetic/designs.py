"""The three simulations of Dambon, Sigrist and Furrer (section 5.1, tables 3 and 4)."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

from hedonic_cli.limits import require_memory
from hedonic_cli.synthetic.market import SyntheticMarket

RANGES = np.array([0.10, 0.20, 0.15, 0.10, 0.05, 0.05, 0.15, 0.15, 0.20, 0.20])
VARIANCES = np.array([0.20, 0.10, 0.05, 0.05, 0.10, 0.05, 0.10, 0.15, 0.15, 0.20])
DESIGNS = {"sim1": (2500, 3, 0.03), "sim2": (10_000, 3, 0.03), "sim3": (2500, 10, 0.10)}  # points, terms, nugget
MARGIN = 0.2


def paper_design(name: str, seed: int, points: int | None = None) -> SyntheticMarket:
    """Exact draws on a perturbed grid. The lower right quadrant is the extrapolation fold."""
    usual, terms, nugget = DESIGNS[name]
    rng, side = np.random.default_rng(seed), 2 * max(2, round((points or usual) ** 0.5 / 2))
    n = side**2
    require_memory(10.0 * n * n, f"An exact draw at {n:,} points", "Simulate a `city`, or fewer sales")
    xy = (np.indices((side, side)).reshape(2, n).T + rng.uniform(MARGIN, 1 - MARGIN, (n, 2))) / side
    beta = np.empty((n, terms))
    for term in range(terms):
        correlation = cdist(xy, xy)
        np.exp(np.divide(correlation, -RANGES[term], out=correlation), out=correlation)
        factor = linalg.cholesky(correlation.T, lower=True, overwrite_a=True, check_finite=False)
        beta[:, term] = VARIANCES[term] ** 0.5 * (factor @ rng.standard_normal(n))
        del correlation, factor
    x = np.column_stack([np.ones(n), rng.standard_normal((n, terms - 1))])
    fold = np.where((xy[:, 0] > 0.5) & (xy[:, 1] < 0.5), "extrapolate", "train").astype(object)
    fold[rng.permutation(np.flatnonzero(fold == "train"))[: n // 4]] = "interpolate"
    price = np.exp((x * beta).sum(axis=1) + nugget**0.5 * rng.standard_normal(n))
    features = {f"x{term + 1}": x[:, term] for term in range(1, terms)}
    sales = pd.DataFrame({"id": np.arange(n), "price": price, "sx": xy[:, 0], "sy": xy[:, 1], "fold": fold} | features)
    truth = pd.DataFrame({"id": np.arange(n)} | dict(zip(["intercept", *features], beta.T)))
    config = {
        "sales": {"price": "price", "x": "sx", "y": "sy", "crs": "planar", "keep": {"fold": {"in": ["train"]}}},
        "features": {feature: {"varying": True, "standardize": False} for feature in features},
        "svc": {"pc_prior": {"range": [0.075, 0.05], "sd": [0.25, 0.05]}},
    }
    return SyntheticMarket({"sales": sales, "truth": truth}, config)
