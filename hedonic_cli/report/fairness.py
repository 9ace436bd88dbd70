"""The ratio study, in plain words that follow each statistic's standing."""

from typing import Any

import pandas as pd

from hedonic_cli import errors
from hedonic_cli.engines.equity import VERTICAL
from hedonic_cli.report.content import Content, Listing, Section, listing
from hedonic_cli.report.correction import correction_in_words
from hedonic_cli.report.opening import best_rows, study_summary
from hedonic_cli.scoring.ratios import Bounded
from hedonic_cli.scoring.standing import (
    INCONCLUSIVE,
    NOT_COUNTED,
    OUTSIDE,
    TOO_FEW,
    WITHIN,
    counted,
    in_words,
    standing,
    uncounted_in_words,
)

MEASURE_NAMES = {
    "median": "Median ratio",
    "mean": "Mean ratio",
    "weighted_mean": "Weighted mean ratio",
    "cod": "Coefficient of dispersion (COD)",
    "prd": "Price-related differential (PRD)",
    "prb": "Price-related bias (PRB)",
    "mki": "Modified Kakwani index (MKI)",
    "vei": "Vertical equity indicator (VEI)",
}
MORAN_SIGNIFICANCE = 0.01
FEWEST_GROUPS = 3


def judged_ratios(content: Content) -> pd.DataFrame:
    """The table `ratios`. A run of format 1 has no standings, and is given them here."""
    table = best_rows(content, "ratios")
    table = table.reindex(columns=table.columns.union(["estimate", "lower", "upper"], sort=False))
    if "standing" in table:
        return table
    standings = [
        TOO_FEW
        if row.verdict == TOO_FEW
        else standing(row.statistic, Bounded(row.estimate, row.lower, row.upper), (row.range_min, row.range_max))
        for row in table.itertuples()
    ]
    return table.assign(standing=standings, n_trimmed=0)


def fairness(content: Content) -> Section | None:
    """All the sales together, and then what stands out among the groups."""
    if not content.has("ratios"):
        return None
    ratios = judged_ratios(content)
    overall = ratios.query("by == 'all'").set_index("statistic", drop=False)
    if (overall["standing"] == TOO_FEW).all():
        return Section("How fair", paragraphs=["There are too few sales to judge."])
    median = overall.loc["median"]
    cod = overall.loc["cod"]
    paragraphs = [
        f"The typical value is {median['estimate']:.1%} of the price, which is {in_words(median['standing'])}. "
        f"Ratios stray from that by {cod['estimate']:.1f}% on average, which is {in_words(cod['standing'])}.",
        *_vertical_equity(overall),
        *_correction(content.summary),
        *_within_groups(ratios),
        *_levels(content),
        *_preparation(content.summary, overall),
        *_whole_roll(content.summary),
        *_screens(study_summary(content)),
    ]
    return Section("How fair", paragraphs=paragraphs, listings=[_measures(overall)])


def _vertical_equity(overall: pd.DataFrame) -> list[str]:
    """A sentence for each standing, and each direction, that some measure has."""
    named: dict[tuple[str, str], list[str]] = {}
    vertical = overall.loc[list(VERTICAL)]
    for name, row in vertical[counted(vertical)].iterrows():
        regressive = row["estimate"] > row["range_max"] if name == "prd" else row["estimate"] < row["range_min"]
        direction = ("higher" if regressive else "lower") if row["standing"] in (OUTSIDE, INCONCLUSIVE) else ""
        named.setdefault((row["standing"], direction), []).append(name.upper())
    sentences = []
    for (word, direction), names in named.items():
        finding = f"cheap homes are valued {direction} against their prices than dear ones, by an amount that"
        finding = finding if direction else "the difference in how cheap and dear homes are valued"
        sentences.append(f"By {', '.join(names)}, {finding} is {in_words(word)}.")
    uncounted = vertical[~counted(vertical)].dropna(subset="estimate")
    return sentences + [uncounted_in_words(row) for _, row in uncounted.iterrows()]


def _correction(summary: dict[str, Any]) -> list[str]:
    """What the correction for vertical equity does or would do, if it matters."""
    equity = summary.get("vertical_equity")
    if not equity or not (equity["needed"] or equity["applied"]):
        return []
    if equity["applied"]:
        return [correction_in_words(summary)]
    moves = [
        f"{name.upper()} from {equity[f'{name}_without']:.3f} to {equity[f'{name}_with']:.3f}"
        for name in ("prd", "prb", "vei")
        if equity.get(f"{name}_with") is not None and equity.get(f"{name}_without") is not None
    ]
    return [
        f"The correction for vertical equity is off. It would move {', '.join(moves)}, "
        f"and the median error from {equity['mdape_without']:.2f}% to {equity['mdape_with']:.2f}%."
    ]


