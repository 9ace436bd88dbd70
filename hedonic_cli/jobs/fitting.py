"""The commands that fit one model and map it, and `eigenfilter`, whose basis `select` can reuse."""

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.engines.filtering.basis import Basis
from hedonic_cli.errors import InputError
from hedonic_cli.jobs.common import ConfigLike, Market, as_config, located, result_of, run_job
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
    """Hierarchical additive regression. Tables: `parameters`, `effects`, `regions`, `variances`, `checks`, `outliers`."""
    config = as_config(config)
    return run_job(config, sales, executor, _fit_star, model_class("star").input_files(config))


def fit_valuer(name: str, market: Market, cleaned: Cleaned, shared: dict[str, Any] | None = None) -> Valuer:
    """Fit a registered model on all the sales."""
    model = model_class(name).fit(Training(cleaned.sales, market.config, market.config.seed, shared or {}))
    return Valuer(name, market.config, cleaned.projection, Domain.learn(cleaned.sales), model)


def saved(command: str, market: Market, cleaned: Cleaned, valuer: Valuer, tables: dict[str, pd.DataFrame]) -> Result:
    """A result that holds a model."""
    summary = {"model": valuer.name, "isolated": valuer.domain.isolated()} | valuer.model.summary()
    result = result_of(command, cleaned, valuer.model.tables() | tables, summary)
    result.records[market.record("model")] = valuer
    return result


def _locations(xy: np.ndarray) -> str:
    return hashlib.sha256(np.sort(row_hashes(pd.DataFrame(xy.round(3)))).tobytes()).hexdigest()


def _eigenfilter(market: Market) -> Result:
    if market.config.eigenfilter.max_vectors == 0:
        raise InputError("eigenfilter.max_vectors is 0, so there is nothing to compute. Raise it, or remove it.")
    cleaned = clean(market.table, market.config)
    sales, order = cleaned.sales, np.argsort(cleaned.sales.row)
    basis = build_basis(sales, market.config)
    ranks = np.arange(1, len(basis.eigenvalues) + 1)
    vectors = pd.DataFrame(basis.at(sales.points[order]), columns=[f"E{rank}" for rank in ranks])
    vectors = pd.concat([pd.DataFrame({"row": sales.row[order]}), vectors], axis=1)
    tables = {
        "eigenvalues": pd.DataFrame({"rank": ranks, "eigenvalue": basis.eigenvalues, "moran": basis.moran}),
        "eigenvectors": located(vectors, sales.points[order], cleaned.projection),
    }
    result = result_of("eigenfilter", cleaned, tables, describe_basis(basis))
    result.records[market.record("basis")] = SavedBasis(basis, _locations(sales.points))
    return result


def _select(market: Market) -> Result:
    settings, folder = market.config.select, market.record("basis")
    if settings.basis is None:
        return _fit_and_map("select", settings.model, market)
    run, cleaned = StoredRun(settings.basis), clean(market.table, market.config)
    if not run.has_record(folder):
        raise InputError(f"select.basis: {run.path} holds no eigenvectors for these sales. Give an `eigenfilter` run.")
    stored = run.record(SavedBasis, folder)
    if stored.locations != _locations(cleaned.sales.points):
        raise InputError(
            f"select.basis: {run.path} was made from other sales. Run `eigenfilter` again with this config."
        )
    result = _fit_and_map("select", settings.model, market, cleaned, {"basis": stored.basis})
    result.inputs = run.files_of(folder)
    return result


def _fit_star(market: Market) -> Result:
    cleaned = clean(market.table, market.config, model_class("star").extra_columns(market.config))
    result = saved("fit-star", market, cleaned, fit_valuer("star", market, cleaned), {})
    if "regions" in result.tables and cleaned.projection:
        regions = result["regions"]
        result.tables["regions"] = located(
            regions.drop(columns=["x", "y"]), regions[["x", "y"]].to_numpy(), cleaned.projection
        )
    return result


def _fit_and_map(
    command: str, name: str, market: Market, cleaned: Cleaned | None = None, shared: dict[str, Any] | None = None
) -> Result:
    cleaned = cleaned or clean(market.table, market.config)
    rows, xy = _map_points(market, cleaned)  # before the fit, so that a bad file of points costs no wait
    valuer = fit_valuer(name, market, cleaned, shared)
    return saved(command, market, cleaned, valuer, {"coefficients": _map(valuer.model, rows, xy, market, cleaned)})


def _map_points(market: Market, cleaned: Cleaned) -> tuple[np.ndarray | None, np.ndarray | None]:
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


def _map(
    model: Model, rows: np.ndarray | None, xy: np.ndarray | None, market: Market, cleaned: Cleaned
) -> pd.DataFrame:
    table = coefficient_table(model, np.zeros((len(cleaned.sales), 2)) if xy is None else xy, market.config.interval)
    return located(
        table if rows is None else pd.concat([pd.DataFrame({"row": rows}), table], axis=1), xy, cleaned.projection
    )
