"""What a property's neighbouring sales say of it. Its own sales are never among them.

The processes η_j are kriged at its site from the residuals of its m nearest sales. What they leave of each neighbour's
residual is then averaged in several ways, which weigh nearness, likeness and recency:

    Σ_j w_j clip(left_j) / (Σ_j w_j + prior weight),    w_j = closeness_j^power × exp(−Σ_g gap_gj / bandwidth_g)

None of that depends on the property's own directed features. Likeness is judged by the free ones alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hedonic_cli.engines import neighbourhood
from hedonic_cli.engines.geometry import neighbour_distance
from hedonic_cli.engines.neighbourhood import NO_NEIGHBOUR, TINY, Gaps, Houses, Kernel, Scales
from hedonic_cli.engines.svc.neighbours import Exclusion
from hedonic_cli.engines.svc.problem import Targets
from hedonic_cli.engines.svc.vecchia import KRIGING_MULTIPLE, VecchiaSolver
from hedonic_cli.features.records import Properties
from hedonic_cli.features.trend import YEAR
from hedonic_cli.models.appraisal.regression import Regression, Rows
from hedonic_cli.models.svc import in_blocks, times

REFERENCE_NEIGHBOUR = 20  # the distance to this one is the unit of distance, so that dense and sparse markets are alike
MOST_COMPARED = 14  # more features would bury those that matter to price among those that do not
DISTANCE_DECAY = 4.0
PRIOR_WEIGHTS = [0.05, 0.5]  # of a residual of zero, so that a mean over little weight says little
LIMIT_SDS = [1.0, 3.5]  # of the noise: a narrow limit makes a mean nearly a median
KERNELS = [
    Kernel(closeness_power=1, bandwidths={}),
    Kernel(closeness_power=1, bandwidths={"traits": 0.25}),
    Kernel(closeness_power=2, bandwidths={"traits": 0.1}),
    Kernel(closeness_power=0, bandwidths={"traits": 0.03, "effects": 0.03}),
    Kernel(closeness_power=1, bandwidths={"effects": 0.15}),
    Kernel(closeness_power=1, bandwidths={"traits": 0.35, "years": 1.0}),
    Kernel(closeness_power=0, bandwidths={"years": 0.25}),
    Kernel(closeness_power=2, bandwidths={"traits": 0.1, "effects": 0.1, "years": 0.25}),
]


class LeftOut(NamedTuple):
    """What must be kept from each of n properties. A property that did not sell has −1."""

    own: np.ndarray  # (n,) its number among the sold properties
    group: np.ndarray  # (n,) the group that the trees for it never saw
    also: np.ndarray  # (n, any) other sold properties that may be no neighbours


class Residuals(NamedTuple):
    """The sales' residuals from the final model, but for its local part."""

    by_group: np.ndarray  # (groups + 1, sales) under the trees of each group, and then of the unsold
    kept: np.ndarray  # (q,) the share of each column's effect that the trees start from


@dataclass(frozen=True)
class Reading:
    """The neighbourhoods of n properties."""

    processes: np.ndarray  # (n, p) the η_j of the regression alone
    final_processes: np.ndarray  # (n, p) and of the final model
    usual_loadings: np.ndarray  # (n, p) the neighbours' mean w_j
    means: np.ndarray  # (n, kinds) of what the final processes leave
    doubts: dict[str, np.ndarray]  # each (n,), for the trees that size the errors. `variance` is that of Σ_j w_j η_j


