"""Varying coefficients: against finite differences, GPBoost and mgwr; at scale; and in simulations.

The designs sim1, sim2 and sim3 are those of Dambon, Sigrist and Furrer (2021). `svc_sim1` is a stored draw of sim1.
"""

import itertools
import json
import time
from functools import partial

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

TAPER_RANGE = 0.2  # on the unit square of the designs
EVERY_FOLD = {"sales.keep": {}}  # a design's config keeps only the training fold


def _stored_draw(name, changes=None):
    """A config for one of the stored draws, its training sales and its interpolation fold."""
    design = paper_design(name.removeprefix("svc_"), 0, 16)  # only its config is used, so it can be tiny
    config = override(validate(Config, design.config), changes or {})
    data = reference(name)
    training = sales_of(config, data)
    held_out = sales_of(override(config, EVERY_FOLD), data.query("fold == 'interpolate'"))
    return config, training, held_out


def _fit(name, sales, config):
    with serial_blas():
        return model_class(name).fit(Training(sales=sales, config=config, seed=1))


def tapered(bench):
    """The tapered fit of svc_sim1, and finite-difference L-BFGS-B on the same likelihood."""
    config, sales, _ = _stored_draw("svc_sim1")
    problem = make_problem(Terms.learn(sales, config), sales, config.svc)
    prior = make_prior(config.svc, problem)
    their_solver = TaperedSolver(problem, TAPER_RANGE)

    def objective(theta):
        parameters = Parameters.from_log(theta)
        return their_solver.evaluate(parameters).deviance + penalty(prior, parameters).value

    with serial_blas():
        seconds, fit = timed(lambda: optimise(TaperedSolver(problem, TAPER_RANGE), prior), 3)
        start = optimise(TaperedSolver(problem, TAPER_RANGE), prior, most_steps=0).at.parameters.log
        bounds = np.column_stack([start - 6, start + 6])
        their_seconds, found = timed(lambda: optimize.minimize(objective, start, method="L-BFGS-B", bounds=bounds))
    versus("Newton", seconds, "finite differences", their_seconds)
    print(
        f"  {fit.factorisations} factorisations (under 25) against {their_solver.factorisations}; "
        f"objectives {fit.objective:.3f} and {found.fun:.3f}"
    )


def _with_intercept(sales):
    return np.column_stack([np.ones(len(sales)), sales.features])


def _fit_gpboost(sales, vecchia):
    import gpboost

    x = _with_intercept(sales)
    options = {"gp_approx": "vecchia", "num_neighbors": 30} if vecchia else {}
    model = gpboost.GPModel(
        gp_coords=sales.xy,
        gp_rand_coef_data=x[:, 1:],
        cov_function="exponential",
        num_parallel_threads=thread_count(),
        **options,
    )
    return model.fit(y=sales.log_price, X=x)


def _fit_beside_gpboost(name, solver):
    config, sales, held_out = _stored_draw(name, {"svc.solver": solver})
    seconds, model = timed(lambda: _fit("svc", sales, config), 3)
    their_seconds, peer = timed(lambda: _fit_gpboost(sales, vecchia=solver == "vecchia"))
    versus(f"{name}, {solver}", seconds, "GPBoost", their_seconds)
    x = _with_intercept(held_out)
    ours = model.predict(held_out).location
    theirs = peer.predict(gp_coords_pred=held_out.xy, gp_rand_coef_data_pred=x[:, 1:], X_pred=x)["mu"]
    print(f"    hold-out RMSE {rmse(ours, held_out.log_price):.4f}; GPBoost {rmse(theirs, held_out.log_price):.4f}")


def _command_beside_gpboost(bench):
    path = bench.scratch / "sales.parquet"
    reference("svc_sim2").to_parquet(path)
    config, _, _ = _stored_draw("svc_sim2")
    config = override(config, EVERY_FOLD | {"sales.path": str(path)})
    seconds = min(bench.command("fit-svc", bench.write(config, "all"), "--quiet")[0] for _ in range(2))
    their_seconds, _ = timed(lambda: _fit_gpboost(sales_of(config), vecchia=True))
    versus("the whole command on 10,000 sales", seconds, "GPBoost's fit", their_seconds)


def gpboost(bench):
    """Fits beside GPBoost's, each with all the cores."""
    _fit_beside_gpboost("svc_sim2", "vecchia")
    _fit_beside_gpboost("svc_sim1", "dense")
    _fit_beside_gpboost("svc_sim3", "dense")
    _command_beside_gpboost(bench)


