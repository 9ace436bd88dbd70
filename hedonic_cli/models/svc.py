"""Gaussian-process spatially varying coefficients, as a valuation model."""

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
from hedonic_cli.engines.svc.neighbours import spatial_order
from hedonic_cli.engines.svc.optimise import Fit, PcPrior, optimise, scales
from hedonic_cli.engines.svc.problem import Problem, Solver, Targets, predict
from hedonic_cli.engines.svc.tapered import TaperedSolver, default_taper_range
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.feedback import progress, warn
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.svc_terms import Terms
from hedonic_cli.sales.records import Properties, Sales

DENSE_SALES = 2000
OUTLIER_WEIGHT = 0.25


def resolve_solver(settings: spatial.Svc, sales: Sales) -> spatial.Svc:
    """The settings with the solver, and its taper range, chosen."""
    by_size = "dense" if len(sales) <= DENSE_SALES else "vecchia"
    solver = settings.solver if settings.solver != "auto" else "tapered" if settings.taper_range else by_size
    taper_range = (settings.taper_range or default_taper_range(sales.points)) if solver == "tapered" else None
    return settings.model_copy(update={"solver": solver, "taper_range": taper_range})


def solver_for(settings: spatial.Svc) -> Callable[[Problem], Solver]:
    """What makes the resolved solver for problems on one set of locations."""
    if settings.solver == "vecchia":
        return partial(VecchiaSolver, neighbours=settings.neighbours, memo={})
    return partial(TaperedSolver, taper_range=settings.taper_range) if settings.taper_range else DenseSolver


def make_problem(terms: Terms, sales: Sales, settings: spatial.Svc, noise: np.ndarray | None = None) -> Problem:
    """The engine's view of the sales."""
    noise = np.ones(len(sales)) if noise is None else noise
    return Problem(sales.points, *terms.matrices(sales), sales.log_price, noise, times(sales), settings.covariance)


def times(properties: Properties) -> np.ndarray:
    """The days, or zeros without dates."""
    return np.zeros(len(properties)) if properties.day is None else properties.day


def make_prior(settings: spatial.Svc, problem: Problem) -> PcPrior | None:
    """By default a range is rarely under 1% of the market's width, and no term varies by more than all that is left."""
    if settings.pc_prior == "none":
        return None
    extent, variance, squares = scales(problem)
    given = settings.pc_prior
    sd = (np.full(len(squares), given.sd[0]), given.sd[1]) if given.sd else (np.sqrt(variance / squares), 0.05)
    return PcPrior.from_tails(*(given.range or (extent / 100, 0.05)), *sd)


def in_blocks(xy: np.ndarray, size: int, work: Callable[[np.ndarray], None], description: str) -> None:
    """Call `work` on threads with the positions of blocks of nearby points."""
    order = spatial_order(xy) if len(xy) else np.empty(0, int)
    parts = [order[part] for part in blocks(len(order), size)]
    with progress(description, len(parts)) as advance:
        threaded(work, parts, advance)


