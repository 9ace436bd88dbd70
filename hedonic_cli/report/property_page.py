"""One property's page: its value, its facts, its own sales, the steps to the value, and its comparable sales."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli import __version__
from hedonic_cli.config import Config
from hedonic_cli.explain.grids import EQUITY, FEATURE
from hedonic_cli.explain.what_if import Changes
from hedonic_cli.pipeline.sites import VACANT_LOT
from hedonic_cli.report import owners_questions, words
from hedonic_cli.report.backdrop import credit_line
from hedonic_cli.report.case import Case, MarketFacts, largest_and_rest
from hedonic_cli.report.grid import Grid
from hedonic_cli.report.templates import template


def render_case(title: str, case: Case, config: Config, summary: dict[str, Any], changes: Changes) -> str:
    """The HTML. `summary` is that of the run which fitted the model."""
    figures = case.figures
    market = case.market
    reason = figures.get("override_reason")
    date = figures["valuation_date"]
    summary = summary.get("markets", {}).get(figures.get("market"), summary)
    is_lot = VACANT_LOT in figures["flags"].split("; ")
    land = summary.get("land", {})
    parts = _land_and_building(figures, config) if config.land and not is_lot else None
    noun = "lot" if is_lot else "home"
    if market:
        config = market.config
    page: dict[str, Any] = {
        "noun": noun,
        "parts": parts,
        "credit": credit_line(config),
        "title": title,
        "shown": ", ".join(case.shown.dropna()),
        "office": config.office.name or config.name or "",
        "appeal": re.split(r"\n\s*\n", config.office.appeal) if config.office.appeal else [],
        "date": None if pd.isna(date) else words.day(date),
        "value": None if pd.isna(figures["value"]) else words.money(figures["value"], config),
        "override": reason if isinstance(reason, str) else None,
        "notes": words.flag_sentences(figures["flags"], config)
        + words.trend_notice(market.carried if market else None),
        "change": owners_questions.change(case, config),
        "method": words.land_method(land["basis"]) if is_lot else words.METHOD,
        "version": __version__,
        "model": None,
    }
    if market:
        own_sales = summary.get("own_sales", config.appraise.own_sales)
        page["model"] = {
            "value": words.money(case.model_value, config),
            "lower": words.money(figures["lower"], config),
            "upper": words.money(figures["upper"], config),
            "level": f"{100 * config.interval:g}",
            "facts": _facts(case, market),
            "sold": owners_questions.own_sales(case, config, own_sales),
            "steps": _steps(case, market, noun),
            "factors": _multiplication(case, market),
            "what_if": _what_if(case, market, changes) if changes else None,
            "unit": market.unit[1],
            "own_sales": own_sales,
            "holdout": (land if is_lot else summary).get("holdout"),
            "grid": Grid.of(case, market) if len(case.comparables) else None,
        }
    return template("property.html").render(page)


def _land_and_building(figures: pd.Series, config: Config) -> tuple[str, str] | None:
    """In whole units that add up to the value."""
    if pd.isna(figures["land_value"]):
        return None
    land = round(figures["land_value"])
    return words.money(land, config), words.money(round(figures["value"]) - land, config)


def _facts(case: Case, market: MarketFacts) -> list[tuple[str, str]]:
    regions = [(words.label_of(level, None), market.fact(level, label)) for level, label in case.regions.items()]
    return regions + [(words.label_of(name, market.config), case.fact(name)) for name in case.recorded.index]


def _steps(case: Case, market: MarketFacts, noun: str) -> list[tuple[str, str, str]]:
    """A label, a comparison and an amount for each. In whole units they add up, since location takes the rounding."""
    config = market.config
    value = case.model_value
    steps = case.steps[case.steps["kind"] == FEATURE]
    amounts = {name: np.array([round(amount)]) for name, amount in zip(steps["line"], steps["amount"])}
    start = round(case.steps["typical_value"].iloc[0])
    equity = [round(amount) for amount in case.steps.loc[case.steps["kind"] == EQUITY, "amount"]]
    location = round(value) - start - sum(amount[0] for amount in amounts.values()) - sum(equity)
    unrecorded = [amounts.pop(name)[0] for name in list(amounts) if case.fact(name) == words.NOT_RECORDED]
    large, small = largest_and_rest(amounts, value)
    lines = [(f"A typical {noun} in this market", "", words.money(start, config))]
    lines.append(("Location", "", words.signed(location)))
    for name in large:
        against = f"{case.fact(name)}, against {market.fact(name, market.typical[name])}"
        lines.append((words.label_of(name, config), against, words.signed(amounts[name][0])))
    if small:
        lines.append((f"{len(small)} smaller differences", "", words.signed(sum(amounts[name][0] for name in small))))
    if unrecorded:
        lines.append(
            ("Facts not recorded", f"as is usual for a {noun} with such a record", words.signed(sum(unrecorded)))
        )
    lines += [(words.EQUITY_LABEL, words.EQUITY_REASON, words.signed(amount)) for amount in equity]
    is_final = round(value) == round(case.figures["value"])
    return [*lines, ("This property", "" if is_final else "by the model", words.money(value, config))]


def _multiplication(case: Case, market: MarketFacts) -> list[tuple[str, str, str, str]]:
    """A label, the facts that it is looked up by, the factor and the product so far."""
    lines: list[tuple[str, str, str, str]] = []
    product = 1.0
    for factor in case.factors:
        figure = factor.of_each.item()
        product *= figure
        labels = [words.label_of(name, market.config) for name in factor.features]
        facts = ", ".join(market.fact(name, case.recorded[name]) for name in factor.features)
        label = words.FACTOR_LABELS.get(factor.kind, " by ".join(labels))
        lines.append((label, facts, f"× {figure:.4f}" if lines else "", words.money(product, market.config)))
    return lines


def _what_if(case: Case, market: MarketFacts, changes: Changes) -> dict[str, Any]:
    facts = [f"{words.label_of(name, market.config)} {market.fact(name, to)}" for name, to in changes.items()]
    return {
        "facts": " and ".join(facts),
        "value": words.money(case.value_with, market.config),
        "difference": words.signed(round(case.value_with) - round(case.model_value)),
        "supported": case.supported,
    }
