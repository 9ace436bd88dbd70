"""One published factor for each region. A region's own sales count towards it, whoever is being valued.

Each is shrunk towards its parent's (`engines.nested`) and, where the sales have points, towards a smooth surface
through the regions' centres. A region without sales has its nearest parent's factor.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.engines.nested import Nested, sums_by
from hedonic_cli.engines.surface import Surface
from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.models.contract import IN_REGION
from hedonic_cli.models.schedule.location import Covariance, Located, Location
from hedonic_cli.models.schedule.tables import printed
from hedonic_cli.tables.labels import BLANK_LEVEL, match_labels

MOST_KNOTS = 100
REGIONS_PER_KNOT = 2
SCATTER_PRIOR_SALES = 20  # that are like its parent's
MOST_SCATTER = 5  # times the median error: one sale counts for no more


@dataclass(frozen=True)
class Tree(Covariance):
    """Σ of nested regions."""

    nested: Nested
    names: list[str]  # of the levels
    paths: list[pd.Index]  # of each level's regions
    codes: list[np.ndarray]  # each sale's region: the root, and then in each level

    @classmethod
    def at_first(cls, sales: Sales) -> "Tree":
        """With usual variances."""
        paths = []
        codes = [np.zeros(len(sales), int)]
        parents = []
        for _, labels in region_paths(sales.regions.fillna(BLANK_LEVEL)).items():
            code, distinct = pd.factorize(labels, sort=True)
            parents.append(codes[-1][np.unique(code, return_index=True)[1]])
            paths.append(distinct)
            codes.append(code)
        return cls(nested=Nested.at_first(parents, codes[-1]), names=list(sales.regions), paths=paths, codes=codes)

    @property
    def noise(self) -> np.ndarray:
        return self.nested.noise

    @property
    def nugget(self) -> float:
        return self.nested.nugget

    def fitted_to(self, residuals: np.ndarray, noise: np.ndarray, roughly: bool) -> "Tree":
        return replace(self, nested=replace(self.nested, noise=noise).fitted_to(residuals))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return self.nested.weighted(values)

    def precisions(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.nested.precisions(first, second)

    def surface(self, sales: Sales) -> np.ndarray:
        """(sales, k) the columns of a surface, at the centre of each one's region. None without points."""
        if sales.xy is None:
            return np.zeros((len(sales), 0))
        region = self.codes[-1]
        centres = pd.DataFrame(sales.xy).groupby(region).median().to_numpy()
        surface = Surface.learn(np.unique(centres, axis=0), MOST_KNOTS, REGIONS_PER_KNOT)
        return surface.at(centres)[region] if surface else np.zeros((len(sales), 0))

    def factors(self, fit: "RegionFit") -> tuple["Regions", float]:
        """With the log level that the base must take, since they average 1 over the sales."""
        # In each of these, the first column is an effect. The rest say how it would move with each coefficient.
        of_surface = np.column_stack([fit.surface @ fit.mean, fit.surface])
        of_tree = self.nested.effects(np.column_stack([fit.residuals - fit.surface @ fit.mean, -fit.x]))
        at_sales = of_surface + of_tree[-1][self.codes[-1]]
        centre = at_sales.mean(axis=0)
        levels = []
        for depth, (code, scatter) in enumerate(zip(self.codes, self.scatters(fit.errors)[0])):
            counts = np.bincount(code)
            found = (sums_by(code, of_surface) / counts[:, None] + of_tree[depth] - centre) * (depth > 0)
            from_rates = np.maximum(np.sum(found[:, 1:] @ fit.covariance * found[:, 1:], axis=1), 0)
            variance = fit.scale * self.nested.doubts[depth] + from_rates
            among_children = np.bincount(code, (at_sales[:, 0] - centre[0] - found[code, 0]) ** 2) / counts
            table = {
                "path": self.paths[depth - 1] if depth else pd.Index([""], dtype="str"),
                "factor": printed(found[:, 0]),
                "log_sd": np.sqrt(variance),
                "sales": counts,
                "doubt": variance + np.maximum(among_children, self.nested.variances[depth:].sum()),
                "scatter": scatter,
            }
            levels.append(pd.DataFrame(table))
        return Regions(names=self.names, levels=levels), float(centre[0])

    def scatters(self, errors: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The usual size of an error in each region, level by level; and in each sale's, without that sale."""
        sizes = np.minimum(np.abs(errors), MOST_SCATTER * np.median(np.abs(errors)))
        scatters = [np.array([sizes.mean()])]
        without_own = np.full(len(sizes), sizes.mean())
        for code, parent in zip(self.codes[1:], self.nested.parents):
            sums = np.bincount(code, sizes)
            weights = np.bincount(code) + SCATTER_PRIOR_SALES
            scatters.append((sums + SCATTER_PRIOR_SALES * scatters[-1][parent]) / weights)
            without_own = (sums[code] - sizes + SCATTER_PRIOR_SALES * without_own) / (weights[code] - 1)
        return scatters, without_own


@dataclass(frozen=True)
class RegionFit:
    """What the fit of the rates tells the regions."""

    residuals: np.ndarray  # (sales,) from the published tables
    errors: np.ndarray  # (sales,) of values made without their own sales
    x: np.ndarray  # (sales, q)
    surface: np.ndarray  # (sales, q) X with zeros in all but the surface's columns
    mean: np.ndarray  # (q,)
    covariance: np.ndarray  # (q, q)
    scale: float  # of Σ


@dataclass(frozen=True)
class Regions(Location):
    """It holds no sale."""

    names: list[str]  # of the levels
    levels: list[pd.DataFrame]  # the root's, and then each level's: path, factor, log_sd, sales, doubt and scatter

    variant = "regions"

    @property
    def own_sales(self) -> str:
        return IN_REGION

    def _rows(self, properties: Properties) -> list[np.ndarray]:
        """For each level, each property's row in its table, or −1."""
        paths = region_paths(properties.regions.fillna(BLANK_LEVEL))
        return [match_labels(paths[name], pd.Index(table["path"])) for name, table in zip(paths, self.levels[1:])]

    def at(self, properties: Properties, own: np.ndarray) -> Located:
        columns = ["factor", "doubt", "scatter"]
        found = np.tile(self.levels[0][columns].to_numpy(), (len(properties), 1))
        for rows, table in zip(self._rows(properties), self.levels[1:]):
            found[rows >= 0] = table[columns].to_numpy()[rows[rows >= 0]]
        factor, doubt, scatter = found.T
        return Located(log_factor=np.log(factor), variance=doubt, scatter=scatter, yearly=np.zeros(len(properties)))

    def flags(self, properties: Properties) -> Flags:
        return {f"unseen_region:{name}": rows < 0 for name, rows in zip(properties.regions, self._rows(properties))}
