"""`select`: Bayesian selection and averaging of spatial filters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.config import override
from hedonic_cli.engines.filtering.basis import Basis
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.jobs.filter_basis import SavedBasis, digest_of_locations, eigenvector_table
from hedonic_cli.pipeline.job import ConfigLike, as_config, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned, clean

MAPPED_VECTORS = 6  # as many as the report shows


def select(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Select among features, map patterns and their products, by Bayesian model averaging.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        executor: For work in several processes.

    Returns:
        The tables `models`, `inclusion`, `coefficients`, `parameters`, `eigenvectors` and `trace`, and a model that
        `value` takes.
    """
    config = as_config(config)
    return run_job(config, sales, executor, _select, [config.maps.points])


def _select(market: Market) -> Result:
    settings = market.config.select
    screened = Screened.of(market)
    training = screened.prepared.training
    cleaned = replace(screened.cleaned, sales=training.sales)
    inputs = {}
    if settings.basis:
        run = StoredRun(settings.basis)
        training = replace(training, stored_basis=_stored_basis(run, market, cleaned))
        screened = replace(screened, prepared=replace(screened.prepared, training=training))
        inputs = run.files_of(market.record("basis"))
    result = screened.fit_and_map("select", market, settings.model)
    result.inputs = inputs
    basis = training.filter_setup.basis
    if basis:
        ranks = _likeliest_ranks(result["inclusion"], count=len(basis.eigenvalues))
        result.tables["eigenvectors"] = eigenvector_table(basis, ranks, cleaned)
    return result


def _stored_basis(run: StoredRun, market: Market, cleaned: Cleaned) -> Basis:
    """The basis in a folder of an `eigenfilter` run, provided that it was made from these sales' locations."""
    folder = market.record("basis")
    if not run.has_record(folder):
        raise InputError(f"select.basis: {run.path} holds no eigenvectors for these sales. Give an `eigenfilter` run.")
    stored = run.record(SavedBasis, folder)
    if stored.locations == digest_of_locations(cleaned.sales.points):
        return stored.basis
    # A basis extends to any point, so one that was made from the same file without the screen serves as well.
    with collect_warnings():
        as_before = {"sales.screen": "none", "sales.overrides": None, "sales.missing_point": "reject"}
        as_before |= {f"features.{name}.missing": "reject" for name in market.config.features if "." not in name}
        unscreened = clean(market.table, override(market.config, as_before))
    if stored.locations != digest_of_locations(unscreened.sales.points):
        raise InputError(f"select.basis: {run.path} was made from other sales. Run `eigenfilter` with this config.")
    return stored.basis


def _likeliest_ranks(inclusion: pd.DataFrame, count: int) -> np.ndarray:
    """Of `count` eigenvectors, the ranks of those likeliest to be in the model. Near ties go to the smoother."""
    terms = [f"E{rank}" for rank in range(1, count + 1)]
    probabilities = inclusion.set_index("term")["probability"].reindex(terms).to_numpy()
    likeliest_first = np.argsort(-probabilities.round(2), kind="stable")
    return np.sort(likeliest_first[:MAPPED_VECTORS]) + 1