@dataclass(frozen=True)
class Svc(Model):
    """A Gaussian process predicts from its data, so the model holds the training sales."""

    terms: Terms
    settings: spatial.Svc
    sales: Sales
    noise: np.ndarray
    optimum: Fit
    evidence: pd.DataFrame | None

    intercept_only: ClassVar[bool] = False

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales, settings = training.sales, resolve_solver(training.config.svc, training.sales)
        terms, make = Terms.learn(sales, training.config, cls.intercept_only), solver_for(settings)
        problem, steps, evidence = make_problem(terms, sales, settings), settings.max_iterations, None
        prior = make_prior(settings, problem)
        fit = optimise(make(problem), prior, most_steps=steps)
        if settings.choose_varying != "none":
            cost = 2.0 if settings.choose_varying == "aic" else float(np.log(len(sales)))
            kept, fit, found = refine.choose_varying(make, problem, prior, fit, cost, steps)
            rows = [(terms.varying[e.term], e.deviance_gain, e.criterion_gain, e.term in kept) for e in found]
            evidence = pd.DataFrame(rows, columns=["term", "deviance_gain", "criterion_gain", "varying"])
            terms, prior = replace(terms, varying=[terms.varying[k] for k in kept]), prior and prior.take(kept)
            problem = make_problem(terms, sales, settings)
        if settings.student_t:
            problem, fit = refine.reweight(make, problem, prior, fit, settings.student_t, steps)
        if not fit.converged:
            warn("The fit did not converge. Raise svc.max_iterations, keep svc.pc_prior on, or let fewer terms vary.")
        return cls(terms, settings, sales, problem.noise, fit, evidence)

    @cached_property
    def solver(self) -> Solver:
        """The solver, ready to predict."""
        solver = solver_for(self.settings)(make_problem(self.terms, self.sales, self.settings, self.noise))
        solver.condition(self.optimum.at.parameters, self.optimum.at.mean)
        return solver

    def predict(self, properties: Properties) -> Predictive:
        solver, at, xy, time = self.solver, self.optimum.at, properties.points, times(properties)
        (x, loadings), found = self.terms.matrices(properties), np.empty((2, len(properties), 1))

        def block(rows: np.ndarray) -> None:
            targets = Targets(xy[rows], loadings[rows, None], time[rows])
            found[:, rows] = predict(solver, at, targets, x[rows, None], self.settings.mean_uncertainty)

        in_blocks(xy, solver.chunk, block, "Predicting")
        df = self.settings.student_t or np.inf
        variance = found[1, :, 0] + self.terms.design.extra_variance(properties, at.mean)
        return Predictive(found[0, :, 0], np.sqrt(at.parameters.nugget + variance * (1 - 2 / df)), df)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        solver, at, varying = self.solver, self.optimum.at, self.terms.varying
        sites, which, _ = distinct_sites(xy)
        picks = np.array([[column.name == name for column in self.terms.mean_columns] for name in varying], float)
        found, latest = np.empty((2, len(sites), len(varying))), times(self.sales).max()

        def block(rows: np.ndarray) -> None:
            targets = Targets(sites[rows], np.tile(np.eye(len(varying)), (len(rows), 1, 1)), np.full(len(rows), latest))
            design = np.tile(picks, (len(rows), 1, 1))
            found[:, rows] = predict(solver, at, targets, design, self.settings.mean_uncertainty)

        if varying:
            in_blocks(sites, solver.chunk, block, "Mapping coefficients")
        scale = {column.name: column.scale for column in self.terms.columns}
        return {
            name: (found[0, which, k] / scale[name], np.sqrt(found[1, which, k]) / scale[name])
            for k, name in enumerate(varying)
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        at, columns, varying = self.optimum.at, self.terms.columns, self.terms.varying
        table = pd.DataFrame({"mean": at.mean, "mean_se": np.sqrt(np.diag(at.mean_covariance))})
        table = table.reindex(range(len(columns)), fill_value=0.0).set_axis([column.name for column in columns])
        estimates = np.exp(at.parameters.log)
        for name, part in (("range", slice(len(varying))), ("variance", slice(len(varying), -1))):
            table[name] = pd.Series(estimates[part], varying)
            table[f"{name}_se"] = pd.Series((estimates * self.optimum.log_se)[part], varying)
        scale = np.array([[column.scale] for column in columns])
        table[["mean", "mean_se"]] /= scale
        table[["variance", "variance_se"]] /= scale**2
        table["centre"] = [column.centre for column in columns]
        tables = {"parameters": table.rename_axis("term").reset_index()}
        if self.evidence is not None:
            tables["evidence"] = self.evidence
        if self.settings.student_t:
            rows = np.argsort(-self.noise, kind="stable")[: np.sum(self.noise > 1 / OUTLIER_WEIGHT)]
            listed = {"row": self.sales.row[rows], "price": self.sales.price[rows], "weight": 1 / self.noise[rows]}
            listed["expected"] = self.sales.price[rows] * np.exp(-self.solver.leave_one_out()[0][rows])
            tables["outliers"] = pd.concat([pd.DataFrame(listed), self.sales.take(rows).ids], axis=1)
        return tables

    def summary(self) -> dict[str, Any]:
        fit, settings = self.optimum, self.settings
        summary: dict[str, Any] = {"solver": settings.solver}
        if settings.solver == "tapered":
            summary |= {"taper_range": settings.taper_range, "factorisation": cholesky.backend()}
        elif settings.solver == "vecchia":
            summary["neighbours"] = settings.neighbours
        return summary | {
            "covariance": settings.covariance,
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
