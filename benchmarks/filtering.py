"""Spatial filtering: the sampler against BMS, the paper's study, and a whole city."""

import json

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, rmse, sales_of, show, timed, versus
from hedonic_cli import jobs
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.filtering.problem import Prior, Problem
from hedonic_cli.engines.filtering.sampler import Settings, sample_models
from hedonic_cli.models.contract import Training
from hedonic_cli.models.filtering import shared_problem

CRITERIA = ["rmse", "mad", "lpred", "coverage_95", "coverage_99", "pmad", "interval_score_95", "interval_score_99"]
BMS = """suppressMessages(library(BMS))
cat(system.time(bms(d, burn=10000, iter=90000, g="UIP", mprior="uniform", mcmc="rev.jump", user.int=FALSE))[3])"""


def sampler(bench):
    """One chain of 100,000 iterations under the g-prior, on one thread."""
    if path := bench.optional("reference/select_161.parquet"):
        data = pd.read_parquet(path)
        y, z = np.log(data.pop("price")), data.to_numpy()
    else:
        config = bench.config("filtering_study")
        sales = sales_of(config)
        y, z = sales.log_price, next(shared_problem(Training(sales, config, 1))[0].chunks(sales))[1][:, 1:]

    def ours():
        both = np.column_stack([np.ones(len(y)), z, y])
        problem = Problem(both.T @ both, 1, np.arange(z.shape[1] + 1), len(y))
        return sample_models(problem, Prior("g", len(y)), np.zeros(z.shape[1], bool), Settings(1, 100_000), 1)

    with thread_limit(1):
        seconds = timed(ours, 4)[0]
    versus(f"{z.shape[1]} candidates", seconds, "BMS", bench.r(BMS, pd.DataFrame(np.column_stack([y, z])))[0], 30)


def filtering_study(bench):
    """The paper's tables 2 to 4: seven procedures on 100 hold-outs."""
    seconds, _ = bench.command(
        "evaluate", ROOT / "configs" / "filtering_study.yaml", "--jobs", 2, "--out", "run", "--quiet"
    )
    print(f"  {seconds:.0f} s with --jobs 2")
    read = {
        name: pd.read_parquet(bench.scratch / "run" / f"{name}.parquet")
        for name in ("correlations", "in_sample", "means")
    }
    show(read["correlations"].groupby("term")["correlation"].agg(["min", "max"]), 2)
    for name, column in (("in_sample", "value"), ("means", "mean")):
        print(f"  {name}")
        show(read[name].pivot(index="model", columns="metric", values=column)[CRITERIA])


def filtering_sensitivity(bench):
    """The paper's sensitivity analysis, and the kinds of connectivity."""
    seconds, _ = bench.command(
        "evaluate", ROOT / "configs" / "filtering_sensitivity.yaml", "--jobs", 2, "--out", "run", "--quiet"
    )
    print(
        f"  {seconds:.0f} s; best: {json.loads((bench.scratch / 'run' / 'summary.json').read_text())['best_setting']}"
    )
    means = pd.read_parquet(bench.scratch / "run" / "means.parquet")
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
    ours = rmse(jobs.value(bench.scratch / "run", test, date="own")["values"]["log_mean"], np.log(test["sale_price"]))
    dummies = {
        "features.area": {"type": "category"},
        "evaluate": {"models": ["constant"], "split": {"kind": "column", "column": "split_random"}},
    }
    theirs = jobs.evaluate(bench.config("seattle", dummies))["scores"].query("metric == 'rmse'")["value"].item()
    print(f"  hold-out RMSE {ours:.4f}; least squares {theirs:.4f}")


BENCHMARKS = (sampler, filtering_study, filtering_sensitivity, select_city)
