"""From a raw table to the sales that pass the rules, and the list of the rows that were left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import SalesSource, columns_of
from hedonic_cli.features.records import ExtraColumns, Sales
from hedonic_cli.feedback import warn
from hedonic_cli.sales.accounting import account_for_rows
from hedonic_cli.sales.properties import read_characteristics
from hedonic_cli.sales.screen import repeats, strays
from hedonic_cli.sales.screen.decisions import USE, Review
from hedonic_cli.sales.screen.rules import STRAY_DATE, RuleScreen
from hedonic_cli.tables.cells import Cells, Reasons
from hedonic_cli.tables.composite import read_dates
from hedonic_cli.tables.dates import date_of
from hedonic_cli.tables.keep import apply_keep_rules, vacant_lots, without_records
from hedonic_cli.tables.points import STRAY_POINT, origin_is_far, read_points
from hedonic_cli.tables.project import PLANAR, Projection, check_crs, choose_projection
from hedonic_cli.tables.table import RawTable

VACANT = "a vacant lot, which is for `land`"


@dataclass(frozen=True)
class Cleaned:
    """Every row of the file is in `sales` or in `rejected`."""

    sales: Sales  # in canonical order
    rejected: pd.DataFrame  # row, reason, kind (`keep`, `screen` or `fault`)
    projection: Projection | None
    summary: dict[str, Any]
    screened: Sales  # the rejected rows of the kind `screen` that have a price and could be used if people say so
    approved: np.ndarray  # the row numbers that people have decided to use


def clean(
    table: RawTable,
    config: Config,
    extras: ExtraColumns | None = None,
    projection: Projection | None = None,
    as_of: int | None = None,
    review: Review | None = None,
    order_of: Callable[[Sales], np.ndarray] = Sales.canonical_order,
    only: np.ndarray | None = None,
    find_estates: bool = True,
) -> Cleaned:
    """Parse and project the sales, and screen them by rule. A series that is being continued passes its `projection`.

    With `as_of`, sales that were made or recorded after that day are excluded before anything is learned. Rows that are
    read for `star.response` alone all get the price 1. `order_of` sorts the sales by their content. Rows
    outside the mask `only` are excluded. `find_estates` is as in `RuleScreen`.
    """
    source = config.sales
    review = review or Review.of(table, config)
    _warn_of_idle_settings(source)
    cells = Cells(table, source)
    faults = cells.faults
    undamaged = faults.clear
    for name in columns_of(source.property_id):
        table.column(name, "sales.property_id")
    unpriced = source.price is None and config.star.response in (extras or {})
    if unpriced:
        price = np.ones(len(table))
        blank_price = np.zeros(len(table), bool)
    else:
        price, blank_price = cells.prices(config.price_column, "sales.price")
    day = read_dates(cells, source.date, "sales.date") if source.date else None
    located = read_points(cells, source, projection, needed=~_can_be_placed(cells, config))
    properties = read_characteristics(cells, config, extras or {})
    sales = Sales(**vars(replace(properties, day=day)), price=price)
    excluded = Reasons(len(table))
    if only is not None:
        excluded.add(~only, "not asked for")
    if config.land:
        excluded.add(vacant_lots(cells, config)[0], VACANT)
    apply_keep_rules(cells, source.keep, excluded=excluded)
    without_records(cells, config.joins, excluded)
    known = _known_on(as_of, sales, source, excluded)

    screen = RuleScreen(config=config, review=review, rows=table.rows, find_estates=find_estates)
    if screen.on:
        screen.non_sales(price, blank_price, among=excluded.clear & undamaged)
        if day is not None:
            screen.dates(day, among=excluded.clear & undamaged)
    if located:
        xy, projection = _project(
            cells, located, source, projection, wanted=excluded.clear, trusted=screen.reasons.clear
        )
        sales = replace(sales, xy=xy)
    if day is not None and not screen.on:
        dated = faults.clear & excluded.clear
        dated[dated] = strays.decade_away(day[dated])
        faults.add(dated, STRAY_DATE)
    copies = np.zeros(len(table), bool)  # without prices, rows that are alike are ordinary
    if not unpriced:
        copies = repeats.exact_duplicates(table, sales) & ~review.decided(table.rows, USE)
    (screen.reasons if screen.on else faults).add(copies, "an exact duplicate of an earlier row")
    _apply_rejections(sales, source, excluded, among=faults.clear & screen.reasons.clear)

    sound = faults.clear & excluded.clear
    order = np.flatnonzero(sound)[order_of(sales.take(sound))]
    screen.compare_sales(cells, sales, order, transfers=known & ~copies & (price > 0))
    used, rejected, summary = account_for_rows(table, faults, excluded, source.max_rejected, screen.reasons)
    kept = sales.take(order[used[order]])
    _warn_about(kept)
    return Cleaned(
        sales=kept,
        rejected=rejected,
        projection=projection,
        summary=summary | {"crs": projection and projection.working},
        screened=sales.take(order[~used[order]]),
        approved=table.rows[review.decided(table.rows, USE)],
    )


def _warn_of_idle_settings(source: SalesSource) -> None:
    if source.multi_parcel == "reject" and not source.date:
        warn("sales.multi_parcel does nothing without sales.date. Set that, or remove it.")
    if source.same_day == "reject" and not (source.date and source.property_id):
        warn("sales.same_day does nothing without both sales.date and sales.property_id. Set them, or remove it.")
    if source.screen != "auto" and source.max_screened != SalesSource.model_fields["max_screened"].default:
        warn(f"sales.max_screened does nothing while sales.screen is `{source.screen}`. Remove one of them.")


def _can_be_placed(cells: Cells, config: Config) -> np.ndarray:
    """The rows that could do without a point, since they are in a region."""
    if not config.regions or config.sales.missing_point == "reject":
        return np.zeros(len(cells.table), bool)
    return cells.labels(config.regions[0], "regions", needed=False).notna().to_numpy()


def _known_on(as_of: int | None, sales: Sales, source: SalesSource, excluded: Reasons) -> np.ndarray:
    """A mask of the rows that were known on that day. The others are excluded."""
    if as_of is None or sales.day is None:
        return np.ones(len(sales), bool)
    known_from = np.fmax(sales.day, sales.extras[source.recorded].to_numpy()) if source.recorded else sales.day
    unknown = known_from > as_of
    excluded.add(unknown, f"not known on {date_of(as_of)}")
    return ~unknown


def _project(
    cells: Cells,
    located: tuple[np.ndarray, str],
    source: SalesSource,
    projection: Projection | None,
    wanted: np.ndarray,
    trusted: np.ndarray,
) -> tuple[np.ndarray | None, Projection | None]:
    """The points in metres, and the projection, which the `trusted` rows choose. A point off the map is a fault."""
    points, crs = located
    faults = cells.faults
    given = np.isfinite(points).all(axis=1)
    sales = faults.clear & wanted & trusted & given
    if not sales.any():
        faults.add(~given, "the point is missing")
        return None, projection
    check_crs(crs, points[sales], (source.x or "x", source.y or "y"))
    if projection is None:
        overruled = cells.table.crs if cells.table.crs != crs and not source.x else None
        projection = replace(
            choose_projection(crs, points[sales]),
            overruled=overruled,
            origin_is_blank=origin_is_far(points[sales]),
        )
    xy = projection.to_metres(points, crs)
    faults.add(given & np.isnan(xy).any(axis=1), "the point is not on the map")
    placed = faults.clear & wanted & given
    stray = placed.copy()
    stray[placed] = strays.stray_points(xy[placed], metres=crs != PLANAR)
    faults.add(stray, STRAY_POINT)
    return xy, projection


def _apply_rejections(sales: Sales, source: SalesSource, excluded: Reasons, among: np.ndarray) -> None:
    """What `same_day: reject` and `multi_parcel: reject` ask for, whatever the prices are."""
    finders = {"same_day": repeats.same_day_sales, "multi_parcel": repeats.multi_parcel_sales}
    for setting, find in finders.items():
        if getattr(source, setting) == "reject":
            rows = among & excluded.clear
            rows[rows] = find(sales.take(rows))
            excluded.add(rows, f"sales.{setting} rejects it")


def _warn_about(sales: Sales) -> None:
    lone = None if sales.day is None else strays.lone_last_date(sales)
    if lone:
        warn(f"{lone} The trend and the default valuation date rest on it: check the year.")
    for name, count in sales.regions.isna().sum().items():
        if count:
            warn(f"{count:,} sales have no {name}. They are kept, outside every region.")
