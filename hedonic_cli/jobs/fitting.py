"""The commands that fit one model and map it, and `eigenfilter`, whose basis `select` can reuse."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.engines.filtering.basis import Basis
from hedonic_cli.errors import InputError
from hedonic_cli.jobs.common import ConfigLike, as_config, located, result_of, run_job
from hedonic_cli.jobs.markets import Market
from hedonic_cli.models.candidates import build_basis, describe_basis
from hedonic_cli.models.contract import Model, Training
from hedonic_cli.models.registry import model_class
from hedonic_cli.roll.domain import Domain
from hedonic_cli.roll.maps import coefficient_table, masked_grid
from hedonic_cli.roll.valuer import Valuer
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned, clean
from hedonic_cli.sales.properties import locate, request_for_other
from hedonic_cli.sales.reading.cells import Cells
from hedonic_cli.sales.reading.files import read_table
from hedonic_cli.sales.records import row_hashes

MAPPED_VECTORS = 6


@dataclass(frozen=True)
class SavedBasis:
    """What an `eigenfilter` run saves."""

    basis: Basis
    locations: str  # a digest of those that it was made from


def eigenfilter(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Moran eigenvectors of the sales' locations. Tables: `eigenvalues`, `eigenvectors`, `rejected`."""
    return run_job(as_config(config), sales, executor, _eigenfilter)


