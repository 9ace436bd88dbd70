"""Sections on values and how they compare with prices."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.engines.equity import value_proxy
from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Listing, Picture, Placed, Section, listing
from hedonic_cli.report.fairness import judged_ratios
from hedonic_cli.report.opening import tested_rows, tested_table
from hedonic_cli.scoring.standing import INCONCLUSIVE, LOW, OUTSIDE, TOO_FEW, counted

SMOOTHING_SALES = 15  # the map shows the median ratio of so many, since one sale's is mostly noise
SCATTER_POINTS = 8000  # a scatter plot of more is thinned
HISTOGRAM_BINS = 40
MOST_MODELS = 15  # in the picture of errors by fold
COMPARED_METRICS = ["mdape", "ppe10", "rmse", "crps", "lpred", "coverage_95", "cod", "prb"]


def value_maps(content: Content) -> Section | None:
    """Maps of the roll, or of the sales that `check` read."""
    if content.command == "check":
        return _amount_maps(content, table="sales", column="price")
    if content.response:
        return _expected_responses(content)
    return _amount_maps(content, table="values", column="value")


def _expected_responses(content: Content) -> Section | None:
    """What `value` predicts with a model of `star.response`."""
    if not content.has("values") or content.tables["values"]["value"].isna().all():
        return None
    rows = content.tables["values"].dropna(subset="value")
    unit = f"expected {content.response}"
    axes = drawing.new_axes(x=unit, y="rows")
    axes.hist(rows["value"].to_numpy(float), HISTOGRAM_BINS, color=drawing.BLUE)
    section = Section("Predictions", pictures=[drawing.picture(axes, unit.capitalize())])
    placed = content.placed("values", rows)
    if placed is not None:
        axes = drawing.point_map(placed, placed.rows["value"].to_numpy(float), unit=unit)
        section.pictures.append(drawing.picture(axes, "On the map"))
    return section


def _amount_maps(content: Content, table: str, column: str) -> Section | None:
    if not content.has(table) or column not in content.tables[table]:
        return None
    placed = content.placed(table, content.tables[table].dropna(subset=column))
    section = Section(f"{column.capitalize()}s")
    if placed is None:
        return _without_a_map(section, content, content.tables[table].dropna(subset=column), column)
    amounts = placed.rows[column].to_numpy(float)
    unit = f"{column}, in the sales' currency"
    axes = drawing.point_map(placed, amounts, unit=unit, money=True)
    section.pictures.append(drawing.picture(axes, f"{column.capitalize()} of each property"))
    if "confidence" in placed.rows:
        section.pictures.append(_confidence_map(placed))
    return section


def _without_a_map(section: Section, content: Content, rows: pd.DataFrame, column: str) -> Section | None:
    """The amounts' distribution, and a table for each level of regions."""
    if rows.empty:
        return None
    amounts = rows[column].to_numpy(float)
    low, high = np.quantile(amounts, [0.001, 0.999]) * [0.95, 1.05]
    axes = drawing.new_axes(x=f"{column}, in the sales' currency", y="properties")
    axes.hist(amounts, list(np.geomspace(low, high, HISTOGRAM_BINS)), color=drawing.BLUE)
    axes.set(xscale="log")
    drawing.money_ticks(axes.xaxis, low, high)
    section.pictures.append(drawing.picture(axes, f"{column.capitalize()}s", "With no coordinates there is no map."))
    for level in content.config.regions if content.config else []:
        if level in rows:
            by_region = rows.groupby(level)[column]
            table = pd.DataFrame({"properties": by_region.size(), f"median {column}": by_region.median()})
            section.listings.append(listing(f"By {level}", table.nlargest(len(table), "properties").reset_index()))
    return section


def _confidence_map(placed: Placed) -> Picture:
    per_cent = 100 * placed.rows["confidence"].to_numpy(float)
    unit = "chance of a sale within 10% of the value (%)"
    axes = drawing.point_map(placed, per_cent, unit=unit)
    return drawing.picture(axes, "Confidence", "Review the dark areas first.")


def ratio_section(content: Content) -> Section | None:
    """Ratios on the map, against value and by group, and the calibration of the intervals."""
    name = tested_table(content)
    if name is None:
        return None
    sales = tested_rows(content, name).drop_duplicates("row")
    sales = sales.assign(ratio=sales["value"] / sales["price"])
    section = Section("Values against prices")
    placed = content.placed(name, sales)
    if placed is not None:
        section.pictures.append(_ratio_map(placed))
    section.pictures.append(_against_value(sales))
    if "pit" in sales:
        section.pictures.append(_calibration(sales))
    for by, ratios in judged_ratios(content).query("by != 'all'").groupby("by", sort=False):
        section.listings.append(_by_group(str(by), ratios))
    return section


