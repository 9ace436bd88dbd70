"""`eigenfilter`: the Moran eigenvectors of the sales' locations, which `select` can reuse."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.engines.filtering.basis import Basis
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import row_hashes
from hedonic_cli.models.candidates import build_basis, describe_basis
from hedonic_cli.pipeline.job import ConfigLike, as_config, located, result_of, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned


@dataclass(frozen=True)
class SavedBasis:
    """What an `eigenfilter` run saves."""

    basis: Basis
    locations: str  # a digest of those that it was made from


def eigenfilter(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Compute the Moran eigenvectors of the sales' locations.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        executor: For work in several processes.

    Returns:
        The tables `eigenvalues`, `eigenvectors` and `rejected`, and a basis for `select.basis`.
    """
    return run_job(as_config(config), sales, executor, _eigenfilter)


def digest_of_locations(xy: np.ndarray) -> str:
    """A digest of a set of points, to the millimetre and whatever their order."""
    hashes = row_hashes(pd.DataFrame(xy.round(3)))
    return hashlib.sha256(np.sort(hashes).tobytes()).hexdigest()


def eigenvector_table(basis: Basis, ranks: np.ndarray, cleaned: Cleaned) -> pd.DataFrame:
    """The eigenvectors of these ranks, counted from 1, at each sale in the file's order."""
    file_order = np.argsort(cleaned.sales.row)
    xy = cleaned.sales.points[file_order]
    chosen = basis.take(ranks - 1)
    vectors = pd.DataFrame(chosen.at(xy), columns=[f"E{rank}" for rank in ranks], copy=False)
    rows = pd.DataFrame({"row": cleaned.sales.row[file_order]})
    return located(pd.concat([rows, vectors], axis=1), cleaned.projection, xy)


def _eigenfilter(market: Market) -> Result:
    if market.config.eigenfilter.max_vectors == 0:
        raise InputError("eigenfilter.max_vectors is 0, so there is nothing to compute. Raise it, or remove it.")
    screened = Screened.of(market)
    training = screened.prepared.training
    cleaned = replace(screened.cleaned, sales=training.sales)
    basis = build_basis(cleaned.sales, training.config)
    ranks = np.arange(1, len(basis.eigenvalues) + 1)
    tables = {
        "eigenvalues": pd.DataFrame({"rank": ranks, "eigenvalue": basis.eigenvalues, "moran": basis.moran}),
        "eigenvectors": eigenvector_table(basis, ranks, cleaned),
    }
    result = result_of("eigenfilter", cleaned, tables, describe_basis(basis))
    locations = digest_of_locations(cleaned.sales.points)
    result.records[market.record("basis")] = SavedBasis(basis=basis, locations=locations)
    return result
