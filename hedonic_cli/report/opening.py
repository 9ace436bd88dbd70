"""The top of the page, in plain words: how accurate, and what was left out."""

from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.models.contract import IN_REGION
from hedonic_cli.pipeline.sites import VACANT_LOT
from hedonic_cli.report.content import Content, Listing, Section, listing

ABOUT = {
    "appraise": (
        "A value for every property, from a model fitted to all the sales. "
        "Accuracy and fairness were measured on a twin of it, fitted without the sales that it was tested on."
    ),
    "explain": "A page for each of some properties. Open those pages themselves.",
    "publish": "A schedule of rates without its sales. Open schedule.xlsx.",
    "value": "Properties valued with a saved model. This run cannot say how accurate they are; the model's own can.",
    "evaluate": "Models compared on sales that they had not seen.",
    "ratio-study": "Values compared with the prices that the properties sold for.",
    "index": "How prices moved, once differences between the homes that sold are allowed for.",
    "fit-svc": (
        "How the worth of a place, and of each feature, changes across the map. `evaluate` measures its accuracy."
    ),
    "select": "Which map patterns help to explain prices, averaged over many models. `evaluate` measures its accuracy.",
    "fit-star": "The effect of each feature and region on price. `evaluate` measures its accuracy.",
    "eigenfilter": "The patterns that the layout of the sales can show, from the broadest to the finest.",
    "check": "What was read from the sales file, and what looks wrong in it.",
    "simulate": "A made-up market with a known truth.",
}
TESTED_TABLES = {"appraise": "holdout", "evaluate": "predictions", "ratio-study": "sales"}
MOST_WARNINGS = 30


def best_rows(content: Content, name: str) -> pd.DataFrame:
    """A table's rows; from `evaluate`, those of the model that did best."""
    table = content.tables[name]
    for key in ("model", "setting"):
        if key in table and f"best_{key}" in content.summary:
            table = table[table[key] == content.summary[f"best_{key}"]]
    return table


def tested_table(content: Content) -> str | None:
    """The name of the table that has both values and prices."""
    name = TESTED_TABLES.get(content.command)
    return name if name and content.has(name) and not content.response else None


def tested_rows(content: Content, name: str) -> pd.DataFrame:
    """That table, with values and prices as the study compared them: at full value, and of one date."""
    rows = best_rows(content, name)
    return rows.assign(value=rows.get("full_value", rows["value"]), price=rows.get("adjusted_price", rows["price"]))


def study_summary(content: Content) -> dict[str, Any]:
    """The ratio study's counts and screens, which `ratio-study` keeps at the top of its summary."""
    return content.summary.get("ratio_study", content.summary)


def accuracy(content: Content) -> Section | None:
    """How close values came to prices."""
    name = tested_table(content)
    if name is None:
        return None
    rows = tested_rows(content, name)
    error = np.abs(rows["value"] / rows["price"] - 1)
    if content.command == "appraise":
        which = "held out at random from the model's twin"
        if content.summary.get("test") == "forward":
            which = f"in a forward test, from {content.summary['test_from']} on, unseen by the twin"
    elif content.command == "evaluate":
        which = f"held out from the best model, {content.summary.get('best_model')}"
    else:
        which = "in the file, with prices adjusted for time" if "adjusted_price" in rows else "in the file"
    paragraphs = [
        f"For {rows['row'].nunique():,} sales {which}, half of the values were within {error.median():.1%} "
        f"of the price. {np.mean(error <= 0.1):.0%} were within 10%, and {np.mean(error <= 0.2):.0%} within 20%."
    ]
    if "lower" in rows:
        coverage = rows["price"].between(rows["lower"], rows["upper"]).mean()
        paragraphs.append(
            f"Each value has a range meant to hold the price {content.interval:.0%} of the time. "
            f"It did so {coverage:.1%} of the time."
        )
    if "screened" in rows and rows["screened"].any():
        others = content.summary["holdout_without_screened"]
        paragraphs.append(
            f"Those figures include {rows['screened'].sum():,} sales whose prices no like sale supports, which the "
            f"model does not learn from. Without them the median error is {others['mdape']:.1f}% and COD is "
            f"{others['cod']:.1f}, against {content.summary['holdout']['cod']:.1f} with them."
        )
    listings = [_confidence(content.tables["confidence"])] if content.has("confidence") else []
    return Section("How accurate", paragraphs=paragraphs, listings=listings)


