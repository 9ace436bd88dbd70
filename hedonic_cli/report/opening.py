"""The top of the page, in plain words: how accurate, how fair, and what was left out."""

import numpy as np
import pandas as pd

from hedonic_cli.report.content import Content, Section, listing

ABOUT = {
    "appraise": "A value for every property, from a model that was then tested on sales it had not seen.",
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
MEANINGS = {
    "median": "Median ratio",
    "mean": "Mean ratio",
    "weighted_mean": "Weighted mean ratio",
    "cod": "COD",
    "prd": "PRD",
    "prb": "PRB",
    "mki": "MKI",
    "vei": "VEI",
}


def best_rows(content: Content, name: str) -> pd.DataFrame:
    """A table's rows; from `evaluate`, those of the model that did best."""
    table = content.tables[name]
    for key in ("model", "setting"):
        if key in table and f"best_{key}" in content.summary:
            table = table[table[key] == content.summary[f"best_{key}"]]
    return table


def tested_table(content: Content) -> str | None:
    """The name of the table that has both values and prices."""
    name = {"appraise": "holdout", "evaluate": "predictions", "ratio-study": "sales"}.get(content.command)
    return name if name and content.has(name) else None


def accuracy(content: Content) -> Section | None:
    """How close values came to prices."""
    if not (name := tested_table(content)):
        return None
    rows = best_rows(content, name)
    error = np.abs(rows["value"] / rows["price"] - 1)
    who = {
        "appraise": "held out from the model",
        "evaluate": f"held out from the best model, {content.summary.get('best_model')}",
    }
    words = [
        f"For {rows['row'].nunique():,} sales {who.get(content.command, 'in the file')}, "
        "half of the values were within "
        f"{error.median():.1%} of the price. {np.mean(error <= 0.1):.0%} were within 10%, "
        f"and {np.mean(error <= 0.2):.0%} within 20%."
    ]
    if "lower" in rows:
        inside = rows["price"].between(rows["lower"], rows["upper"]).mean()
        words.append(
            f"Each value has a range meant to hold the price {content.interval:.0%} of the time. "
            f"It did so {inside:.1%} of the time."
        )
    return Section("How accurate", words)


def fairness(content: Content) -> Section | None:
    """The ratio study's verdicts."""
    if not content.has("ratios"):
        return None
    whole = (
        best_rows(content, "ratios")
        .query("by == 'all'")
        .set_index("statistic")
        .reindex(columns=["estimate", "lower", "upper", "verdict", "range_min", "range_max"])
    )
    verdict, estimate = whole["verdict"], whole["estimate"]
    if verdict["median"] == "too_few":
        return Section("How fair", ["There are too few sales to judge."])
    even = (
        "more than the standard allows"
        if estimate["cod"] > whole["range_max"]["cod"]
        else "less than is usual in honest studies"
    )
    words = [
        f"The typical value is {estimate['median']:.1%} of the price, "
        f"which {'misses' if verdict['median'] == 'fail' else 'meets'} the standard. "
        f"Ratios stray from that by {estimate['cod']:.1f}% on average, "
        f"{even if verdict['cod'] == 'fail' else 'which meets the standard'}."
    ]
    if failed := [name.upper() for name in ("prd", "prb", "mki", "vei") if verdict[name] == "fail"]:
        regressive = {
            "PRD": estimate["prd"] > 1,
            "PRB": estimate["prb"] < 0,
            "MKI": estimate["mki"] < 1,
            "VEI": estimate["vei"] < 0,
        }
        for side, word in ((True, "higher"), (False, "lower")):
            if names := [name for name in failed if regressive[name] == side]:
                words.append(
                    f"By {' and '.join(names)}, cheap homes are valued {word} against "
                    "their prices than dear ones, beyond the standard."
                )
    else:
        words.append("No test shows cheap and dear homes to be treated differently beyond what the standard allows.")
    if (equity := content.summary.get("vertical_equity")) and (equity["needed"] or equity["applied"]):
        words.append(
            f"The correction for this {'is on. It moves' if equity['applied'] else 'is off. It would move'} "
            f"PRB from {equity['prb_without']:.3f} "
            f"to {equity['prb_with']:.3f}, and the median error from "
            f"{equity['mdape_without']:.2f}% to {equity['mdape_with']:.2f}%."
        )
    screens = content.summary.get("ratio_study", content.summary)
    if screens.get("sales_chasing"):
        words.append(
            "Suspiciously many values sit very close to their prices. "
            "If they were set from them, these figures flatter the roll."
        )
    if screens.get("morans_i_p", 1) < 0.01:
        words.append(f"Neighbours tend to be over- or undervalued together (Moran's I is {screens['morans_i']:.2f}).")
    table = pd.DataFrame(
        {
            "measure": whole.index.map(MEANINGS),
            "verdict": verdict.str.replace("_", " "),
            "estimate": estimate,
            "90% interval": [f"{low:.3f} to {high:.3f}" for low, high in zip(whole["lower"], whole["upper"])],
            "standard": [f"{low:g} to {high:g}" for low, high in zip(whole["range_min"], whole["range_max"])],
        }
    )
    note = (
        "A ratio is value ÷ price. COD is their spread, and the last four compare cheap homes with dear ones. "
        "A measure fails only when its whole interval is outside the standard's range."
    )
    return Section("How fair", words, [listing("", table.round(3), note=note)])


def left_out(content: Content) -> Section | None:
    """Rejected sales, properties without a value, and warnings."""
    summary, section = content.summary, Section("What was left out")
    if "rows_used" in summary:
        rest = (
            f"{summary['rows_rejected']:,} were left out, and rejected.parquet says why."
            if summary["rows_rejected"]
            else "None was left out."
        )
        section.paragraphs.append(
            f"Of {summary['rows_read']:,} rows in the file, {summary['rows_used']:,} were used. {rest}"
        )
    if trimmed := summary.get("ratio_study", summary).get("trimmed"):
        section.paragraphs.append(f"{trimmed:,} extreme ratios were trimmed from the ratio study.")
    if "valued" in summary:
        when = f" as of {summary['valuation_date']}" if summary.get("valuation_date") else ""
        section.paragraphs.append(f"{summary['valued']:,} of {summary['properties']:,} properties were valued{when}.")
    section.paragraphs += [
        f"The market {name} failed. {why}" for name, why in summary.get("failed_markets", {}).items()
    ]
    section.paragraphs += [
        *summary.get("gates_missed", ()),
        *(f"Warning: {words}" for words in summary.get("warnings", ())[:30]),
    ]
    doubts = content.tables["findings"]["finding"].value_counts().to_dict() if content.has("findings") else {}
    for title, counts, header in (
        ("Rows left out", summary.get("rejected_by_reason"), ["reason", "rows"]),
        ("Values to look at", summary.get("flags"), ["flag", "properties"]),
        ("Sales that were kept but look odd", doubts, ["finding", "sales"]),
    ):
        if counts:
            section.listings.append(listing(title, pd.DataFrame(counts.items(), columns=header)))
    return section if section.paragraphs else None
