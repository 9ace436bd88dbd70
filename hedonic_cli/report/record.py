"""An appraisal's report as the office's record: one screen for its chief, and then its data and its settings."""

import re
from typing import Any

import pandas as pd

from hedonic_cli import errors
from hedonic_cli.config.sales import Feature
from hedonic_cli.models.contract import IN_REGION
from hedonic_cli.report import words
from hedonic_cli.report.content import Content, Section, listing
from hedonic_cli.report.fairness import judged_ratios
from hedonic_cli.scoring.standing import WITHIN, counted, in_words

MOST_WARNINGS = 4
ABOUT_VALUES = r"(?i)valu|ranges|overrid|market|trend|capped|properties"  # and not only about reading a file
MODELS = {"schedule": "A schedule of rates", "appraisal": "A spatial regression, corrected by boosted trees"}
OWN_SALES = {"never": "Left out of its value", "earlier": "Earlier ones count", IN_REGION: "In its region's factor"}
NO_CERTIFICATION = (
    "This report records how the values were calculated and tested. It certifies nothing: any opinion of value, and "
    "any certification, is the appraiser's."
)


def at_a_glance(content: Content) -> Section | None:
    """The date, the roll's size and total, its change, the test, and what needs attention."""
    if content.command != "appraise" or not content.has("values"):
        return None
    summary = content.summary
    markets = list(summary.get("markets", {None: summary}).values())
    dates = sorted({own["valuation_date"] for own in markets if own.get("valuation_date")})
    total = summary.get("total_value", content.tables["values"]["value"].sum())
    repeated = sum(own.get("repeated_rows", 0) for own in markets)
    figures = [
        ("Valuation date", words.day(pd.Timestamp(dates[-1])) if dates else "None", "the latest" if dates[1:] else ""),
        ("Rows valued" if repeated else "Properties valued", f"{summary['valued']:,}", f"of {summary['properties']:,}"),
        ("Total value", words.money(total, content.config), "of those rows" if repeated else ""),
    ]
    if pd.notna(summary.get("total_change")):
        note = f"in total, for those on both rolls; typically {words.per_cent(summary['median_change'])}"
        figures.append(("Change", words.per_cent(summary["total_change"]), note))
    if content.has("holdout"):
        tested = content.tables["holdout"]
        error = (tested["value"] / tested["price"] - 1).abs().median()
        figures.append(("Typical error", f"{error:.1%}", f"on {len(tested):,} sales that the test had not seen"))
    misses = _misses(content)
    verdict = "Not within" if misses else "Within"
    figures.append(("Ratio study", verdict, "the standard, for the sales as a whole"))
    points = misses + _attention(summary, markets)
    if repeated:
        points.insert(
            0, f"{repeated:,} rows repeat a property, so this is no total of a roll. List each property once."
        )
    lead = "What needs attention:" if points else "Nothing needs attention."
    return Section("At a glance", figures=figures, paragraphs=[lead], points=points)


def _misses(content: Content) -> list[str]:
    overall = judged_ratios(content).query("by == 'all'")
    missed = overall[(overall["standing"] != WITHIN) & counted(overall)]
    names = missed["statistic"].map(lambda name: name.upper() if len(name) == 3 else f"{name.replace('_', ' ')} ratio")
    if "market" in missed:
        names += " in " + missed["market"]
    by_standing = names.groupby(missed["standing"], sort=False)
    return [f"{words.capitalised(in_words(word))}: {errors.listing(own, 6)}." for word, own in by_standing]


def _attention(summary: dict[str, Any], markets: list[dict[str, Any]]) -> list[str]:
    points = [f"The market {name} failed, and has no values." for name in summary.get("failed_markets", {})]
    off_level = [group for own in markets for group in own.get("ratio_study", {}).get("groups_off_level", ())]
    if off_level:
        points.append(f"These groups are valued too far above or below the rest: {errors.listing(off_level, 5)}.")
    if summary.get("in_workbook"):
        points.append(f"review.xlsx lists {summary['in_workbook']:,} properties for an appraiser to look at.")
    if summary.get("new_parcels") or summary.get("removed_parcels"):
        points.append(f"{summary['new_parcels']:,} parcels are new, and {summary['removed_parcels']:,} left the roll.")
    if unvalued := summary["properties"] - summary["valued"]:
        points.append(f"{unvalued:,} properties have no value.")
    warnings = [warning for warning in summary.get("warnings", []) if "could not be valued" not in warning]
    named = [warning for warning in warnings if re.search(ABOUT_VALUES, warning)][:MOST_WARNINGS]
    points += [warning.partition(". ")[0].removesuffix(".").replace("`", "") + "." for warning in named]
    if len(warnings) > len(named):
        points.append(f"Other warnings ({len(warnings) - len(named):,}) are under “What was left out”.")
    return points


def data(content: Content) -> Section | None:
    """The files that were read."""
    if content.command != "appraise":
        return None
    if not content.inputs:
        return Section("The data", paragraphs=["The sales were given as a table in memory, so there is no digest."])
    files = pd.DataFrame(sorted((path.name, digest) for path, digest in content.inputs.items()))
    note = "A file that is changed in any way has another digest. The command verify checks these, and repeats the run."
    return Section("The data", listings=[listing("", files.set_axis(["file", "SHA-256"], axis=1), note=note)])


def model(content: Content) -> Section | None:
    """The method, in words that can be read out at an appeal, and its settings."""
    config = content.config
    if content.command != "appraise" or config is None:
        return None
    settings = config.appraise
    chosen = {
        "Model": MODELS[settings.model],
        "Regions": ", ".join(config.regions) or "None",
        "Time adjustment": "The office's own" if settings.time_adjustment else "Learned from the sales",
        "A property's own sales": OWN_SALES[content.summary.get("own_sales", settings.own_sales)],
        "Fairness correction": "Where the sales show a need" if settings.vertical_equity else "Off",
        "Test": "On the latest sales" if settings.test == "forward" else "On sales drawn at random",
        "Ranges": f"To hold {config.interval:.0%} of prices",
        "Rounding": f"To {settings.round_to:,g}" if settings.round_to else "None",
        "Seed": str(config.seed),
    }
    features = [(words.label_of(name, config), _treatment(own)) for name, own in config.features.items()]
    listings = [
        listing("Settings", pd.DataFrame(chosen.items(), columns=["", " "]), note="manifest.json has every one."),
        listing("Features", pd.DataFrame(features, columns=["feature", "taken as"]), most=len(features)),
    ]
    return Section("How the values were made", paragraphs=[*words.METHOD, NO_CERTIFICATION], listings=listings)


def _treatment(feature: Feature) -> str:
    kind = "ranked levels" if feature.order else f"a {feature.type}"
    notes = {
        f"on a {feature.transform} scale": feature.transform != "none",
        "more never lowers a value": feature.sign > 0,
        "more never raises a value": feature.sign < 0,
    }
    return "; ".join([kind, *(note for note, applies in notes.items() if applies)])
