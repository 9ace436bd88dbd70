"""One property's page: its facts, its value, the steps to it, and the grid of its comparable sales."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli import __version__
from hedonic_cli.config import Config
from hedonic_cli.explain.grids import EQUITY, FEATURE, LOCATION, OTHER, TIME
from hedonic_cli.explain.what_if import Changes
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import Factor
from hedonic_cli.pipeline.level import Carried
from hedonic_cli.pipeline.sites import VACANT_LOT
from hedonic_cli.report import words
from hedonic_cli.report.backdrop import Backdrop, credit_line
from hedonic_cli.report.sketch_map import sketch_map
from hedonic_cli.report.templates import template

SMALL_SHARE = 0.005  # of the value: a feature whose lines are all smaller is grouped with the like
MOST_LINES = 8


@dataclass(frozen=True)
class MarketFacts:
    """What the pages of one market share."""

    homes: Properties  # the model's sales, among which any comparables are; or else the roll
    typical: pd.Series  # the typical home's features
    unit: str  # to follow a distance; empty for an unnamed grid
    config: Config  # of the homes' model, or of the lots'
    carried: Carried | None = None  # if the valuation date is beyond the sales
    backdrop: Backdrop | None = None

    @cached_property
    def position_of(self) -> dict[int, int]:
        """Each sale's position, by its row."""
        return {row: position for position, row in enumerate(self.homes.row.tolist())}


@dataclass(frozen=True)
class Case:
    """All that a page says. A property that the model did not value has only its `figures`."""

    figures: pd.Series  # its row of the table `values`
    market: MarketFacts | None = None
    recorded: pd.Series = field(default_factory=pd.Series)  # its features, blanks and all
    seen: pd.Series = field(default_factory=pd.Series)  # as the model saw them
    regions: pd.Series = field(default_factory=pd.Series)
    xy: np.ndarray | None = None
    comparables: pd.DataFrame = field(default_factory=pd.DataFrame)  # its rows of the tables of these names
    adjustments: pd.DataFrame = field(default_factory=pd.DataFrame)
    steps: pd.DataFrame = field(default_factory=pd.DataFrame)
    value_with: float = np.nan  # its value with the changes that were asked about
    supported: bool = True  # whether like sales have such facts
    factors: list[Factor] = field(default_factory=list)  # of a schedule, each with this property's alone


@dataclass(frozen=True)
class Line:
    """A row of the grid."""

    label: str
    subject: str = ""
    facts: list[str] = field(default_factory=list)  # by sale, like the amounts; either may be left empty
    amounts: list[str] = field(default_factory=list)
    style: str = ""


def render_case(title: str, case: Case, config: Config, summary: dict[str, Any], changes: Changes) -> str:
    """The HTML. `summary` is the run's."""
    figures = case.figures
    reason = figures.get("override_reason")
    date = figures["valuation_date"]
    summary = summary.get("markets", {}).get(figures.get("market"), summary)
    carried = case.market.carried if case.market else None
    is_lot = VACANT_LOT in figures["flags"].split("; ")
    land = summary.get("land", {})
    method = words.land_method(land["basis"]) if is_lot else words.METHOD
    parts = _land_and_building(figures) if config.land and not is_lot else None
    if case.market:
        config = case.market.config
    page: dict[str, Any] = {
        "noun": "lot" if is_lot else "home",
        "parts": parts,
        "credit": credit_line(config),
        "title": title,
        "name": config.name or "",
        "date": None if pd.isna(date) else _day(date),
        "value": None if pd.isna(figures["value"]) else words.money(figures["value"]),
        "override": reason if isinstance(reason, str) else None,
        "notes": words.flag_sentences(figures["flags"], config) + words.trend_notice(carried),
        "method": method,
        "version": __version__,
        "model": None,
    }
    if case.market:
        model_value = float(np.exp(figures["log_mean"]))
        page["model"] = {
            "value": words.money(model_value),
            "lower": words.money(figures["lower"]),
            "upper": words.money(figures["upper"]),
            "level": f"{100 * config.interval:g}",
            "facts": _facts(case, config),
            "steps": _steps(case, case.market, config, model_value, page["noun"]),
            "what_if": _what_if(case, config, changes, model_value) if changes else None,
            "unit": case.market.unit,
            "own_sales": summary.get("own_sales", config.appraise.own_sales),
            "factors": _multiplication(case, config),
            "holdout": (land if is_lot else summary).get("holdout"),
            **_grid(case, case.market, config, model_value),
        }
    return template("property.html").render(page)


