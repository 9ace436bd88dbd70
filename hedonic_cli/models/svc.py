"""Gaussian-process spatially varying coefficients (Dambon, Sigrist and Furrer 2021), as a valuation model.

    log price = x′μ + Σ_j w_j η_j(s) + ε

A property at s has the row x of the design, (q,), and the loadings w, (p,), both from `svc_terms`. Each η_j is a
Gaussian process, so the coefficient of term j at s is μ_j + η_j(s). `engines.svc.problem` gives the likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import spatial
from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.geometry import distinct_sites
from hedonic_cli.engines.svc import cholesky, refine
from hedonic_cli.engines.svc.dense import DenseSolver
from hedonic_cli.engines.svc.mesh import Mesh
from hedonic_cli.engines.svc.neighbours import spatial_order
from hedonic_cli.engines.svc.optimise import Fit, PcPrior, optimise, scales
from hedonic_cli.engines.svc.problem import Problem, Solver, Targets, predict
from hedonic_cli.engines.svc.spde import SpdeSolver, default_nodes
from hedonic_cli.engines.svc.tapered import TaperedSolver, default_taper_range
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.errors import listing
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.feedback import progress, warn
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.svc_terms import Terms

DENSE_SALES = 2000  # the most for which `solver: auto` is the dense one
OUTLIER_WEIGHT = 0.25  # a sale with a lower Student-t weight is listed as an outlier
AIC_COST = 2.0  # of a parameter, in deviance

# For the default prior:
SHORT_RANGES_IN_WIDTH = 100
TAIL_CHANCE = 0.05


def resolve_solver(settings: spatial.Svc, sales: Sales) -> spatial.Svc:
    """The settings with the solver chosen, and with a taper range if and only if it is the tapered one."""
    if settings.solver != "auto":
        solver = settings.solver
    elif settings.taper_range:
        solver = "tapered"
    elif len(sales) <= DENSE_SALES:
        solver = "dense"
    else:
        solver = "vecchia"
    taper_range = None
    if solver == "tapered":
        taper_range = settings.taper_range or default_taper_range(sales.points)
    return settings.model_copy(
        update={"solver": solver, "taper_range": taper_range, "covariance": settings.covariance_name}
    )


def mesh_for(settings: spatial.Svc, problem: Problem) -> Mesh | None:
    """The mesh around the problem's sales, if the solver has one."""
    if settings.solver != "spde":
        return None
    sites, _, _ = distinct_sites(problem.xy)
    return Mesh.around(sites, settings.mesh_nodes or default_nodes(len(sites), terms=problem.loadings.shape[1]))


def _on_mesh(problem: Problem, mesh: Mesh) -> Solver:
    """With no varying term the sales are independent, and Vecchia's solver is exact."""
    return SpdeSolver(problem, mesh) if problem.loadings.size else VecchiaSolver(problem, neighbours=1)


def solver_for(settings: spatial.Svc, mesh: Mesh | None = None) -> Callable[[Problem], Solver]:
    """What makes the solver of resolved settings. All the problems given to it must be on one set of locations."""
    if mesh:
        return partial(_on_mesh, mesh=mesh)
    if settings.solver == "vecchia":
        return partial(VecchiaSolver, neighbours=settings.neighbours, memo={})
    if settings.taper_range:
        return partial(TaperedSolver, taper_range=settings.taper_range)
    return DenseSolver


def make_problem(terms: Terms, sales: Sales, settings: spatial.Svc, noise: np.ndarray | None = None) -> Problem:
    """The engine's view of the sales. `noise` is each sale's multiple of the nugget, by default 1."""
    xy = sales.points
    design, loadings = terms.matrices(sales)
    return Problem(
        xy=xy,
        design=design,
        loadings=loadings,
        y=sales.log_price,
        noise=np.ones(len(sales)) if noise is None else noise,
        time=times(sales),
        covariance=settings.covariance_name,
    )


def times(properties: Properties) -> np.ndarray:
    """The days, or zeros without dates."""
    return np.zeros(len(properties)) if properties.day is None else properties.day


def make_prior(settings: spatial.Svc, problem: Problem) -> PcPrior | None:
    """The prior that the settings ask for.

    By default a range is rarely under 1% of the market's width, and a term rarely adds more variance than least squares
    leaves in all.
    """
    given = settings.pc_prior
    if given == "none":
        return None
    sizes = scales(problem)
    short_range, range_chance = given.range or (sizes.width / SHORT_RANGES_IN_WIDTH, TAIL_CHANCE)
    if given.sd:
        given_sd, sd_chance = given.sd
        large_sd = np.full(len(sizes.loading_squares), given_sd)
    else:
        large_sd = np.sqrt(sizes.residual_variance / sizes.loading_squares)
        sd_chance = TAIL_CHANCE
    return PcPrior.from_tails(range_=short_range, range_chance=range_chance, sd=large_sd, sd_chance=sd_chance)