def select(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Bayesian selection of spatial filters. Tables: `models`, `inclusion`, `coefficients`, `parameters`, `trace`."""
    config = as_config(config)
    return run_job(config, sales, executor, _select, [config.maps.points])


def fit_svc(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Gaussian-process spatially varying coefficients. Tables: `parameters`, `coefficients`, `rejected`."""
    config = as_config(config)
    return run_job(config, sales, executor, partial(_fit_and_map, "fit-svc", config.svc.model), [config.maps.points])


def fit_star(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Additive regression. Tables: `parameters`, `effects`, `regions`, `variances`, `checks`, `outliers`."""
    config = as_config(config)
    return run_job(config, sales, executor, _fit_star, model_class("star").input_files(config))


def fit_valuer(name: str, market: Market, cleaned: Cleaned, shared: dict[str, Any] | None = None) -> Valuer:
    """Fit a registered model on all the sales."""
    model = model_class(name).fit(
        Training(cleaned.sales, market.config, market.config.seed, {} if shared is None else shared)
    )
    return Valuer(name, market.config, cleaned.projection, Domain.learn(cleaned.sales), model)


def saved(command: str, market: Market, cleaned: Cleaned, valuer: Valuer, tables: dict[str, pd.DataFrame]) -> Result:
    """A result that holds a model."""
    summary = {"model": valuer.name, "isolated": valuer.domain.isolated()} | valuer.model.summary()
    result = result_of(command, cleaned, valuer.model.tables() | tables, summary)
    result.records[market.record("model")] = valuer
    return result


def _locations(xy: np.ndarray) -> str:
    return hashlib.sha256(np.sort(row_hashes(pd.DataFrame(xy.round(3)))).tobytes()).hexdigest()


def _vectors(basis: Basis, ranks: np.ndarray, cleaned: Cleaned) -> pd.DataFrame:
    order, some = (
        np.argsort(cleaned.sales.row),
        replace(basis, weights=basis.weights[:, ranks - 1], offset=basis.offset[ranks - 1]),
    )
    vectors = pd.DataFrame(some.at(cleaned.sales.points[order]), columns=[f"E{rank}" for rank in ranks], copy=False)
    table = pd.concat([pd.DataFrame({"row": cleaned.sales.row[order]}), vectors], axis=1)
    return located(table, cleaned.projection, cleaned.sales.points[order])


def _eigenfilter(market: Market) -> Result:
    if market.config.eigenfilter.max_vectors == 0:
        raise InputError("eigenfilter.max_vectors is 0, so there is nothing to compute. Raise it, or remove it.")
    cleaned = clean(market.table, market.config)
    basis = build_basis(cleaned.sales, market.config)
    ranks = np.arange(1, len(basis.eigenvalues) + 1)
    tables = {
        "eigenvalues": pd.DataFrame({"rank": ranks, "eigenvalue": basis.eigenvalues, "moran": basis.moran}),
        "eigenvectors": _vectors(basis, ranks, cleaned),
    }
    result = result_of("eigenfilter", cleaned, tables, describe_basis(basis))
    result.records[market.record("basis")] = SavedBasis(basis, _locations(cleaned.sales.points))
    return result


def _select(market: Market) -> Result:
    settings, folder, cleaned = market.config.select, market.record("basis"), clean(market.table, market.config)
    shared: dict[str, Any] = {}
    inputs = {}
    if settings.basis:
        run = StoredRun(settings.basis)
        if not run.has_record(folder):
            raise InputError(
                f"select.basis: {run.path} holds no eigenvectors for these sales. Give an `eigenfilter` run."
            )
        stored = run.record(SavedBasis, folder)
        if stored.locations != _locations(cleaned.sales.points):
            raise InputError(f"select.basis: {run.path} was made from other sales. Run `eigenfilter` with this config.")
        shared["basis"], inputs = stored.basis, run.files_of(folder)
    result = _fit_and_map("select", settings.model, market, cleaned, shared)
    result.inputs = inputs
    if basis := shared["basis"]:  # the vectors likeliest to be in the model, for the report
        chances = (
            result["inclusion"]
            .set_index("term")["probability"]
            .reindex([f"E{n + 1}" for n in range(len(basis.offset))])
        )
        ranks = np.sort(np.argsort(-chances.to_numpy().round(2), kind="stable")[:MAPPED_VECTORS]) + 1
        result.tables["eigenvectors"] = _vectors(basis, ranks, cleaned)
    return result


def _fit_star(market: Market) -> Result:
    cleaned = clean(market.table, market.config, model_class("star").extra_columns(market.config))
    result = saved("fit-star", market, cleaned, fit_valuer("star", market, cleaned), {})
    if "regions" in result.tables:
        result.tables["regions"] = located(result["regions"], cleaned.projection)
    return result


def _fit_and_map(
    command: str, name: str, market: Market, cleaned: Cleaned | None = None, shared: dict[str, Any] | None = None
) -> Result:
    cleaned = cleaned or clean(market.table, market.config)
    rows, xy = map_points(market, cleaned)  # before the fit, so that a bad file of points costs no wait
    valuer = fit_valuer(name, market, cleaned, shared)
    return saved(command, market, cleaned, valuer, {"coefficients": map_table(valuer.model, rows, xy, market, cleaned)})


def map_points(market: Market, cleaned: Cleaned) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Row numbers, if the points come from a file, and the points."""
    config, sales, maps = market.config, cleaned.sales, market.config.maps
    if maps.at == "points" and not maps.points:
        raise InputError("maps.at is `points`. Name their file with maps.points.")
    if maps.points and cleaned.projection:
        cells = Cells(read_table(maps.points, request_for_other(config)), config.sales)
        xy = locate(cells, config.sales, cleaned.projection)
        if len(bad := np.flatnonzero(~cells.faults.clear)):
            raise InputError(f"{maps.points}, row {bad[0] + 1}: {cells.faults.texts(bad[:1])[0]}. Mend or remove it.")
        return cells.table.rows, xy
    if maps.at == "grid" or maps.points:
        return None, masked_grid(sales.points, maps.cell)
    order = np.argsort(sales.row)
    return sales.row[order], None if sales.xy is None else sales.xy[order]


def map_table(
    model: Model, rows: np.ndarray | None, xy: np.ndarray | None, market: Market, cleaned: Cleaned
) -> pd.DataFrame:
    """The model's coefficients at `map_points`."""
    table = coefficient_table(model, np.zeros((len(cleaned.sales), 2)) if xy is None else xy, market.config.interval)
    return located(
        table if rows is None else pd.concat([pd.DataFrame({"row": rows}), table], axis=1), cleaned.projection, xy
    )
