"""`check`: what was read, what was rejected, and what looks wrong."""

import numpy as np
import pandas as pd

from hedonic_cli.jobs.common import ConfigLike, as_config, located, result_of, run_job
from hedonic_cli.jobs.markets import Market
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.audit import findings
from hedonic_cli.sales.clean import clean
from hedonic_cli.sales.reading.dates import as_dates, date_of


def check(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Tables: `sales`, `rejected`, `findings`, `columns`."""
    return run_job(as_config(config), sales, executor, _check)


def _check(market: Market) -> Result:
    cleaned = clean(market.table, market.config)
    doubts = findings(cleaned.sales, market.config)
    sales = cleaned.sales.take(np.argsort(cleaned.sales.row))
    key = pd.DataFrame({"row": sales.row, "price": sales.price})
    summary: dict[str, object] = {"findings": doubts["finding"].value_counts().to_dict()}
    if sales.day is not None:
        key["date"] = as_dates(sales.day)
        summary |= {"first_sale": str(date_of(sales.day.min())), "last_sale": str(date_of(sales.day.max()))}
    regions = sales.regions.drop(columns=[*key, *sales.features, "x", "y", "geometry"], errors="ignore")
    table = pd.concat([key, sales.ids, sales.features, regions], axis=1)
    described = table.drop(columns=["row", "date"], errors="ignore")
    numbers = described.select_dtypes("number")
    columns = pd.DataFrame(
        {"distinct": described.nunique(), "min": numbers.min(), "median": numbers.median(), "max": numbers.max()}
    )
    tables = {
        "sales": located(table, cleaned.projection, sales.xy),
        "findings": doubts,
        "columns": columns.reindex(described.columns).rename_axis("column").reset_index(),
    }
    return result_of("check", cleaned, tables, summary)
