"""This checkout beside the first release, on the same configs and cores; and how `appraise` grows."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, versus
from benchmarks.indexes import FEATURES

FIRST_RELEASE = "934fd77"
# A rebuild and a one-week update on one thread, timed inside the process, with whichever release is on the path.
INDEX_SCRIPT = """
import shutil, time
from hedonic_cli import jobs
from hedonic_cli.engines.compiled import thread_limit

def seconds(out, **options):
    start = time.perf_counter()
    jobs.save(jobs.index("index.yaml", **options), out)
    return time.perf_counter() - start

with thread_limit(1):
    shutil.rmtree("series", ignore_errors=True)
    seconds("series", as_of="2016-12-18", update="series")
    rebuilds = [seconds("rebuilt") for _ in range(2)]
    updates = []
    for _ in range(3):
        shutil.rmtree("copy", ignore_errors=True)
        shutil.copytree("series", "copy")
        updates.append(seconds("copy", as_of="2016-12-25", update="copy"))
print(min(rebuilds), min(updates))
"""


@cache
def _trees(scratch):
    """A folder for each release. The first comes out of git, and its Seattle config serves both."""
    first = scratch / "first"
    first.mkdir()
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", first], input=archive.stdout, check=True)
    return {"first": first, "now": ROOT}


def _both(bench, *arguments, repeats=1, cold=False):
    """The least seconds of a command under each release, in turn. RELEASE in an argument stands for which."""
    seconds = {}
    for _ in range(repeats):
        for name, tree in _trees(bench.scratch).items():
            kernels = bench.scratch / f"kernels_{name}"
            if cold:
                shutil.rmtree(kernels, ignore_errors=True)
            environment = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(kernels)}
            typed = [str(argument).replace("RELEASE", name) for argument in arguments]
            took, _ = bench.command(*typed, "--quiet", environment=environment)
            seconds[name] = min(took, seconds.get(name, np.inf))
    return seconds


def _compare(bench, what, target, *arguments, **options):
    seconds = _both(bench, *arguments, **options)
    versus(what, seconds["now"], "the first release", seconds["first"], target)


def _seattle(bench):
    return _trees(bench.scratch)["first"] / "configs" / "seattle.yaml"


def release_appraise(bench):
    """`appraise` and `value` beside the first release."""
    for sales in (1000, 2500):
        bench.command("simulate", "--sales", sales, "--out", f"town{sales}", "--quiet")
    small = ("appraise", "town1000/config.yaml", "--out", "small_RELEASE")
    _both(bench, "check", "town1000/config.yaml")  # Python compiles its own files when it installs them
    _compare(bench, "the first appraise of 1,000 sales", 2, *small, cold=True)
    _compare(bench, "the same again", 1, *small)
    _both(bench, "appraise", "town2500/config.yaml", "--out", "small_RELEASE")  # to compile the kernels
    _compare(bench, "appraise, Seattle", 2, "appraise", _seattle(bench), "--out", "RELEASE_run")

    sales = pd.read_parquet(ROOT / "sample_data" / "seattle.parquet")
    unsold = sales.assign(pinx="", latitude=sales["latitude"] + 1e-4)
    pd.concat([unsold] * 3).to_parquet(bench.scratch / "roll.parquet")
    unsold[:1].to_parquet(bench.scratch / "one.parquet")
    _compare(
        bench, f"value, {3 * len(unsold):,} unsold", 4, "value", "RELEASE_run", "roll.parquet", "--out", "v_RELEASE"
    )
    _compare(bench, "value, one", 2.5, "value", "RELEASE_run", "one.parquet", "--out", "v_RELEASE", repeats=5)


def release_engines(bench):
    """The tapered fit, `select` and an index's update beside the first release."""
    seattle = _seattle(bench)
    tapered = ("fit-svc", seattle, "--set", "svc.solver=tapered", "--out", "RELEASE_run")
    _both(bench, *tapered, "--set", "sales.keep.sale_date.min=2016-11-01")  # to compile the kernels
    _compare(bench, "tapered fit-svc", 2, *tapered)

    select = ("select", seattle, "--out", "RELEASE_run")
    _both(bench, *select, "--set", "select.max_iterations=240000", "--set", "select.chains=1")
    _compare(bench, "select", 1, *select)
    for name in _trees(bench.scratch):
        summary = json.loads((bench.scratch / f"{name}_run" / "summary.json").read_text())
        print(f"    {name}: Monte Carlo error {summary['mc_error']:.4f}, against a tolerance of 0.005")

    config = bench.config("seattle", {"features": FEATURES, "index.methods": ["joint"]})
    document = config.model_dump(mode="json", include={"sales", "features", "regions", "index"}, exclude_defaults=True)
    (bench.scratch / "index.yaml").write_text(json.dumps(document))
    times = {}
    for name, tree in _trees(bench.scratch).items():
        environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(bench.scratch / f"kernels_{name}")}
        printed = subprocess.check_output([sys.executable, "-c", INDEX_SCRIPT], cwd=bench.scratch, env=environment)
        times[name] = [float(word) for word in printed.split()]
    versus("one-week update", times["now"][1], "the first release's rebuild", times["first"][0], 10)
    print(f"    its update {times['first'][1]:.2f} s; our rebuild {times['now'][0]:.1f} s")


def _appraise_city(bench, sales, more_features=0):
    """Seconds and gigabytes for a simulated city, whose sales are also its roll."""
    bench.command("simulate", "--sales", sales, "--out", "city", "--quiet")
    path = bench.scratch / "city" / "sales.parquet"
    table = pd.read_parquet(path)
    rng = np.random.default_rng(0)
    settings = []
    for number in range(more_features):  # each says a little about the price
        table[f"extra_{number}"] = rng.normal(size=len(table))
        table["price"] = table["price"] * np.exp(0.03 / (1 + number) ** 0.5 * table[f"extra_{number}"])
        settings += ["--set", f"features.extra_{number}.transform=none"]
    table.to_parquet(path)
    return bench.command("appraise", "city/config.yaml", "--set", "appraise.roll=null", *settings, "--quiet")


def appraise_scale(bench):
    """`appraise` on ten times the sales, and on ten times the features."""
    _appraise_city(bench, 2500)  # to compile the kernels
    small, _ = _appraise_city(bench, 50_000)
    large, memory = _appraise_city(bench, 500_000)
    print(f"  50,000 sales {small:.0f} s; 500,000 {large:.0f} s; ratio {large / small:.1f} (at most 12)")
    print(f"    {memory:.1f} GB (under 8)")
    narrow, _ = _appraise_city(bench, 20_000)
    features = len(json.loads((bench.scratch / "runs/city/appraise/manifest.json").read_text())["config"]["features"])
    wide, _ = _appraise_city(bench, 20_000, more_features=9 * features)
    print(f"  {features} features {narrow:.0f} s; {10 * features} {wide:.0f} s; ratio {wide / narrow:.1f} (at most 10)")


BENCHMARKS = (release_appraise, release_engines, appraise_scale)
