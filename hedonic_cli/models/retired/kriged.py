"""The location stage on coordinates: spatially varying coefficients (Dambon, Sigrist and Furrer 2021), kriged locally.

    log price = Xμ + Σ_j w_j η_j(s) + ε

X is (n, q), and the p loadings w_j are the columns whose coefficients vary. At a property the Gaussian processes η_j
are kriged from the residuals of its m nearest sales that are not its own, with the μ and the noise that never saw its
fold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hedonic_cli.engines import neighbourhood
from hedonic_cli.engines.neighbourhood import NO_NEIGHBOUR, Gaps, Houses, Neighbourhoods, Recipe, Scales
from hedonic_cli.engines.svc.neighbours import Exclusion
from hedonic_cli.engines.svc.problem import Evaluation, Targets
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.features.design import Column, Design
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.models.contract import Surfaces
from hedonic_cli.models.retired.location import LocationEstimate, LocationStage, OwnSales
from hedonic_cli.models.svc import Svc, in_blocks, make_problem, times
from hedonic_cli.models.svc_terms import Terms


@dataclass(frozen=True)
class _Sold:
    """The training sales, as neighbours."""

    houses: Houses
    residuals: np.ndarray  # (sales,) from Xμ
    linear_changes: np.ndarray  # (sales, folds + 1) in Xμ without each fold
    noise_variances: np.ndarray  # (folds + 1, sales)
    exclusion: Exclusion
    scales: Scales


@dataclass(frozen=True)
class _Kriged:
    """The processes at n properties."""

    terms: np.ndarray  # (n, p) each w_j η_j
    total: np.ndarray  # (n,) their sum
    explained: np.ndarray  # (n,) the part of its variance that the neighbours account for
    fold_change: np.ndarray  # (n,) how much of it is owed to what the property's fold did to μ


def _effects(regression: Svc, x: np.ndarray) -> np.ndarray:
    """(n, features) what each feature adds to Xμ."""
    design = regression.terms.design
    column_of_feature = np.array(
        [
            [column.source == encoder.name and column.role != "trend" for encoder in design.encoders]
            for column in design.columns
        ]
    )
    return x @ (column_of_feature * regression.optimum.at.mean[:, None])


@dataclass(frozen=True)
class KrigedLocation(LocationStage):
    """The fitted regression, with all that is needed to read it without a property's own sales."""

    regression: Svc
    sold_property: np.ndarray  # (sales,) the property that each was of
    mean_changes: np.ndarray  # (q, folds + 1) in μ without each fold; the last is without none
    noises: np.ndarray  # (folds + 1, sales) multiples of the nugget, found without each fold
    own_earlier_sales: bool  # whether a property may use its own sales from before its date
    neighbour_count: int  # m
    distance_unit: float  # metres
    residual_limit: float
    recipe: Recipe
    compared: list[str] | None = None  # the features by which neighbours are alike; None for all

    variant = "kriged"

    @property
    def sales(self) -> Sales:
        return self.regression.sales

    def estimate(self, properties: Properties, own: OwnSales) -> LocationEstimate:
        x, loadings = self._terms.matrices(properties)
        houses = self._houses(properties, x)
        kriged, described = self._read_neighbourhoods(houses, times(properties), loadings, own)

        linear_of_all_folds = x @ self._fit.mean
        linear = linear_of_all_folds + (x @ self.mean_changes)[np.arange(len(x)), own.fold]
        local = kriged.total - kriged.fold_change
        variance = loadings**2 @ self._fit.parameters.variances - kriged.explained
        local_level = kriged.terms[:, 0]  # the intercept's process
        effects = houses.effects.sum(axis=1)
        location, features = self._attribute(_effects(self.regression, x), kriged)
        own_inputs = {
            "estimate": linear + local,
            "local": local,
            "local_level": local_level,
            "local_slopes": local - local_level,
            "local_variance": variance,
            "effects": effects,
            "local_level_and_effects": local_level + effects,
        }
        return LocationEstimate(
            linear=linear,
            local=local,
            variance=variance,
            market=linear_of_all_folds - effects,
            location=location,
            features=features,
            tree_inputs=own_inputs | described,
        )

    def extrapolation_variance(self, properties: Properties) -> np.ndarray:
        return self._design.extra_variance(properties, self._fit.mean)

    def market_level(self, properties: Properties) -> np.ndarray:
        return self._design.market_level(times(properties), self._fit.mean)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        return self.regression.coefficients(xy)

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.regression.tables()

    @property
    def _terms(self) -> Terms:
        return self.regression.terms

    @property
    def _design(self) -> Design:
        return self._terms.design

    @property
    def _fit(self) -> Evaluation:
        return self.regression.optimum.at

    @property
    def _trait_names(self) -> list[str]:
        return [column.name for column in self._design.columns if self._is_trait(column)]

    def _is_trait(self, column: Column) -> bool:
        return column.role == "linear" and (self.compared is None or column.source in self.compared)

    @cached_property
    def _solver(self) -> VecchiaSolver:
        settings = self.regression.settings
        problem = make_problem(self._terms, self.sales, settings, self.regression.noise)
        solver = VecchiaSolver(problem, settings.neighbours)
        solver.condition(self._fit.parameters, self._fit.mean)
        return solver

    @cached_property
    def _sold(self) -> _Sold:
        problem = self._solver.problem
        houses = self._houses(self.sales, problem.design)
        effect_unit = float(np.sqrt(2 * houses.effects.var(axis=0).sum())) or 1.0
        return _Sold(
            houses=houses,
            residuals=problem.y - problem.design @ self._fit.mean,
            linear_changes=problem.design @ self.mean_changes,
            noise_variances=self._fit.parameters.nugget * self.noises,
            exclusion=Exclusion(group=self.sold_property, day=problem.time),
            scales=Scales(distance=self.distance_unit, effect=effect_unit, residual=self.residual_limit),
        )

    def _houses(self, properties: Properties, x: np.ndarray) -> Houses:
        """Properties as they are compared, given their rows of X."""
        effects = _effects(self.regression, x)
        if self.compared is not None:  # the rest count as one feature
            apart = np.array([encoder.name in self.compared for encoder in self._design.encoders])
            effects = np.column_stack([effects[:, apart], effects[:, ~apart].sum(axis=1)])
        traits = [self._is_trait(column) for column in self._design.columns]
        return Houses(xy=properties.points, years=times(properties) / YEAR, traits=x[:, traits], effects=effects)

    def _neighbourhoods(
        self, houses: Houses, day: np.ndarray, exclusion: Exclusion, sold: _Sold
    ) -> tuple[np.ndarray, Neighbourhoods]:
        """Each house's neighbouring sales: their positions, (n, m), and how they differ from it."""
        members = self._solver.neighbours_of(houses.xy, day, sold.exclusion, exclusion, self.neighbour_count)
        neighbours = sold.houses.take(members)
        gaps = Gaps.between(houses, neighbours, present=members != NO_NEIGHBOUR, scales=sold.scales)
        return members, Neighbourhoods(houses=houses, neighbours=neighbours, gaps=gaps)

    def _read_neighbourhoods(
        self, houses: Houses, day: np.ndarray, loadings: np.ndarray, own: OwnSales
    ) -> tuple[_Kriged, dict[str, np.ndarray]]:
        """The kriged processes and the neighbourhood's tree inputs, a block of nearby properties at a time."""
        count, varying = loadings.shape
        sold = self._sold  # made here, before any thread asks for it
        trait_names = self._trait_names
        own_sales_from = day if self.own_earlier_sales else np.full(count, -np.inf)
        each_term_and_total = np.vstack([np.eye(varying), np.ones(varying)])
        predicted = np.empty((count, varying + 1))
        explained = np.empty(count)
        fold_change = np.empty(count)
        described = {name: np.empty(count, np.float32) for name in neighbourhood.input_names(self.recipe, trait_names)}

        def read_block(rows: np.ndarray) -> None:
            exclusion = Exclusion(group=own.sold_property[rows], day=own_sales_from[rows])
            members, around = self._neighbourhoods(houses.take(rows), day[rows], exclusion, sold)
            targets = Targets(xy=houses.xy[rows], loadings=loadings[rows, None] * each_term_and_total, time=day[rows])
            weights, explained[rows] = self._kriging_weights(targets, members, own.fold[rows])
            residuals = sold.residuals[members]
            predicted[rows] = np.einsum("ntm,nm->nt", weights, residuals)
            fold_change[rows] = (weights[:, -1] * sold.linear_changes[members, own.fold[rows, None]]).sum(axis=1)
            unexplained = residuals - predicted[rows, -1:]
            inputs = neighbourhood.describe(around, unexplained, sold.scales, self.recipe, trait_names)
            for name, values in inputs.items():
                described[name][rows] = values

        in_blocks(houses.xy, self._solver.chunk, read_block, "Reading the neighbourhoods")
        kriged = _Kriged(terms=predicted[:, :-1], total=predicted[:, -1], explained=explained, fold_change=fold_change)
        return kriged, described

    def _kriging_weights(
        self, targets: Targets, members: np.ndarray, fold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights, (n, p + 1, m), under the noise that never saw each fold; and the total's explained variance."""
        weights = np.empty((*targets.loadings.shape[:2], members.shape[1]))
        explained = np.empty(targets.loadings.shape[:2])
        for k in np.unique(fold):
            rows = fold == k
            in_fold = Targets(xy=targets.xy[rows], loadings=targets.loadings[rows], time=targets.time[rows])
            noise = self._sold.noise_variances[k]
            weights[rows], explained[rows] = self._solver.weights(in_fold, members[rows], noise)
        return weights, explained[:, -1]

    def _attribute(self, effects: np.ndarray, kriged: _Kriged) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Location's part, which is the local level and trend, and each feature's, with its varying slope."""
        location = np.zeros(len(kriged.total))
        features = {encoder.name: effect.copy() for encoder, effect in zip(self._design.encoders, effects.T)}
        columns = {column.name: column for column in self._terms.columns}
        for name, term in zip(self._terms.varying, kriged.terms.T):
            if columns[name].role in ("linear", "dummy"):
                features[columns[name].source] += term
            else:
                location += term
        return location, features
