"""Timing, peers and data for the benchmarks."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli import jobs
from hedonic_cli.config import override, validate
from hedonic_cli.pipeline.fitting import Prepared
from hedonic_cli.sales.clean import clean
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.requests import request_for

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "data" / "reference"
STOREYS = [f"{lowest:02} TO {lowest + 2:02}" for lowest in range(1, 52, 3)]
SINGAPORE = {
    "sales": {"price": "resale_price", "date": "month", "x": "longitude", "y": "latitude", "crs": "EPSG:4326"},
    "features": {
        "floor_area_sqm": {"transform": "log", "varying": True, "smooth": True, "direction": "up"},
        "lease_commence_date": {"varying": True, "smooth": True},
        "storey_range": {"type": "category", "order": STOREYS, "direction": "up"},
        "flat_type": {"type": "category"},
        "flat_model": {"type": "category"},
    },
    "regions": ["town", "street_name"],
}


@dataclass(frozen=True)
class Bench:
    """A run's options."""

    scratch: Path
    data: Path | None  # holds data/singapore.parquet and reference/select_161.parquet, which may not be redistributed
    minutes: float

    def optional(self, name):
        path = self.data and self.data / name
        if path and path.exists():
            return path.absolute()
        print(f"  ({name} was not found; give its folder with DATA=)")
        return None

    def config(self, market, changes=None):
        if market != "singapore":
            defaults = {"appraise": {}, "ratio_study": {}}
            return override(override(jobs.load_config(ROOT / "configs" / f"{market}.yaml"), defaults), changes or {})
        path = self.optional("data/singapore.parquet")
        return path and override(validate(jobs.Config, SINGAPORE), {"sales.path": str(path)} | (changes or {}))

    def write(self, config, name):
        (self.scratch / f"{name}.yaml").write_text(config.model_dump_json(by_alias=True))
        return self.scratch / f"{name}.yaml"

    @property
    def compiled(self):
        """An environment in which Python keeps its compiled files, as an installed package has them."""
        return {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(self.scratch / "bytecode")}

    def command(self, *arguments, environment=None):
        """Seconds and peak gigabytes of a whole command, start-up included."""
        start = time.perf_counter()
        # A child's peak starts from its parent's size, so a small process stands between.
        script = (
            "import os, sys; _, status, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], "
            "sys.argv[1:]), 0); print(used.ru_maxrss); sys.exit(status > 0)"
        )
        command = [sys.executable, "-S", "-c", script, sys.executable, "-m", "hedonic_cli", *map(str, arguments)]
        done = subprocess.run(
            command,
            cwd=self.scratch,
            env=os.environ | self.compiled | (environment or {}),
            check=True,
            stdout=subprocess.PIPE,
        )
        return time.perf_counter() - start, int(done.stdout.split()[-1]) / (1e9 if sys.platform == "darwin" else 1e6)

    def r(self, script, table):
        """The numbers that an R script prints, given a table as `d`, on one thread."""
        table.to_csv(self.scratch / "peer.csv", index=False)
        command = ["Rscript", "-e", f'd <- read.csv("peer.csv"); {script}']
        env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return [
            float(word)
            for word in subprocess.run(
                command, cwd=self.scratch, env=env, check=True, stdout=subprocess.PIPE
            ).stdout.split()
        ]


def timed(work, repeats=1):
    """The least time of a few calls, and the result. Ask for several of ours, since the first may compile."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def versus(what, ours, peer, theirs):
    print(f"  {what}: {ours:.3g} s; {peer} {theirs:.3g} s; ratio {theirs / ours:.1f}")


def show(table, digits=4):
    print("  " + table.round(digits).to_string().replace("\n", "\n  "))


def sales_of(config, frame=None):
    return clean(read_table(config.sales.path if frame is None else frame, request_for(config)), config).sales


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def reference(name):
    return pd.read_parquet(REFERENCE / f"{name}.parquet")


def random_split(config):
    """The prepared training set of the random split, and the test sales, which are not screened."""
    train = sales_of(override(config, {"sales.keep.split_random.in": ["train"]}))
    test = sales_of(override(config, {"sales.keep.split_random.in": ["test"], "sales.screen": "none"}))
    return Prepared.of(train, config, approved=np.empty(0)), test