def in_blocks(xy: np.ndarray, size: int, work: Callable[[np.ndarray], None], description: str) -> None:
    """Call `work` on threads with the positions of blocks of nearby points, showing progress under `description`."""
    order = spatial_order(xy) if len(xy) else np.empty(0, int)
    parts = [order[part] for part in blocks(len(order), size)]
    with progress(description, len(parts)) as advance:
        threaded(work, parts, advance)


def _warn_of_coarse_mesh(mesh: Mesh, varying: list[str], ranges: np.ndarray) -> None:
    too_short = [name for name, range_ in zip(varying, ranges) if range_ < mesh.spacing]
    if too_short:
        warn(
            f"The range of {listing(too_short)} is under the mesh's spacing, {mesh.spacing:.3g}, so that range and its "
            "variance mean little. Raise svc.mesh_nodes, or use `svc.solver: vecchia`."
        )


def _evidence_table(names: list[str], evidence: list[refine.Evidence], kept: np.ndarray) -> pd.DataFrame:
    """A row for each term that `choose_varying` tried. `names` are those of all the terms that it was given."""
    rows = [(names[tried.term], tried.deviance_gain, tried.criterion_gain, tried.term in kept) for tried in evidence]
    return pd.DataFrame(rows, columns=["term", "deviance_gain", "criterion_gain", "varying"])