def _confidence(bands: pd.DataFrame) -> Listing:
    columns = {
        "confidence": [f"{band.band_min:.0%} to {band.band_max:.0%}" for band in bands.itertuples()],
        "sales": bands["n_sales"],
        "stated (%)": (100 * bands["stated"]).round(1),
        "realised (%)": (100 * bands["realised"]).round(1),
    }
    note = "Confidence is the chance that a sale falls within 10% of the value."
    return listing("Stated against realised confidence", pd.DataFrame(columns), note=note)


def left_out(content: Content) -> Section | None:
    """Rejected sales, properties without a value, and warnings."""
    summary = content.summary
    paragraphs = _row_counts(content)
    for market, reason in summary.get("failed_markets", {}).items():
        paragraphs.append(f"The market {market} failed. {reason}")
    paragraphs += summary.get("gates_missed", ())
    for warning in summary.get("warnings", ())[:MOST_WARNINGS]:
        paragraphs.append(f"Warning: {warning}")
    if not paragraphs:
        return None
    return Section("What was left out", paragraphs=paragraphs, listings=_tallies(content))


def _row_counts(content: Content) -> list[str]:
    summary = content.summary
    sentences = []
    if "rows_used" in summary:
        if summary["rows_rejected"]:
            rest = f"{summary['rows_rejected']:,} were left out, and rejected.parquet says why."
        else:
            rest = "None was left out."
        sentences.append(f"Of {summary['rows_read']:,} rows in the file, {summary['rows_used']:,} were used. {rest}")
    trimmed = study_summary(content).get("trimmed")
    if trimmed:
        sentences.append(f"{trimmed:,} extreme ratios were trimmed from the ratio study.")
    if "valued" in summary:
        when = f" as of {summary['valuation_date']}" if summary.get("valuation_date") else ""
        sentences.append(f"{summary['valued']:,} of {summary['properties']:,} properties were valued{when}.")
    if summary.get("overridden"):
        sentences.append(f"{summary['overridden']:,} of the values are appraisers' own, and are flagged `overridden`.")
    if "sold_properties" in summary:
        sentences.append(
            f"{summary['sold_on_roll']:,} of the {summary['sold_properties']:,} properties that sold were found among "
            f"them{'' if summary.get('own_sales') == IN_REGION else ', and were valued without their own prices'}."
        )
    return sentences


def _tallies(content: Content) -> list[Listing]:
    """How many rows had each reason for rejection, each flag and each finding."""
    listings = []

    def add(title: str, counts: dict[str, int] | None, header: list[str]) -> None:
        if counts:
            listings.append(listing(title, pd.DataFrame(counts.items(), columns=header)))

    add("Rows left out", content.summary.get("rejected_by_reason"), ["reason", "rows"])
    if content.has("screening") and content.tables["screening"]["n_screened"].any():
        listings += _screening(content.tables["screening"])
    flags = {flag: count for flag, count in content.summary.get("flags", {}).items() if flag != VACANT_LOT}
    add("Values to look at", flags, ["flag", "properties"])
    if content.has("findings"):
        findings = content.tables["findings"]["finding"].value_counts().to_dict()
        add("Sales that were kept but look odd", findings, ["finding", "sales"])
    return listings


def _screening(table: pd.DataFrame) -> list[Listing]:
    """Where the screen of prices fell. One that takes mostly cheap homes would flatter the roll."""
    shown = pd.DataFrame(
        {
            "group": table["group"],
            "sales": table["n_sales"],
            "left out": table["n_screened"],
            "per cent": (100 * table["share"]).round(1),
        }
    )
    by_value = table["by"] == "value_fifth"
    areas = shown[~by_value & (table["by"] != "all")].sort_values("per cent", ascending=False, kind="stable")
    listings = [listing("Unsupported prices, by fifth of value (1 is the cheapest)", shown[by_value])]
    return [*listings, listing("Unsupported prices, by area", areas, most=10)] if len(areas) else listings
