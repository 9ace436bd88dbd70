"""The page: whichever sections fit the run, in a template that escapes all text."""

import pandas as pd

from hedonic_cli import __version__
from hedonic_cli.report import (
    fairness,
    findings,
    importance,
    indexes,
    land,
    market,
    models,
    opening,
    record,
    roll_changes,
    valuation,
)
from hedonic_cli.report.content import Content, Section, listing, number
from hedonic_cli.report.drawing import drawing
from hedonic_cli.report.explorer import explorer
from hedonic_cli.report.schedule import schedule_section
from hedonic_cli.report.templates import template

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


def _found(content: Content) -> Section | None:
    if content.command not in findings.COMMANDS:
        return None
    sentences = findings.findings(content.tables, content.summary, content.config)
    return Section("What it found", paragraphs=sentences) if sentences else None


# In the order of the page. Each gives None for a run that has nothing for it.
_TESTS = (opening.accuracy, fairness.fairness)
_MODEL = (models.effects, models.coefficients, models.filters, models.checks)
_ROLL = (valuation.value_maps, land.land_section, roll_changes.changes)
_FEATURES = (importance.what_mattered, importance.feature_worth)
OF_THE_WHOLE_RUN = (record.at_a_glance, record.data, opening.left_out)
APPRAISAL_SECTIONS = (
    *OF_THE_WHOLE_RUN,
    record.model,
    schedule_section,
    market.market_trend,
    *_TESTS,
    valuation.ratio_section,
    *_ROLL,
    *_FEATURES,
    *_MODEL,
    _settings,
)
RESEARCH_SECTIONS = (_found, *_MODEL, opening.left_out, _settings)
OTHER_SECTIONS = (
    *_TESTS,
    indexes.index_section,
    opening.left_out,
    _columns,
    *_ROLL,
    valuation.comparison,
    valuation.ratio_section,
    indexes.index_details,
    *_MODEL,
    _settings,
)


def _sections(content: Content, is_one_of_many: bool = False) -> list[Section]:
    """The sections of a run with one market, or of one market of a run."""
    by_command = {"appraise": APPRAISAL_SECTIONS} | dict.fromkeys(findings.COMMANDS, RESEARCH_SECTIONS)
    skipped = (record.at_a_glance, record.data) if is_one_of_many else ()
    makers = [make for make in by_command.get(content.command, OTHER_SECTIONS) if make not in skipped]
    return [section for make in makers if (section := make(content))]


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
    table = Section("Markets", listings=[listing("", pd.DataFrame(rows), most=5000, note=note)])
    glance, *others = (make(content) for make in OF_THE_WHOLE_RUN)
    sections = [section for section in (glance, table, *others) if section]
    for name in list(markets)[:MOST_MARKETS]:
        for section in _sections(content.market(name), is_one_of_many=True):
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
        map_after=min(len(sections), 1 if content.command in ("appraise", *findings.COMMANDS) else 2),
        name=(content.config and content.config.office.name) or content.name,
        command=content.command,
        about=about,
        sections=sections,
        version=__version__,
    )
