"""The rules that tell a market sale from the other things in a register."""

from dataclasses import dataclass, field

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.features.implausible import common_codes, implausible_values
from hedonic_cli.features.records import Sales
from hedonic_cli.sales.screen import lots, repeats, strays
from hedonic_cli.sales.screen.decisions import LEAVE_OUT, USE, Review
from hedonic_cli.sales.screen.deeds import Lots, SharedPrices, deed_totals
from hedonic_cli.sales.screen.expected import expected_prices, places
from hedonic_cli.sales.screen.tokens import token_limit
from hedonic_cli.tables.cells import Cells, Reasons
from hedonic_cli.tables.dates import day_of

OVERRIDDEN = "left out by sales.overrides"
TOKEN = "a token price"
FUTURE = "the date is in the future"
STRAY_DATE = "the date is far from all others"
RECORDED_TWICE = "a sale recorded twice"
DEED = "the price is a deed's total for several properties"
LOT = "sold before the house was built"
TIME_ZONE_DAYS = 1  # it may already be tomorrow where the register is
FEWEST_TRUSTED = 10  # sales from which a price can be expected


@dataclass(frozen=True)
class _Worth:
    """How the prices of a table's n rows stand to the expected. NaN where that is not known."""

    excess: np.ndarray  # (n,) log price less the expected
    sd: np.ndarray  # (n,) of that
    premium: np.ndarray  # (n,) as in `Expected`
    place: np.ndarray  # (n, 2)
    usual_sd: float


