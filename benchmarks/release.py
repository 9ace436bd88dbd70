"""This checkout beside version 1.1, on the same configs and cores; and how `appraise` grows."""

import json
import os
import subprocess
import sys
import time
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, versus
from benchmarks.indexes import FEATURES

LAST_RELEASE = "99dddb6"
# A one-week update timed inside the process, with whichever release is on the path.
INDEX_SCRIPT = """
import shutil, time
from hedonic_cli import jobs

def seconds(out, **options):
    start = time.perf_counter()
    jobs.save(jobs.index("index.yaml", **options), out)
    return time.perf_counter() - start

shutil.rmtree("series", ignore_errors=True)
seconds("series", as_of="2016-12-18", update="series")
updates = []
for _ in range(4):
    shutil.rmtree("copy", ignore_errors=True)
    shutil.copytree("series", "copy")
    updates.append(seconds("copy", as_of="2016-12-25", update="copy"))
print(min(updates))
"""


@cache
def _trees(scratch):
    """A folder for each release. The last one comes out of git, and its Seattle config serves both."""
    last = scratch / "last"
    last.mkdir()
    archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", last], input=archive.stdout, check=True)
    return {"last": last, "now": ROOT}


def _both(bench, *arguments, repeats=1):
    """The least seconds of a command under each release, in turn. RELEASE in an argument stands for which."""
    seconds = {}
    for _ in range(repeats):
        for name, tree in _trees(bench.scratch).items():
            kernels = bench.scratch / f"kernels_{name}"
            environment = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(kernels)}
            typed = [str(argument).replace("RELEASE", name) for argument in arguments]
            took, _ = bench.command(*typed, "--quiet", environment=environment)
            seconds[name] = min(took, seconds.get(name, np.inf))
    return seconds


def _compare(bench, what, *arguments, **options):
    seconds = _both(bench, *arguments, **options)
    versus(what, seconds["now"], "version 1.1", seconds["last"])


def _seattle(bench):
    return _trees(bench.scratch)["last"] / "configs" / "seattle.yaml"


def release_appraise(bench):
    """`appraise` and `value` beside version 1.1."""
    for sales in (1000, 2500, 30_000):
        bench.command("simulate", "--sales", sales, "--out", f"town{sales}", "--quiet")
    _both(bench, "appraise", "town2500/config.yaml", "--out", "small_RELEASE")  # to compile the kernels
    _compare(bench, "appraise, 1,000 sales", "appraise", "town1000/config.yaml", "--out", "small_RELEASE", repeats=3)
    _compare(bench, "appraise, 30,000 sales", "appraise", "town30000/config.yaml", "--out", "RELEASE_run", repeats=2)
    _compare(
        bench, "value, its roll", "value", "RELEASE_run", "town30000/roll.parquet", "--out", "v_RELEASE", repeats=2
    )
    seconds = _both(bench, "appraise", _seattle(bench), "--out", "RELEASE_run")
    versus("appraise, Seattle", seconds["now"], "version 1.1", seconds["last"])
    if script := bench.optional("data/plain_lightgbm.py"):
        start = time.perf_counter()
        subprocess.run([sys.executable, script], check=True)
        versus("the same", seconds["now"], "a plain LightGBM script", time.perf_counter() - start)


def release_engines(bench):
    """The tapered fit and an index's update beside version 1.1."""
    seattle = _seattle(bench)
    tapered = ("fit-svc", seattle, "--set", "svc.solver=tapered", "--out", "RELEASE_run")
    _both(bench, *tapered, "--set", "sales.keep.sale_date.min=2016-11-01")  # to compile the kernels
    _compare(bench, "tapered fit-svc", *tapered, repeats=3)

    config = bench.config("seattle", {"features": FEATURES, "index.methods": ["joint"]})
    document = config.model_dump(mode="json", include={"sales", "features", "regions", "index"}, exclude_defaults=True)
    (bench.scratch / "index.yaml").write_text(json.dumps(document))
    times = {}
    for name, tree in _trees(bench.scratch).items():
        environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(bench.scratch / f"kernels_{name}")}
        printed = subprocess.check_output([sys.executable, "-c", INDEX_SCRIPT], cwd=bench.scratch, env=environment)
        times[name] = float(printed)
    versus("one-week update", times["now"], "version 1.1", times["last"])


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
    print(f"  50,000 sales {small:.0f} s; 500,000 {large:.0f} s; ratio {large / small:.1f}")
    print(f"    {memory:.1f} GB")
    narrow, _ = _appraise_city(bench, 20_000)
    features = len(json.loads((bench.scratch / "runs/city/appraise/manifest.json").read_text())["config"]["features"])
    wide, _ = _appraise_city(bench, 20_000, more_features=9 * features)
    print(f"  {features} features {narrow:.0f} s; {10 * features} {wide:.0f} s; ratio {wide / narrow:.1f}")


def office_scale(bench):
    """`appraise` with joins, land and layers, on ten times the sales and parcels."""
    for sales in (2500, 50_000, 500_000):  # the first compiles the kernels
        bench.command("simulate", "office", "--sales", sales, "--out", "office", "--quiet")
        seconds, memory = bench.command("appraise", "office/config.yaml", "--quiet")
        parcels = len(pd.read_parquet(bench.scratch / "office" / "parcels.parquet", columns=["parcel_id"]))
        print(f"  {sales:,} sales and {parcels:,} parcels: {seconds:.0f} s, {memory:.1f} GB")


BENCHMARKS = (release_appraise, release_engines, appraise_scale, office_scale)
