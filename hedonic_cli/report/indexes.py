"""The sections on price indexes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Listing, Picture, Section, listing
from hedonic_cli.scoring.index_quality import FAR, UNCHECKED, series_label

LATEST_ROWS = 6
CHANGES = ("change", "yearly_change")
MOST_SHARED_LINES = 12
MOST_FEATURE_PICTURES = 9
MOST_LOCAL_LINES = 100
LONGEST_LABEL = 40  # characters in a legend


def index_section(content: Content) -> Section | None:
    """The latest figures in words, then the leading series and the others."""
    if not content.has("index"):
        return None
    index = content.tables["index"]
    method = index["method"].iloc[0]  # the first in the config leads
    latest = _headline_row(content, _series_of(index, method, "all"))
    section = Section("The index")
    section.paragraphs.append(_headline(content, latest))
    if content.has("changes"):
        changes = content.tables["changes"]
        latest_changes = changes[changes["period"] == latest["period"]]
        section.paragraphs.extend(_yearly_change(_series_of(latest_changes, method, "all")))
        section.listings.append(_changes_listing(latest_changes))
    section.listings.extend(_office_listings(content, method, latest["period"]))
    section.listings.append(_quality_listing(content.tables["quality"]))
    section.pictures.append(_published_picture(content, method))
    overall = index[index["stratum"] == "all"]
    if overall["method"].nunique() > 1:
        section.pictures.append(_shared_picture(content, overall, "method", "Every method"))
    if index["stratum"].nunique() > 1:
        section.pictures.append(_shared_picture(content, index[index["method"] == method], "stratum", "Every stratum"))
    if content.has("seasonal"):
        section.pictures.append(_seasonal_picture(_series_of(content.tables["seasonal"], method, "all")))
    section.paragraphs.append(_checks_sentence(content))
    if content.has("flagged_periods"):
        flagged = content.tables["flagged_periods"]
        percentages = {name: (100 * np.expm1(flagged[name])).round(1) for name in ("observed", "limit")}
        section.listings.insert(0, listing("Periods that failed a check, in per cent", flagged.assign(**percentages)))
    return section


def _checks_sentence(content: Content) -> str:
    if content.config is None or content.config.index.checks == "none":
        return "This run did not check the index."
    quality = content.tables["quality"]
    far = quality[quality["standing"] == FAR] if "standing" in quality else quality[:0]
    sentences = [
        f"Over the whole series, {series_label(method, stratum)} is {np.expm1(gap):+.0%} from the other methods and a "
        "pooled time dummy, and has not passed."
        for method, stratum, gap in far.reindex(columns=["method", "stratum", "gap"]).to_numpy()[:LATEST_ROWS]
    ]
    if content.has("flagged_periods"):
        failed = content.tables["flagged_periods"]["period"].nunique()
        held = len(content.summary["held_periods"])
        sentences.append(
            f"Periods that failed a check: {failed:,}. Of those, {held:,} stay provisional until someone has looked."
        )
        if waiting := content.summary.get("waiting_periods"):
            sentences.append(f"{len(waiting):,} more rest on them, and wait too.")
    elif far.empty:
        sentences.append(
            "Every period that was open passed the checks: of its move, of its own sales, and of its yearly change."
        )
    if quality["method"].isin(UNCHECKED).any():
        sentences.append("The median adjusts for nothing, and its periods are not checked.")
    return " ".join(sentences)


def index_details(content: Content) -> Section | None:
    """Local indexes and the paths of the features' prices, after the filter has settled."""
    section = Section("Regions and features over time")
    if content.has("local"):
        section.pictures.append(_local_picture(_first_settled(content, "local")))
    if content.has("feature_prices"):
        section.pictures.extend(_feature_pictures(_first_settled(content, "feature_prices")))
    return section if section.pictures else None


def _series_of(table: pd.DataFrame, method: str, stratum: str) -> pd.DataFrame:
    return table[(table["method"] == method) & (table["stratum"] == stratum)]


def _headline_row(content: Content, rows: pd.DataFrame) -> pd.Series:
    """The summary's. A run of an earlier release names none, and has its last."""
    named = content.summary.get("headline")
    return (rows[rows["period"] == named["period"]] if named else rows).iloc[-1]


