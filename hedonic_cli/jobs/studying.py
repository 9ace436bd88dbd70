"""`ratio-study`: any file of values and prices."""

import datetime
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.config.ratio_study import RatioStudy, StudySettings
from hedonic_cli.drafting import names
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.pipeline.factors import factor_source
from hedonic_cli.pipeline.job import as_date, digests, located
from hedonic_cli.pipeline.study_factors import BY_RATIOS, Adjustment
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.accounting import account_for_rows
from hedonic_cli.scoring import study as scoring
from hedonic_cli.scoring.chasing import compare_changes
from hedonic_cli.scoring.horizontal import Likeness
from hedonic_cli.scoring.time_adjustment import ratio_trend
from hedonic_cli.tables.cells import Cells, Reasons
from hedonic_cli.tables.dates import day_of
from hedonic_cli.tables.files import Source, read_table
from hedonic_cli.tables.geometry import geometry_points
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.project import PLANAR, Projection, choose_projection, in_degree_range
from hedonic_cli.tables.table import Request

TOKEN_FRACTION = 0.05  # of the median price
DEGREE_SHARE = 0.9  # points are taken for degrees when more than this share of them could be


def ratio_study(
    file: Source,
    value: str,
    price: str,
    *,
    by: Iterable[str] = (),
    x: str | None = None,
    y: str | None = None,
    settings: Iterable[str] = (),
    date: str | None = None,
    adjust: str | Path | None = None,
    valuation_date: datetime.date | str | None = None,
    previous: str | None = None,
    like: Iterable[str] = (),
    adjust_by: str | None = None,
) -> Result:
    """Compare any file's values with its prices.

    Args:
        file: A path or a DataFrame. A row whose price is blank or zero is an unsold property.
        value: The column of values.
        price: The column of prices.
        by: Columns of groups.
        x: With `y`, the columns of coordinates, for Moran's I. A geometry will do too.
        y: See `x`.
        settings: Texts such as "ratio_study.trim=3".
        date: The column of sale dates.
        adjust: How to bring prices to one date: "ratios", an index run, or a table of factors.
        valuation_date: That date.
        previous: The column of last year's values, to look for sales chasing.
        like: Columns in which neighbours must be alike, for horizontal equity.
        adjust_by: A column whose groups have their own trends.

    Returns:
        The tables `ratios`, `levels`, `sales` and `rejected`.
    """
    by = list(by)
    like = list(like)
    settings = list(settings)
    config = override(StudySettings(), parse_settings(settings))
    inputs = digests(file)
    if (x is None) != (y is None):
        raise InputError("Give both --x and --y, or neither.")
    adjustment = _adjustment(adjust, adjust_by, valuation_date)
    if adjustment:
        inputs |= digests(factor_source(adjustment.source))

    with collect_warnings() as warnings:
        table = read_table(file, Request(config.sales, (value, price, *by), config.limits))
        cells = Cells(table, config.sales)
        assessed, prices, unsold = _read_amounts(cells, value=value, price=price)
        values = assessed / _legal_shares(cells, config.ratio_study)
        day = _read_days(cells, date, needed=bool(adjust))
        factor = np.ones(len(table))
        adjusted: dict[str, Any] = {}
        sold = cells.faults.clear & unsold.clear
        if adjustment and sold.any():
            trend_group = _read_groups(cells, [adjust_by], config)[adjust_by][sold] if adjust_by else None
            factor[sold], adjusted = adjustment.factors(values[sold] / prices[sold], day[sold], trend_group, config)
            cells.faults.add(np.isnan(factor), "--adjust has no factor for its date")
        used, rejected, summary = account_for_rows(table, cells.faults, unsold, config.sales.max_rejected)
        groups = _read_groups(cells, [*by, *config.ratio_study.group_by], config)
        _warn_of_unknown_classes(groups, config.ratio_study)
        xy, projection = _locations(cells, x, y, used)
        study = scoring.ratio_study(
            value=values[used],
            price=(prices * factor)[used],
            groups=groups[used],
            xy=None if xy is None else xy[used],
            settings=config.ratio_study,
            seed=config.seed,
            raw_price=prices[used] if adjust else None,
        )
        sales = pd.DataFrame({"row": table.rows, "price": prices, "value": assessed})[used].assign(trimmed=~study.used)
        ratio = (values / prices / factor)[used]
        sales["doubt"] = _doubts(sales, ratio)
        if adjustment:
            sales["adjusted_price"] = (prices * factor)[used]
            adjustment.warn_of_misfit(ratio, day[used], groups[used])
        if config.ratio_study.has_legal_shares:
            sales["full_value"] = values[used]
            summary["legal_shares"] = config.ratio_study.class_levels | {"others": config.ratio_study.level}
        summary |= study.summary | (adjusted or _trend(ratio, day[used]))
        summary |= _whole_roll(cells, assessed, values, unsold.clear, xy, groups, previous=previous, like=like)
        _warn_of_findings(summary, study)

    path = None if isinstance(file, pd.DataFrame) else Path(file).absolute()
    sales = located(sales.reset_index(drop=True), projection, None if xy is None else xy[used])
    return Result(
        command="ratio-study",
        tables={"ratios": study.table, "levels": study.levels, "sales": sales, "rejected": rejected},
        summary=summary | {"crs": projection.working if projection else None, "warnings": warnings},
        arguments={
            "file": str(path) if path else None,
            "value": value,
            "price": price,
            "by": by,
            "x": x,
            "y": y,
            "settings": settings,
            "date": date,
            "adjust": adjustment and str(adjustment.source or BY_RATIOS),
            "valuation_date": valuation_date and str(as_date(valuation_date, "--valuation-date")),
            "previous": previous,
            "like": like,
            "adjust_by": adjust_by,
        },
        name=path.stem if path else "hedonic",
        inputs=inputs,
        crs=projection.source if projection else None,
    )


