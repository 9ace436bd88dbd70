"""A made-up city of any size, at a real city's density.

Log price = market index + location + district effect + varying effects of size and age + other features + noise.
Surfaces are sums of random waves with an exponential covariance's spectrum, so their cost is linear in the houses.
Which districts sell more shifts over time, as it does in real markets, and that misleads a median index.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.synthetic.market import SyntheticMarket

HOUSES_PER_KM2 = 250
ORIGIN = np.array([500_000.0, 5_300_000.0])  # in UTM zone 31N
FIRST_MONDAY = np.datetime64("2015-01-05")
WAVES = 200
NOISE_SD, HOUSE_SD = 0.10, 0.05


def surface(xy: np.ndarray, range_: float, sd: float, rng: np.random.Generator) -> np.ndarray:
    """Close to a Gaussian process with covariance sd² exp(−d / range)."""
    frequencies = rng.standard_normal((WAVES, 2)) / np.abs(rng.standard_normal((WAVES, 1))) / range_
    total, single = np.zeros(len(xy)), xy.astype(np.float32)
    for frequency, phase in zip(frequencies.astype(np.float32), rng.uniform(0, 2 * np.pi, WAVES).astype(np.float32)):
        total += np.cos(single[:, 0] * frequency[0] + single[:, 1] * frequency[1] + phase)
    return sd * (2 / WAVES) ** 0.5 * total


def _houses(count: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What an office knows of each house, and what it does not."""
    side = 1000 * max(2.0, (count / HOUSES_PER_KM2) ** 0.5)
    centres = rng.uniform(0, side, (int(np.clip(count // 400, 8, 2000)), 2))
    clustered = centres[rng.integers(len(centres), size=count)] + rng.normal(
        0, 0.4 * side / len(centres) ** 0.5, (count, 2)
    )
    xy = np.where(rng.random((count, 1)) < 0.7, clustered, rng.uniform(0, side, (count, 2))).round(1)
    neighbourhood = KDTree(centres).query(xy)[1]
    district = KDTree(centres[: max(3, len(centres) // 8)]).query(centres)[1][neighbourhood]
    location = surface(xy, 1500, 0.22, rng) + rng.normal(0, 0.04, len(centres))[neighbourhood]
    size = 0.5 * location + rng.normal(0, 0.3, count)
    terraced = rng.random(count) < 0.2
    lot = 0.4 * size - 0.7 * terraced + rng.normal(0, 0.35, count)
    age = np.clip(45 + surface(xy, 1000, 22, rng) + rng.normal(0, 15, count), 0, 130).round()
    grade = np.clip(6 + 2 * size + rng.normal(0, 0.9, count), 1, 10).round()
    by_size, by_age = 0.55 + surface(xy, 2500, 0.1, rng), -0.002 + surface(xy, 2000, 0.001, rng)
    floor_area, lot_area = (120 * np.exp(size)).round(), (450 * np.exp(lot)).round()
    worth = 12.6 + location + by_size * np.log(floor_area / 120) + 0.12 * np.log(lot_area / 450) - 0.05 * terraced
    worth += by_age * (age - 45) + 0.1 * np.exp(-age / 8) + 0.06 * (grade - 6) + rng.normal(0, HOUSE_SD, count)
    ids = pd.Series(np.arange(1, count + 1)).astype("str").str.zfill(8)
    known = {
        "parcel": ids,
        "floor_area": floor_area,
        "lot_area": lot_area,
        "age": age,
        "grade": grade,
        "kind": np.where(terraced, "terraced", "detached"),
        "district": "D" + pd.Series(district + 1).astype("str"),
        "neighbourhood": "N" + pd.Series(neighbourhood + 1).astype("str"),
        "easting": xy[:, 0] + ORIGIN[0],
        "northing": xy[:, 1] + ORIGIN[1],
    }
    hidden = {"parcel": ids, "log_value": worth, "location": location, "floor_area": by_size, "age": by_age}
    return pd.DataFrame(known), pd.DataFrame(hidden)


def city(sales: int, years: float, seed: int) -> SyntheticMarket:
    """Tables: `sales`; `roll`, every house; `truth`, their values in the last week and coefficients; `true_index`."""
    rng, weeks = np.random.default_rng(seed), max(2, round(years * 365.25 / 7))
    roll, truth = _houses(2 * sales if sales <= 50_000 else max(100_000, sales), rng)
    growth = np.zeros(weeks)
    for week in range(weeks):  # a yearly rate that wanders about 4%
        growth[week] = 0.985 * growth[week - 1] + rng.normal(0, 0.011)
    level = np.cumsum((0.04 + growth) * 7 / 365.25 + rng.normal(0, 0.003, weeks))
    day = np.sort(rng.integers(7 * weeks, size=sales))
    # Of two houses drawn, the dearer is the likelier to sell in some seasons and years, the cheaper in others.
    worth, (first, second) = truth["log_value"].to_numpy(), rng.integers(len(roll), size=(2, sales))
    lean = 0.5 + 0.15 * np.sin(2 * np.pi * day / 365.25) + 0.15 * np.sin(2 * np.pi * day / 1200)
    house = np.where((worth[first] > worth[second]) == (rng.random(sales) < lean), first, second)
    price = np.exp(worth[house] + level[day // 7] + NOISE_SD * rng.standard_t(6, sales) * (4 / 6) ** 0.5).round(-2)
    sold = roll.iloc[house].reset_index(drop=True)
    sold.insert(1, "price", price)
    sold.insert(2, "sold", (FIRST_MONDAY + day).astype("datetime64[us]"))
    truth.insert(1, "value", np.exp(truth.pop("log_value") + level[-1]))
    mondays = (FIRST_MONDAY + 7 * np.arange(weeks)).astype("datetime64[us]")
    config = {
        "sales": {
            "price": "price",
            "date": "sold",
            "property_id": "parcel",
            "x": "easting",
            "y": "northing",
            "crs": "EPSG:32631",
        },
        "features": {
            "floor_area": {"transform": "log", "varying": True},
            "lot_area": {"transform": "log"},
            "age": {"varying": True, "smooth": True},
            "grade": {},
            "kind": {"type": "category"},
        },
        "regions": ["district", "neighbourhood"],
    }
    index = pd.DataFrame({"period": mondays, "index": 100 * np.exp(level - level[0])})
    return SyntheticMarket({"sales": sold, "roll": roll, "truth": truth, "true_index": index}, config)
