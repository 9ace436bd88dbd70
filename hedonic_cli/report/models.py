"""Sections on what a model found: coefficients, filters, effects and the samplers' traces."""

import numpy as np
import pandas as pd

from hedonic_cli.report import drawing, words
from hedonic_cli.report.content import Content, Listing, Picture, Placed, Section, listing
from hedonic_cli.tables.dates import as_dates

MOST_COEFFICIENT_MAPS = 16
SURFACE_POINTS = 12_000  # are enough to show what is smooth
MOST_EFFECTS = 32
MOST_EIGENVECTORS = 6
MOST_TRACES = 6
MOST_NAMED_BARS = 20
BASIS_TERMS = r"^trend\[|:curve\d"  # pieces of the trend or of a curve, which mean little one by one


def coefficients(content: Content) -> Section | None:
    """A map of each coefficient that varies, and the table of means."""
    section = Section(
        "Linear effects" if content.response else "What place and features are worth",
        pictures=_coefficient_maps(content),
    )
    if content.has("parameters"):
        parameters = content.tables["parameters"]
        rows = parameters[~parameters["term"].str.contains(BASIS_TERMS)]
        table = rows.filter(["term", "mean", "mean_se", "range", "variance"])
        note = "" if content.response else "0.01 is about 1% of price."
        section.listings.append(listing(f"Coefficients on {content.predictor}", table, note=note))
    if content.has("evidence"):
        section.listings.append(listing("Which coefficients vary", content.tables["evidence"]))
    return section if section.pictures or section.listings else None


def _coefficient_maps(content: Content) -> list[Picture]:
    placed = content.placed("coefficients", most=SURFACE_POINTS)
    if placed is None:
        return []
    rows = placed.rows
    varying = [name for name in rows if f"{name}_se" in rows and np.ptp(rows[name]) > 1e-12]
    pictures = []
    for term in varying[:MOST_COEFFICIENT_MAPS]:
        meaning, effect = words.coefficient_effect(term, rows[term].to_numpy(), content.config)
        _, one_error_more = words.coefficient_effect(term, rows[[f"{term}_se"]].median().to_numpy(), content.config)
        error = rows[f"{term}_se"].median() if term == "intercept" else one_error_more[0]
        axes = drawing.point_map(
            placed,
            100 * effect,
            unit=f"{meaning} (%)",
            middle=0 if term == "trend" else None,
        )
        title = {"intercept": "Location", "trend": "Local growth"}.get(
            term, f"Effect of {words.label_of(term, content.config)}"
        )
        caption = f"The typical standard error is {100 * error:.2g} points."
        pictures.append(drawing.picture(axes, title, caption))
    return pictures


def filters(content: Content) -> Section | None:
    """Eigenvectors, inclusion probabilities and model sizes."""
    section = Section("Map patterns")
    if content.has("inclusion"):
        ranked = content.tables["inclusion"].sort_values("probability", ascending=False, kind="stable")
        section.pictures.append(_inclusion_probabilities(ranked))
        section.pictures.append(_model_sizes(content.tables["trace"]))
        section.listings.append(listing("The likeliest terms", ranked[["term", "probability", "mc_error"]], most=15))
    if content.has("eigenvalues"):
        eigenvalues = content.tables["eigenvalues"]
        axes = drawing.new_axes(x="rank", y="Moran's I")
        axes.plot(eigenvalues["rank"], eigenvalues["moran"], ".-")
        section.pictures.append(drawing.picture(axes, "From broad patterns to fine ones"))
    section.pictures += _eigenvector_maps(content)
    return section if section.pictures else None


def _inclusion_probabilities(ranked: pd.DataFrame) -> Picture:
    few = len(ranked) <= MOST_NAMED_BARS
    ranks = np.arange(1, len(ranked) + 1)
    axes = drawing.new_axes(x="candidate terms, likeliest first", y="probability of being in the model")
    axes.bar(ranks, ranked["probability"], width=0.8 if few else 1)
    if few:
        axes.set_xticks(ranks, ranked["term"].str[:16], rotation=90)
    likely = (ranked["probability"] >= 0.5).sum()
    caption = f"{likely:,} of {len(ranked):,} are more likely in than out."
    return drawing.picture(axes, "Inclusion probabilities", caption)


def _model_sizes(trace: pd.DataFrame) -> Picture:
    shares = trace["size"].value_counts(normalize=True)
    axes = drawing.new_axes(x="terms in the model", y="share of visits")
    axes.bar(shares.index, shares, width=1)
    return drawing.picture(axes, "Model sizes")


def _eigenvector_maps(content: Content) -> list[Picture]:
    placed = content.placed("eigenvectors")
    if placed is None:
        return []
    pictures = []
    for name in placed.rows.filter(regex=r"^E\d+$").columns[:MOST_EIGENVECTORS]:
        vector = placed.rows[name].to_numpy()
        axes = drawing.point_map(placed, vector, unit="no unit", middle=0)
        pictures.append(drawing.picture(axes, f"Eigenvector {name}"))
    return pictures


def effects(content: Content) -> Section | None:
    """`fit-star`'s curves, surfaces and regions."""
    if not content.has("effects"):
        return None
    section = Section("Curves and regions")
    terms = list(content.tables["effects"].groupby(["term", "kind"], sort=False))
    for (term, kind), rows in terms[:MOST_EFFECTS]:
        mapped_below = kind == "regions" and "geometry" in content.tables["regions"]
        if not mapped_below:
            section.pictures.append(_effect(content, str(term), str(kind), rows))
    section.pictures += _region_maps(content)
    if content.has("variances"):
        variances = content.tables["variances"].filter(["term", "mean", "lower", "upper", "share"])
        section.listings.append(listing("Variances", variances))
    return section


