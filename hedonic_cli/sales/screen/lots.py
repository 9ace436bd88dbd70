"""Sales of a lot that the file describes by the house that was built on it later."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales, row_hashes
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.table import header_key

BUILT = re.compile(r"built|blt|^ayb$|(year|yr|ann[eé]e|a[nñ]o).*constr|constr.*(year|yr)|baujahr|bouwjaar|bygg.?r")
REBUILT = re.compile(r"eff|reno|remod|rmdl|rebuilt|garage")
AGE = re.compile(r"(^|_)age($|_)")
YEARS = (1500, 2100)
YEAR_LIKE_SHARE = 0.7  # of a column's numbers; many files give 0 for an unknown year
LONGEST_WAIT = 60  # years: a later year of building is a placeholder
PRESALE_YEARS = 1  # a finished house may be bought from the plan, at its full price, in the year before
OFF_PLAN_YEARS = 5  # or so long before, if its price bears that out
FULL_PRICE = (0.8, 2.0)  # as shares of the expected; more is a deal for many lots
LOT_SHARE = 0.65  # of the expected price, below which such a sale was of the lot
FEWEST_AGES = 15  # distinct numbers; a column with fewer is a flag or a band, whose 0 is no new house
ESTATE_SALES = 48  # the nearest, among which an estate's finished houses are looked for
NEW_YEARS = 5  # the greatest age of such a house at its sale
FEWEST_FINISHED = 2
FINISHED_FACTOR = 2.5  # how many times a lot's price they fetch, at the least
FINISHED_SDS = 5  # or a noisy market would lose its cheapest new homes


@dataclass(frozen=True)
class Building:
    """When each of n sales' houses was built, against the sale."""

    years_early: np.ndarray  # (n,) by how many years the sale comes before its house, or 0
    named: np.ndarray  # (n,) whether a column's name says that this is the house, and no later work on it
    age: np.ndarray  # (n,) of the house at its sale, or NaN

    @classmethod
    def unknown(cls, count: int) -> "Building":
        """For so many sales, of which none is then taken for a lot."""
        return cls(years_early=np.zeros(count), named=np.zeros(count, bool), age=np.full(count, np.nan))


def building_dates(cells: Cells, sales: Sales, config: Config) -> Building:
    """From the columns that are named as the year of building or the age, and any feature that holds years."""
    years = np.zeros(len(sales))
    named = np.zeros(len(sales), bool)
    age = np.full(len(sales), np.nan)
    sale_year = None if sales.day is None else _years_of(sales.day)
    for name, values in _candidates(cells, sales, config).items():
        key = header_key(name)
        if AGE.search(key):
            wait = -values
        elif sale_year is not None and _holds_years(values):
            wait = values - sale_year
        else:
            continue
        early = (wait > 0) & (wait <= LONGEST_WAIT)
        if early.mean() >= 0.5:  # the column means something else, such as the year of the assessment
            continue
        years[early] = np.maximum(years, wait)[early]
        if REBUILT.search(key):
            continue
        named |= early & bool(BUILT.search(key))
        holds_ages = AGE.search(key) and pd.Series(values).nunique() >= FEWEST_AGES
        if BUILT.search(key) or holds_ages:
            age = np.fmax(age, -wait)  # the house is no younger than its roof
    return Building(years_early=years, named=named, age=age)


def sold_as_lots(building: Building, excess: np.ndarray) -> np.ndarray:
    """Those sold before the house and cheaply, or well before it and not off plan at its full price.

    `excess` is log price less the expected.
    """
    years_early = building.years_early
    is_off_plan = (years_early <= OFF_PLAN_YEARS) & (excess > np.log(FULL_PRICE[0])) & (excess < np.log(FULL_PRICE[1]))
    is_well_before = building.named & (years_early > PRESALE_YEARS) & ~is_off_plan
    return (years_early > 0) & (is_well_before | (excess < np.log(LOT_SHARE)))


def lots_among_finished_houses(
    age: np.ndarray, premium: np.ndarray, place: np.ndarray, regions: pd.DataFrame, sd: float
) -> np.ndarray:
    """Those sold in the year of building, for a fraction of what new houses nearby and in their region fetch.

    An estate's lots support each other's prices, and a low price alone may be that of a cheap district. Only the
    finished houses tell the two apart. `premium` is as in `Expected`, and NaN for a sale that may not speak. `sd` is
    the market's usual error.
    """
    is_lot = np.zeros(len(age), bool)
    speaks = np.isfinite(premium) & np.isfinite(place).all(axis=1)
    cheap = np.flatnonzero(speaks & (age == 0) & (premium < np.log(LOT_SHARE)))
    if not len(cheap):
        return is_lot
    is_new = (age >= 0) & (age <= NEW_YEARS)
    speakers = np.flatnonzero(speaks)
    _, found = KDTree(place[speakers]).query(place[cheap], min(ESTATE_SALES, len(speakers)))
    nearest = speakers[np.reshape(found, (len(cheap), -1))]
    gaps = premium[nearest] - premium[cheap, None]
    is_finished = is_new[nearest] & (gaps > max(np.log(FINISHED_FACTOR), FINISHED_SDS * sd))
    region = row_hashes(regions)
    is_same_region = region[nearest] == region[cheap, None]
    is_lot[cheap] = (is_finished & is_same_region).sum(axis=1) >= FEWEST_FINISHED
    return is_lot


def _years_of(day: np.ndarray) -> np.ndarray:
    dates = np.nan_to_num(day).astype(int).astype("datetime64[D]")
    return np.where(np.isnan(day), np.nan, dates.astype("datetime64[Y]").astype(int) + 1970)


def _holds_years(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known)) and np.mean((known >= YEARS[0]) & (known <= YEARS[1]) & (known % 1 == 0)) >= YEAR_LIKE_SHARE


def _candidates(cells: Cells, sales: Sales, config: Config) -> dict[str, np.ndarray]:
    numbers = sales.features.select_dtypes("number")
    columns = {config.column_of(name): values.to_numpy() for name, values in numbers.items()}
    features = {header_key(name) for name in columns}
    for name in cells.table.cells.column_names:
        if BUILT.search(header_key(name)) and header_key(name) not in features:
            try:
                columns[name] = cells.parse_numbers(name, "the year of building").values
            except InputError:  # the config does not ask for this column, so it may not stop the run
                continue
    return columns
