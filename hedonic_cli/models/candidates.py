"""The candidates of spatial filtering: features, eigenvectors, and each eigenvector times each varying feature."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.filtering.basis import Basis, graph_basis, kernel_basis
from hedonic_cli.engines.filtering.problem import Problem, cross_products
from hedonic_cli.engines.geometry import distinct_sites, neighbour_distance
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.feedback import progress, warn
from hedonic_cli.limits import require_memory
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.records import Properties, Sales

CHUNK = 4096
TOWN_SALES = 3000
MOST_UNREACHED = 0.2


def build_basis(sales: Sales, config: Config) -> Basis:
    """`auto` follows whichever size is set. With none, a city gets the kernel, and a town the kind that fits best."""
    settings, xy = config.eigenfilter, sales.points
    most = settings.max_vectors or int(np.clip(len(xy) // 20, 5, 200))
    sites = len(distinct_sites(xy)[0])

    def build(kind: str) -> Basis:
        if kind == "kernel":
            return kernel_basis(xy, settings.landmarks, settings.bandwidth, settings.c_min or 0.0, most)
        size: float = settings.neighbours or int(np.clip(sites // most, 4, 200))
        if kind == "distance":
            size = settings.d_max or neighbour_distance(xy, int(np.clip(len(xy) // most, 4, 200)))
        return graph_basis(xy, kind, size, 0.25 if settings.c_min is None else settings.c_min, most)

    def cross_validation(basis: Basis) -> float:
        """Generalised cross-validation of least squares on the features and all the vectors."""
        x = np.hstack([Design.learn(sales, config, shrunk=True).matrix(sales), basis.at(xy)])
        residuals = sales.log_price - x @ np.linalg.lstsq(x, sales.log_price)[0]
        return residuals @ residuals / (len(x) - x.shape[1]) ** 2 if len(x) > x.shape[1] else np.inf

    sizes = {"kernel": settings.bandwidth, "distance": settings.d_max, "neighbours": settings.neighbours}
    kinds: list[str] = [settings.connectivity]
    if kinds == ["auto"]:
        kinds = [kind for kind, size in sizes.items() if size][:1] or list(sizes)[: 3 if len(xy) <= TOWN_SALES else 1]
    with progress("Finding eigenvectors"):
        basis = build(kinds[0]) if len(kinds) == 1 else min(map(build, kinds), key=cross_validation)
    if not len(basis.eigenvalues):
        warn("No eigenvector has a positive Moran's I: too few sales are joined. Raise eigenfilter.d_max.")
    elif basis.unreached > MOST_UNREACHED:
        warn(f"The eigenvectors hardly reach {basis.unreached:.0%} of the sales. Try eigenfilter.connectivity: kernel.")
    return basis


def describe_basis(basis: Basis) -> dict[str, Any]:
    """What was picked, for a summary."""
    kind = basis.connectivity.kind
    return {
        "connectivity": kind,
        {"distance": "d_max", "neighbours": "neighbours", "kernel": "bandwidth"}[kind]: basis.connectivity.size,
        "vectors": len(basis.eigenvalues),
        "isolated": basis.isolated,
        "unreached_share": basis.unreached,
    }


@dataclass(frozen=True)
class Candidates:
    """The columns are the design's, then for the intercept and each varying feature its products with E1, E2, …"""

    design: Design
    basis: Basis | None

    @property
    def vectors(self) -> int:
        """The number of eigenvectors."""
        return len(self.basis.eigenvalues) if self.basis else 0

    def _groups(self) -> dict[str, list[int]]:
        """Each feature's design columns."""
        groups: dict[str, list[int]] = {}
        for position in self.design.positions("linear", "dummy"):
            groups.setdefault(self.design.columns[position].source, []).append(position)
        return groups

    def varying_groups(self) -> dict[str, list[int]]:
        """The design columns that eigenvectors multiply, by the prefix of their terms' names."""
        columns = self.design.columns
        return {"": [0]} | {f"{name}:": group for name, group in self._groups().items() if columns[group[0]].varying}

    def terms(self) -> dict[str, int]:
        """Each candidate term, with its number of columns."""
        terms = {name: len(group) for name, group in self._groups().items()}
        for prefix, group in self.varying_groups().items():
            products = {f"{prefix}E{rank + 1}": len(group) for rank in range(self.vectors)}
            if clash := set(products) & set(terms):
                raise InputError(
                    f"The feature '{clash.pop()}' has the name of an eigenvector. Rename it with `column`."
                )
            terms |= products
        return terms

    def forced(self, names: list[str]) -> np.ndarray:
        """A mask of the named terms."""
        terms = list(self.terms())
        for name in names:
            if name not in (*terms, "intercept", "trend", *self.design.dropped):
                raise InputError(f"select.force names '{name}', which is not a candidate. {suggestion(name, terms)}")
        return np.isin(terms, names)

    def lengths(self, problem: Problem) -> np.ndarray:
        """A feature's length, and a product's as it would be if its feature were spread evenly over the map.

        By its own length, a product that is nearly zero at every sale would escape shrinkage and run wild elsewhere.
        """
        features, sizes = len(self.design.columns) - problem.fixed, np.sqrt(np.diag(problem.gram) / problem.gram[0, 0])
        products = [np.tile(sizes[group], self.vectors) for group in self.varying_groups().values()]
        return np.concatenate([np.sqrt(np.diag(problem.net)[:features]), *products])

    def chunks(self, properties: Properties) -> Iterator[tuple[slice, np.ndarray]]:
        """All the columns, a few thousand rows at a time."""
        groups = list(self.varying_groups().values())
        for rows in blocks(len(properties), CHUNK):
            part = properties.take(rows)
            matrix = self.design.matrix(part)
            if self.basis:
                vectors = self.basis.at(part.points)[:, :, None]
                matrix = np.hstack([matrix, *((vectors * matrix[:, None, g]).reshape(len(part), -1) for g in groups)])
            yield rows, matrix

    def gram(self, sales: Sales, weights: np.ndarray | None = None) -> np.ndarray:
        """The cross-products of [columns, log price]."""
        root, y = np.ones(len(sales)) if weights is None else np.sqrt(weights), sales.log_price
        return cross_products(np.column_stack([x, y[rows]]) * root[rows, None] for rows, x in self.chunks(sales))

    def problem(
        self, sales: Sales, chains: int = 1, weights: np.ndarray | None = None, efficiency: float = 1
    ) -> Problem:
        """The regression of these sales, reduced."""
        starts = np.cumsum([0, *self.terms().values()])
        remedy = "Lower eigenfilter.max_vectors, or let fewer features vary"
        require_memory(8.0 * starts[-1] * ((chains + 8) * starts[-1] + 3 * CHUNK), f"{starts[-1]:,} candidates", remedy)
        fixed = len(self.design.positions("intercept", "trend"))
        if len(sales) < fixed + 3:
            raise InputError(f"{len(sales)} sales are too few for {fixed + starts[-1]} columns. Give more sales.")
        return Problem(self.gram(sales, weights), fixed, starts, len(sales), efficiency)