def gwr(bench):
    """GWR on svc_sim1 with its bandwidth search, on one thread."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    config, sales, _ = _stored_draw("svc_sim1")
    y = sales.log_price[:, None]
    x = sales.features.to_numpy()

    def fit_mgwr():
        bandwidth = Sel_BW(sales.xy, y, x, n_jobs=1).search()
        return GWR(sales.xy, y, x, bandwidth, n_jobs=1).fit()

    with thread_limit(1):
        seconds, _ = timed(lambda: _fit("gwr", sales, config), 3)
        their_seconds, _ = timed(fit_mgwr)
    versus("search and fit", seconds, "mgwr", their_seconds)


def _time_fit_svc(bench, what, config):
    """Run `fit-svc` into the folder `run`, print how it went, and return its seconds."""
    seconds, memory = bench.command("fit-svc", config, "--out", "run", "--quiet")
    summary = json.loads((bench.scratch / "run" / "summary.json").read_text())
    print(
        f"  {what}: {seconds:.0f} s, {memory:.1f} GB, {summary['iterations']} steps, converged {summary['converged']}"
    )
    return seconds


def svc_cities(bench):
    """`fit-svc` on real cities, maps included."""
    varying = {f"features.{name}.varying": True for name in ("eff_age", "bldg_grade", "beds", "baths")}
    _time_fit_svc(bench, "Seattle, eight varying", bench.write(bench.config("seattle", varying), "seattle"))
    _time_fit_svc(bench, "Seattle, SPDE", bench.write(bench.config("seattle", {"svc.solver": "spde"}), "seattle"))
    singapore = bench.config("singapore")
    if singapore:
        _time_fit_svc(bench, "Singapore", bench.write(singapore, "singapore"))


def _time_simulated_city(bench, sales):
    """The seconds to fit a city of so many sales, and to value its roll."""
    bench.command("simulate", "--sales", sales, "--out", "city", "--quiet")
    fitting = _time_fit_svc(bench, f"fit {sales:,}", "city/config.yaml")
    valuing, memory = bench.command("value", "run", "city/roll.parquet", "--out", "values", "--quiet")
    values = pd.read_parquet(bench.scratch / "values" / "values.parquet", columns=["value"])
    truth = pd.read_parquet(bench.scratch / "city" / "truth.parquet", columns=["value"])
    print(
        f"  value {len(values):,}: {valuing:.0f} s, {memory:.1f} GB; "
        f"RMSE against the truth {rmse(np.log(values), np.log(truth)):.3f}"
    )
    return fitting, valuing


def svc_million(bench):
    """`fit-svc` and `value` on simulated cities."""
    small_fitting, small_valuing = _time_simulated_city(bench, 100_000)
    large_fitting, large_valuing = _time_simulated_city(bench, 1_000_000)
    total_ratio = (large_fitting + large_valuing) / (small_fitting + small_valuing)
    print(
        f"  ten times the sales cost {large_fitting / small_fitting:.1f} times the time to fit, "
        f"and {total_ratio:.1f} with valuing"
    )


def _methods(design, config):
    """For each method compared on a design, what fits it to some sales."""
    gwr_config = override(config, {"gwr": {"adaptive": False, "kernel": "gaussian", "criterion": "cv"}})
    methods = {
        "svc": partial(_fit, "svc", config=config),
        "svc spde": partial(_fit, "svc", config=override(config, {"svc.solver": "spde"})),
        "esf": partial(_fit, "esf", config=config),
        "gwr": partial(_fit, "gwr", config=gwr_config),
    }
    if design == "sim2":
        methods["svc tapered"] = partial(_fit, "svc", config=override(config, {"svc.taper_range": TAPER_RANGE}))
    return methods


def _repetition(task):
    """One draw from a design: a row of errors for each method and fold."""
    design, seed = task
    market = paper_design(design, seed)
    config = validate(Config, market.config)
    frame = market.tables["sales"]
    training = sales_of(config, frame)
    every_sale = sales_of(override(config, EVERY_FOLD), frame)
    in_file = every_sale.row - 1  # cleaning reorders the sales
    folds = frame["fold"].to_numpy()[in_file]
    truth = market.tables["truth"].drop(columns="id").iloc[in_file]

    rows = []
    for method, fit in _methods(design, config).items():
        seconds, model = timed(partial(fit, training))
        estimates = {term: estimate for term, (estimate, _) in model.coefficients(every_sale.xy).items()}
        predicted = model.predict(every_sale).location
        for fold in ("train", "interpolate", "extrapolate"):
            inside = folds == fold
            errors = [rmse(estimates[term][inside], truth[term].to_numpy()[inside]) for term in truth]
            rows.append(
                {
                    "design": design,
                    "seed": seed,
                    "method": method,
                    "fold": fold,
                    "seconds": seconds,
                    "coefficients": np.mean(errors),
                    "response": rmse(predicted[inside], every_sale.log_price[inside]),
                }
            )
    return rows


def svc_simulations(bench):
    """The simulation study of Dambon, Sigrist and Furrer (2021): mean RMSE of the coefficients and of the response."""
    deadline = time.monotonic() + 60 * bench.minutes
    designs = itertools.cycle(["sim2"] + ["sim1", "sim1", "sim3"] * 3)  # sim2 is the largest, so it is drawn least
    seeds = itertools.count()
    tasks = itertools.takewhile(lambda _: time.monotonic() < deadline, zip(designs, seeds))
    with jobs.Executor(2) as executor:
        table = pd.DataFrame([row for rows in executor.map(_repetition, tasks, "") for row in rows])
    print("  repetitions:", table.groupby("design")["seed"].nunique().to_dict())
    means = table.pivot_table(["coefficients", "response"], index=["design", "method"], columns="fold", sort=False)
    show(means, 3)
    show(table.groupby(["design", "method"], sort=False)["seconds"].median(), 1)


BENCHMARKS = (tapered, gpboost, gwr, svc_cities, svc_million, svc_simulations)
