"""The equations above the first, in which regions are explained by their covariates and their parents.

    θ_region = Σₖ gₖ(covariate k of the region) + θ_parent + ε

Each gₖ is a line or a P-spline. The coarsest level has the intercept in place of a parent, and a scaling's α has
neither. A covariate comes from the level's table, or else is the mean of a column over the region's sales.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star import bases
from hedonic_cli.engines.star.equations import Equation
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import region_paths
from hedonic_cli.models.star.terms import BLANK, full_paths
from hedonic_cli.sales.side_tables import RegionCovariates, region_covariates
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import RawTable

COVARIATE_KNOTS = 10
COVARIATE_ORDER = 2  # of a smooth covariate's penalty, which so leaves a line free


@dataclass(frozen=True)
class Level:
    """The regions of one level that have sales, and the covariates of their equation."""

    name: str  # the column of `regions`
    regions: list[str]  # sorted, each named with its parents
    covariates: list[str]
    transforms: list[str]  # for each covariate
    bases: list[bases.Basis]  # for each covariate, of its transformed values
    values: np.ndarray  # before the transforms (regions, covariates)
    table_keys: list[str]  # the columns that name a region in the table; none if covariates come from the sales
    table_regions: list[str]  # the table's regions, those without sales too
    table_values: np.ndarray  # (table regions, covariates)

    @classmethod
    def learn(
        cls, name: str, level: settings.Level, sales: Properties, config: Config, tables: Mapping[str, RawTable]
    ) -> "Level":
        """From the training sales, and the level's table among `tables` if it has one."""
        codes, regions = pd.factorize(full_paths(sales)[name], sort=True)
        covariates = list(level.covariates)
        if level.table:
            table = region_covariates(tables, name, level, config)
        else:
            table = RegionCovariates(keys=[], regions=[], values=np.empty((0, 0)))
        by_sale = _covariate_values(sales, covariates, table)
        values = pd.DataFrame(by_sale).groupby(codes).mean().to_numpy().reshape(len(regions), -1)
        covariate_bases = [
            _covariate_basis(covariate, raw, name=name, level=level, regions=regions)
            for covariate, raw in zip(covariates, values.T)
        ]
        if covariates and len(covariates) >= len(regions) - 1:
            raise InputError(
                f"{len(regions)} regions of {name} are too few for {len(covariates)} covariates. Use fewer."
            )
        return cls(
            name=name,
            regions=list(regions),
            covariates=covariates,
            transforms=[str(covariate.transform) for covariate in level.covariates.values()],
            bases=covariate_bases,
            values=values,
            table_keys=table.keys,
            table_regions=table.regions,
            table_values=table.values,
        )

    def codes(self, properties: Properties) -> np.ndarray:
        """Each property's position in `regions`, or −1 if its region had no sales."""
        return match_labels(full_paths(properties)[self.name], self.regions)

    def columns(self, covariate: int) -> slice:
        """A covariate's place in the equation's β."""
        start = sum(basis.size for basis in self.bases[:covariate])
        return slice(start, start + self.bases[covariate].size)

    def blocks(self, values: np.ndarray) -> list[np.ndarray]:
        """Each covariate's design, (n, k), at untransformed values (n, covariates).

        An unknown value gets a row of zeros, which is the average effect.
        """
        designs = []
        for basis, transform, raw in zip(self.bases, self.transforms, values.T):
            numbers = transformed(raw, transform)[:, None]
            is_known = np.isfinite(numbers)
            designs.append(basis.at(np.nan_to_num(numbers, posinf=0, neginf=0)) * is_known)
        return designs

    def region_matrix(self) -> np.ndarray:
        """All the covariates' columns, with a row for each of `regions`."""
        return self._matrix(self.values)

    def property_matrix(self, properties: Properties) -> np.ndarray:
        """All the covariates' columns, with a row for each property. It serves regions that had no sales."""
        table = RegionCovariates(keys=self.table_keys, regions=self.table_regions, values=self.table_values)
        return self._matrix(_covariate_values(properties, self.covariates, table))

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        no_columns = np.empty((len(values), 0))
        return np.hstack([no_columns, *self.blocks(values)])

    def equation(self, *, parent: np.ndarray | None, intercept: bool) -> Equation:
        """The level's equation. `parent` is each region's code at the next level. The intercept comes last."""
        blocks = self.blocks(self.values)
        penalties = [basis.penalty for basis in self.bases]
        if intercept:
            blocks.append(np.ones((len(self.regions), 1)))
            penalties.append(np.zeros(1))
        designs = [Reduced.full(block) for block in blocks]
        return Equation(designs=designs, penalties=penalties, region=parent, observations=len(self.regions))


def _covariate_values(properties: Properties, covariates: list[str], table: RegionCovariates) -> np.ndarray:
    """Each property's covariates, (n, covariates): from the table if there is one, or else from its own columns."""
    if table.keys:
        names = region_paths(properties.regions[table.keys].fillna(BLANK)).iloc[:, -1]
        unlisted = np.full(len(covariates), np.nan)  # the last row, which the code −1 picks
        return np.vstack([table.values, unlisted])[match_labels(names, table.regions)]
    columns = [
        properties.features[name] if name in properties.features else properties.extras[name] for name in covariates
    ]
    return np.array(columns, float).reshape(len(covariates), len(properties)).T


def _covariate_basis(
    covariate: str, raw: np.ndarray, *, name: str, level: settings.Level, regions: pd.Index
) -> bases.Basis:
    """The basis of one covariate of the level `name`, from its untransformed value in each of the regions."""

    def refusal(problem: str) -> InputError:
        return InputError(f"The covariate '{covariate}' of {name} {problem}. Mend {level.table or 'it'}, or remove it.")

    setting = level.covariates[covariate]
    numbers = transformed(raw, setting.transform)[:, None]
    unusable = np.flatnonzero(~np.isfinite(numbers))
    if len(unusable):
        raise refusal(f"has no usable value for {listing(regions[unusable], 5)}")
    if np.ptp(numbers) == 0:
        raise refusal("is the same in every region")
    if setting.smooth:
        return bases.pspline(numbers, knots=COVARIATE_KNOTS, order=COVARIATE_ORDER)
    return bases.linear(numbers)
