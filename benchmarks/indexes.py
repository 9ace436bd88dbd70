"""Indexes: speed against mgcv, the cost of an update, the paper's size, and accuracy."""

import shutil

import numpy as np
import pandas as pd

from benchmarks.common import show, timed, versus
from hedonic_cli import jobs
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.index.spline import fit_gam
from hedonic_cli.synthetic.city import city

FEATURES = {
    "tot_sf": {"transform": "log"},
    "lot_sf": {"transform": "log"},
    "bldg_grade": {},
    "baths": {},
    "use_type": {"type": "category"},
}
MGCV = """suppressMessages(library(mgcv)); weeks <- split(d, d$week)
cat(system.time(for (w in weeks)
  gam(y ~ size + lot + grade + baths + town + s(sx, sy, k=min(30, nrow(w) %/% 3)),
      data=w, method="REML"))[3])"""


def index_speed(bench):
    """Seattle's weekly GAMs, a rebuild with `joint`, and a one-week update, all on one thread."""
    config = bench.config("seattle", {"features": FEATURES, "index.methods": ["joint"]})
    d = jobs.check(config)["sales"]
    columns = {
        "y": np.log(d["price"]),
        "size": np.log(d["tot_sf"]),
        "lot": np.log(d["lot_sf"]),
        "grade": d["bldg_grade"],
        "baths": d["baths"],
    }
    table = pd.DataFrame(
        columns | {"town": 1.0 * (d["use_type"] == "townhouse"), "sx": d["x"] / 1000, "sy": d["y"] / 1000}
    )
    table["week"] = (d["date"] - pd.Timestamp("2009-12-28")).dt.days // 7
    table = table[table.groupby("week")["y"].transform("size") >= 20]
    weeks = [rows.to_numpy() for _, rows in table.groupby("week")]
    theirs = bench.r(MGCV, table)[0]

    def publish(out, **options):
        jobs.save(jobs.index(config, **options), bench.scratch / out)

    with thread_limit(1):
        seconds = timed(
            lambda: [fit_gam(w[:, 0], w[:, 1:6], w[:, 6:8], min(30, len(w) // 3), np.zeros(5)) for w in weeks], 3
        )[0]
        versus(f"{len(weeks)} weekly GAMs", seconds, "mgcv", theirs, 5)
        rebuild = timed(lambda: publish("rebuilt"), 3)[0]
        versus("rebuild with joint", rebuild, "mgcv's fits alone", theirs, 1)
        publish("series", as_of="2016-12-18", update=bench.scratch / "series")
        copies = [shutil.copytree(bench.scratch / "series", bench.scratch / f"copy{n}") for n in range(3)]
        update = min(timed(lambda copy=copy: publish(copy.name, as_of="2016-12-25", update=copy))[0] for copy in copies)
        versus("one-week update", update, "rebuild", rebuild, 10)


def index_scale(bench):
    """The paper's size: 430,000 simulated sales over 14 years."""
    bench.command("simulate", "--sales", 430_000, "--years", 14, "--out", "city", "--quiet")
    print("  {:.0f} s, {:.1f} GB".format(*bench.command("index", "city/config.yaml", "--quiet")))


def index_accuracy(bench):
    """Twenty simulated markets: five years of 40 sales a week, a shifting mix, and four empty weeks."""
    rows = []
    for seed in range(100, 120):
        market = city(40 * 261, 5, seed)
        sales, truth = market.tables["sales"], np.log(market.tables["true_index"].set_index("period")["index"])
        sales = sales[~((sales["sold"] - truth.index[0]).dt.days // 7).isin([50, 51, 120, 200])]
        result = jobs.index(
            market.config | {"index": {"methods": ["joint", "ss_pc", "time_dummy", "ss_gam", "gam", "median"]}}, sales
        )
        start = result.summary["burn_in"]
        for method, series in result["index"].groupby("method", sort=False):
            changes = (
                result["changes"][result["changes"]["method"] == method]
                .query("horizon == 'quarter'")
                .set_index("period")[start:]
            )
            covered = np.expm1(truth.diff(13))[changes.index].between(changes["lower"], changes["upper"]).mean()
            rows.append((method, (np.log(series.set_index("period")["index"]) - truth)[start:].std(), covered))
    show(
        pd.DataFrame(rows, columns=["method", "sd of log error", "90% coverage of a quarter's change"])
        .groupby("method", sort=False)
        .mean()
    )


def index_seattle(bench):
    """The paper's table 1 for Seattle, with 2010 as burn-in."""
    methods = [
        "joint",
        "gam",
        "ss_pc",
        "ss_gam",
        "median",
        "repeat_sales",
        "weighted_repeat_sales",
        "time_dummy",
        "rolling_time_dummy",
    ]
    config = bench.config("seattle", {"features": FEATURES, "index": {"methods": methods, "burn_in": 53}})
    show(jobs.index(config, as_of="2016-12-25")["quality"].drop(columns="stratum").set_index("method"))


BENCHMARKS = (index_speed, index_scale, index_accuracy, index_seattle)
