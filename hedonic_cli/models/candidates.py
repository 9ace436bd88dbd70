"""The candidates of spatial filtering: features, eigenvectors, and each eigenvector times each varying feature.

Following Griffith (2008), the intercept and each varying feature x_j have a coefficient that depends on the location s,

    β_j(s) = b_j0 + Σ_k b_jk e_k(s),

where e_1…e_K are Moran eigenvectors. The log price is then linear in the columns x_j and x_j e_k. A term is what enters
or leaves a model as one: a feature (`age`), an eigenvector (`E3`) or a product (`age:E3`). A category's term has a
column for each of its dummies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.config.filtering import Eigenfilter
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.filtering.basis import Basis, graph_basis, kernel_basis
from hedonic_cli.engines.filtering.problem import Problem, cross_products
from hedonic_cli.engines.geometry import distinct_sites, neighbour_distance
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.feedback import progress, warn
from hedonic_cli.limits import require_memory

CHUNK = 4096  # rows whose candidate columns are held at once
LEAST_SPARE_SALES = 3  # beyond the number of fixed columns

# An estimate of what a fit holds, for the memory check
WORKING_MATRICES = 8  # of candidates × candidates, beside one for each chain
WORKING_CHUNKS = 3

# The defaults of the basis
TOWN_SALES = 3000  # with more, a graph's vectors gather in the dense blocks and miss the rest, so the kernel is used
SALES_PER_VECTOR = 20
VECTORS_RANGE = (5, 200)
NEIGHBOURS_RANGE = (4, 200)
GRAPH_C_MIN = 0.25  # as in Gargallo, Miguel and Salvador (2017)
MOST_UNREACHED = 0.2  # the share of the sales that the vectors may miss without a warning

SIZE_SETTINGS = {"kernel": "bandwidth", "distance": "d_max", "neighbours": "neighbours"}  # by kind of connectivity


def build_basis(sales: Sales, config: Config) -> Basis:
    """The eigenvectors that `config.eigenfilter` asks for, with a warning if they are of little use."""
    settings = config.eigenfilter
    kinds = _kinds_to_try(settings, len(sales))
    with progress("Finding eigenvectors"):
        if len(kinds) == 1:
            basis = _basis_of_kind(kinds[0], sales.points, settings)
        else:
            bases = (_basis_of_kind(kind, sales.points, settings) for kind in kinds)
            basis = min(bases, key=lambda each: _generalised_cross_validation(each, sales, config))
    if not len(basis.eigenvalues):
        warn("No eigenvector has a positive Moran's I: too few sales are joined. Raise eigenfilter.d_max.")
    elif basis.unreached > MOST_UNREACHED:
        warn(f"The eigenvectors hardly reach {basis.unreached:.0%} of the sales. Try eigenfilter.connectivity: kernel.")
    return basis


def _kinds_to_try(settings: Eigenfilter, sales: int) -> list[str]:
    """`auto` follows whichever size is set. With none, a city gets the kernel, and a town tries every kind."""
    if settings.connectivity != "auto":
        return [settings.connectivity]
    for kind, size_setting in SIZE_SETTINGS.items():
        if getattr(settings, size_setting):
            return [kind]
    return list(SIZE_SETTINGS) if sales <= TOWN_SALES else ["kernel"]


def _basis_of_kind(kind: str, xy: np.ndarray, settings: Eigenfilter) -> Basis:
    """By default a graph joins each point to about as many others as there are points for each vector."""
    most = settings.max_vectors or int(np.clip(len(xy) // SALES_PER_VECTOR, *VECTORS_RANGE))
    if kind == "kernel":
        c_min = settings.c_min or 0.0
        return kernel_basis(xy, landmarks=settings.landmarks, bandwidth=settings.bandwidth, c_min=c_min, most=most)
    if kind == "distance":
        sales_in_band = int(np.clip(len(xy) // most, *NEIGHBOURS_RANGE))
        size = settings.d_max or neighbour_distance(xy, sales_in_band)
    else:
        sites, _, _ = distinct_sites(xy)
        size = settings.neighbours or int(np.clip(len(sites) // most, *NEIGHBOURS_RANGE))
    c_min = GRAPH_C_MIN if settings.c_min is None else settings.c_min
    return graph_basis(xy, kind=kind, size=size, c_min=c_min, most=most)


def _generalised_cross_validation(basis: Basis, sales: Sales, config: Config) -> float:
    """The score of least squares on the features and all the vectors. Lower is better."""
    design = Design.learn(sales, config, shrunk=True)
    x = np.hstack([design.matrix(sales), basis.at(sales.points)])
    rows, columns = x.shape
    if rows <= columns:
        return np.inf
    coefficients = np.linalg.lstsq(x, sales.log_price)[0]
    residuals = sales.log_price - x @ coefficients
    return residuals @ residuals / (rows - columns) ** 2


def describe_basis(basis: Basis) -> dict[str, Any]:
    """What was picked, for a summary."""
    kind = basis.connectivity.kind
    return {
        "connectivity": kind,
        SIZE_SETTINGS[kind]: basis.connectivity.size,
        "vectors": len(basis.eigenvalues),
        "isolated": basis.isolated,
        "unreached_share": basis.unreached,
    }


@dataclass(frozen=True)
class Candidates:
    """The columns are the design's, then for the intercept and each varying feature its products with E1, E2, …

    A category's products are in the order of the eigenvectors, with all its dummies together under each.
    """

    design: Design  # the intercept, the trend and the features
    basis: Basis | None  # None for a model without location

    @property
    def vectors(self) -> int:
        """K, the number of eigenvectors."""
        return len(self.basis.eigenvalues) if self.basis else 0

    def _feature_groups(self) -> dict[str, list[int]]:
        """Each feature's design columns."""
        groups: dict[str, list[int]] = {}
        for position in self.design.positions("linear", "dummy"):
            feature = self.design.columns[position].source
            groups.setdefault(feature, []).append(position)
        return groups

    def varying_groups(self) -> dict[str, list[int]]:
        """The design columns that eigenvectors multiply, by the prefix of their terms' names."""
        groups = {"": [0]}  # the intercept, whose products are the eigenvectors themselves
        for feature, group in self._feature_groups().items():
            if self.design.columns[group[0]].varying:
                groups[f"{feature}:"] = group
        return groups

    def terms(self) -> dict[str, int]:
        """Each candidate term, with its number of columns."""
        terms = {feature: len(group) for feature, group in self._feature_groups().items()}
        for prefix, group in self.varying_groups().items():
            products = {f"{prefix}E{rank}": len(group) for rank in range(1, self.vectors + 1)}
            clashes = set(products) & set(terms)
            if clashes:
                name = clashes.pop()
                raise InputError(f"The feature '{name}' has the name of an eigenvector. Rename it with `column`.")
            terms |= products
        return terms

    def surface_columns(self) -> dict[int, list[int]]:
        """For the intercept and each feature's design column j, the columns of b_j0 and, if it varies, of b_j1…b_jK."""
        surfaces = {position: [position] for position in self.design.positions("intercept", "linear", "dummy")}
        start = len(self.design.columns)
        for group in self.varying_groups().values():
            stop = start + self.vectors * len(group)
            for offset, position in enumerate(group):
                surfaces[position].extend(range(start + offset, stop, len(group)))
            start = stop
        return surfaces

    def forced(self, names: list[str]) -> np.ndarray:
        """A mask of the named terms, (terms,). It is no error to name what is always in, or a dropped feature."""
        terms = list(self.terms())
        allowed = {*terms, "intercept", "trend", *self.design.dropped}
        for name in names:
            if name not in allowed:
                raise InputError(f"select.force names '{name}', which is not a candidate. {suggestion(name, terms)}")
        return np.isin(terms, names)

    def lengths(self, problem: Problem) -> np.ndarray:
        """What the lasso and the ridge divide each candidate column by.

        A feature has its own length. A product has the length that it would have if its feature were spread evenly over
        the map. By its own, one that is nearly zero at every sale would escape shrinkage and run wild elsewhere.
        """
        feature_columns = len(self.design.columns) - problem.fixed
        feature_lengths = np.sqrt(np.diag(problem.net)[:feature_columns])
        total_weight = problem.gram[0, 0]
        root_mean_squares = np.sqrt(np.diag(problem.gram) / total_weight)
        product_lengths = [np.tile(root_mean_squares[group], self.vectors) for group in self.varying_groups().values()]
        return np.concatenate([feature_lengths, *product_lengths])

    def chunks(self, properties: Properties) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of a few thousand properties, each with its matrix of all the columns."""
        groups = list(self.varying_groups().values())
        for rows in blocks(len(properties), CHUNK):
            part = properties.take(rows)
            matrix = self.design.matrix(part)
            if self.basis:
                vectors = self.basis.at(part.points)
                matrix = np.hstack([matrix, *(_products(vectors, matrix, group) for group in groups)])
            yield rows, matrix

    def gram(self, sales: Sales, weights: np.ndarray | None = None) -> np.ndarray:
        """The cross-products of [columns, log price], with a weight for each sale if they are given."""
        root_weights = np.ones(len(sales)) if weights is None else np.sqrt(weights)
        y = sales.log_price
        weighted_chunks = (np.column_stack([x, y[rows]]) * root_weights[rows, None] for rows, x in self.chunks(sales))
        return cross_products(weighted_chunks)

    def problem(
        self, sales: Sales, chains: int = 1, weights: np.ndarray | None = None, efficiency: float = 1
    ) -> Problem:
        """The regression of these sales, reduced to cross-products, if there is memory for so many chains on it."""
        starts = np.cumsum([0, *self.terms().values()])
        width = starts[-1]
        needed = 8.0 * width * ((chains + WORKING_MATRICES) * width + WORKING_CHUNKS * CHUNK)
        require_memory(needed, f"{width:,} candidates", "Lower eigenfilter.max_vectors, or let fewer features vary")
        fixed = len(self.design.positions("intercept", "trend"))
        if len(sales) < fixed + LEAST_SPARE_SALES:
            raise InputError(f"{len(sales)} sales are too few for {fixed + width} columns. Give more sales.")
        gram = self.gram(sales, weights)
        return Problem(gram=gram, fixed=fixed, starts=starts, rows=len(sales), efficiency=efficiency)


def _products(vectors: np.ndarray, design_matrix: np.ndarray, group: list[int]) -> np.ndarray:
    """Each of the vectors (rows, K) times each of a group's design columns, (rows, K × group)."""
    products = vectors[:, :, None] * design_matrix[:, None, group]
    return products.reshape(len(vectors), -1)
