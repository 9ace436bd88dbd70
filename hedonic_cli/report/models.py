"""Sections on what a model found: coefficients, filters, effects and the samplers' traces."""

import numpy as np
import pandas as pd

from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Picture, Section, listing
from hedonic_cli.sales.reading.dates import as_dates

MOST_PICTURES = 16


def _unit(content: Content, term: str) -> str:
    if term == "intercept":
        return "log price of the reference house"
    if term == "trend":
        return "yearly growth in log price above the market's"
    feature = content.config.features.get(term) if content.config else None
    transform = feature.transform if feature else "none"
    return "change in log price" + (
        "" if not feature else " per unit" if transform == "none" else f" per unit of {transform}"
    )


def coefficients(content: Content) -> Section | None:
    """A map of each coefficient that varies, and the table of means."""
    section = Section("What place and features are worth")
    if content.has("coefficients") and (placed := content.placed("coefficients", content.tables["coefficients"])):
        rows, xy, metres = placed
        for term in [name for name in rows if f"{name}_se" in rows and np.ptp(rows[name]) > 1e-12][:MOST_PICTURES]:
            axes = drawing.point_map(
                xy, rows[term].to_numpy(), _unit(content, term), metres, 0 if term == "trend" else None
            )
            title = {"intercept": "Location", "trend": "Local growth"}.get(term, f"Effect of {term}")
            section.pictures.append(
                drawing.picture(axes, title, f"The typical standard error is {rows[f'{term}_se'].median():.2g}.")
            )
    if content.has("parameters"):
        table = content.tables["parameters"]
        table = table[~table["term"].str.contains(r"^trend\[|:curve\d")].filter(
            ["term", "mean", "mean_se", "range", "variance"]
        )
        section.listings.append(listing("Coefficients on log price", table, note="0.01 is about 1% of price."))
    if content.has("evidence"):
        section.listings.append(listing("Which coefficients vary", content.tables["evidence"]))
    return section if section.pictures or section.listings else None


def filters(content: Content) -> Section | None:
    """Eigenvectors, inclusion probabilities and model sizes."""
    section, tables = Section("Map patterns"), content.tables
    if content.has("inclusion"):
        top = tables["inclusion"].sort_values("probability", ascending=False, kind="stable")
        axes = drawing.new_axes("candidate terms, likeliest first", "probability of being in the model")
        axes.bar(np.arange(1, len(top) + 1), top["probability"], width=1 if len(top) > 20 else 0.8)
        if len(top) <= 20:
            axes.set_xticks(np.arange(1, len(top) + 1), top["term"].str[:16], rotation=90)
        caption = f"{(top['probability'] >= 0.5).sum():,} of {len(top):,} are more likely in than out."
        section.pictures.append(drawing.picture(axes, "Inclusion probabilities", caption))
        axes, sizes = (
            drawing.new_axes("terms in the model", "share of visits"),
            tables["trace"]["size"].value_counts(normalize=True),
        )
        axes.bar(sizes.index, sizes, width=1)
        section.pictures.append(drawing.picture(axes, "Model sizes"))
        section.listings.append(listing("The likeliest terms", top[["term", "probability", "mc_error"]], 15))
    if content.has("eigenvalues"):
        axes = drawing.new_axes("rank", "Moran's I")
        axes.plot(tables["eigenvalues"]["rank"], tables["eigenvalues"]["moran"], ".-")
        section.pictures.append(drawing.picture(axes, "From broad patterns to fine ones"))
    if content.has("eigenvectors") and (placed := content.placed("eigenvectors", tables["eigenvectors"])):
        rows, xy, metres = placed
        for name in rows.filter(regex=r"^E\d+$").columns[:6]:
            section.pictures.append(
                drawing.picture(
                    drawing.point_map(xy, rows[name].to_numpy(), "no unit", metres, 0), f"Eigenvector {name}"
                )
            )
    return section if section.pictures else None


