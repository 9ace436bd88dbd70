"""Varying coefficients: against finite differences, GPBoost and mgwr; at scale; and the paper's simulations."""

import itertools
import json
import time

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.common import reference, rmse, sales_of, show, timed, versus
from hedonic_cli import jobs
from hedonic_cli.config import Config, override, validate
from hedonic_cli.engines.compiled import serial_blas, thread_count, thread_limit
from hedonic_cli.engines.svc.optimise import optimise, penalty
from hedonic_cli.engines.svc.problem import Parameters
from hedonic_cli.engines.svc.tapered import TaperedSolver
from hedonic_cli.models.contract import Training
from hedonic_cli.models.registry import model_class
from hedonic_cli.models.svc import make_prior, make_problem
from hedonic_cli.models.svc_terms import Terms
from hedonic_cli.synthetic.designs import paper_design


def _paper(name, changes=None):
    """A config for one of the reference draws, its training sales and its interpolation fold."""
    config, data = override(validate(Config, paper_design(name[-4:], 0, 16).config), changes or {}), reference(name)
    return (
        config,
        sales_of(config, data),
        sales_of(override(config, {"sales.keep": {}}), data.query("fold == 'interpolate'")),
    )


def _fit(name, sales, config):
    with serial_blas():
        return model_class(name).fit(Training(sales, config, 1))


def tapered(bench):
    """The tapered fit of svc_sim1, and finite-difference L-BFGS-B on the same likelihood."""
    config, sales, _ = _paper("svc_sim1")
    problem = make_problem(Terms.learn(sales, config), sales, config.svc)
    prior, solver = make_prior(config.svc, problem), TaperedSolver(problem, 0.2)

    def objective(theta):
        parameters = Parameters.from_log(theta)
        return solver.evaluate(parameters).deviance + penalty(prior, parameters)[0]

    with serial_blas():
        seconds, fit = timed(lambda: optimise(TaperedSolver(problem, 0.2), prior), 3)
        start = optimise(TaperedSolver(problem, 0.2), prior, most_steps=0).at.parameters.log
        theirs, found = timed(
            lambda: optimize.minimize(
                objective, start, method="L-BFGS-B", bounds=np.column_stack([start - 6, start + 6])
            )
        )
    versus("Newton", seconds, "finite differences", theirs, 1)
    print(
        f"  {fit.factorisations} factorisations (under 25) against {solver.factorisations}; "
        f"objectives {fit.objective:.3f} and {found.fun:.3f}"
    )


def _gpboost(sales, vecchia):
    import gpboost

    x = np.column_stack([np.ones(len(sales)), sales.features])
    options = {"gp_approx": "vecchia", "num_neighbors": 30} if vecchia else {}
    model = gpboost.GPModel(
        gp_coords=sales.xy,
        gp_rand_coef_data=x[:, 1:],
        cov_function="exponential",
        num_parallel_threads=thread_count(),
        **options,
    )
    return model.fit(y=sales.log_price, X=x)


def gpboost(bench):
    """Fits beside GPBoost's, each with all the cores."""
    for name, solver, target in (("svc_sim2", "vecchia", 10), ("svc_sim1", "dense", 4), ("svc_sim3", "dense", 4)):
        config, sales, test = _paper(name, {"svc.solver": solver})
        seconds, model = timed(lambda sales=sales, config=config: _fit("svc", sales, config), 3)
        theirs, peer = timed(lambda sales=sales, solver=solver: _gpboost(sales, solver == "vecchia"))
        versus(f"{name}, {solver}", seconds, "GPBoost", theirs, target)
        x = np.column_stack([np.ones(len(test)), test.features])
        guess = peer.predict(gp_coords_pred=test.xy, gp_rand_coef_data_pred=x[:, 1:], X_pred=x)["mu"]
        print(
            f"    hold-out RMSE {rmse(model.predict(test).location, test.log_price):.4f}; "
            f"GPBoost {rmse(guess, test.log_price):.4f}"
        )
    reference("svc_sim2").to_parquet(bench.scratch / "sales.parquet")
    config = override(_paper("svc_sim2")[0], {"sales.keep": {}, "sales.path": str(bench.scratch / "sales.parquet")})
    seconds = min(bench.command("fit-svc", bench.write(config, "all"), "--quiet")[0] for _ in range(2))
    versus(
        "the whole command on 10,000 sales",
        seconds,
        "GPBoost's fit",
        timed(lambda: _gpboost(sales_of(config), True))[0],
        5,
    )