def _land_and_building(figures: pd.Series) -> tuple[str, str] | None:
    """In whole units that add up to the value."""
    if pd.isna(figures["land_value"]):
        return None
    land = round(figures["land_value"])
    return words.money(land), words.money(round(figures["value"]) - land)


def _day(date: pd.Timestamp) -> str:
    return f"{date.day} {date:%b %Y}"


def _subject_fact(case: Case, name: str, config: Config) -> str:
    recorded = words.fact(name, case.recorded[name], config)
    seen = words.fact(name, case.seen[name], config)
    return recorded if recorded == seen else f"{recorded}; taken as {seen}"


def _facts(case: Case, config: Config) -> list[tuple[str, str]]:
    regions = [(words.label_of(level, None), words.fact(level, label, None)) for level, label in case.regions.items()]
    return regions + [(words.label_of(name, config), _subject_fact(case, name, config)) for name in case.recorded.index]


def _shown(amounts: dict[str, np.ndarray], value: float) -> tuple[list[str], list[str]]:
    """The features that get a line each, the largest first, and those that share one. One alone is not grouped."""
    ranked = sorted(amounts, key=lambda name: -np.abs(amounts[name]).max())
    large = [name for name in ranked if np.abs(amounts[name]).max() >= SMALL_SHARE * value][:MOST_LINES]
    return (ranked, []) if len(ranked) - len(large) < 2 else (large, ranked[len(large) :])


def _steps(case: Case, market: MarketFacts, config: Config, value: float, noun: str) -> list[tuple[str, str, str]]:
    """A label, a comparison and an amount for each. In whole units they add up, since location takes the rounding."""
    steps = case.steps[case.steps["kind"] == FEATURE]
    amounts = {name: np.array([round(amount)]) for name, amount in zip(steps["line"], steps["amount"])}
    start = round(case.steps["typical_value"].iloc[0])
    equity = [round(amount) for amount in case.steps.loc[case.steps["kind"] == EQUITY, "amount"]]
    location = round(value) - start - sum(amount[0] for amount in amounts.values()) - sum(equity)
    large, small = _shown(amounts, value)
    lines = [(f"A typical {noun} in this market", "", words.money(start)), ("Location", "", words.signed(location))]
    for name in large:
        against = f"{_subject_fact(case, name, config)}, against {words.fact(name, market.typical[name], config)}"
        lines.append((words.label_of(name, config), against, words.signed(amounts[name][0])))
    if small:
        lines.append((f"{len(small)} smaller differences", "", words.signed(sum(amounts[name][0] for name in small))))
    lines += [(words.EQUITY_LABEL, words.EQUITY_REASON, words.signed(amount)) for amount in equity]
    return [*lines, ("This property", "", words.money(value))]


def _multiplication(case: Case, config: Config) -> list[tuple[str, str, str, str]]:
    """A label, the facts that it is looked up by, the factor and the product so far."""
    lines: list[tuple[str, str, str, str]] = []
    product = 1.0
    for factor in case.factors:
        figure = factor.of_each.item()
        product *= figure
        label = words.FACTOR_LABELS.get(factor.kind) or " by ".join(words.label_of(n, config) for n in factor.features)
        facts = ", ".join(words.fact(name, case.recorded[name], config) for name in factor.features)
        lines.append((label, facts, f"× {figure:.4f}" if lines else "", words.money(product)))
    return lines


def _what_if(case: Case, config: Config, changes: Changes, value: float) -> dict[str, Any]:
    facts = [f"{words.label_of(name, config)} {words.fact(name, to, config)}" for name, to in changes.items()]
    return {
        "facts": " and ".join(facts),
        "value": words.money(case.value_with),
        "difference": words.signed(round(case.value_with) - round(value)),
        "supported": case.supported,
    }


