"""The Gibbs sampler of `fit-star`."""

import json

import numpy as np

from benchmarks.common import sales_of, timed
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.star.sampler import sample
from hedonic_cli.models.star.structure import Structure

CURVE = {"transform": "log", "smooth": True}
FEATURES = {
    "tot_sf": CURVE,
    "lot_sf": CURVE,
    "age": {"smooth": True},
    "bldg_grade": {},
    "baths": {},
    "wfnt": {},
    "use_type": {"type": "category"},
}


def star(bench):
    """12,000 sweeps on Seattle on one thread: four P-splines, four linear terms and an effect of `area`."""
    config = bench.config("seattle", {"features": FEATURES, "star.terms.date": {"type": "pspline"}})
    sales = sales_of(config)
    y, equations = sales.log_price, Structure.learn(sales, config).equations(sales)
    with thread_limit(1):
        seconds, drawn = timed(
            lambda: sample(*equations, (y - y.mean()) / y.std(), np.ones(len(y)), 12_000, 2000, 1, 1000, 1), 2
        )
    slowest = min(np.min(part[1], initial=np.inf) for draws in drawn.diagnostics for part in vars(draws).values())
    print(
        f"  {seconds:.1f} s; the slowest parameter has {slowest:.0f} effective draws, {slowest / seconds:.0f} a second"
    )
    if config := bench.config("singapore"):
        seconds, memory = bench.command("fit-star", bench.write(config, "singapore"), "--out", "run", "--quiet")
        summary = json.loads((bench.scratch / "run" / "summary.json").read_text())
        print(
            f"  the whole command on Singapore, streets within towns: {seconds:.0f} s, "
            f"{memory:.1f} GB, R-hat {summary['r_hat']:.3f}"
        )


BENCHMARKS = (star,)
