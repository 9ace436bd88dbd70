"""From a raw table to clean sales and the list of the rows that were left out."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import Rule
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.sales import screens
from hedonic_cli.sales.project import PLANAR, Projection, check_crs, choose_projection
from hedonic_cli.sales.properties import read_characteristics, read_points
from hedonic_cli.sales.reading.cells import Cells, Reasons
from hedonic_cli.sales.reading.dates import date_of, day_of
from hedonic_cli.sales.reading.labels import loose
from hedonic_cli.sales.reading.table import RawTable
from hedonic_cli.sales.records import ExtraColumns, Sales


@dataclass(frozen=True)
class Cleaned:
    """Every row of the file is in `sales` or in `rejected`."""

    sales: Sales  # in canonical order
    rejected: pd.DataFrame  # row, reason, kind (`keep` or `fault`)
    projection: Projection | None
    summary: dict[str, Any]


def clean(
    table: RawTable,
    config: Config,
    extras: ExtraColumns | None = None,
    projection: Projection | None = None,
    as_of: int | None = None,
) -> Cleaned:
    """Parse, project and screen the sales. A series that is being continued passes its own `projection`.

    With `as_of`, sales that were made or recorded after that day are excluded before anything is learned.
    """
    source = config.sales
    cells = Cells(table, source)
    faults, excluded = cells.faults, Reasons(len(table))
    if source.property_id:
        table.column(source.property_id, "sales.property_id")
    price = cells.numbers(source.price, "sales.price", money=True)
    faults.add(price <= 0, f"{source.price} is not positive")
    day = cells.dates(source.date, "sales.date") if source.date else None
    located = read_points(cells, source)
    properties = read_characteristics(cells, config, extras or {})
    for column, rule in source.keep.items():
        _apply_rule(cells, column, rule, excluded)
    if as_of is not None and day is not None:
        known = np.fmax(day, properties.extras[source.recorded].to_numpy()) if source.recorded else day
        excluded.add(known > as_of, f"not known on {date_of(as_of)}")

    def screen(found: np.ndarray, reason: str, reasons: Reasons = faults) -> None:
        rows = faults.clear & excluded.clear
        rows[rows] = found
        reasons.add(rows, reason)

    xy = None
    if located and (usable := faults.clear & excluded.clear).any():
        points, crs = located
        check_crs(crs, points[usable], (source.x or "x", source.y or "y"))
        projection = projection or choose_projection(crs, points[usable])
        xy = projection.to_metres(points, crs)
        faults.add(np.isnan(xy).any(axis=1), "the point is not on the map")
        usable &= faults.clear
        screen(screens.stray_points(points[usable], xy[usable], crs != PLANAR), "the point is far from all others")
    if day is not None:
        screen(screens.stray_dates(day[faults.clear & excluded.clear]), "the date is far from all others")
    sales = Sales(**vars(replace(properties, xy=xy, day=day)), price=price)
    faults.add(screens.exact_duplicates(table, sales), "an exact duplicate of an earlier row")
    for setting, find in (("same_day", screens.same_day_sales), ("multi_parcel", screens.multi_parcel_sales)):
        if getattr(source, setting) == "reject":
            screen(find(sales.take(faults.clear & excluded.clear)), f"sales.{setting} rejects it", excluded)
    used, rejected, summary = account_for_rows(table, faults, excluded, source.max_rejected)
    sales = sales.take(used).canonical()
    if day is not None and (lone := screens.lone_last_date(sales)):
        warn(f"{lone} The trend and the default valuation date rest on it: check the year.")
    for name, count in sales.regions.isna().sum().items():
        if count:
            warn(f"{count:,} sales have no {name}. They are kept, outside every region.")
    return Cleaned(sales, rejected, projection, summary | {"crs": projection and projection.working})


def account_for_rows(
    table: RawTable, faults: Reasons, excluded: Reasons, max_rejected: float
) -> tuple[np.ndarray, pd.DataFrame, dict[str, Any]]:
    """The rows to use, the table of the others, and their counts. A row that a rule excludes is not a fault."""
    faults.kind[~excluded.clear] = -1
    _require_enough(faults, excluded, table, max_rejected)
    used = faults.clear & excluded.clear
    if count := int((~faults.clear).sum()):
        warn(f"{count:,} of {len(table):,} rows have faults and were left out; rejected.parquet lists them.")
    summary = {
        "rows_read": len(table),
        "rows_used": int(used.sum()),
        "rows_rejected": int((~used).sum()),
        "rejected_by_reason": excluded.counts() | faults.counts(),
    }
    return used, _rejected(faults, excluded, table.rows), summary


def _apply_rule(cells: Cells, column: str, rule: Rule, excluded: Reasons) -> None:
    setting = f"sales.keep.{column}"
    bounds: list[tuple[Any, Any, str]] = [(rule.min, np.less, "below"), (rule.max, np.greater, "above")]
    for bound, fails, word in bounds:
        if isinstance(bound, datetime.date):
            excluded.add(fails(cells.dates(column, setting), day_of(bound)), f"keep: {column} is {word} {bound}")
        elif bound is not None:
            excluded.add(fails(cells.numbers(column, setting), bound), f"keep: {column} is {word} {bound:.15g}")
    for values, wanted in ((rule.one_of, True), (rule.not_in, False)):
        if values is not None:
            which, distinct = pd.factorize(cells.labels(column, setting, needed=False))
            present = [loose(label) for label in distinct]
            named = np.isin([*present, ""], [loose(value) for value in values])[which]
            excluded.add(named != wanted, f"keep: {column} is {'not ' if wanted else ''}in [{listing(values, 6)}]")
            if absent := [value for value in values if loose(value) not in present]:
                warn(f"{setting} names {listing(absent)}, which the column never holds. Check the spelling.")


def _require_enough(faults: Reasons, excluded: Reasons, table: RawTable, most: float) -> None:
    source = table.source
    wanted, faulty = int(excluded.clear.sum()), int((~faults.clear).sum())
    if not wanted:
        reasons = listing((f"{reason} ({count:,})" for reason, count in excluded.counts().items()), 4)
        raise InputError(f"No row of {source} passes the rules: {reasons}. Loosen the rule.")
    if faulty > most * wanted or faulty == wanted:
        first = np.flatnonzero(~faults.clear)[:1]
        reasons = listing((f"{reason} ({count:,})" for reason, count in faults.counts().items()), 4)
        raise InputError(
            f"{faulty:,} of {wanted:,} rows of {source} have faults ({faulty / wanted:.0%}): {reasons}. "
            f"The first is row {table.rows[first[0]]}, where {faults.texts(first)[0]}. Mend the file or the config, "
            f"or raise sales.max_rejected from {most:g}."
        )


def _rejected(faults: Reasons, excluded: Reasons, rows: np.ndarray) -> pd.DataFrame:
    parts = []
    for kind, reasons in (("fault", faults), ("keep", excluded)):
        positions = np.flatnonzero(~reasons.clear)
        parts.append(pd.DataFrame({"row": rows[positions], "reason": reasons.texts(positions), "kind": kind}))
    return pd.concat(parts).astype({"reason": "str", "kind": "str"}).sort_values("row", ignore_index=True)
