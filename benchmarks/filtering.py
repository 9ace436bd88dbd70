"""Spatial filtering: the sampler against BMS, the study of Gargallo, Miguel and Salvador (2017), and a whole city."""

import json

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, rmse, sales_of, show, timed, versus
from hedonic_cli import jobs
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.filtering.problem import Prior, Problem
from hedonic_cli.engines.filtering.sampler import Settings, sample_models
from hedonic_cli.models.contract import Training

CRITERIA = ["rmse", "mad", "lpred", "coverage_95", "coverage_99", "pmad", "interval_score_95", "interval_score_99"]
BMS = """suppressMessages(library(BMS))
cat(system.time(bms(d, burn=10000, iter=90000, g="UIP", mprior="uniform", mcmc="rev.jump", user.int=FALSE))[3])"""


def _regression(bench):
    """Log prices and their candidate columns: the reference file if it is there, or else those of the study."""
    path = bench.optional("reference/select_161.parquet")
    if path:
        data = pd.read_parquet(path)
        prices = data.pop("price")
        return np.log(prices), data.to_numpy()
    config = bench.config("filtering_study")
    sales = sales_of(config)
    candidates = Training(sales=sales, config=config, seed=1).filter_setup.candidates
    columns = np.vstack([matrix for _, matrix in candidates.chunks(sales)])
    return sales.log_price, columns[:, 1:]  # less the intercept


def _evaluate(bench, config_name):
    """Run `evaluate` on a shipped config with two workers. Returns the seconds taken and the run's folder."""
    config = ROOT / "configs" / f"{config_name}.yaml"
    seconds, _ = bench.command("evaluate", config, "--jobs", 2, "--out", "run", "--quiet")
    return seconds, bench.scratch / "run"


def sampler(bench):
    """One chain of 100,000 iterations under the g-prior, on one thread."""
    y, z = _regression(bench)
    rows, terms = z.shape

    def ours():
        columns = np.column_stack([np.ones(rows), z, y])
        problem = Problem(gram=columns.T @ columns, fixed=1, starts=np.arange(terms + 1), rows=rows)
        settings = Settings(chains=1, iterations=100_000)
        return sample_models(problem, Prior("g", rows), forced=np.zeros(terms, bool), settings=settings, seed=1)

    with thread_limit(1):
        seconds = timed(ours, 4)[0]
    bms_seconds = bench.r(BMS, pd.DataFrame(np.column_stack([y, z])))[0]
    versus(f"{terms} candidates", seconds, "BMS", bms_seconds)


def filtering_study(bench):
    """Tables 2 to 4 of Gargallo, Miguel and Salvador (2017): seven procedures on 100 hold-outs."""
    seconds, run = _evaluate(bench, "filtering_study")
    print(f"  {seconds:.0f} s with --jobs 2")
    correlations = pd.read_parquet(run / "correlations.parquet")
    show(correlations.groupby("term")["correlation"].agg(["min", "max"]), 2)
    for name, column in (("in_sample", "value"), ("means", "mean")):
        print(f"  {name}")
        scores = pd.read_parquet(run / f"{name}.parquet")
        show(scores.pivot(index="model", columns="metric", values=column)[CRITERIA])


def filtering_sensitivity(bench):
    """The sensitivity analysis of Gargallo, Miguel and Salvador (2017), and the kinds of connectivity."""
    seconds, run = _evaluate(bench, "filtering_sensitivity")
    summary = json.loads((run / "summary.json").read_text())
    print(f"  {seconds:.0f} s; best: {summary['best_setting']}")
    means = pd.read_parquet(run / "means.parquet")
    show(means.pivot(index="setting", columns="metric", values="mean")[["rmse", "lpred"]])


def select_city(bench):
    """`select` at default settings on Seattle's training sales, against least squares with area dummies."""
    config = bench.config("seattle", {"sales.keep.split_random.in": ["train"]})
    test = pd.read_parquet(config.sales.path).query("split_random == 'test'")
    seconds, memory = bench.command("select", bench.write(config, "seattle"), "--out", "run", "--quiet")
    summary = json.loads((bench.scratch / "run" / "summary.json").read_text())
    print(
        f"  {seconds:.0f} s, {memory:.1f} GB; {summary['candidates']} candidates; "
        f"Monte Carlo error {summary['mc_error']:.3f}"
    )
    values = jobs.value(bench.scratch / "run", test, date="own")["values"]
    ours = rmse(values["log_mean"], np.log(test["sale_price"]))
    dummies = {
        "features.area": {"type": "category"},
        "evaluate": {"models": ["constant"], "split": {"kind": "column", "column": "split_random"}},
    }
    scores = jobs.evaluate(bench.config("seattle", dummies))["scores"]
    theirs = scores.query("metric == 'rmse'")["value"].item()
    print(f"  hold-out RMSE {ours:.4f}; least squares {theirs:.4f}")


BENCHMARKS = (sampler, filtering_study, filtering_sensitivity, select_city)
