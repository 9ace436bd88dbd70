"""A made-up city as an office would export it: in three tables, with the faults that real ones have."""

from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.synthetic import geography
from hedonic_cli.synthetic.city import city
from hedonic_cli.synthetic.market import SyntheticMarket

HOUSES = ["DETACHED HOUSE", "TERRACED HOUSE"]
LAND = "VACANT LAND"
SHOP = "RETAIL SHOP"
LAND_SHARE = 0.04  # of the parcels
SHOP_SHARE = 0.02
SHOP_FACTOR = 2.5  # of what a house there would fetch
LAND_NOISE_SD = 0.2
CRS = "EPSG:32631"
UNLOCATED_SHARE = 0.03
ANNEX_SHARE = 0.05  # of the parcels have a second building
ANNEX_AREA = 0.25  # of their floor area
BLANK_SHARE = 0.08  # of the years built, the grades and the lot areas
UNQUALIFIED_SHARE = 0.2  # of the sales; half are at a token price, and half at a discount
TOKENS = (1.0, 10.0, 100.0, 1000.0)
DISCOUNTS = (0.3, 0.9)
ASSESSMENT_SD = 0.08


def office(sales: int, years: float, seed: int) -> SyntheticMarket:
    """Tables: `sales`, `parcels` and `buildings`; the layers `streets` and `river`; and `true_index`.

    `truth` has each house's value in the last week, and `true_land` each parcel's as a vacant lot.
    """
    tidy = city(sales, years, seed).tables
    roll = tidy["roll"]
    rng = np.random.default_rng([seed, 1])
    houses = roll["kind"].str.upper() + " HOUSE"
    draw = rng.random(len(roll))
    use = np.select([draw < LAND_SHARE, draw > 1 - SHOP_SHARE], [LAND, SHOP], houses)
    use = pd.Series(use, index=roll["parcel"])
    is_house = use.isin(HOUSES).to_numpy()

    land_rng = np.random.default_rng([seed, 2])
    xy = roll[["easting", "northing"]].to_numpy()
    river = geography.river_through(xy, land_rng)
    by_river = pd.Series(geography.river_effect(river, xy), roll["parcel"])
    log_land = pd.Series(
        geography.log_land_value(tidy["truth"]["location"].to_numpy() + by_river, roll["lot_area"].to_numpy())
    )
    land_level = geography.LAND_LEVERAGE * np.log(tidy["true_index"].set_index("period")["index"] / 100)
    sold = tidy["sales"]
    of_lots = sold["parcel"].map(log_land) + land_level.asof(sold["sold"]).to_numpy()
    of_lots = np.exp(of_lots + land_rng.normal(0, LAND_NOISE_SD, len(sold)))
    of_buildings = (
        sold["price"] * np.exp(sold["parcel"].map(by_river)) * np.where(sold["parcel"].map(use) == SHOP, SHOP_FACTOR, 1)
    )
    price = of_buildings.mask(sold["parcel"].map(use) == LAND, of_lots).round(-2)
    value = tidy["truth"]["value"] * np.exp(by_river.to_numpy())
    tables = {
        "sales": _sales(sold, price, rng),
        "parcels": _parcels(roll, use, value.to_numpy(), rng),
        "buildings": _buildings(roll[use.to_numpy() != LAND], sold["sold"].min().year, rng),
        "streets": geography.streets_over(xy),
        "river": geography.layer_table([river], name=["River"]),
        "truth": pd.DataFrame({"parcel": roll["parcel"], "value": value})[is_house].reset_index(drop=True),
        "true_land": np.exp(log_land + land_level.iloc[-1]).rename("value").reset_index(),
        "true_index": tidy["true_index"],
    }
    return SyntheticMarket(tables=tables, config=_config(), crs=CRS)


def _sales(sold: pd.DataFrame, price: pd.Series, rng: np.random.Generator) -> pd.DataFrame:
    count = len(sold)
    unqualified = rng.random(count) < UNQUALIFIED_SHARE
    not_market = np.where(rng.random(count) < 0.5, rng.choice(TOKENS, count), price * rng.uniform(*DISCOUNTS, count))
    columns = {
        "record_no": np.arange(1, count + 1),
        "parcel_id": sold["parcel"],
        "sale_date": sold["sold"],
        "sale_price": np.where(unqualified, not_market, price).round(),
        "qualified": np.where(unqualified, "U", "Q"),
    }
    return pd.DataFrame(columns)


def _parcels(roll: pd.DataFrame, use: pd.Series, value: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    count = len(roll)
    unlocated = rng.random(count) < UNLOCATED_SHARE
    columns = {
        "parcel_id": roll["parcel"],
        "land_use": use.to_numpy(),
        "lot_area": roll["lot_area"].mask(rng.random(count) < BLANK_SHARE, 0),
        "district": roll["district"],
        "neighbourhood": roll["neighbourhood"],
        "easting": roll["easting"].mask(unlocated),
        "northing": roll["northing"].mask(unlocated),
        "assessed_value": (value * np.exp(rng.normal(0, ASSESSMENT_SD, count))).round(-2),
    }
    return pd.DataFrame(columns)


def _buildings(roll: pd.DataFrame, year: int, rng: np.random.Generator) -> pd.DataFrame:
    """Their key is a number, without the zeros that the other tables have."""
    count = len(roll)
    annex_area = (ANNEX_AREA * roll["floor_area"]).round().where(rng.random(count) < ANNEX_SHARE, 0)
    columns = {
        "pid": roll["parcel"].astype(int),
        "floor_area": roll["floor_area"] - annex_area,
        "year_built": (year - roll["age"]).mask(rng.random(count) < BLANK_SHARE),
        "grade": roll["grade"].mask(rng.random(count) < BLANK_SHARE),
    }
    main = pd.DataFrame(columns)
    annexes = main.assign(floor_area=annex_area, grade=np.nan)[annex_area > 0]
    return pd.concat([main, annexes]).sort_values("pid", kind="stable", ignore_index=True)


def _config() -> dict[str, Any]:
    return {
        "sales": {
            "price": "sale_price",
            "date": "sale_date",
            "property_id": "parcel_id",
            "x": "easting",
            "y": "northing",
            "crs": CRS,
            "keep": {"land_use": {"in": HOUSES, "roll": True}, "qualified": {"in": ["Q"]}},
        },
        "joins": [
            {"path": "parcels.parquet", "key": "parcel_id"},
            {"path": "buildings.parquet", "key": "parcel_id", "their_key": "pid", "combine": {"floor_area": "sum"}},
        ],
        "layers": [
            {"path": "river.parquet", "distance": "to_river", "draw": True},
            {"path": "streets.parquet", "draw": True},
        ],
        "features": {
            "floor_area": {"transform": "log", "varying": True},
            "lot_area": {"transform": "log", "missing_codes": [0]},
            "year_built": {"varying": True, "smooth": True},
            "grade": {},
            "land_use": {"type": "category"},
            "to_river": {"transform": "log1p", "unit": "m"},
        },
        "regions": ["district", "neighbourhood"],
        "land": {"area": "lot_area", "vacant": {"land_use": {"in": [LAND]}}, "share": geography.LAND_SHARE},
        "appraise": {"roll": "parcels.parquet"},
    }
