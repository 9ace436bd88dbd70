"""Sales of a lot that the file describes by the house that was built on it later."""

import re
from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales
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
SAME_YEAR_LOT_SHARE = 0.4  # lower, since most sales in the year of building are of the finished house
SAME_YEAR_SDS = 3  # or a noisy market would lose its cheapest new homes


@dataclass(frozen=True)
class Building:
    """When each of n sales' houses was built, against the sale."""

    years_early: np.ndarray  # (n,) by how many years the sale comes before its house, or 0
    named: np.ndarray  # (n,) whether a column's name says that this is the house, and no later work on it
    same_year: np.ndarray  # (n,) whether such a column has the year of the sale

    @property
    def may_be_lot(self) -> np.ndarray:
        return (self.years_early > 0) | self.same_year


def building_dates(cells: Cells, sales: Sales, config: Config) -> Building:
    """From the columns that are named as the year of building or the age, and any feature that holds years."""
    years = np.zeros(len(sales))
    named = np.zeros(len(sales), bool)
    same_year = np.zeros(len(sales), bool)
    sale_year = None if sales.day is None else _years_of(sales.day)
    for name, values in _candidates(cells, sales, config).items():
        key = header_key(name)
        if AGE.search(key):
            wait = -values
        elif sale_year is not None and _holds_years(values):
            wait = values - sale_year
        else:
            continue
        is_of_house = bool(BUILT.search(key)) and not REBUILT.search(key)
        early = (wait > 0) & (wait <= LONGEST_WAIT)
        if early.mean() < 0.5:  # or else the column means something else, such as the year of the assessment
            years[early] = np.maximum(years, wait)[early]
            named |= early & is_of_house
            same_year |= (wait == 0) & is_of_house
    return Building(years_early=years, named=named, same_year=same_year)


def sold_as_lots(building: Building, excess: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Those sold before the house and cheaply, or well before it and not off plan, or in its year at a lot's price.

    `excess` is log price less the expected, and `sd` its usual spread.
    """
    years_early = building.years_early
    is_off_plan = (years_early <= OFF_PLAN_YEARS) & (excess > np.log(FULL_PRICE[0])) & (excess < np.log(FULL_PRICE[1]))
    is_well_before = building.named & (years_early > PRESALE_YEARS) & ~is_off_plan
    is_cheap_and_before = (years_early > 0) & (excess < np.log(LOT_SHARE))
    is_lot_that_year = building.same_year & (excess < np.minimum(np.log(SAME_YEAR_LOT_SHARE), -SAME_YEAR_SDS * sd))
    return is_well_before | is_cheap_and_before | is_lot_that_year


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