def _within_groups(ratios: pd.DataFrame) -> list[str]:
    """Homes in one area differ little, so the noise in prices is enough to make its ratios look regressive."""
    if "if_unbiased" not in ratios:
        return []
    rows = ratios.query("by != 'all'").dropna(subset=["estimate", "if_unbiased"])
    sentences = []
    for by, groups in rows.groupby("by", sort=False):
        typical = groups.groupby("statistic")[["estimate", "if_unbiased"]].median()
        if groups["group"].nunique() >= FEWEST_GROUPS and {"prb", "mki"} <= set(typical.index):
            sentences.append(
                f"Within the typical {by}, PRB is {typical['estimate']['prb']:.3f} and MKI "
                f"{typical['estimate']['mki']:.2f}. Values with no bias at all would show "
                f"{typical['if_unbiased']['prb']:.3f} and {typical['if_unbiased']['mki']:.2f} there, because prices "
                "are noisy and neighbours differ little."
            )
    return sentences


def _levels(content: Content) -> list[str]:
    if not content.has("levels"):
        return []
    levels = content.tables["levels"]
    counts = levels["standing"].value_counts()
    sentence = (
        f"Of {len(levels):,} groups, {counts.get(WITHIN, 0):,} are valued close enough to the overall level, and "
        f"{counts.get(INCONCLUSIVE, 0) + counts.get(TOO_FEW, 0):,} cannot be judged surely."
    )
    outside = levels[levels["standing"] == OUTSIDE]
    if len(outside):
        named = errors.listing(f"{row.group} ({row.gap:+.0%})" for row in outside.itertuples())
        sentence += f" These are outside the standard: {named}."
    return [sentence]


def _preparation(summary: dict[str, Any], overall: pd.DataFrame) -> list[str]:
    sentences = []
    median = overall.loc["median"]
    if median["n_trimmed"]:
        sentences.append(
            f"{median['n_trimmed']:,} of {median['n_trimmed'] + median['n_sales']:,} ratios were trimmed as extreme. "
            "The table also has each figure with them in."
        )
    if "legal_shares" in summary:
        shares = ", ".join(f"{name} {100 * share:g}%" for name, share in summary["legal_shares"].items())
        sentences.append(f"Each value was divided by its legal share of market value ({shares}).")
    if "raw" in overall:
        own_trends = f", with a trend for each {summary['trends_by']}" if "trends_by" in summary else ""
        sentences.append(
            f"Prices were brought to {summary['valuation_date'] or 'one date'} by {summary['adjusted_by']}"
            f"{own_trends}. Before that, the typical value was {median['raw']:.1%} of the price."
        )
    return sentences


def _whole_roll(summary: dict[str, Any]) -> list[str]:
    sentences = []
    horizontal = summary.get("horizontal_equity")
    if horizontal and horizontal["compared"]:
        sentences.append(
            f"{horizontal['compared']:,} properties, sold or not, have like neighbours. Their values are on average "
            f"{horizontal['spread']:.1f}% from those neighbours'."
        )
    twins = summary.get("identical_neighbours")
    if twins and twins["pairs"]:
        sentences.append(
            f"The roll has {twins['pairs']:,} pairs of neighbours with identical records. Half of them are valued "
            f"within {twins['median']:.1f}% of each other, and 19 in 20 within {twins['p95']:.1f}%."
        )
    changes = summary.get("value_changes")
    if changes:
        finding = "They were not treated alike, which suggests" if changes["differ"] else "That shows no"
        sentences.append(
            f"Since the last roll, the values of sold properties typically changed by {changes['sold']:+.1%}, and the "
            f"others' by {changes['unsold']:+.1%}. {finding} sales chasing."
        )
        if changes.get("new_buildings"):
            sentences.append(f"{changes['new_buildings']:,} rose so far that they were taken as new, and not compared.")
    return sentences


def _screens(study: dict[str, Any]) -> list[str]:
    sentences = []
    if study.get("sales_chasing") and not study.get("value_changes", {}).get("differ"):
        sentences.append(
            "Suspiciously many values sit very close to their prices. "
            "If they were set from them, these figures flatter the roll."
        )
    if study.get("morans_i_p", 1) < MORAN_SIGNIFICANCE:
        sentences.append(f"Neighbours tend to be over- or undervalued together (Moran's I is {study['morans_i']:.2f}).")
    return sentences


def _measures(overall: pd.DataFrame) -> Listing:
    columns = {
        "measure": overall.index.map(MEASURE_NAMES),
        "standing": overall["standing"].where(counted(overall), NOT_COUNTED).str.replace("_", " "),
        "estimate": overall["estimate"],
        "90% interval": [f"{row.lower:.3f} to {row.upper:.3f}" for row in overall.itertuples()],
        "standard": [f"{row.range_min:g} to {row.range_max:g}" for row in overall.itertuples()],
    }
    if overall["n_trimmed"].any():
        columns["untrimmed"] = overall["untrimmed"]
    if "if_unbiased" in overall:
        columns["with no bias"] = overall["if_unbiased"]
    if "raw" in overall:
        columns["not adjusted for time"] = overall["raw"]
    note = (
        "A ratio is value ÷ price. COD is their spread, and the last four compare cheap homes with dear ones. "
        "A measure is inconclusive when its estimate is outside the standard's range and its interval reaches it."
    )
    return listing("", pd.DataFrame(columns).round(3), note=note)
