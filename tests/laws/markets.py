"""Small seeded markets whose truth is known. A new kind of market is a line in `RECIPES`.

log price = log value + growth × years before the last day + noise
log value = base + location + 0.7 log area + 0.1 log lot + 0.05 grade − 0.003 age + kind + 0.02 finish
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config, validate

LAST_DAY = pd.Timestamp("2023-12-31")
NOISE_SD = 0.08
HOMES_PER_BLOCK = 20
BLOCK_METRES = 150
KINDS = {"detached": 0.0, "terraced": -0.08}
FINISHES = ["C", "B-", "B", "B+", "A"]
DIRECTIONS = {"area": "up", "lot": "up", "grade": "up", "finish": "up"}
BUILDING_COLUMNS = ["area", "grade", "age"]


@dataclass(frozen=True)
class Recipe:
    sales: int = 400
    years: float = 2
    growth: float = 0.04  # of log prices in a year
    place: str = "points"  # what the file says of location: points, shared points, regions or parcel order
    last_sales_only: bool = False
    blank_share: float = 0.0
    noise_sd: float = NOISE_SD
    towns: int = 1  # several have their buildings in a table of dated records


RECIPES = {
    "houses": Recipe(sales=1700),  # enough for the compiled kernels, in the self-test too
    "flats": Recipe(place="shared points"),
    "regions": Recipe(place="regions"),
    "parcel order": Recipe(place="parcel order"),
    "last sales": Recipe(years=8, last_sales_only=True),
    "steep rise": Recipe(growth=0.3),
    "150 sales": Recipe(sales=150),
    "blanks": Recipe(blank_share=0.12),
    "towns": Recipe(sales=220, towns=2),
}


@dataclass(frozen=True)
class Market:
    recipe: Recipe
    sales: pd.DataFrame  # with the `noise` in each log price
    roll: pd.DataFrame  # with `true_value`, on the day of its town's last sale
    buildings: pd.DataFrame | None  # to be joined onto both
    model: str = "appraisal"

    def config(self, folder):
        """The config. Any joined table is written into the folder."""
        sales = {"price": "price", "date": "sold", "property_id": "parcel"}
        if "x" in self.sales:
            sales |= {"x": "x", "y": "y", "crs": "planar"}
        features = {"area": {"transform": "log"}, "lot": {"transform": "log"}, "grade": {}, "age": {}}
        features |= {"kind": {"type": "category"}, "finish": {"type": "category", "order": ["D", *FINISHES, "A+"]}}
        for name, direction in DIRECTIONS.items():
            features[name]["direction"] = direction
        config = {
            "sales": sales,
            "features": features,
            "regions": [name for name in ("district", "block") if name in self.sales],
            "appraise": {"model": self.model, "vertical_equity": True, "comparables": 3},
        }
        if self.buildings is not None:
            path = Path(folder).absolute() / "buildings.parquet"
            self.buildings.to_parquet(path)
            sales["market"] = "town"
            config["joins"] = [{"path": str(path), "key": ["town", "parcel"], "as_of": "since"}]
        return validate(Config, config)

    @property
    def keys(self):
        """The columns that tell one home from another."""
        return ["town", "parcel"] if "town" in self.roll else ["parcel"]

    @property
    def sold_homes(self):
        """The rows of the roll that sold, with the mean `noise` of their sales."""
        return self.roll.join(self.sales.groupby(self.keys)["noise"].mean(), on=self.keys, how="inner")

    def whole_records(self):
        """The roll with the columns that a join would give it, so that a test can change them."""
        if self.buildings is None:
            return self.roll
        return self.roll.merge(self.buildings.drop_duplicates(self.keys).drop(columns="since"), how="left")

    def in_other_units(self, **factors):
        """The market with these columns multiplied, wherever they are."""

        def scaled(table):
            return table.assign(**{name: factor * table[name] for name, factor in factors.items() if name in table})

        buildings = None if self.buildings is None else scaled(self.buildings)
        return replace(self, sales=scaled(self.sales), roll=scaled(self.roll), buildings=buildings)


def make(name, seed=1, **changes):
    recipe = replace(RECIPES[name], **changes)
    rng = np.random.default_rng([seed, *name.encode()])
    if recipe.towns > 1:
        return _towns(recipe, rng)
    homes = _homes(recipe, rng)
    sales = _sales(homes, recipe, LAST_DAY, rng)
    return Market(recipe=recipe, sales=_recorded(sales, recipe), roll=_recorded(homes, recipe), buildings=None)


def _homes(recipe, rng):
    count = max(2 * recipe.sales, 320)
    block = np.arange(count) // HOMES_PER_BLOCK
    row, column = np.divmod(block, int(np.ceil(np.sqrt(block.max() + 1))))
    offsets = rng.random((2, count))
    if recipe.place == "shared points":
        offsets = offsets[:, block]
    x, y = BLOCK_METRES * (np.array([column, row]) + offsets)
    homes = pd.DataFrame(
        {
            "parcel": [f"{number + 1}-{home % HOMES_PER_BLOCK + 1}" for home, number in enumerate(block)],
            "district": [f"D{number}" for number in row // 2],
            "block": [f"B{number}" for number in block],
            "x": x,
            "y": y,
            "area": np.exp(rng.normal(4.7, 0.3, count)).round(),
            "lot": np.exp(rng.normal(6, 0.4, count)).round(),
            "grade": rng.integers(1, 8, count).astype(float),
            "age": rng.integers(0, 90, count).astype(float),
            "kind": rng.choice(list(KINDS), count, p=[0.7, 0.3]),
            "finish": rng.choice(FINISHES, count),
        }
    )
    location = 0.2 * np.sin(x / 260) + 0.2 * np.cos(y / 210) + rng.normal(0, 0.04, block.max() + 1)[block]
    size = 0.7 * np.log(homes["area"]) + 0.1 * np.log(homes["lot"])
    quality = 0.05 * homes["grade"] - 0.003 * homes["age"] + homes["kind"].map(KINDS)
    quality += 0.02 * homes["finish"].map(FINISHES.index)
    homes["true_value"] = np.exp(8.6 + location + size + quality)
    if recipe.blank_share:
        for name in ("area", "lot", "grade", "kind"):
            homes[name] = homes[name].mask(rng.random(count) < recipe.blank_share)
        homes.loc[rng.random(count) < recipe.blank_share, ["x", "y"]] = np.nan
    return homes


def _sales(homes, recipe, last_day, rng):
    sold = homes.sample(recipe.sales, replace=not recipe.last_sales_only, random_state=rng, ignore_index=True)
    share_of_span = rng.random(recipe.sales) ** (4 if recipe.last_sales_only else 1)  # most last sales are recent
    days_ago = np.floor(365 * recipe.years * (share_of_span - share_of_span.min()))
    worth = sold.pop("true_value") * np.exp(-recipe.growth * days_ago / 365)
    noise = rng.normal(0, recipe.noise_sd, recipe.sales)
    return sold.assign(
        noise=noise, price=(worth * np.exp(noise)).round(), sold=last_day - pd.to_timedelta(days_ago, "D")
    )


def _recorded(table, recipe):
    unknown = {"regions": ["x", "y"], "parcel order": ["x", "y", "district", "block"]}
    table = table.drop(columns=unknown.get(recipe.place, []))
    if recipe.place == "regions":  # numbers that say nothing of the map
        table["parcel"] = pd.util.hash_pandas_object(table["parcel"], index=False).map("P{:x}".format)
    return table


def _towns(recipe, rng):
    """Their parcel numbers are the same. Each one's sales end a year before the last's, and homes then grow."""
    sales = []
    rolls = []
    buildings = []
    for number in range(recipe.towns):
        last_day = LAST_DAY - pd.DateOffset(years=number)
        homes = _homes(recipe, rng).assign(town=f"T{number}")
        homes["true_value"] *= 3**number
        records = homes[["town", "parcel", *BUILDING_COLUMNS]].assign(since=pd.Timestamp("2000-01-01"))
        extended = records[::2].assign(area=1.4 * records["area"], since=last_day + pd.Timedelta(days=30))
        buildings += [records, extended]
        sales.append(_sales(homes, recipe, last_day, rng))
        rolls.append(homes)

    def one_file(tables):
        return pd.concat(tables).drop(columns=BUILDING_COLUMNS).sample(frac=1, random_state=rng, ignore_index=True)

    return Market(recipe=recipe, sales=one_file(sales), roll=one_file(rolls), buildings=pd.concat(buildings))
