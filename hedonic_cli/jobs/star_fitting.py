"""`fit-star`: a hierarchical structured additive regression, checked and saved."""

import pandas as pd

from hedonic_cli.models.registry import model_class
from hedonic_cli.models.star.response import without_price
from hedonic_cli.pipeline.job import ConfigLike, as_config, located, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.side_tables import read_side_tables

MODEL = "star"


def fit_star(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Fit curves and nested regions: hierarchical structured additive regression.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        executor: For work in several processes.

    Returns:
        The tables `parameters`, `effects`, `regions`, `variances`, `checks`, `outliers` and `trace`, and a model that
        `value` takes.
    """
    config = as_config(config)
    if config.star.response:
        config = without_price(config)
    return run_job(config, sales, executor, _fit_star, model_class(MODEL).input_files(config))


def _fit_star(market: Market) -> Result:
    config = market.config
    star = model_class(MODEL)
    screened = Screened.of(market, star.extra_columns(config), read_side_tables(star.input_files(config), config))
    result = screened.result("fit-star", market, screened.fit(MODEL), tables={})
    if "regions" in result.tables:
        result.tables["regions"] = located(result["regions"], screened.cleaned.projection)
    return result
