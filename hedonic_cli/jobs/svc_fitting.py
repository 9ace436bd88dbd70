"""`fit-svc`: spatially varying coefficients, mapped and saved."""

import pandas as pd

from hedonic_cli.pipeline.job import ConfigLike, as_config, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result


def fit_svc(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Gaussian-process spatially varying coefficients. Tables: `parameters`, `coefficients`, `rejected`."""
    config = as_config(config)
    return run_job(config, sales, executor, _fit_svc, [config.maps.points])


def _fit_svc(market: Market) -> Result:
    return Screened.of(market).fit_and_map("fit-svc", market, market.config.svc.model)