def _in_per_cent(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    return table.assign(**{name: (100 * table[name]).round(2) for name in columns})


def _office_listings(content: Content, method: str, period: pd.Timestamp) -> Iterator[Listing]:
    """The leading method's months and quarters, its strata's parts, its revisions, and any amendments."""
    for name in ("monthly", "quarterly"):
        if content.has(name):
            rows = _series_of(content.tables[name], method, "all").tail(LATEST_ROWS)
            rows = _in_per_cent(rows.reindex(columns=["period", "index", *CHANGES, "status", "unfinished"]), *CHANGES)
            yield listing(f"The latest {name} figures, with changes in per cent", rows)
    if content.has("contributions"):
        rows = content.tables["contributions"]
        rows = rows[(rows["method"] == method) & (rows["period"] == period)]
        wide = 100 * rows.pivot(index="stratum", columns="horizon", values="contribution")
        yield listing("Each stratum's part in the latest changes, in points", wide.round(2).reset_index())
    if content.has("revision_summary"):
        rows = _series_of(content.tables["revision_summary"], method, "all").drop(columns=["method", "stratum"])
        rows = _in_per_cent(rows, "mean_revision", "mean_absolute", "largest", "inside")
        note = "The last column is how often a provisional interval held the final value."
        yield listing("From provisional to final, in per cent", rows, note=note)
    if content.has("amendments"):
        yield listing("Changes to the series", content.tables["amendments"])


def _seasonal_picture(rows: pd.DataFrame) -> Picture:
    (axes,) = drawing.stacked_axes([3])
    axes.plot(rows["period"], rows["index"], color=drawing.GREY, linewidth=0.8, label="published")
    axes.plot(rows["period"], rows["adjusted"], label="seasonally adjusted")
    axes.set_ylabel("index")
    axes.legend()
    caption = "Only the waves that come back each year are taken out. This series is revised with every update."
    return replace(drawing.picture(axes, "Without the seasons", caption), wide=True)


def _headline(content: Content, latest: pd.Series) -> str:
    caveat = ", and rests on too few sales" if latest["imputed"] else ""
    if latest.get("unfinished"):
        caveat += f". The {content.summary['frequency']} has not ended, so changes compare part of one with a whole one"
    return (
        f"By the {latest['method']} method the index stands at {latest['index']:.1f} for the "
        f"{content.summary['frequency']} from {latest['period']:%Y-%m-%d}, where {content.summary['base']} is 100. "
        f"That figure is {latest['status']}{caveat}."
    )


def _yearly_change(changes: pd.DataFrame) -> list[str]:
    """A sentence on one series' latest change over a year; none if the series is shorter."""
    return [
        f"Over a year prices changed by {row.change:+.1%}, probably between {row.lower:+.1%} and {row.upper:+.1%}."
        for row in changes[changes["horizon"] == "year"].itertuples()
    ]


def _changes_listing(changes: pd.DataFrame) -> Listing:
    percentages = {name: (100 * changes[name]).round(2) for name in ("change", "lower", "upper")}
    return listing("Latest changes, in per cent", changes[["method", "stratum", "horizon"]].assign(**percentages))


def _quality_listing(quality: pd.DataFrame) -> Listing:
    note = (
        "VOL and HP measure noise, and D the error on resold homes. "
        "A flat line has no noise, so look at D and the forecasts too."
    )
    return listing("Quality", quality.drop(columns=["d_in_sample", "pairs"], errors="ignore"), note=note)


def _published_picture(content: Content, method: str) -> Picture:
    """The leading series, large, over its sales and its check against the time dummy."""
    rows = _series_of(content.tables["index"], method, "all")
    checked = content.has("crosscheck") and (content.tables["crosscheck"]["method"] == method).any()
    main, sales, *check = drawing.stacked_axes([4, 1, 1.2] if checked else [4, 1])
    drawing.band(main, rows["period"], rows["index"], rows["lower"], rows["upper"], "published")
    if content.has("smoothed"):
        smooth = _series_of(content.tables["smoothed"], method, "all")
        if len(smooth):
            label = "smoothed with hindsight"
            main.plot(smooth["period"], smooth["smoothed"], "--", linewidth=0.9, color="black", label=label)
    marked = rows[rows["imputed"] | (rows["status"] != "final")]
    main.plot(
        marked["period"], marked["index"], ".", color=drawing.ORANGE, markersize=4, label="provisional or imputed"
    )
    if content.has("flagged_periods"):
        failed = rows[rows["period"].isin(content.tables["flagged_periods"]["period"])]
        main.plot(failed["period"], failed["index"], "x", color="black", label="failed a check")
    burn_in = rows[rows["burn_in"]]
    if len(burn_in):
        main.axvspan(burn_in["period"].min(), burn_in["period"].max(), color="#eceef1", zorder=0, label="burn-in")
    _scale_to(main, rows[~rows["burn_in"]])
    main.set_ylabel("index")
    main.legend()
    sales.fill_between(rows["period"], rows["n_sales"], step="mid", color=drawing.GREY, linewidth=0)
    sales.set(ylabel="sales", ylim=(0, None))
    caption = f"The band is a {content.interval:.0%} interval for the change since the base."
    if check:
        _draw_crosscheck(check[0], content.tables["crosscheck"].query("method == @method"))
        caption += " Below are the sales, and the yearly change less a pooled time dummy's, within its limits."
    return replace(drawing.picture(main, f"The published series ({method})", caption), wide=True)


def _draw_crosscheck(axes: Axes, gaps: pd.DataFrame) -> None:
    for _, rows in gaps.groupby("stratum"):
        limit = 100 * rows["limit"]
        axes.fill_between(rows["period"], -limit, limit, color=drawing.GREY, alpha=0.15, linewidth=0)
        axes.plot(rows["period"], 100 * rows["gap"], linewidth=1)
    axes.set_ylabel("check, %")


def _scale_to(axes: Axes, rows: pd.DataFrame) -> None:
    """Let these rows' values set the vertical scale, with room for a usual interval."""
    spread = rows["index"].max() - rows["index"].min()
    margin = 0.05 * spread + min((rows["upper"] - rows["lower"]).median() / 2, spread) + 0.5
    axes.set_ylim(rows["index"].min() - margin, rows["index"].max() + margin)


def _shared_picture(content: Content, index: pd.DataFrame, by: str, title: str) -> Picture:
    """Several series on one chart, with the first on top."""
    (axes,) = drawing.stacked_axes([3])
    for number, (name, rows) in enumerate(list(index.groupby(by, sort=False))[:MOST_SHARED_LINES]):
        style: dict[str, Any] = {"linewidth": 1.8, "zorder": 3} if number == 0 else {"linewidth": 0.7}
        axes.plot(rows["period"], rows["index"], label=f" {name}"[:LONGEST_LABEL], **style)
    first_settled = np.sort(index["period"].unique())[content.summary["burn_in"]]
    _scale_to(axes, index[index["period"] >= first_settled])
    axes.set_ylabel("index")
    axes.legend(ncols=2)
    return replace(drawing.picture(axes, title), wide=True)


def _first_settled(content: Content, name: str) -> pd.DataFrame:
    """A table's rows for its first method and stratum, after the burn-in."""
    table = content.tables[name]
    rows = _series_of(table, table["method"].iloc[0], table["stratum"].iloc[0])
    first_settled = rows["period"].unique()[content.summary["burn_in"]]
    return rows[rows["period"] >= first_settled]


def _stratum_suffix(rows: pd.DataFrame) -> str:
    stratum = rows["stratum"].iloc[0]
    return "" if stratum == "all" else f" ({stratum})"


def _local_picture(rows: pd.DataFrame) -> Picture:
    """The regions of the coarsest level in grey, with the two that end highest and lowest in colour."""
    level = rows["level"].iloc[0]
    by_region = rows[rows["level"] == level].pivot(index="period", columns="region", values="index")
    axes = drawing.new_axes(y="index")
    axes.plot(by_region.iloc[:, :MOST_LOCAL_LINES], color=drawing.GREY, linewidth=0.5)
    latest = by_region.iloc[-1]
    for region in dict.fromkeys([latest.idxmax(), latest.idxmin()]):  # once, if they are the same
        # The space keeps a name that starts with an underscore in the legend.
        axes.plot(by_region[region], label=f" {region}"[:LONGEST_LABEL])
    axes.legend()
    title = f"Local indexes by {level}{_stratum_suffix(rows)}"
    return drawing.picture(axes, title, "The highest and the lowest are named.")


def _feature_pictures(rows: pd.DataFrame) -> list[Picture]:
    pictures = []
    for term, path in list(rows.groupby("term", sort=False))[:MOST_FEATURE_PICTURES]:
        axes = drawing.new_axes(y="change in log price per unit", height=2.6)
        drawing.band(axes, path["period"], path["mean"], path["lower"], path["upper"])
        pictures.append(drawing.picture(axes, f"Price of {term}{_stratum_suffix(rows)}"))
    return pictures
