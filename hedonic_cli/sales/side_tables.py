"""Tables that a model needs beside the sales: the covariates of regions, and lists of neighbouring regions.

A job calls `read_side_tables` before the fit, and it alone opens files. The model takes what it needs from the result
with `region_covariates` and `neighbour_names`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.star import Level
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.regions import region_paths
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import parse_labels
from hedonic_cli.tables.table import RawTable, Request


@dataclass(frozen=True)
class RegionCovariates:
    """A level's table: a row for each region that it names, with or without sales."""

    keys: list[str]  # the columns that name a region, coarsest first
    regions: list[str]  # each row's name, made from those columns
    values: np.ndarray  # (regions, covariates); NaN where a cell is blank or no number


def read_side_tables(paths: Iterable[str], config: Config) -> dict[str, RawTable]:
    """Read these files, each in every way that the config uses it.

    A table is kept under its path, followed by the columns that were looked for in it, if any. Those columns decide the
    header row and the sheet, so one workbook may give a different table to each level.
    """
    uses = _uses(config)
    tables = {}
    for path in dict.fromkeys(paths):
        for wanted in uses.get(path, [()]):
            tables[_key(path, wanted)] = read_table(path, Request(wanted=wanted, limits=config.limits))
    return tables


def region_covariates(tables: Mapping[str, RawTable], name: str, level: Level, config: Config) -> RegionCovariates:
    """The table of the level of `regions` with this name. It may leave out the columns of the level's parents."""
    table = tables[_key(str(level.table), _level_columns(name, level))]
    cells = Cells(table, config.sales)
    parents = config.regions[: config.regions.index(name)]
    keys = [*(parent for parent in parents if table.has(parent)), name]
    labels = pd.DataFrame({key: cells.labels(key, "star.levels", needed=False) for key in keys})
    regions = region_paths(labels)[name]
    is_named = regions.notna()
    repeated = regions[regions.duplicated() & is_named]
    if len(repeated):
        raise InputError(
            f"{level.table} lists {listing(repeated, 5)} twice. Keep one row, or add the parents' columns."
        )
    columns = [cells.parse_numbers(covariate, "star.levels").values for covariate in level.covariates]
    values = np.array(columns).reshape(len(columns), len(table)).T
    return RegionCovariates(keys=keys, regions=regions[is_named].tolist(), values=values[is_named])


def neighbour_names(tables: Mapping[str, RawTable], path: str) -> pd.Series:
    """The names in an adjacency table's first two columns, row after row. A row with a blank is left out."""
    table = tables[path]
    if table.cells.num_columns < 2:
        raise InputError(f"{path} needs two columns, each row naming two neighbouring regions.")
    columns = [parse_labels(table.column(name, "adjacency")) for name in table.cells.column_names[:2]]
    pairs = pd.concat(columns, axis=1).dropna()
    return pd.Series(pairs.to_numpy().ravel(), dtype="str")


def _uses(config: Config) -> dict[str, list[tuple[str, ...]]]:
    """For each file that the `star` section names, the columns that each of its uses looks for."""
    terms = config.star.terms.values()
    levels = [*config.star.levels.items(), *((term.scale.by, term.scale) for term in terms if term.scale)]
    uses: dict[str, list[tuple[str, ...]]] = {}
    for name, level in levels:
        if level.table:
            uses.setdefault(level.table, []).append(_level_columns(name, level))
    for term in terms:
        if term.adjacency:
            uses.setdefault(term.adjacency, []).append(())  # its columns may have any names
    return uses


def _level_columns(name: str, level: Level) -> tuple[str, ...]:
    return (name, *level.covariates)


def _key(path: str, wanted: tuple[str, ...]) -> str:
    return f"{path} {list(wanted)}" if wanted else path
