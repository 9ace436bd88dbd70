"""A location factor for each parcel, kriged from its neighbours' sales and never from its own.

    log factor = η_near(s) + η_far(s) + years × η_growth(s) − its own sales' pull on the rates

Each η is a Gaussian process. Two of different ranges follow both the street and the district, which one cannot.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hedonic_cli.config import spatial
from hedonic_cli.engines.geometry import neighbour_distance, width
from hedonic_cli.engines.neighbourhood import NO_NEIGHBOUR
from hedonic_cli.engines.svc.neighbours import Exclusion
from hedonic_cli.engines.svc.optimise import optimise
from hedonic_cli.engines.svc.problem import Parameters, Problem, Targets
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.trend import YEAR, Trend
from hedonic_cli.models.appraisal.lots import draw_lots
from hedonic_cli.models.appraisal.regression import COVARIANCE_SALES, ROUGH_STEPS, TOLERANCE
from hedonic_cli.models.schedule.location import Covariance, Located, Location
from hedonic_cli.models.svc import in_blocks, make_prior, times

FIRST_SD = 0.12  # of the noise and of each level
FIRST_GROWTH_SD = 0.01
NEAR_SALES = 10
RANGES_IN_WIDTH = 8
SCATTER_SDS = 3.5  # of the noise: a neighbour's error counts for no more
RANGE_SCALES = np.array([0.1, 1, 1])  # of the prior's ranges: the first process is a street's own
LEVELS = 2  # the processes that are not growth


def _years(trend: Trend | None, pivot: float, properties: Properties) -> np.ndarray:
    return (trend.faded(properties.days) - pivot) / YEAR if trend else np.zeros(len(properties))


def _loadings(years: np.ndarray, has_growth: bool) -> np.ndarray:
    return np.column_stack([np.ones((len(years), LEVELS)), years])[:, : LEVELS + has_growth]


@dataclass(frozen=True)
class Processes(Covariance):
    """Σ by Vecchia's approximation."""

    problem: Problem
    parameters: Parameters
    settings: spatial.Svc
    trend: Trend | None
    memo: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def at_first(cls, sales: Sales, settings: spatial.Svc, trend: Trend | None) -> "Processes":
        """With usual parameters."""
        xy = sales.points
        time = times(sales)
        trend = trend if np.ptp(time) else None
        loadings = _loadings(_years(trend, float(time.mean()), sales), has_growth=bool(trend))
        problem = Problem(
            xy=xy,
            design=np.ones((len(xy), 1)),
            loadings=loadings,
            y=sales.log_price,
            noise=np.ones(len(xy)),
            time=time,
            covariance=settings.covariance_name,
            lots=draw_lots(xy, time),
        )
        far = width(xy) / RANGES_IN_WIDTH
        near = min(neighbour_distance(xy, NEAR_SALES), far / 4) or far / 4
        parameters = Parameters(
            ranges=np.array([near, far, far]),
            variances=np.array([FIRST_SD / 2, FIRST_SD, FIRST_GROWTH_SD]) ** 2,
            nugget=FIRST_SD**2,
        )
        return cls(problem, parameters=parameters.take(np.arange(loadings.shape[1])), settings=settings, trend=trend)

    @property
    def noise(self) -> np.ndarray:
        return self.problem.noise

    @property
    def nugget(self) -> float:
        return self.parameters.nugget

    def fitted_to(self, residuals: np.ndarray, noise: np.ndarray, roughly: bool) -> "Processes":
        problem = replace(self.problem, y=residuals, noise=noise)
        every = max(1, len(residuals) // COVARIANCE_SALES)
        solver = VecchiaSolver(problem, self.settings.neighbours, self.memo, every)
        most_steps = ROUGH_STEPS if roughly else self.settings.max_iterations
        prior = make_prior(self.settings, problem)
        if prior:
            prior = replace(prior, range_rate=prior.range_rate * RANGE_SCALES[: len(prior.range_rate)])
        fit = optimise(solver, prior, self.parameters, most_steps, TOLERANCE)
        return replace(self, problem=problem, parameters=fit.at.parameters)

    @cached_property
    def _whitening(self) -> sparse.csr_array:
        return VecchiaSolver(self.problem, self.settings.neighbours, self.memo).whitening(self.parameters)

    @cached_property
    def _by_sale(self) -> sparse.csr_array:
        return self._whitening.T.tocsr()

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return self._by_sale @ (self._whitening @ values)

    def gram(self, values: np.ndarray) -> np.ndarray:
        whitened = self._whitening @ values
        return whitened.T @ whitened

    def precisions(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._by_sale[first].multiply(self._by_sale[second]).sum(axis=1)

    def factors(self, residuals: np.ndarray, sold_property: np.ndarray, own_earlier_sales: bool) -> "Parcels":
        """Kriged from these residuals, and as yet without any pull."""
        problem = self.problem
        return Parcels(
            sales=replace(problem, y=residuals, design=problem.design[:, :0], lots=None),
            parameters=self.parameters,
            neighbours=self.settings.neighbours,
            trend=self.trend,
            pivot=float(problem.time.mean()),
            sold_property=sold_property,
            own_earlier_sales=own_earlier_sales,
            pull=np.zeros(sold_property.max() + 2),
            most_scatter=SCATTER_SDS * self.nugget**0.5,
        )


@dataclass(frozen=True)
class Parcels(Location):
    """It holds the sales' residuals, from which their prices could be worked out."""

    sales: Problem
    parameters: Parameters
    neighbours: int
    trend: Trend | None
    pivot: float  # the day about which a place's growth turns
    sold_property: np.ndarray  # (sales,)
    own_earlier_sales: bool
    pull: np.ndarray  # (sold properties + 1,) the last is for the unsold
    most_scatter: float

    variant = "parcel"

    @property
    def own_sales(self) -> str:
        return "earlier" if self.own_earlier_sales else "never"

    @cached_property
    def _solver(self) -> VecchiaSolver:
        solver = VecchiaSolver(self.sales, self.neighbours)
        solver.condition(self.parameters, np.empty(0))
        return solver

    def years(self, properties: Properties) -> np.ndarray:
        return _years(self.trend, self.pivot, properties)

    def at(self, properties: Properties, own: np.ndarray) -> Located:
        solver = self._solver
        sales = self.sales
        xy = properties.points
        day = times(properties)
        own_sales = Exclusion(group=own, day=day if self.own_earlier_sales else np.full(len(day), -np.inf))
        if not self.trend:  # the date would still choose among the sales of one site
            day = np.full(len(day), sales.time.max())
        loadings = _loadings(self.years(properties), has_growth=bool(self.trend))
        growth_alone = np.zeros_like(loadings)
        growth_alone[:, LEVELS:] = 1
        targets = np.stack([loadings, growth_alone], axis=1)
        kriged = np.empty((len(xy), 2))
        variance = loadings**2 @ self.parameters.variances
        scatter = np.empty(len(xy))

        def krige(rows: np.ndarray) -> None:
            every_sale = Exclusion(group=self.sold_property, day=sales.time)
            members = solver.neighbours_of(xy[rows], day[rows], every_sale, own_sales.take(rows))
            weights, explained = solver.weights(Targets(xy=xy[rows], loadings=targets[rows], time=day[rows]), members)
            residuals = sales.y[members]
            kriged[rows] = np.einsum("ntm,nm->nt", weights, residuals)
            variance[rows] -= explained[:, 0]
            closeness = (members != NO_NEIGHBOUR) / np.sqrt(1 + np.arange(members.shape[1]))
            sizes = np.minimum(np.abs(residuals - kriged[rows, :1]), self.most_scatter)
            scatter[rows] = np.average(sizes, axis=1, weights=closeness)

        in_blocks(xy, solver.chunk, krige, "Reading the neighbourhoods")
        return Located(
            log_factor=kriged[:, 0] - self.pull[own],
            variance=np.maximum(variance, 0),
            scatter=scatter,
            yearly=kriged[:, 1],
        )
