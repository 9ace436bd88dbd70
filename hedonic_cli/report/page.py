"""The page: whichever sections fit the run, in a template that escapes all text."""

import pandas as pd

from hedonic_cli import __version__
from hedonic_cli.report import fairness, importance, indexes, land, market, models, opening, roll_changes, valuation
from hedonic_cli.report.content import Content, Section, listing, number
from hedonic_cli.report.drawing import drawing
from hedonic_cli.report.explorer import explorer
from hedonic_cli.report.schedule import schedule_section
from hedonic_cli.report.templates import template

SECTIONS_BEFORE_MAP = 2
MOST_MARKETS = 6  # that get sections of their own
MARKET_FACTS = ("rows_used", "rows_rejected", "valued", "converged", "best_model")  # in the table of all markets


def _columns(content: Content) -> Section | None:
    if not content.has("columns"):
        return None
    return Section("What was read", listings=[listing("", content.tables["columns"], most=100)])


def _settings(content: Content) -> Section:
    facts = [
        (key.replace("_", " "), number(value))
        for key, value in content.summary.items()
        if isinstance(value, str | int | float)
    ]
    table = pd.DataFrame(facts, columns=["setting", "value"])
    return Section("What the run chose", listings=[listing("", table, most=100)])


# In the order of the page. Each gives None for a run that has nothing for it.
SECTIONS = (
    opening.accuracy,
    fairness.fairness,
    indexes.index_section,
    market.market_trend,
    opening.left_out,
    _columns,
    valuation.value_maps,
    land.land_section,
    roll_changes.changes,
    schedule_section,
    importance.what_mattered,
    importance.feature_worth,
    valuation.comparison,
    valuation.ratio_section,
    indexes.index_details,
    models.effects,
    models.coefficients,
    models.filters,
    models.checks,
    importance.method,
    _settings,
)


def _sections(content: Content) -> list[Section]:
    """The sections of a run with one market, or of one market of a run."""
    sections = [make(content) for make in SECTIONS]
    return [section for section in sections if section]


def _market_sections(content: Content) -> list[Section]:
    """A table of all the markets, and then the sections of the first few."""
    markets = content.summary["markets"]
    rows = []
    for name, summary in markets.items():
        facts = {key: summary[key] for key in MARKET_FACTS if key in summary}
        rows.append({"market": name} | facts | summary.get("holdout", {}))
    note = ""
    if len(markets) > MOST_MARKETS:
        note = f"The first {MOST_MARKETS} are described below. For another, run it alone with sales.keep."
    sections = [Section("Markets", listings=[listing("", pd.DataFrame(rows), most=5000, note=note)])]
    left_out = opening.left_out(content)
    if left_out:
        sections.append(left_out)
    for name in list(markets)[:MOST_MARKETS]:
        for section in _sections(content.market(name)):
            section.title = f"{name}: {section.title[0].lower()}{section.title[1:]}"
            sections.append(section)
    return sections


def render(content: Content) -> str:
    """The HTML."""
    with drawing():
        sections = _market_sections(content) if content.summary.get("markets") else _sections(content)
    about = opening.ABOUT[content.command].replace("`", "")
    if content.response:
        about = about.replace("on price", f"on {content.response}").replace("on sales", "on rows")
    return template("page.html").render(
        explorer=explorer(content),
        map_after=min(len(sections), SECTIONS_BEFORE_MAP),
        name=content.name,
        command=content.command,
        about=about,
        sections=sections,
        version=__version__,
    )