def _effect(content: Content, term: str, kind: str, rows: pd.DataFrame) -> Picture:
    if kind == "surface":
        return _surface(content, term, rows)
    if kind in ("curve", "time"):
        return _curve(content, term, kind, rows)
    return _ranked_levels(content, term, kind, rows)


def _surface(content: Content, term: str, rows: pd.DataFrame) -> Picture:
    """Over the map, unless the term names two columns of its own."""
    columns = content.config.star.terms[term].columns if content.config else None
    if columns:
        axes = drawing.new_axes(x=columns[0], y=columns[1])
        cells = axes.scatter(rows["at"], rows["at_2"], c=rows["mean"], marker="s")
        axes.figure.colorbar(cells, label=f"effect on {content.predictor}")
    else:
        xy = rows[["at", "at_2"]].to_numpy()
        placed = Placed(rows=rows, xy=xy, metres=content.summary.get("crs") != "planar")
        axes = drawing.point_map(placed, rows["mean"].to_numpy(), unit=f"effect on {content.predictor}", middle=0)
    return drawing.picture(axes, f"Effect of {term}")


def _curve(content: Content, term: str, kind: str, rows: pd.DataFrame) -> Picture:
    x = as_dates(rows["at"].to_numpy()) if kind == "time" else rows["at"]
    affected = "the curve's multiple" if ":scale:" in term else content.predictor
    axes = drawing.new_axes(x=term, y=f"effect on {affected}")
    axes.fill_between(
        x, rows["simultaneous_lower"], rows["simultaneous_upper"], alpha=0.12, linewidth=0, color=drawing.BLUE
    )
    drawing.band(axes, x, middle=rows["mean"], lower=rows["lower"], upper=rows["upper"])
    axes.tick_params("x", labelsize=9)
    caption = f"The dark {content.interval:.0%} band is for each point, and the light one for the whole curve."
    return drawing.picture(axes, f"Effect of {term}", caption)


def _ranked_levels(content: Content, term: str, kind: str, rows: pd.DataFrame) -> Picture:
    """Each region's effect in its interval, from the lowest to the highest."""
    ranked = rows.sort_values("mean")
    ranks = range(len(ranked))
    axes = drawing.new_axes(
        x="regions, in order", y="multiple of the curve" if kind == "scale" else f"effect on {content.predictor}"
    )
    axes.vlines(ranks, ranked["lower"], ranked["upper"], alpha=0.4)
    axes.plot(ranks, ranked["mean"], ".")
    return drawing.picture(axes, f"Effect of {term}")


def _region_maps(content: Content) -> list[Picture]:
    if not content.has("regions"):
        return []
    pictures = []
    for level, rows in content.tables["regions"].groupby("level", sort=False):
        placed = content.placed("regions", rows)
        if placed is None:
            continue
        effect = placed.rows["effect"].to_numpy()
        axes = drawing.point_map(placed, effect, unit=f"effect on {content.predictor}", middle=0)
        pictures.append(drawing.picture(axes, f"Effect of each {level}", "Each is drawn at the middle of its sales."))
    return pictures


def checks(content: Content) -> Section | None:
    """The predictive check, the worst fits, and traces."""
    section = Section("Checks on the fit")
    if content.has("checks"):
        section.pictures.append(_predictive_check(content))
        section.listings.append(_replications(content.tables["checks"]))
    if content.has("outliers"):
        section.listings.append(
            listing(
                f"The {'rows' if content.response else 'sales'} that fit worst", content.tables["outliers"], most=10
            )
        )
    if content.has("trace"):
        section.paragraphs.append(
            f"The largest R-hat is {content.summary['r_hat']:.3f}; near 1, the sampler's chains agree."
        )
        section.pictures += _traces(content)
    return section if section.pictures or section.listings else None


def _predictive_check(content: Content) -> Picture:
    rows = content.tables["checks"]
    is_logged = not content.response or content.summary["family"] == "gamma"
    lowest = rows["replicated_min"] - rows["observed"]
    highest = rows["replicated_max"] - rows["observed"]
    axes = drawing.new_axes(x="replicated less observed" + (", on the log scale" if is_logged else ""))
    axes.hlines(rows["statistic"], lowest, highest, linewidth=6)
    axes.axvline(0, color=drawing.ORANGE)
    caption = (
        "Each bar spans the markets simulated from the model. One that misses the line is a trait that the model lacks."
    )
    return drawing.picture(
        axes, f"Could the model have made these {'data' if content.response else 'prices'}?", caption
    )


def _replications(rows: pd.DataFrame) -> Listing:
    table = rows[["statistic", "observed", "replicated_min", "replicated_max", "inside"]]
    return listing("Observed against replicated", table)


def _traces(content: Content) -> list[Picture]:
    trace = content.tables["trace"]
    pictures = []
    for name in trace.columns.drop(["chain", "draw"])[:MOST_TRACES]:
        axes = drawing.new_axes(
            x="draw", y=name if content.command == "select" or name == "intercept" else "variance", height=2.4
        )
        for _, chain in trace.groupby("chain"):
            axes.plot(chain["draw"], chain[name], linewidth=0.5, alpha=0.8)
        pictures.append(drawing.picture(axes, f"Trace of {name}", "Each colour is a chain."))
    return pictures
