"""A page's comparable sales: the adjustment grid, its map, and how the value stands to them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedonic_cli.explain.grids import EQUITY, FEATURE, LOCATION, OTHER, TIME
from hedonic_cli.report import words
from hedonic_cli.report.case import Case, MarketFacts, largest_and_rest
from hedonic_cli.report.sketch_map import SketchMap, sketch_map


@dataclass(frozen=True)
class Line:
    """A row of the grid."""

    label: str
    subject: str = ""
    facts: list[str] = field(default_factory=list)  # by sale, like the amounts; it may be left empty
    amounts: list[str] = field(default_factory=list)
    style: str = ""


@dataclass(frozen=True)
class Grid:
    """In whole units it adds up, since `other`, or else location, takes the rounding."""

    headings: list[tuple[str, str]]  # each sale's id, and what else names it
    lines: list[Line]
    has_other: bool  # whether anything is not itemised
    standing: str  # of the value among the adjusted prices
    map: SketchMap | None

    @classmethod
    def of(cls, case: Case, market: MarketFacts) -> "Grid":
        """For a property that has comparables."""
        comparables = case.comparables
        positions = [market.position_of[row] for row in comparables["sale_row"]]
        ids = comparables.get("sale_property_id", pd.Series([None] * len(comparables)))
        ids = [own if isinstance(own, str) else f"row {row}" for own, row in zip(ids, comparables["sale_row"])]
        drawn = None
        if case.xy is not None:
            points = market.homes.points
            drawn = sketch_map(case.xy, points[positions], points, market.backdrop, unit=market.unit[0])
        return cls(
            headings=list(zip(ids, comparables["name"])),
            lines=_lines(case, market, positions),
            has_other=bool((case.adjustments["kind"] == OTHER).any()),
            standing=_standing(case, market),
            map=drawn,
        )


def _signed(amounts: np.ndarray) -> list[str]:
    return [words.signed(amount) for amount in amounts]


def _lines(case: Case, market: MarketFacts, positions: list[int]) -> list[Line]:
    comparables = case.comparables
    price = comparables["price"].round().to_numpy()
    adjusted = comparables["adjusted_price"].round().to_numpy()
    amounts: dict[tuple[str, str], np.ndarray] = {}
    for line in case.adjustments.itertuples():
        amounts.setdefault((line.kind, line.line), np.zeros(len(price)))[line.rank - 1] = round(line.amount)
    last = OTHER if (OTHER, OTHER) in amounts else LOCATION
    amounts[last, last] += adjusted - price - np.sum(list(amounts.values()), axis=0)
    gross = np.abs(list(amounts.values())).sum(axis=0)

    def total(label: str, figures: np.ndarray) -> Line:
        return Line(label, amounts=[words.money(each, market.config) for each in figures], style="total")

    lines = [total("Sale price", price)]
    if market.homes.day is not None:
        dates = [words.day(date) for date in comparables["date"]]
        lines.append(Line("Time", words.day(case.figures["valuation_date"]), dates, _signed(amounts[TIME, TIME])))
    lines.append(Line("Location", *_places(case, market, positions), _signed(amounts[LOCATION, LOCATION])))
    by_feature = {line: row for (kind, line), row in amounts.items() if kind == FEATURE}
    lines += _feature_lines(case, market, market.homes.features.iloc[positions], by_feature)
    for kind, label in {EQUITY: words.EQUITY_LABEL, OTHER: "Not itemised"}.items():
        if (kind, kind) in amounts:
            lines.append(Line(label, amounts=_signed(amounts[kind, kind])))
    net_shares = [f"{words.signed(100 * share)}%" for share in adjusted / price - 1]
    gross_shares = [f"{share:.0%}" for share in gross / price]
    return [
        *lines,
        total("Adjusted price", adjusted),
        Line("Net adjustment", facts=net_shares, amounts=_signed(adjusted - price)),
        Line("Gross adjustment", facts=gross_shares, amounts=[words.money(each) for each in gross]),
    ]


def _feature_lines(case: Case, market: MarketFacts, sold: pd.DataFrame, amounts: dict[str, np.ndarray]) -> list[Line]:
    large, small = largest_and_rest(amounts, case.model_value)
    lines = []
    for name in large:
        recorded = [np.nan if name in blanks else own for own, blanks in zip(sold[name], case.comparables["blanks"])]
        facts = [market.fact(name, own) for own in recorded]
        lines.append(Line(words.label_of(name, market.config), case.fact(name), facts, _signed(amounts[name])))
    if small:
        together = np.sum([amounts[name] for name in small], axis=0)
        lines.append(Line(f"{len(small)} smaller differences", amounts=_signed(together)))
    return lines


def _places(case: Case, market: MarketFacts, positions: list[int]) -> tuple[str, list[str]]:
    """What to say of the subject's place, and of each sale's: how far, or without a map its region."""
    if case.xy is not None:
        length, unit = market.unit
        return "", [f"{distance / length:,.0f}{unit} away" for distance in case.comparables["distance"]]
    if case.regions.empty:
        return "", []
    level = case.regions.index[-1]
    finest = market.homes.regions.iloc[positions, -1]
    return market.fact(level, case.regions.iloc[-1]), [market.fact(level, label) for label in finest]


def _standing(case: Case, market: MarketFacts) -> str:
    adjusted = case.comparables["adjusted_price"]
    value = case.model_value
    low, high = (words.money(end, market.config) for end in (adjusted.min(), adjusted.max()))
    whose = "The model's value" if isinstance(case.figures.get("override_reason"), str) else "The value"
    if len(adjusted) == 1:
        return f"The adjusted price is {low}. {whose} is {words.per_cent(value / adjusted.min() - 1)} from it."
    opening = f"The adjusted prices run from {low} to {high}."
    nearest = np.clip(value, adjusted.min(), adjusted.max())
    if nearest == value:
        return (
            f"{opening} {whose} is among them: {(adjusted < value).sum()} lower, and {(adjusted > value).sum()} higher."
        )
    side = "above the highest" if value > nearest else "below the lowest"
    return (
        f"{opening} {whose} is {abs(value / nearest - 1):.1%} {side}, which is a reason for an appraiser to review it."
    )