def _ratio_map(placed: Placed) -> Picture:
    count = min(SMOOTHING_SALES, max(1, len(placed.xy) // 20))
    ranks = list(range(1, count + 1))  # a list, so that the answer has two axes even when the count is 1
    _, nearest = KDTree(placed.xy).query(placed.xy, ranks)
    local_median = np.median(placed.rows["ratio"].to_numpy()[nearest], axis=1)
    axes = drawing.point_map(placed, local_median, unit="value ÷ price", middle=1)
    caption = f"The median of each sale's {count} nearest. Orange is overvalued, and purple undervalued."
    return drawing.picture(axes, "Ratios on the map", caption)


def _against_value(sales: pd.DataFrame) -> Picture:
    worth = value_proxy(sales["value"].to_numpy(), sales["price"].to_numpy())
    ratio = sales["ratio"].to_numpy()
    axes = drawing.new_axes(x="worth (midway between value and price)", y="value ÷ price")

    step = len(sales) // SCATTER_POINTS + 1
    opacity = float(np.clip(400 / len(sales), 0.15, 0.8))
    axes.scatter(worth[::step], ratio[::step], s=5, alpha=opacity, linewidths=0, color=drawing.GREY)

    group_count = int(np.clip(len(sales) // 20, 1, 10))
    groups = np.array_split(np.argsort(worth), group_count)
    median_worths = [np.median(worth[group]) for group in groups]
    median_ratios = [np.median(ratio[group]) for group in groups]
    axes.plot(median_worths, median_ratios, "o-", color=drawing.ORANGE, markersize=4)

    axes.axhline(1, color="black", linewidth=0.8)
    low, high = np.quantile(ratio, [0.005, 0.99])
    axes.set(xscale="log", ylim=(low - 0.02, high + 0.02))
    drawing.money_ticks(axes.xaxis, worth.min(), worth.max())
    caption = "The line joins the medians of equal groups. A fair roll's is level."
    return drawing.picture(axes, "Ratios against value", caption)


def _calibration(sales: pd.DataFrame) -> Picture:
    """How often central intervals of each level held the price."""
    promised = np.linspace(0, 1, 41)
    axes = drawing.new_axes(x="share promised (%)", y="share of prices inside (%)")
    axes.plot([0, 100], [0, 100], color="black", linewidth=0.8)

    def draw(needed: np.ndarray, label: str, style: str) -> None:
        coverage = np.mean(needed[:, None] <= promised, axis=0)
        axes.plot(100 * promised, 100 * coverage, style, label=label)

    pit = sales.sort_values("value")["pit"].to_numpy()
    level_needed = np.abs(2 * pit - 1)  # of the narrowest central interval that holds each price
    fifth = max(1, len(sales) // 5)
    draw(level_needed, label="all", style="-")
    draw(level_needed[:fifth], label="cheapest fifth", style="--")
    draw(level_needed[-fifth:], label="dearest fifth", style=":")
    axes.legend()
    return drawing.picture(axes, "Do the ranges keep their promise?", "They do where a line follows the diagonal.")


def _by_group(by: str, ratios: pd.DataFrame) -> Listing:
    """A row for each level of one column: its sales, its main statistics, and those that are not within range."""
    estimates = ratios.pivot(index="group", columns="statistic", values="estimate")
    groups = ratios.groupby("group", sort=False)
    columns = [
        groups["n_sales"].first().rename("sales"),
        *([groups["n_trimmed"].first().rename("trimmed")] if ratios["n_trimmed"].any() else []),
        estimates.filter(["median", "cod", "prd", "prb"]).round(3),
        groups.apply(_not_within).rename("not within the standard"),
    ]
    table = pd.concat(columns, axis=1).rename_axis("group").reset_index()
    return listing(f"By {by.replace('_', ' ')}", table)


def _not_within(group: pd.DataFrame) -> str:
    if (group["standing"] == TOO_FEW).all():
        return "too few"
    group = group[counted(group)]
    named = {word: group["statistic"][group["standing"] == word] for word in (OUTSIDE, INCONCLUSIVE, LOW, TOO_FEW)}
    return "; ".join(f"{word.replace('_', ' ')}: {', '.join(names)}" for word, names in named.items() if len(names))


def comparison(content: Content) -> Section | None:
    """`evaluate`'s models side by side."""
    if not content.has("means"):
        return None
    tables = content.tables
    keys = [key for key in ("setting", "model") if key in tables["means"]]
    ranked = tables["means"].pivot(index=keys, columns="metric", values="mean").sort_values("rmse")
    section = Section("The models compared")
    means = (ranked if content.response else ranked.filter(COMPARED_METRICS)).reset_index()
    note = f"Errors are in {content.response}." if content.response else "RMSE and CRPS are on log price."
    section.listings.append(listing("Means over the folds", means, note=note))
    if content.has("differences"):
        metric = "rmse" if content.response else "mdape"
        title = "RMSE less the baseline's" if content.response else "Median error less the baseline's, in points"
        gaps = tables["differences"][tables["differences"]["metric"] == metric].drop(columns="metric")
        section.listings.append(listing(title, gaps, note="Below zero is better."))
    if content.has("correlations"):
        section.listings.append(listing("Correlations between coefficient maps", tables["correlations"], most=70))
    errors = tables["scores"].query("metric == 'rmse'").set_index(keys)["value"].sort_index()
    section.pictures.append(_errors_by_fold(errors, ranked.index[:MOST_MODELS], content.response or "log price"))
    return section


def _errors_by_fold(errors: pd.Series, best_first: pd.Index, unit: str) -> Picture:
    """A row of dots for each model. With a grid, the index has pairs of a setting and a model."""
    axes = drawing.new_axes(x=f"RMSE of {unit} in each fold", height=1.2 + 0.28 * len(best_first))
    labels = []
    for height, key in enumerate(best_first[::-1]):
        folds = errors.loc[[key]]
        axes.plot(folds, np.full(len(folds), height), "o", color=drawing.BLUE, alpha=0.5)
        label = key if isinstance(key, str) else ", ".join(key)
        labels.append(label[-38:])
    axes.set_yticks(range(len(labels)), labels)
    return drawing.picture(axes, "Errors by fold")
