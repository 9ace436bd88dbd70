"""The equations above the first: regions explained by their covariates and their parents."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star import bases
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.engines.star.sampler import Equation
from hedonic_cli.errors import InputError, listing
from hedonic_cli.models.star.terms import BLANK, full_paths
from hedonic_cli.sales.features import transformed
from hedonic_cli.sales.reading.cells import Cells
from hedonic_cli.sales.reading.files import read_table
from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.reading.table import Request
from hedonic_cli.sales.records import Properties
from hedonic_cli.sales.regions import region_paths

COVARIATE_KNOTS = 10


@dataclass(frozen=True)
class Level:
    """The regions of one level that have sales, and the covariates of their equation."""

    name: str  # the column of `regions`
    regions: list[str]
    covariates: list[str]
    transforms: list[str]
    bases: list[bases.Basis]
    values: np.ndarray  # (regions, covariates), raw
    table_keys: list[str]  # the columns that name a region in the table; none if covariates come from the sales
    table_regions: list[str]  # those without sales too
    table_values: np.ndarray

    @classmethod
    def learn(cls, name: str, level: settings.Level, sales: Properties, config: Config) -> "Level":
        """From the training sales, and the level's table if it has one."""
        code, regions = pd.factorize(full_paths(sales)[name], sort=True)
        covariates, transforms = list(level.covariates), [str(c.transform) for c in level.covariates.values()]
        keys, listed, table = _read(name, level, config) if level.table else ([], [], np.empty((0, 0)))
        own = _own_values(sales, covariates, keys, listed, table)
        values = pd.DataFrame(own).groupby(code).mean().to_numpy().reshape(len(regions), -1)
        made = []
        for (covariate, spec), raw in zip(level.covariates.items(), values.T):
            numbers = transformed(raw, spec.transform)[:, None]
            if len(bad := np.flatnonzero(~np.isfinite(numbers))) or not np.ptp(numbers):
                problem = (
                    f"has no usable value for {listing(regions[bad], 5)}" if len(bad) else "is the same in every region"
                )
                raise InputError(
                    f"The covariate '{covariate}' of {name} {problem}. Mend {level.table or 'it'}, or remove it."
                )
            made.append(bases.pspline(numbers, COVARIATE_KNOTS, 2) if spec.smooth else bases.linear(numbers))
        if len(made) >= len(regions) - 1 and made:
            raise InputError(f"{len(regions)} regions of {name} are too few for {len(made)} covariates. Use fewer.")
        return cls(name, list(regions), covariates, transforms, made, values, keys, listed, table)

    def codes(self, properties: Properties) -> np.ndarray:
        """Each property's region, or −1 for one with no sales."""
        return match_labels(full_paths(properties)[self.name], self.regions)

    def blocks(self, values: np.ndarray) -> list[np.ndarray]:
        """Each covariate's design at raw values. An unknown value has the average effect."""
        found = []
        for basis, transform, raw in zip(self.bases, self.transforms, values.T):
            numbers = transformed(raw, transform)[:, None]
            found.append(basis.at(np.nan_to_num(numbers, posinf=0, neginf=0)) * np.isfinite(numbers))
        return found

    def matrix(self, properties: Properties | None = None) -> np.ndarray:
        """The covariates' columns for the regions with sales, or for properties in other regions."""
        values = self.values
        if properties is not None:
            values = _own_values(properties, self.covariates, self.table_keys, self.table_regions, self.table_values)
        return np.hstack([np.empty((len(values), 0)), *self.blocks(values)])

    def equation(self, parent: np.ndarray | None, intercept: bool) -> Equation:
        """Its equation, with the intercept last if it has it."""
        blocks = self.blocks(self.values) + [np.ones((len(self.regions), 1))] * intercept
        penalties = [basis.penalty for basis in self.bases] + [np.zeros(1)] * intercept
        return Equation(list(map(Reduced.full, blocks)), penalties, parent, len(self.regions))


def _own_values(
    properties: Properties, covariates: list[str], keys: list[str], listed: list[str], table: np.ndarray
) -> np.ndarray:
    if keys:
        names = region_paths(properties.regions[keys].fillna(BLANK)).iloc[:, -1]
        return np.vstack([table, np.full(len(covariates), np.nan)])[match_labels(names, listed)]
    columns = [(properties.features if name in properties.features else properties.extras)[name] for name in covariates]
    return np.array(columns, float).reshape(len(covariates), len(properties)).T


def _read(name: str, level: settings.Level, config: Config) -> tuple[list[str], list[str], np.ndarray]:
    table = read_table(str(level.table), Request(wanted=(name, *level.covariates), limits=config.limits))
    cells = Cells(table, config.sales)
    keys = [column for column in config.regions[: config.regions.index(name)] if table.has(column)] + [name]
    names = region_paths(pd.DataFrame({key: cells.labels(key, "star.levels", needed=False) for key in keys})).iloc[
        :, -1
    ]
    if len(twice := names[names.duplicated() & names.notna()]):
        raise InputError(f"{level.table} lists {listing(twice, 5)} twice. Keep one row, or add the parents' columns.")
    values = np.array([cells.parse_numbers(column, "star.levels").values for column in level.covariates])
    return keys, names.dropna().tolist(), values.reshape(len(level.covariates), len(table)).T[names.notna()]
