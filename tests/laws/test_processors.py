"""A run verifies on another processor, for which NumPy without its vector instructions stands in."""

import os
import subprocess
import sys

import numpy as np

from hedonic_cli import jobs
from tests.laws.markets import make
from tests.support import hedonic, on_disk, town

VERIFY = (
    "import sys; from hedonic_cli import jobs; print([f for run in sys.argv[1:] for f in jobs.verify(run).failures])"
)


def test_every_command_that_fits(tmp_path):
    runs = []
    for name in ("flats", "regions", "blanks"):
        market = make(name)
        jobs.save(jobs.appraise(on_disk(tmp_path, market.config("."), market.sales, name)), name)
        runs.append(name)
    settings = {"index.frequency": "month", "evaluate.models": ["boosting"], "evaluate.split.repeats": 1}
    path = on_disk(tmp_path, *town(300, changes=settings))
    for command in ("check", "eigenfilter", "select", "fit-svc", "fit-star", "evaluate", "index"):
        hedonic(command, path, "--out", command)
        runs.append(command)
    optional = np.show_config("dicts")["SIMD Extensions"].get("found") or []
    env = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(optional)}
    done = subprocess.run([sys.executable, "-c", VERIFY, *runs], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