def _grid(case: Case, market: MarketFacts, config: Config, value: float) -> dict[str, Any]:
    """The grid's headings and lines, and the map. In whole units it adds up, since `other` takes the rounding."""
    comparables = case.comparables
    count = len(comparables)
    if not count:
        return {"headings": [], "lines": [], "map": None}
    positions = [market.position_of[row] for row in comparables["sale_row"]]
    sold = market.homes.features.iloc[positions].to_dict("list")
    amounts: dict[tuple[str, str], np.ndarray] = {}
    for kind, line, rank, amount in zip(*(case.adjustments[name] for name in ("kind", "line", "rank", "amount"))):
        amounts.setdefault((kind, line), np.zeros(count))[rank - 1] = round(amount)
    has_other = amounts.pop((OTHER, OTHER), None) is not None
    price = comparables["price"].round().to_numpy()
    adjusted = comparables["adjusted_price"].round().to_numpy()
    other = adjusted - price - np.sum(list(amounts.values()), axis=0)
    if not has_other:  # it is rounding alone
        amounts[LOCATION, LOCATION] += other
        other = np.zeros(count)
    gross = np.abs([*amounts.values(), other]).sum(axis=0)
    by_feature = {line: row for (kind, line), row in amounts.items() if kind == FEATURE}
    large, small = _shown(by_feature, value)

    def signed(row: np.ndarray) -> list[str]:
        return [words.signed(amount) for amount in row]

    lines = [Line("Sale price", amounts=[words.money(each) for each in price], style="total")]
    if market.homes.day is not None:
        dates = [_day(date) for date in comparables["date"]]
        lines.append(Line("Time", _day(case.figures["valuation_date"]), dates, signed(amounts[TIME, TIME])))
    lines.append(Line("Location", *_places(case, market, positions), signed(amounts[LOCATION, LOCATION])))
    for name in large:
        blank = sold.get(name + INDICATOR, [0] * count)
        facts = [("about " if filled else "") + words.fact(name, own, config) for own, filled in zip(sold[name], blank)]
        subject = _subject_fact(case, name, config)
        lines.append(Line(words.label_of(name, config), subject, facts, signed(by_feature[name])))
    if small:
        together = np.sum([by_feature[name] for name in small], axis=0)
        lines.append(Line(f"{len(small)} smaller differences", amounts=signed(together)))
    if (EQUITY, EQUITY) in amounts:
        lines.append(Line(words.EQUITY_LABEL, amounts=signed(amounts[EQUITY, EQUITY])))
    if has_other:
        lines.append(Line("Not itemised", amounts=signed(other)))
    lines += [
        Line("Adjusted price", amounts=[words.money(each) for each in adjusted], style="total"),
        Line(
            "Net adjustment",
            "",
            [f"{words.signed(100 * share)}%" for share in adjusted / price - 1],
            signed(adjusted - price),
        ),
        Line(
            "Gross adjustment", "", [f"{share:.0%}" for share in gross / price], [words.money(each) for each in gross]
        ),
    ]
    ids = comparables.get("sale_property_id", pd.Series([None] * count))
    headings = [own if isinstance(own, str) else f"row {row}" for own, row in zip(ids, comparables["sale_row"])]
    drawn = None
    if case.xy is not None:
        drawn = sketch_map(case.xy, market.homes.points[positions], market.homes.points, market.backdrop)
    return {"headings": headings, "lines": lines, "map": drawn, "has_other": has_other}


def _places(case: Case, market: MarketFacts, positions: list[int]) -> tuple[str, list[str]]:
    """What to say of the subject's place, and of each sale's: how far, or without a map its region."""
    if case.xy is not None:
        return "", [f"{distance:,.0f}{market.unit} away" for distance in case.comparables["distance"]]
    if case.regions.empty:
        return "", []
    finest = market.homes.regions.iloc[positions, -1]
    return words.fact("", case.regions.iloc[-1], None), [words.fact("", label, None) for label in finest]
