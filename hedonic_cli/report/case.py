"""All that one property's page is made from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.domain import Domain
from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import Factor
from hedonic_cli.pipeline.level import Carried
from hedonic_cli.report import words
from hedonic_cli.report.backdrop import Backdrop
from hedonic_cli.tables.labels import BLANK_LEVEL, loose

SMALL_SHARE = 0.005  # of the value: a feature whose lines are all smaller is grouped with the like
MOST_LINES = 8
FOOT = 0.3048  # in metres


@dataclass(frozen=True)
class MarketFacts:
    """What the pages of one market share."""

    homes: Properties  # the model's sales, among which any comparables are; or else the roll
    typical: pd.Series  # the typical home's features
    domain: Domain
    in_metres: bool  # and not in the units of an unnamed grid
    config: Config  # of the homes' model, or of the lots'
    carried: Carried | None = None  # if the valuation date is beyond the sales
    backdrop: Backdrop | None = None

    @cached_property
    def position_of(self) -> dict[int, int]:
        """Each sale's position, by its row."""
        return {row: position for position, row in enumerate(self.homes.row.tolist())}

    @cached_property
    def _yes_or_no(self) -> set[str]:
        """The features that have only those two answers."""
        numbers = {name for name, own in self.domain.extents.items() if (own.least, own.greatest) == (0, 1)}
        names = {name for name in numbers if self.homes.features[name].isin([0, 1]).mean() > 0.5}
        for name, levels in self.domain.levels.items():
            if {loose(level) for level in levels if level != BLANK_LEVEL} == set(words.YES_OR_NO):
                names.add(name)
        return names

    def fact(self, name: str, value: object) -> str:
        """A feature's value or a region's code, for a reader."""
        extent = self.domain.extents.get(name)
        may_be_year = extent is None or extent.greatest <= words.LAST_YEAR
        return words.fact(name, value, self.config, is_yes_or_no=name in self._yes_or_no, may_be_year=may_be_year)

    @property
    def unit(self) -> tuple[float, str]:
        """The length of the page's unit of distance, and what follows a distance."""
        if not self.in_metres:
            return 1.0, ""
        return (FOOT, " ft") if self.config.office.distance == "feet" else (1.0, " m")


@dataclass(frozen=True)
class Case:
    """All that a page says. A property that the model did not value has no `market`, nor what follows that."""

    figures: pd.Series  # its row of the table `values`
    shown: pd.Series  # the columns of `appraise.show`
    change: pd.Series | None  # its row of the table `changes`
    market: MarketFacts | None = None
    recorded: pd.Series = field(default_factory=pd.Series)  # its features, with NaN for any blank
    seen: pd.Series = field(default_factory=pd.Series)  # as the model saw them
    regions: pd.Series = field(default_factory=pd.Series)
    xy: np.ndarray | None = None
    own_sales: pd.DataFrame = field(default_factory=pd.DataFrame)  # the latest first
    comparables: pd.DataFrame = field(default_factory=pd.DataFrame)  # with each sale's `name`, and its `blanks`
    adjustments: pd.DataFrame = field(default_factory=pd.DataFrame)  # its rows of the tables of these names
    steps: pd.DataFrame = field(default_factory=pd.DataFrame)
    value_with: float = np.nan  # its value with the changes that were asked about
    supported: bool = True  # whether like sales have such facts
    factors: list[Factor] = field(default_factory=list)  # of a schedule, each with this property's alone

    @property
    def model_value(self) -> float:
        """Before rounding and any override."""
        return float(np.exp(self.figures["log_mean"]))

    def fact(self, name: str) -> str:
        """One of its features, and what the model made of it if that was out of its reach."""
        assert self.market
        recorded, seen = (self.market.fact(name, own[name]) for own in (self.recorded, self.seen))
        return recorded if recorded in (seen, words.NOT_RECORDED) else f"{recorded}; taken as {seen}"


def largest_and_rest(amounts: dict[str, np.ndarray], value: float) -> tuple[list[str], list[str]]:
    """The features that get a line each, the largest first, and those that share one. One alone is not grouped."""
    ranked = sorted(amounts, key=lambda name: -np.abs(amounts[name]).max())
    large = [name for name in ranked if np.abs(amounts[name]).max() >= SMALL_SHARE * value][:MOST_LINES]
    return (ranked, []) if len(ranked) - len(large) < 2 else (large, ranked[len(large) :])
