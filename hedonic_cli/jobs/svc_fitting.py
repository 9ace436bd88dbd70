"""`fit-svc`: spatially varying coefficients, mapped and saved."""

import pandas as pd

from hedonic_cli.pipeline.job import ConfigLike, as_config, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result


def fit_svc(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Fit coefficients that vary over the map as Gaussian processes.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        executor: For work in several processes.

    Returns:
        The tables `parameters`, `coefficients` and `rejected`, and a model that `value` takes.
    """
    config = as_config(config)
    return run_job(config, sales, executor, _fit_svc, [config.maps.points])


def _fit_svc(market: Market) -> Result:
    return Screened.of(market).fit_and_map("fit-svc", market, market.config.svc.model)
