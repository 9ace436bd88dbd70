"""The section on price indexes."""

from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Section, listing

MOST_PICTURES = 16


def index_section(content: Content) -> Section | None:
    """The latest figures in words, then each series with its band."""
    if not content.has("index"):
        return None
    tables, section = content.tables, Section("The index")
    first = tables["index"]["method"].iloc[0]
    last = tables["index"].query("method == @first and stratum == 'all'").iloc[-1]
    section.paragraphs.append(
        f"By the {first} method the index stands at {last['index']:.1f} for the {content.summary['frequency']} from "
        f"{last['period']:%Y-%m-%d}, where {content.summary['base']} is 100. That figure is {last['status']}"
        f"{', and rests on too few sales' if last['imputed'] else ''}."
    )
    if content.has("changes"):
        changes = tables["changes"][tables["changes"]["period"] == last["period"]]
        for row in changes.query("method == @first and stratum == 'all' and horizon == 'year'").itertuples():
            section.paragraphs.append(
                f"Over a year prices changed by {row.change:+.1%}, "
                f"probably between {row.lower:+.1%} and {row.upper:+.1%}."
            )
        percent = changes.assign(**{name: (100 * changes[name]).round(2) for name in ("change", "lower", "upper")})
        section.listings.append(
            listing(
                "Latest changes, in per cent", percent[["method", "stratum", "horizon", "change", "lower", "upper"]]
            )
        )
    note = (
        "VOL and HP measure noise, and D the error on resold homes. "
        "A flat line has no noise, so look at D and the forecasts too."
    )
    section.listings.append(
        listing("Quality", tables["quality"].drop(columns=["d_in_sample", "pairs"], errors="ignore"), note=note)
    )
    for (method, stratum), rows in list(tables["index"].groupby(["method", "stratum"], sort=False))[:MOST_PICTURES]:
        axes, marked = drawing.new_axes(y="index"), rows[rows["imputed"] | (rows["status"] != "final")]
        drawing.band(axes, rows["period"], rows["index"], rows["lower"], rows["upper"], "published")
        if content.has("smoothed") and len(
            smooth := tables["smoothed"].query("method == @method and stratum == @stratum")
        ):
            axes.plot(
                smooth["period"], smooth["smoothed"], "--", linewidth=1, color="black", label="smoothed with hindsight"
            )
        axes.plot(
            marked["period"], marked["index"], ".", color=drawing.ORANGE, markersize=4, label="provisional or imputed"
        )
        axes.legend()
        title = str(method) if stratum == "all" else f"{method}: {stratum}"
        section.pictures.append(
            drawing.picture(
                axes, title, f"The band is a {content.interval:.0%} interval for the change since the base."
            )
        )
    return section


def index_details(content: Content) -> Section | None:
    """Local indexes and the paths of the features' prices, after the filter has settled."""
    section = Section("Regions and features over time")
    for name in ("local", "feature_prices"):
        if not content.has(name):
            continue
        rows = content.tables[name]
        rows = rows[(rows["method"] == rows["method"].iloc[0]) & (rows["stratum"] == rows["stratum"].iloc[0])]
        rows = rows[rows["period"] >= rows["period"].unique()[content.summary["burn_in"]]]
        where = "" if rows["stratum"].iloc[0] == "all" else f" ({rows['stratum'].iloc[0]})"
        if name == "local":
            level, axes = rows["level"].iloc[0], drawing.new_axes(y="index")
            wide = rows[rows["level"] == level].pivot(index="period", columns="region", values="index")
            axes.plot(wide.iloc[:, :100], color=drawing.GREY, linewidth=0.5)
            for region in dict.fromkeys([wide.iloc[-1].idxmax(), wide.iloc[-1].idxmin()]):
                axes.plot(wide[region], label=f" {region}"[:40])
            axes.legend()
            section.pictures.append(
                drawing.picture(axes, f"Local indexes by {level}{where}", "The highest and the lowest are named.")
            )
            continue
        for term, path in list(rows.groupby("term", sort=False))[:9]:
            axes = drawing.new_axes(y="change in log price per unit", height=2.6)
            drawing.band(axes, path["period"], path["mean"], path["lower"], path["upper"])
            section.pictures.append(drawing.picture(axes, f"Price of {term}{where}"))
    return section if section.pictures else None