def _read_days(cells: Cells, date: str | None, needed: bool) -> np.ndarray:
    """The dates of sale. With no column named, one that is plainly theirs serves; a blank matters only if `needed`."""
    table = cells.table
    column = date or names.likeliest(names.DATE[:1], table.cells.column_names)
    if needed:
        if column is None:
            raise InputError("--adjust needs the dates of the sales. Name their column with --date.")
        return cells.dates(column, "--date")
    if column:
        try:
            return Cells(table, cells.form).dates(column, "--date")
        except InputError:
            if date:
                raise
    return np.full(len(table), np.nan)


def _adjustment(
    adjust: str | Path | None, adjust_by: str | None, valuation_date: datetime.date | str | None
) -> Adjustment | None:
    if not adjust:
        if valuation_date or adjust_by:
            option = "--valuation-date" if valuation_date else "--adjust-by"
            raise InputError(f"{option} does nothing without --adjust. Add `--adjust ratios`, or remove it.")
        return None
    return Adjustment(
        source=None if adjust == BY_RATIOS else Path(adjust).absolute(),
        to_day=day_of(as_date(valuation_date, "--valuation-date")) if valuation_date else None,
        by=adjust_by,
    )


def _legal_shares(cells: Cells, settings: RatioStudy) -> np.ndarray:
    """The share of market value at which each row is meant to be assessed."""
    shares = np.full(len(cells.table), settings.level)
    if not settings.class_levels or not settings.class_column:
        return shares
    classes = cells.labels(settings.class_column, "ratio_study.class_column", needed=False)
    position = match_labels(classes, list(settings.class_levels))
    if (position < 0).any() and settings.level == 1:
        warn(
            f"ratio_study.class_levels does not name {listing(classes[position < 0].fillna('(blank)').unique())}, so "
            "those are judged against full value. Name them, or set ratio_study.level."
        )
    return np.where(position < 0, shares, np.array(list(settings.class_levels.values()))[position])


def _trend(ratio: np.ndarray, day: np.ndarray) -> dict[str, float]:
    yearly, matters = ratio_trend(ratio, day)
    if matters:
        warn(
            f"Ratios trend with the date of sale, by {yearly:+.1%} a year, and prices were not adjusted for time. "
            "Add `--adjust ratios` with --valuation-date."
        )
    return {"ratio_trend": yearly} if yearly else {}


def _doubts(sales: pd.DataFrame, ratio: np.ndarray) -> pd.Series:
    """Name the token prices and wild ratios, which any mean is at the mercy of."""
    wild = scoring.is_wild(ratio)
    token = wild & (sales["price"] < TOKEN_FRACTION * sales["price"].median())
    doubt = pd.Series(np.select([token, wild], ["token price", "wild ratio"], ""), sales.index, "str")
    for kind, rows in sales[wild].groupby(doubt):
        remedy = "They were trimmed." if rows["trimmed"].all() else "Remove them from the file, or add --trim."
        named = listing(f"row {row}" for row in rows["row"])
        warn(f"Sales with a {kind} ({len(rows):,}): {named}. {remedy} sales.parquet marks each under `doubt`.")
    return doubt


