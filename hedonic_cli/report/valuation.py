"""Sections on values and how they compare with prices."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.engines.equity import value_proxy
from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Picture, Section, listing
from hedonic_cli.report.opening import best_rows, tested_table

SMOOTHING_SALES = 15


def value_maps(content: Content) -> Section | None:
    """Maps of the roll, or of the sales that `check` read."""
    name, column = ("sales", "price") if content.command == "check" else ("values", "value")
    if not content.has(name) or column not in content.tables[name]:
        return None
    if not (placed := content.placed(name, content.tables[name].dropna(subset=column))):
        return None
    rows, xy, metres = placed
    axes = drawing.point_map(xy, rows[column].to_numpy(float), f"{column}, in the sales' currency", metres, money=True)
    section = Section(
        f"{column.capitalize()}s", pictures=[drawing.picture(axes, f"{column.capitalize()} of each property")]
    )
    if "confidence" in rows:
        axes = drawing.point_map(
            xy, 100 * rows["confidence"].to_numpy(float), "chance of a sale within 10% of the value (%)", metres
        )
        section.pictures.append(drawing.picture(axes, "Confidence", "Review the dark areas first."))
    return section


def ratio_section(content: Content) -> Section | None:
    """Ratios on the map, against value and by group, and the calibration of the intervals."""
    if not (name := tested_table(content)):
        return None
    rows = best_rows(content, name).drop_duplicates("row")
    rows, section = rows.assign(ratio=rows["value"] / rows["price"]), Section("Values against prices")
    if placed := content.placed(name, rows):
        shown, xy, metres = placed
        count = min(SMOOTHING_SALES, max(1, len(xy) // 20))
        local = np.median(shown["ratio"].to_numpy()[KDTree(xy).query(xy, list(range(1, count + 1)))[1]], axis=1)
        axes = drawing.point_map(xy, local, "value ÷ price", metres, middle=1)
        caption = f"The median of each sale's {count} nearest. Orange is overvalued, and purple undervalued."
        section.pictures.append(drawing.picture(axes, "Ratios on the map", caption))
    section.pictures.append(_against_value(rows))
    if "pit" in rows:
        section.pictures.append(_calibration(rows))
    for by, table in best_rows(content, "ratios").query("by != 'all'").groupby("by", sort=False):
        wide = (
            table.pivot(index="group", columns="statistic", values="estimate")
            .filter(["median", "cod", "prd", "prb"])
            .round(3)
        )
        groups = table.groupby("group", sort=False)
        failed = groups.apply(
            lambda g: (
                "too few" if (g["verdict"] == "too_few").all() else ", ".join(g["statistic"][g["verdict"] == "fail"])
            )
        )
        wide = pd.concat([groups["n_sales"].first().rename("sales"), wide, failed.rename("fails")], axis=1)
        section.listings.append(listing(f"By {str(by).replace('_', ' ')}", wide.rename_axis("group").reset_index()))
    return section


def _against_value(rows: pd.DataFrame) -> Picture:
    worth, ratio = value_proxy(rows["value"].to_numpy(), rows["price"].to_numpy()), rows["ratio"].to_numpy()
    axes, some = (
        drawing.new_axes("worth (midway between value and price)", "value ÷ price"),
        slice(None, None, len(rows) // 8000 + 1),
    )
    axes.scatter(
        worth[some],
        ratio[some],
        s=5,
        alpha=float(np.clip(400 / len(rows), 0.15, 0.8)),
        linewidths=0,
        color=drawing.GREY,
    )
    groups = np.array_split(np.argsort(worth), int(np.clip(len(rows) // 20, 1, 10)))
    axes.plot(
        *np.array([[np.median(worth[g]), np.median(ratio[g])] for g in groups]).T,
        "o-",
        color=drawing.ORANGE,
        markersize=4,
    )
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", ylim=np.quantile(ratio, [0.005, 0.99]) + np.array([-0.02, 0.02]))
    drawing.money_ticks(axes.xaxis, worth.min(), worth.max())
    return drawing.picture(
        axes, "Ratios against value", "The line joins the medians of equal groups. A fair roll's is level."
    )


def _calibration(rows: pd.DataFrame) -> Picture:
    axes, promised = drawing.new_axes("share promised (%)", "share of prices inside (%)"), np.linspace(0, 1, 41)
    axes.plot([0, 100], [0, 100], color="black", linewidth=0.8)
    ranked, fifth = np.abs(2 * rows.sort_values("value")["pit"].to_numpy() - 1), max(1, len(rows) // 5)
    for label, part, style in (
        ("all", ranked, "-"),
        ("cheapest fifth", ranked[:fifth], "--"),
        ("dearest fifth", ranked[-fifth:], ":"),
    ):
        axes.plot(100 * promised, 100 * np.mean(part[:, None] <= promised, axis=0), style, label=label)
    axes.legend()
    return drawing.picture(axes, "Do the ranges keep their promise?", "They do where a line follows the diagonal.")


def comparison(content: Content) -> Section | None:
    """`evaluate`'s models side by side."""
    if not content.has("means"):
        return None
    keys = [key for key in ("setting", "model") if key in content.tables["means"]]
    wide = content.tables["means"].pivot(index=keys, columns="metric", values="mean").sort_values("rmse")
    shown = wide.filter(["mdape", "ppe10", "rmse", "crps", "lpred", "coverage_95", "cod", "prb"]).reset_index()
    section = Section(
        "The models compared", listings=[listing("Means over the folds", shown, note="RMSE and CRPS are on log price.")]
    )
    if content.has("differences"):
        gaps = content.tables["differences"].query("metric == 'mdape'").drop(columns="metric")
        section.listings.append(
            listing("Median error less the baseline's, in points", gaps, note="Below zero is better.")
        )
    if content.has("correlations"):
        section.listings.append(listing("Correlations between coefficient maps", content.tables["correlations"], 70))
    errors = content.tables["scores"].query("metric == 'rmse'").set_index(keys)["value"].sort_index()
    names = wide.index[:15][::-1]
    axes = drawing.new_axes("RMSE of log price in each fold", height=1.2 + 0.28 * len(names))
    for place, name in enumerate(names):
        axes.plot(errors.loc[[name]], np.full(len(errors.loc[[name]]), place), "o", color=drawing.BLUE, alpha=0.5)
    axes.set_yticks(
        range(len(names)), [str(name if isinstance(name, str) else ", ".join(name))[-38:] for name in names]
    )
    section.pictures.append(drawing.picture(axes, "Errors by fold"))
    return section
