"""The table `sales_history`: every row of the sales file, used or not, as pages and desk review tell of it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Properties
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.models.land.model import Lots
from hedonic_cli.pipeline.land import VacantSales
from hedonic_cli.pipeline.saved_roll import id_columns
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import read_dates
from hedonic_cli.tables.dates import as_dates
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import RawTable

HISTORY = "sales_history"
USED = "used"
AS_LOT = "as a lot"  # a sale that was used, of a property that has since been built on
WITH_BUILDING = "with a building"
SHOWN = "show:"
NO_HISTORY = pd.DataFrame(
    {
        "sale_row": np.zeros(0, int),
        "property_id": pd.array([], "str"),
        "date": as_dates(np.zeros(0)),
        "price": np.zeros(0),
        "status": pd.array([], "str"),
        "reason": pd.array([], "str"),
        "vacant": np.zeros(0, bool),
        "not_recorded": pd.array([], "str"),
    }
)


def history_table(
    table: RawTable, screened: Screened, valuer: Valuer, vacant: VacantSales | None, rejected_lots: pd.DataFrame | None
) -> pd.DataFrame:
    """`table` is the sales file."""
    config = valuer.config
    cells = Cells(table, config.sales)
    history = id_columns(table, config).rename(columns={"row": "sale_row"})
    with collect_warnings():  # they were given when the sales were cleaned
        days = read_dates(cells, config.sales.date, "sales.date") if config.sales.date else np.full(len(table), np.nan)
        history["date"] = as_dates(days)
        history["price"] = cells.prices(config.price_column, "sales.price")[0]

    rejected = screened.cleaned.rejected
    blanks = [_blank_features(valuer, screened.prepared.kept)]
    if vacant and vacant.sales:
        rejected = pd.concat([rejected[~rejected["row"].isin(vacant.rows)], rejected_lots])
        blanks.append(_blank_features(valuer.lots, vacant.sales))
    why = rejected.drop_duplicates("row").set_index("row").reindex(table.rows)
    history["status"] = why["kind"].fillna(USED).astype("str").array
    history["reason"] = why["reason"].astype("str").array
    history["vacant"] = np.isin(table.rows, vacant.rows if vacant else [])
    history["not_recorded"] = pd.concat(blanks).reindex(table.rows).array
    for name in filter(table.has, config.appraise.show):
        history[SHOWN + name] = cells.labels(name, "appraise.show", needed=False)
    return history


def _blank_features(valuer: Valuer, sales: Properties) -> pd.Series:
    """Their names in one text, by row."""
    texts = np.full(len(sales), "", object)
    for name, is_blank in valuer.guard.filler.blanks(sales).items():
        texts[is_blank] += f"; {name}"
    return pd.Series(texts, sales.row, "str").str.removeprefix("; ")


def own_sales(history: pd.DataFrame, valuer: Valuer, seen: Properties) -> pd.DataFrame:
    """The priced sales of these properties, the latest first.

    `subject` is the property's position. A sale that was used has its `price_today`, at the valuation date.
    """
    if seen.property_id is None or "property_id" not in history:
        return NO_HISTORY.assign(subject=0, price_today=np.nan)
    sales = history[history["price"] > 0].dropna(subset="property_id")
    number, ids = pd.factorize(sales["property_id"])
    subjects = pd.DataFrame({"subject": np.arange(len(seen)), "number": match_labels(seen.property_id, ids)})
    sales = sales.assign(number=number).merge(subjects).drop(columns="number")
    sales = sales.sort_values(["date", "price"], ascending=False, kind="stable", ignore_index=True)
    is_lot = isinstance(valuer.model, Lots)
    is_unlike = (sales["status"] == USED) & (sales["vacant"] != is_lot)
    sales["status"] = sales["status"].mask(is_unlike, WITH_BUILDING if is_lot else AS_LOT)
    is_used = (sales["status"] == USED).to_numpy()
    sales["price_today"] = sales["price"].where(is_used)
    if seen.day is not None and is_used.any():
        today = seen.take(sales["subject"].to_numpy()[is_used])
        then = replace(today, day=(sales["date"][is_used] - pd.Timestamp(0)).dt.days.to_numpy(float))
        model = valuer.appraisal
        sales.loc[is_used, "price_today"] *= np.exp(model.market_level(today) - model.market_level(then))
    return sales