@dataclass(frozen=True)
class Svc(Model):
    """A Gaussian process predicts from its data, so the model holds the training sales."""

    terms: Terms
    settings: spatial.Svc  # as `resolve_solver` gives them
    sales: Sales
    noise: np.ndarray  # (n,) each sale's multiple of the nugget, which is one over its weight
    optimum: Fit
    evidence: pd.DataFrame | None  # for each term, if `choose_varying` is on
    mesh: Mesh | None = None  # of the `spde` solver

    intercept_only: ClassVar[bool] = False

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        settings = resolve_solver(training.config.svc, sales)
        terms = Terms.learn(sales, training.config, intercept_only=cls.intercept_only)
        problem = make_problem(terms, sales, settings)
        mesh = mesh_for(settings, problem)
        make_solver = solver_for(settings, mesh)
        prior = make_prior(settings, problem)
        fit = optimise(make_solver(problem), prior, most_steps=settings.max_iterations)

        evidence = None
        if settings.choose_varying != "none":
            cost = AIC_COST if settings.choose_varying == "aic" else float(np.log(len(sales)))
            kept, fit, tried = refine.choose_varying(
                make_solver, problem, prior, fit, cost=cost, most_steps=settings.max_iterations
            )
            evidence = _evidence_table(terms.varying, tried, kept)
            terms = replace(terms, varying=[terms.varying[k] for k in kept])
            problem = make_problem(terms, sales, settings)
            if prior is not None:
                prior = prior.take(kept)

        if settings.student_t:
            problem, fit = refine.reweight(
                make_solver, problem, prior, fit, df=settings.student_t, most_steps=settings.max_iterations
            )
        if not fit.converged:
            warn("The fit did not converge. Raise svc.max_iterations, keep svc.pc_prior on, or let fewer terms vary.")
        if mesh:
            _warn_of_coarse_mesh(mesh, terms.varying, fit.at.parameters.ranges)
        return cls(
            terms=terms, settings=settings, sales=sales, noise=problem.noise, optimum=fit, evidence=evidence, mesh=mesh
        )

    @cached_property
    def solver(self) -> Solver:
        """The solver, ready to predict."""
        problem = make_problem(self.terms, self.sales, self.settings, self.noise)
        solver = solver_for(self.settings, self.mesh)(problem)
        solver.condition(self.optimum.at.parameters, self.optimum.at.mean)
        return solver

    def predict(self, properties: Properties) -> Predictive:
        solver = self.solver
        at = self.optimum.at
        xy = properties.points
        time = times(properties)
        x, loadings = self.terms.matrices(properties)
        means = np.empty((len(properties), 1))  # one target at each property
        variances = np.empty((len(properties), 1))

        def predict_block(rows: np.ndarray) -> None:
            targets = Targets(xy=xy[rows], loadings=loadings[rows, None], time=time[rows])
            means[rows], variances[rows] = predict(
                solver, at, targets, design=x[rows, None], mean_uncertainty=self.settings.mean_uncertainty
            )

        in_blocks(xy, solver.chunk, predict_block, "Predicting")
        variance = variances[:, 0] + self.terms.design.extra_variance(properties, at.mean)
        df = self.settings.student_t or np.inf
        # A Student-t's squared scale is 1 − 2 / df of its variance. The nugget is a squared scale already.
        squared_scale = at.parameters.nugget + variance * (1 - 2 / df)
        return Predictive(location=means[:, 0], scale=np.sqrt(squared_scale), df=df)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        varying = self.terms.varying
        if not varying:
            return {}
        solver = self.solver
        sites, site_of_point, _ = distinct_sites(xy)
        latest = times(self.sales).max()
        # Target j at each site is μ_j + η_j(s). The local trend has no μ_j, so its row of the design is zero.
        design = np.array([[column.name == name for column in self.terms.mean_columns] for name in varying], float)
        loadings = np.eye(len(varying))
        means = np.empty((len(sites), len(varying)))
        variances = np.empty((len(sites), len(varying)))

        def predict_block(rows: np.ndarray) -> None:
            at_each_site = (len(rows), 1, 1)
            targets = Targets(xy=sites[rows], loadings=np.tile(loadings, at_each_site), time=np.full(len(rows), latest))
            means[rows], variances[rows] = predict(
                solver,
                self.optimum.at,
                targets,
                design=np.tile(design, at_each_site),
                mean_uncertainty=self.settings.mean_uncertainty,
            )

        in_blocks(sites, solver.chunk, predict_block, "Mapping coefficients")
        scale = {column.name: column.scale for column in self.terms.columns}
        return {
            name: (means[site_of_point, j] / scale[name], np.sqrt(variances[site_of_point, j]) / scale[name])
            for j, name in enumerate(varying)
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"parameters": self._parameter_table()}
        if self.evidence is not None:
            tables["evidence"] = self.evidence
        if self.settings.student_t:
            tables["outliers"] = self._outlier_table()
        return tables

    def _parameter_table(self) -> pd.DataFrame:
        """A row for each column, per original unit. The range and variance are blank for those that do not vary."""
        at = self.optimum.at
        columns = self.terms.columns
        varying = self.terms.varying
        table = pd.DataFrame({"mean": at.mean, "mean_se": np.sqrt(np.diag(at.mean_covariance))})
        table = table.reindex(range(len(columns)), fill_value=0.0)  # the local trend's mean is zero
        table = table.set_axis([column.name for column in columns])

        estimates = np.exp(at.parameters.log)
        errors = estimates * self.optimum.log_se  # by the delta method
        p = len(varying)
        table["range"] = pd.Series(estimates[:p], index=varying)
        table["range_se"] = pd.Series(errors[:p], index=varying)
        table["variance"] = pd.Series(estimates[p:-1], index=varying)
        table["variance_se"] = pd.Series(errors[p:-1], index=varying)

        scale = np.array([[column.scale] for column in columns])
        table[["mean", "mean_se"]] /= scale
        table[["variance", "variance_se"]] /= scale**2
        table["centre"] = [column.centre for column in columns]
        return table.rename_axis("term").reset_index()

    def _outlier_table(self) -> pd.DataFrame:
        """The sales with low weights, lowest first, each with the price that the other sales lead one to expect."""
        count = np.sum(self.noise > 1 / OUTLIER_WEIGHT)
        rows = np.argsort(-self.noise, kind="stable")[:count]
        errors, _ = self.solver.leave_one_out()
        listed = pd.DataFrame(
            {
                "row": self.sales.row[rows],
                "price": self.sales.price[rows],
                "weight": 1 / self.noise[rows],
                "expected": self.sales.price[rows] * np.exp(-errors[rows]),
            }
        )
        return pd.concat([listed, self.sales.take(rows).ids], axis=1)

    def summary(self) -> dict[str, Any]:
        fit = self.optimum
        settings = self.settings
        summary: dict[str, Any] = {"solver": settings.solver}
        if settings.solver == "tapered":
            summary["taper_range"] = settings.taper_range
            summary["factorisation"] = cholesky.backend()
        elif settings.solver == "vecchia":
            summary["neighbours"] = settings.neighbours
        elif self.mesh:
            summary["mesh_nodes"] = len(self.mesh.nodes)
            summary["mesh_spacing"] = self.mesh.spacing
            summary["factorisation"] = cholesky.backend()
        return summary | {
            "covariance": settings.covariance_name,
            "objective": fit.objective,
            "deviance": fit.at.deviance,
            "nugget": fit.at.parameters.nugget,
            "nugget_se": fit.at.parameters.nugget * float(fit.log_se[-1]),
            "converged": fit.converged,
            "iterations": fit.iterations,
            "factorisations": fit.factorisations,
        }


class Geo(Svc):
    """The classical geostatistical model: only the intercept varies."""

    intercept_only = True