@dataclass(frozen=True)
class Neighbours:
    """The sales, and how they are weighed."""

    regression: Regression
    sold_property: np.ndarray  # (sales,) the property that each was of
    own_earlier_sales: bool  # whether a property may use its own sales from before its date
    count: int  # m
    distance_unit: float  # metres
    alike_in: list[str]  # the free features by which neighbours are alike
    compared_in: list[str]  # the features by which comparables are, directed ones among them
    kernels: list[Kernel]
    distance_decay: float
    prior_weights: list[float]
    limits: list[float]  # in log price

    @classmethod
    def learn(cls, regression: Regression, sold_property: np.ndarray, own_earlier_sales: bool) -> "Neighbours":
        """For a fitted regression. If that has no trend, no date may move a value, so recency does not count."""
        svc = regression.svc
        spreads = regression.effects(regression.design.matrix(svc.sales)).std(axis=0)
        telling_first = [regression.design.encoders[n].name for n in np.argsort(-spreads.round(9), kind="stable")]
        directed = [ramp.name for ramp in regression.ramps]
        return cls(
            regression=regression,
            sold_property=sold_property,
            own_earlier_sales=own_earlier_sales,
            count=KRIGING_MULTIPLE * svc.settings.neighbours,
            distance_unit=neighbour_distance(svc.sales.points, REFERENCE_NEIGHBOUR),
            alike_in=[name for name in telling_first if name not in directed][:MOST_COMPARED],
            compared_in=telling_first[:MOST_COMPARED],
            kernels=[kernel for kernel in KERNELS if regression.design.trend or "years" not in kernel.bandwidths],
            distance_decay=DISTANCE_DECAY,
            prior_weights=PRIOR_WEIGHTS,
            limits=[sds * svc.optimum.at.parameters.nugget**0.5 for sds in LIMIT_SDS],
        )

    @property
    def kinds_of_mean(self) -> int:
        """How many a `Reading` has."""
        return len(self.kernels) * len(self.limits) * len(self.prior_weights)

    def read(self, subjects: Rows, left_out: LeftOut, residuals: Residuals) -> Reading:
        """A block of nearby properties at a time."""
        regression = self.regression
        solver = self._solver
        problem = solver.problem
        properties, x, loadings = subjects
        houses = self._houses(properties, x, self.alike_in)
        sold, scales = self._sold_alike
        first_residuals = problem.y - problem.design @ regression.mean
        day = times(properties)
        count, varying = loadings.shape
        own_sales_from = day if self.own_earlier_sales else np.full(count, -np.inf)
        if not regression.design.trend:  # the date would still choose among the sales of one site
            day = np.full(count, problem.time.max())
        each_term_and_total = np.eye(varying + 1, varying)
        reading = Reading(
            processes=np.empty((count, varying)),
            final_processes=np.empty((count, varying)),
            usual_loadings=np.empty((count, varying)),
            means=np.empty((count, self.kinds_of_mean)),
            doubts={name: np.empty(count) for name in ("variance", "scatter", "likeness", "distance")},
        )

        def read_block(rows: np.ndarray) -> None:
            members = self._members(houses.xy[rows], day[rows], left_out.own[rows], own_sales_from[rows])
            is_barred = (self.sold_property[members][..., None] == left_out.also[rows, None]).any(axis=2)
            members[is_barred] = NO_NEIGHBOUR
            targets = np.tile(each_term_and_total, (len(rows), 1, 1))
            targets[:, -1] = loadings[rows]
            weights, explained = solver.weights(Targets(xy=houses.xy[rows], loadings=targets, time=day[rows]), members)

            first = first_residuals[members]
            final = residuals.by_group[left_out.group[rows, None], members]
            change = regression.change_of[left_out.own[rows]]
            for row in np.flatnonzero(change):
                their_x = problem.design[members[row]]
                first[row] -= their_x @ regression.changes[change[row]]
                final[row] -= their_x @ (residuals.kept * regression.changes[change[row]])
            reading.processes[rows] = np.einsum("npm,nm->np", weights[:, :-1], first)
            reading.final_processes[rows] = np.einsum("npm,nm->np", weights[:, :-1], final)

            gaps = Gaps.between(houses.take(rows), sold.take(members), members != NO_NEIGHBOUR, scales)
            closeness = 1 / (1 + self.distance_decay * gaps.distance)
            shares = closeness / (closeness.sum(axis=1, keepdims=True) + TINY)
            their_loadings = problem.loadings[members]
            left = final - np.einsum("nmp,np->nm", their_loadings, reading.final_processes[rows])
            reading.usual_loadings[rows] = np.einsum("nm,nmp->np", shares, their_loadings)
            reading.means[rows] = self._means(left, closeness, gaps)
            prior_variance = loadings[rows] ** 2 @ regression.svc.optimum.at.parameters.variances
            reading.doubts["variance"][rows] = prior_variance - explained[:, -1]
            reading.doubts["scatter"][rows] = (shares * np.minimum(np.abs(left), self.limits[-1])).sum(axis=1)
            reading.doubts["likeness"][rows] = (closeness / (1 + gaps.traits + gaps.effects) ** 8).sum(axis=1)
            reading.doubts["distance"][rows] = closeness.sum(axis=1)

        in_blocks(houses.xy, solver.chunk, read_block, "Reading the neighbourhoods")
        return reading

    def comparable_sales(
        self,
        properties: Properties,
        own: np.ndarray,
        count: int,
        handicap: np.ndarray,
        market_level: Callable[[Properties], np.ndarray],
    ) -> np.ndarray:
        """Positions among the sales, (n, count), of each property's best comparables in order; −1 past the last.

        The best need the least adjustment. `handicap`, (sales,), counts against a sale as so much more, in logs.
        """
        design = self.regression.design
        houses = self._houses(properties, design.matrix(properties), self.compared_in, with_the_rest=True)
        sold, scales = self._sold_compared
        day = times(properties)
        level = market_level(properties)
        level_at_sale = market_level(self.regression.svc.sales)
        picks = np.empty((len(properties), count), int)

        def pick_block(rows: np.ndarray) -> None:
            members = self._members(houses.xy[rows], day[rows], own[rows], np.full(len(rows), -np.inf))
            theirs = sold.take(members)
            gaps = Gaps.between(houses.take(rows), theirs, members != NO_NEIGHBOUR, scales)
            for_features = np.abs(houses.effects[rows, None] - theirs.effects).sum(axis=2)
            gross = for_features + np.abs(level[rows, None] - level_at_sale[members]) + handicap[members]
            positions = neighbourhood.most_comparable(gaps, gross, self.sold_property[members], count)
            picked = np.take_along_axis(members, positions, axis=1)
            picks[rows] = np.where(positions == NO_NEIGHBOUR, NO_NEIGHBOUR, picked)

        in_blocks(houses.xy, self._solver.chunk, pick_block, "Finding comparable sales")
        return picks

    @property
    def _solver(self) -> VecchiaSolver:
        solver = self.regression.svc.solver
        assert isinstance(solver, VecchiaSolver)
        return solver

    @cached_property
    def _sold_alike(self) -> tuple[Houses, Scales]:
        return self._scaled(self._houses(self.regression.svc.sales, self._solver.problem.design, self.alike_in))

    @cached_property
    def _sold_compared(self) -> tuple[Houses, Scales]:
        sales = self.regression.svc.sales
        return self._scaled(self._houses(sales, self._solver.problem.design, self.compared_in, with_the_rest=True))

    def _scaled(self, sold: Houses) -> tuple[Houses, Scales]:
        effect_unit = float(np.sqrt(2 * sold.effects.var(axis=0).sum())) or 1.0
        return sold, Scales(distance=self.distance_unit, effect=effect_unit, residual=self.limits[-1])

    def _houses(self, properties: Properties, x: np.ndarray, names: list[str], with_the_rest: bool = False) -> Houses:
        """Properties as they are compared in these features, given their rows of X. The rest may count as one more."""
        design = self.regression.design
        effects = self.regression.effects(x)
        apart = np.array([encoder.name in names for encoder in design.encoders], bool)
        traits = [column.role == "linear" and column.source in names for column in design.columns]
        houses = Houses(
            xy=properties.points, years=times(properties) / YEAR, traits=x[:, traits], effects=effects[:, apart]
        )
        if not with_the_rest:
            return houses
        return replace(houses, effects=np.column_stack([houses.effects, effects[:, ~apart].sum(axis=1)]))

    def _members(self, xy: np.ndarray, day: np.ndarray, own: np.ndarray, own_sales_from: np.ndarray) -> np.ndarray:
        sales = Exclusion(group=self.sold_property, day=self._solver.problem.time)
        return self._solver.neighbours_of(xy, day, sales, Exclusion(group=own, day=own_sales_from), self.count)

    def _means(self, left: np.ndarray, closeness: np.ndarray, gaps: Gaps) -> np.ndarray:
        named_gaps = {"traits": gaps.traits, "effects": gaps.effects, "years": np.abs(gaps.age)}
        clipped = [np.clip(left, -limit, limit) for limit in self.limits]
        means = []
        for kernel in self.kernels:
            weights = kernel.weights(closeness, named_gaps) * (closeness > 0)
            total = weights.sum(axis=1)
            for each in clipped:
                weighted = np.einsum("nm,nm->n", weights, each)
                means += [weighted / (total + prior_weight) for prior_weight in self.prior_weights]
        return np.column_stack(means)