def gwr(bench):
    """GWR on svc_sim1 with its bandwidth search, on one thread."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    config, sales, _ = _paper("svc_sim1")
    data = sales.xy, sales.log_price[:, None], sales.features.to_numpy()
    with thread_limit(1):
        seconds = timed(lambda: _fit("gwr", sales, config), 3)[0]
        theirs = timed(lambda: GWR(*data, Sel_BW(*data, n_jobs=1).search(), n_jobs=1).fit())[0]
    versus("search and fit", seconds, "mgwr", theirs, 5)


def _report(bench, what, config):
    seconds, memory = bench.command("fit-svc", config, "--out", "run", "--quiet")
    summary = json.loads((bench.scratch / "run" / "summary.json").read_text())
    print(
        f"  {what}: {seconds:.0f} s, {memory:.1f} GB, {summary['iterations']} steps, converged {summary['converged']}"
    )
    return seconds


def svc_cities(bench):
    """`fit-svc` on real cities, maps included."""
    varying = {f"features.{name}.varying": True for name in ("eff_age", "bldg_grade", "beds", "baths")}
    _report(bench, "Seattle, eight varying", bench.write(bench.config("seattle", varying), "seattle"))
    if config := bench.config("singapore"):
        _report(bench, "Singapore", bench.write(config, "singapore"))


def svc_million(bench):
    """`fit-svc` and `value` on simulated cities."""
    totals = []
    for sales in (100_000, 1_000_000):
        bench.command("simulate", "--sales", sales, "--out", "city", "--quiet")
        fitting = _report(bench, f"fit {sales:,}", "city/config.yaml")
        seconds, memory = bench.command("value", "run", "city/roll.parquet", "--out", "values", "--quiet")
        values, truth = (
            pd.read_parquet(bench.scratch / path, columns=["value"])
            for path in ("values/values.parquet", "city/truth.parquet")
        )
        print(
            f"  value {len(values):,}: {seconds:.0f} s, {memory:.1f} GB; "
            f"RMSE against the truth {rmse(np.log(values), np.log(truth)):.3f}"
        )
        totals.append([fitting, fitting + seconds])
    print(
        "  ten times the sales cost {:.1f} times the time to fit, and {:.1f} with valuing (at most 12)".format(
            *np.divide(totals[1], totals[0])
        )
    )


def _repetition(task):
    design, seed = task
    market = paper_design(design, seed)
    config, frame, truth = (
        validate(Config, market.config),
        market.tables["sales"],
        market.tables["truth"].drop(columns="id"),
    )
    train, everyone, rows = sales_of(config, frame), sales_of(override(config, {"sales.keep": {}}), frame), []
    methods = {
        "svc": ("svc", {}),
        "esf": ("esf", {}),
        "gwr": ("gwr", {"gwr": {"adaptive": False, "kernel": "gaussian", "criterion": "cv"}}),
    }
    methods |= {"svc tapered": ("svc", {"svc.taper_range": 0.2})} if design == "sim2" else {}
    for method, (name, changes) in methods.items():
        model = _fit(name, train, override(config, changes))
        beta, y = model.coefficients(everyone.xy), model.predict(everyone).location
        for fold in ("train", "interpolate", "extrapolate"):
            inside = frame["fold"].to_numpy()[everyone.row - 1] == fold
            errors = [rmse(beta[term][0][inside], truth[term].to_numpy()[everyone.row - 1][inside]) for term in truth]
            rows.append((design, seed, method, fold, np.mean(errors), rmse(y[inside], everyone.log_price[inside])))
    return rows


def svc_simulations(bench):
    """The paper's simulation study: mean RMSE of the coefficients and of the response."""
    deadline = time.monotonic() + 60 * bench.minutes
    cycle = itertools.cycle(["sim2", *["sim1", "sim1", "sim3"] * 3])
    tasks = itertools.takewhile(lambda _: time.monotonic() < deadline, zip(cycle, itertools.count()))
    with jobs.Executor(2) as executor:
        rows = [row for found in executor.map(_repetition, tasks, "") for row in found]
    table = pd.DataFrame(rows, columns=["design", "seed", "method", "fold", "coefficients", "response"])
    print("  repetitions:", table.groupby("design")["seed"].nunique().to_dict())
    show(table.pivot_table(["coefficients", "response"], ["design", "method"], "fold", sort=False), 3)


BENCHMARKS = (tapered, gpboost, gwr, svc_cities, svc_million, svc_simulations)
