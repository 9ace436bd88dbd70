"""The page: whichever sections fit the run, in a template that escapes all text."""

from importlib.resources import files

import pandas as pd
from jinja2 import Environment, StrictUndefined

from hedonic_cli import __version__
from hedonic_cli.report import indexes, models, opening, valuation
from hedonic_cli.report.content import Content, Section, listing, number
from hedonic_cli.report.drawing import drawing

MOST_MARKETS = 6


def _columns(content: Content) -> Section | None:
    return (
        Section("What was read", listings=[listing("", content.tables["columns"], 100)])
        if content.has("columns")
        else None
    )


def _settings(content: Content) -> Section:
    facts = [
        (key.replace("_", " "), number(value))
        for key, value in content.summary.items()
        if isinstance(value, str | int | float)
    ]
    return Section("What the run chose", listings=[listing("", pd.DataFrame(facts, columns=["setting", "value"]), 100)])


SECTIONS = (
    opening.accuracy,
    opening.fairness,
    indexes.index_section,
    opening.left_out,
    _columns,
    valuation.value_maps,
    valuation.comparison,
    valuation.ratio_section,
    indexes.index_details,
    models.effects,
    models.coefficients,
    models.filters,
    models.checks,
    _settings,
)


def _sections(content: Content) -> list[Section]:
    if not (markets := content.summary.get("markets")):
        return [section for make in SECTIONS if (section := make(content))]
    shown = ("rows_used", "rows_rejected", "valued", "converged", "best_model")
    rows = [
        {"market": name} | {k: found[k] for k in shown if k in found} | found.get("holdout", {})
        for name, found in markets.items()
    ]
    note = f"The first {MOST_MARKETS} are described below. For another, run it alone with sales.keep." * (
        len(markets) > MOST_MARKETS
    )
    sections = [
        Section("Markets", listings=[listing("", pd.DataFrame(rows), 5000, note)]),
        *filter(None, [opening.left_out(content)]),
    ]
    for name in list(markets)[:MOST_MARKETS]:
        for section in _sections(content.market(name)):
            section.title = f"{name}: {section.title[0].lower()}{section.title[1:]}"
            sections.append(section)
    return sections


def render(content: Content) -> str:
    """The HTML."""
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    with drawing():
        sections = _sections(content)
    about = opening.ABOUT[content.command].replace("`", "")
    return template.render(
        name=content.name, command=content.command, about=about, sections=sections, version=__version__
    )