@dataclass
class RuleScreen:
    """Gives reasons to the rows of one table. A row that people have decided to use gets none."""

    config: Config
    review: Review
    rows: np.ndarray  # the table's row numbers
    find_estates: bool = True  # whether to leave out lots that sold in the year of building
    reasons: Reasons = field(init=False)

    def __post_init__(self) -> None:
        self.reasons = Reasons(len(self.rows))
        self.reasons.add(self.review.decided(self.rows, LEAVE_OUT), OVERRIDDEN)
        self._approved = self.review.decided(self.rows, USE)

    @property
    def on(self) -> bool:
        """Whether the rules apply. People's decisions always do."""
        return self.config.sales.screen != "none"

    def _leave_out(self, among: np.ndarray, found: np.ndarray, reason: str) -> None:
        """`found` is a mask of the rows that the mask `among` picks."""
        rows = among.copy()
        rows[among] = found
        self.reasons.add(rows & ~self._approved, reason)

    def non_sales(self, price: np.ndarray, blank: np.ndarray, among: np.ndarray) -> None:
        """No price, a zero or a token. These are found first, since their other cells do not matter."""
        column = self.config.sales.price
        self.reasons.add(among & blank, f"{column} is missing")
        self.reasons.add(among & (price <= 0), f"{column} is not positive")
        priced = among & (price > 0)
        self._leave_out(priced, price[priced] < token_limit(price[priced]), TOKEN)

    def dates(self, day: np.ndarray, among: np.ndarray) -> None:
        """Dates in the future, or far from all others."""
        self._leave_out(among, day[among] > day_of(self.review.today) + TIME_ZONE_DAYS, FUTURE)
        dated = among & self.reasons.clear & np.isfinite(day)
        self._leave_out(dated, strays.stray_dates(day[dated]), STRAY_DATE)

    def compare_sales(self, cells: Cells, sales: Sales, order: np.ndarray, transfers: np.ndarray) -> None:
        """The rules that set sales beside each other.

        `order` has the positions, in canonical order, of the rows without a fault that `keep` lets through. The mask
        `transfers` adds any that may have been on a deed with them: a house's price is no less a total because the
        vacant lot beside it has no floor area.
        """
        sound = np.zeros(len(sales), bool)
        sound[order] = True
        if self.on:
            self._duplicates(sales, sound, same_features=True)
        transfers = transfers & self.reasons.clear
        if self.on:
            self._features(sales, sound)
        self._deeds_and_lots(cells, sales, order[self.reasons.clear[order]], transfers)
        if self.on:  # one parcel's several buildings have now had their turn as a deed
            self._duplicates(sales, sound, same_features=False)

    def _features(self, sales: Sales, among: np.ndarray) -> None:
        """Placeholders and impossible values."""
        among = among & self.reasons.clear
        for name, values in sales.features[among].select_dtypes("number").items():
            feature = self.config.features[name]
            evidence = (values.to_numpy(), feature.transform, np.log(sales.price[among]))
            found = implausible_values(*evidence)
            if feature.missing == "model" and found.any():  # a common code is a blank, and is filled
                found &= ~values.isin(common_codes(*evidence)).to_numpy()
            self._leave_out(among, found, f"{self.config.column_of(name)} is implausible")

    def _duplicates(self, sales: Sales, among: np.ndarray, same_features: bool) -> None:
        """A sale recorded twice."""
        among = among & self.reasons.clear
        self._leave_out(among, repeats.recorded_twice(sales.take(among), same_features), RECORDED_TWICE)

    def _deeds_and_lots(self, cells: Cells, sales: Sales, order: np.ndarray, transfers: np.ndarray) -> None:
        """The rules that need a rough idea of each property's worth."""
        source = self.config.sales
        sound = np.zeros(len(sales), bool)
        sound[order] = True
        building = lots.building_dates(cells, sales, self.config) if self.on else lots.Building.unknown(len(sales))
        suspect = sound & (building.years_early > 0)
        shared = None
        if sales.day is not None and (source.multi_parcel == "reject" or (self.on and source.multi_parcel == "auto")):
            shared = SharedPrices.among(sales.day, sales.price, transfers & np.isfinite(sales.day))
            suspect[shared.rows] = sound[shared.rows]
        may_have_estates = self.find_estates and (building.age[sound] == 0).any()
        if not suspect.any() and not may_have_estates:
            return
        worth = self._worth(sales, order, suspect)
        if shared:
            rows = shared.rows
            known = Lots(
                excess=worth.excess[rows], sd=worth.sd[rows], places=worth.place[rows], in_metres=sales.xy is not None
            )
            in_deed = np.zeros(len(sales), bool)
            in_deed[rows] = deed_totals(shared, known)
            self._leave_out(sound, in_deed[sound], DEED)
        self._leave_out(sound, lots.sold_as_lots(building, worth.excess)[sound], LOT)
        if may_have_estates:
            self._estates(sales, order, building, worth)

    def _estates(self, sales: Sales, order: np.ndarray, building: lots.Building, worth: _Worth) -> None:
        """Lots that sold in the year of building, judged by the sales that the other rules have let through."""
        left = order[self.reasons.clear[order]]  # in canonical order, which settles ties between neighbours
        is_lot = np.zeros(len(sales), bool)
        is_lot[left] = lots.lots_among_finished_houses(
            age=building.age[left],
            premium=worth.premium[left],
            place=worth.place[left],
            regions=sales.regions.iloc[left],
            sd=worth.usual_sd,
        )
        self.reasons.add(is_lot & ~self._approved, LOT)

    def _worth(self, sales: Sales, positions: np.ndarray, suspect: np.ndarray) -> _Worth:
        """Learned from the sales at these positions, and where they are enough, from those that are not suspect."""
        excess = np.full(len(sales), np.nan)
        sd = np.full(len(sales), np.nan)
        premium = np.full(len(sales), np.nan)
        usual_sd = np.nan
        ordered = sales.take(positions)
        trusted = ~suspect[positions]
        if trusted.sum() < max(FEWEST_TRUSTED, len(trusted) / 2):  # in a file dated by month, most prices are shared
            trusted[:] = True
        if trusted.sum() >= FEWEST_TRUSTED:
            expected = expected_prices(ordered, self.config, trusted, wanted=suspect[positions])
            excess[positions] = ordered.log_price - expected.log_price
            sd[positions] = expected.sd
            premium[positions] = expected.premium
            usual_sd = float(np.median(expected.sd))
        place = places(sales)
        if place is None:
            place = np.full((len(sales), 2), np.nan)
        return _Worth(excess=excess, sd=sd, premium=premium, place=place, usual_sd=usual_sd)