def effects(content: Content) -> Section | None:
    """`fit-star`'s curves, surfaces and regions."""
    if not content.has("effects"):
        return None
    section = Section("Curves and regions")
    for (term, kind), rows in list(content.tables["effects"].groupby(["term", "kind"], sort=False))[
        : 2 * MOST_PICTURES
    ]:
        if kind != "regions" or "geometry" not in content.tables["regions"]:
            section.pictures.append(_effect(content, str(term), str(kind), rows))
    for level, rows in content.tables["regions"].groupby("level", sort=False) if content.has("regions") else ():
        if placed := content.placed("regions", rows):
            axes = drawing.point_map(placed[1], placed[0]["effect"].to_numpy(), "effect on log price", placed[2], 0)
            section.pictures.append(
                drawing.picture(axes, f"Effect of each {level}", "Each is drawn at the middle of its sales.")
            )
    section.listings.append(
        listing("Variances", content.tables["variances"].filter(["term", "mean", "lower", "upper", "share"]))
    )
    return section


def _effect(content: Content, term: str, kind: str, rows: pd.DataFrame) -> Picture:
    if kind == "surface":
        own = content.config.star.terms[term].columns if content.config else None
        if not own:
            metres = content.summary.get("crs") != "planar"
            axes = drawing.point_map(
                rows[["at", "at_2"]].to_numpy(), rows["mean"].to_numpy(), "effect on log price", metres, 0
            )
        else:
            axes = drawing.new_axes(own[0], own[1])
            axes.figure.colorbar(
                axes.scatter(rows["at"], rows["at_2"], c=rows["mean"], marker="s"), label="effect on log price"
            )
        return drawing.picture(axes, f"Effect of {term}")
    if kind in ("curve", "time"):
        axes, x = (
            drawing.new_axes(term, "effect on log price"),
            as_dates(rows["at"].to_numpy()) if kind == "time" else rows["at"],
        )
        axes.fill_between(
            x, rows["simultaneous_lower"], rows["simultaneous_upper"], alpha=0.12, linewidth=0, color=drawing.BLUE
        )
        drawing.band(axes, x, rows["mean"], rows["lower"], rows["upper"])
        axes.tick_params("x", labelsize=9)
        return drawing.picture(
            axes,
            f"Effect of {term}",
            f"The dark {content.interval:.0%} band is for each point, and the light one for the whole curve.",
        )
    rows, axes = (
        rows.sort_values("mean"),
        drawing.new_axes("regions, in order", "multiple of the curve" if kind == "scale" else "effect on log price"),
    )
    axes.vlines(range(len(rows)), rows["lower"], rows["upper"], alpha=0.4)
    axes.plot(range(len(rows)), rows["mean"], ".")
    return drawing.picture(axes, f"Effect of {term}")


def checks(content: Content) -> Section | None:
    """The predictive check, the worst fits, and traces."""
    section, tables = Section("Checks on the fit"), content.tables
    if content.has("checks"):
        rows, axes = tables["checks"], drawing.new_axes("replicated less observed, on the log scale")
        axes.hlines(
            rows["statistic"],
            rows["replicated_min"] - rows["observed"],
            rows["replicated_max"] - rows["observed"],
            linewidth=6,
        )
        axes.axvline(0, color=drawing.ORANGE)
        caption = (
            "Each bar spans the markets simulated from the model. "
            "One that misses the line is a trait that the model lacks."
        )
        section.pictures.append(drawing.picture(axes, "Could the model have made these prices?", caption))
        section.listings.append(
            listing(
                "Observed against replicated",
                rows[["statistic", "observed", "replicated_min", "replicated_max", "inside"]],
            )
        )
    if content.has("outliers"):
        section.listings.append(listing("The sales that fit worst", tables["outliers"], 10))
    if content.has("trace"):
        section.paragraphs.append(
            f"The largest R-hat is {content.summary['r_hat']:.3f}; near 1, the sampler's chains agree."
        )
        for name in tables["trace"].columns.drop(["chain", "draw"])[:6]:
            axes = drawing.new_axes("draw", name if content.command == "select" else "variance", 2.4)
            for _, chain in tables["trace"].groupby("chain"):
                axes.plot(chain["draw"], chain[name], linewidth=0.5, alpha=0.8)
            section.pictures.append(drawing.picture(axes, f"Trace of {name}", "Each colour is a chain."))
    return section if section.pictures or section.listings else None
