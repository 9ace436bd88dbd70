"""`check`: what was read, what was left out, and what looks wrong."""

import numpy as np
import pandas as pd

from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.pipeline.job import ConfigLike, as_config, located, result_of, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import DOUBTFUL, Screened, add_workbook
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.leaks import warn_of_leaks
from hedonic_cli.tables.dates import as_dates, date_of
from hedonic_cli.tables.labels import BLANK_LEVEL


def check(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Read and screen the sales, and fit nothing.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        executor: For work in several processes.

    Returns:
        The tables `sales`, `rejected`, `doubtful_sales`, `screening`, `findings` and `columns`.
    """
    result = run_job(as_config(config), sales, executor, _check)
    with collect_warnings() as warnings:
        add_workbook(result)
    result.summary["warnings"] += warnings
    return result


def _check(market: Market) -> Result:
    screened = Screened.of(market)
    cleaned = screened.cleaned
    training = screened.prepared.training
    Design.learn(training.sales, training.config, trend="shrunk", shrunk=True, pooled=True)  # for its warnings
    warn_of_leaks(cleaned.sales, market.config)
    findings = screened.findings()
    sales = cleaned.sales.take(np.argsort(cleaned.sales.row))
    summary: dict[str, object] = {"findings": findings["finding"].value_counts().to_dict()}
    if sales.day is not None:
        summary |= {"first_sale": str(date_of(sales.day.min())), "last_sale": str(date_of(sales.day.max()))}
    table = _as_read(sales)
    tables = {
        "sales": located(table, cleaned.projection, sales.xy),
        "findings": findings,
        "columns": _describe(table.drop(columns=["row", "date"], errors="ignore")),
        "screening": screened.table,
        DOUBTFUL: screened.doubtful_sales(market),
    }
    return result_of("check", cleaned, tables, summary)


def _as_read(sales: Sales) -> pd.DataFrame:
    terms = pd.DataFrame({"row": sales.row, "price": sales.price})
    if sales.day is not None:
        terms["date"] = as_dates(sales.day)
    regions = sales.regions.drop(columns=[*terms, *sales.features, "x", "y", "geometry"], errors="ignore")
    return pd.concat([terms, sales.ids, sales.features, regions], axis=1)


def _describe(table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.select_dtypes("number")
    facts = {"distinct": table.nunique(), "min": numbers.min(), "median": numbers.median(), "max": numbers.max()}
    facts["blank"] = (table.isna() | (table == BLANK_LEVEL)).sum()
    return pd.DataFrame(facts).reindex(table.columns).rename_axis("column").reset_index()