def _whole_roll(
    cells: Cells,
    assessed: np.ndarray,
    values: np.ndarray,
    sold: np.ndarray,
    xy: np.ndarray | None,
    groups: pd.DataFrame,
    *,
    previous: str | None,
    like: list[str],
) -> dict[str, Any]:
    """The tests that take in the unsold properties too. `values` are the `assessed` ones at full value."""
    assessed = np.where(assessed > 0, assessed, np.nan)
    values = np.where(values > 0, values, np.nan)
    group = groups.iloc[:, 0].fillna("") if len(groups.columns) else pd.Series("", groups.index)
    found: dict[str, Any] = {}
    if previous:
        before = cells.numbers(previous, "--previous", money=True, needed=False)
        changes = compare_changes(np.log(assessed / np.where(before > 0, before, np.nan)), sold, group)
        if not changes:
            raise InputError("--previous needs sold and unsold properties. Give the whole roll, with blank prices.")
        found["value_changes"] = changes
        if changes["differ"]:
            found["sales_chasing"] = True
    if like:
        traits = pd.DataFrame({name: _read_trait(cells, name) for name in like})
        found["horizontal_equity"] = Likeness.of(values, traits, xy, group).summary(sold)
    return found


def _read_trait(cells: Cells, name: str) -> np.ndarray | pd.Series:
    parsed = cells.parse_numbers(name, "--like")
    is_text = parsed.unreadable.sum() > np.isfinite(parsed.values).sum()
    return cells.labels(name, "--like", needed=False) if is_text else parsed.values


def _warn_of_findings(summary: dict[str, Any], study: scoring.Study) -> None:
    changes = summary.get("value_changes", {})
    if changes.get("differ"):
        warn(
            f"The values of sold properties changed otherwise than their unsold neighbours' (typically "
            f"{changes['sold']:+.1%} against {changes['unsold']:+.1%}). That is a sign of sales chasing."
        )
    if study.summary["sales_chasing"]:
        warn("Many values are suspiciously near their prices. If set from them, this study flatters the roll.")
    if summary["groups_off_level"]:
        warn(
            f"The level of {listing(summary['groups_off_level'])} is too far from the overall one; see levels.parquet."
        )


def _read_amounts(cells: Cells, *, value: str, price: str) -> tuple[np.ndarray, np.ndarray, Reasons]:
    """Every row's value and price, and which rows did not sell. Faults are added to `cells`."""
    unsold = Reasons(len(cells.table))
    blank = cells.labels(price, "--price", needed=False).isna().to_numpy()
    unsold.add(blank & cells.faults.clear, f"{price} is missing")
    prices = cells.numbers(price, "--price", money=True)
    values = cells.numbers(value, "--value", money=True)
    unsold.add(prices == 0, f"{price} is zero")
    cells.faults.add(prices <= 0, f"{price} is not positive")
    cells.faults.add(values <= 0, f"{value} is not positive")
    if blank.all():
        raise InputError(f"Column '{price}' of {cells.table.source} is empty. Give --price the column of sale prices.")
    return values, prices, unsold


def _read_groups(cells: Cells, columns: list[str], config: StudySettings) -> pd.DataFrame:
    """Every row's label in each of the columns to group by."""
    labels = {name: cells.labels(name, "--by", needed=False) for name in columns}
    groups = pd.DataFrame(labels, index=range(len(cells.table)))
    for name, levels in groups.nunique().items():
        if levels > config.limits.category_levels:
            raise InputError(
                f"--by {name} makes {levels:,} groups. Use a coarser column, or raise limits.category_levels."
            )
    return groups


def _warn_of_unknown_classes(groups: pd.DataFrame, settings: RatioStudy) -> None:
    if not settings.class_column:
        return
    known = set(groups[settings.class_column].str.casefold())
    for key in ("class_ranges", "class_levels"):
        for name in getattr(settings, key):
            if name.casefold() not in known:
                warn(f"ratio_study.{key} names {name}, which {settings.class_column} never holds. Check it.")


def _locations(
    cells: Cells, x: str | None, y: str | None, used: np.ndarray
) -> tuple[np.ndarray | None, Projection | None]:
    """Every row's point in metres, and the projection that the used ones choose, if the file has any.

    Only neighbourhood matters here, so a grid need not be named: what is not degrees is taken as planar.
    """
    if x and y:
        eastings = cells.parse_numbers(x, "--x").values
        northings = cells.parse_numbers(y, "--y").values
        points = np.column_stack([eastings, northings])
        known = points[np.isfinite(points).all(axis=1)]
        crs = "EPSG:4326" if in_degree_range(known).sum() > DEGREE_SHARE * len(known) else PLANAR
    elif cells.table.geometry:
        points = geometry_points(cells.table)
        crs = cells.table.crs or PLANAR
    else:
        return None, None
    if not np.isfinite(points[used]).all(axis=1).any():
        return None, None
    projection = choose_projection(crs, points[used])
    return projection.to_metres(points), projection
