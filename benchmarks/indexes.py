"""Indexes: speed against mgcv, the cost of an update, a large city, and accuracy."""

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
GAM_FEATURES = ["size", "lot", "grade", "baths", "town"]
MONDAY_BEFORE_SEATTLE = pd.Timestamp("2009-12-28")
ACCURACY_METHODS = ["joint", "ss_pc", "time_dummy", "ss_gam", "gam", "median"]
EMPTY_WEEKS = [50, 51, 120, 200]
WEEKS_IN_QUARTER = 13


def weekly_table(config):
    """Seattle's sales as the columns of `MGCV`, in the weeks that have at least 20."""
    sales = jobs.check(config)["sales"]
    table = pd.DataFrame(
        {
            "y": np.log(sales["price"]),
            "size": np.log(sales["tot_sf"]),
            "lot": np.log(sales["lot_sf"]),
            "grade": sales["bldg_grade"],
            "baths": sales["baths"],
            "town": (sales["use_type"] == "townhouse").astype(float),
            "sx": sales["x"] / 1000,
            "sy": sales["y"] / 1000,
            "week": (sales["date"] - MONDAY_BEFORE_SEATTLE).dt.days // 7,
        }
    )
    return table[table.groupby("week")["y"].transform("size") >= 20]


def index_speed(bench):
    """Seattle's weekly GAMs, and a rebuild with `joint`, on one thread."""
    config = bench.config("seattle", {"features": FEATURES, "index.methods": ["joint"]})
    table = weekly_table(config)
    weeks = [
        (rows["y"].to_numpy(), rows[GAM_FEATURES].to_numpy(float), rows[["sx", "sy"]].to_numpy())
        for _, rows in table.groupby("week")
    ]
    mgcv_seconds = bench.r(MGCV, table)[0]

    def fit_weeks():
        for y, features, xy in weeks:
            fit_gam(y, features, xy, rank=min(30, len(y) // 3), fallback=np.zeros(len(GAM_FEATURES)))

    def publish(out, **options):
        jobs.save(jobs.index(config, **options), bench.scratch / out)

    with thread_limit(1):
        versus(f"{len(weeks)} weekly GAMs", timed(fit_weeks, 3)[0], "mgcv", mgcv_seconds)
        rebuild_seconds = timed(lambda: publish("rebuilt"), 3)[0]
        versus("rebuild with joint", rebuild_seconds, "mgcv's fits alone", mgcv_seconds)


def index_scale(bench):
    """The size of Hill, Rambaldi and Scholz's (2016) Sydney: 430,000 simulated sales over 14 years."""
    bench.command("simulate", "--sales", 430_000, "--years", 14, "--out", "city", "--quiet")
    seconds, gigabytes = bench.command("index", "city/config.yaml", "--quiet")
    print(f"  {seconds:.0f} s, {gigabytes:.1f} GB")


def accuracy(result, method, truth):
    """One method's error against the true log index after the burn-in, and how often its intervals hold the truth."""
    settled = slice(result.summary["burn_in"], None)
    index = result["index"][result["index"]["method"] == method].set_index("period")["index"]
    changes = result["changes"][result["changes"]["method"] == method]
    changes = changes[changes["horizon"] == "quarter"].set_index("period")[settled]
    true_changes = np.expm1(truth.diff(WEEKS_IN_QUARTER))[changes.index]
    return {
        "method": method,
        "sd of log error": (np.log(index) - truth)[settled].std(),
        "90% coverage of a quarter's change": true_changes.between(changes["lower"], changes["upper"]).mean(),
    }


def index_accuracy(bench):
    """Twenty simulated markets: five years of 40 sales a week, a shifting mix, and four empty weeks."""
    rows = []
    for seed in range(100, 120):
        market = city(40 * 261, 5, seed)
        truth = np.log(market.tables["true_index"].set_index("period")["index"])
        sales = market.tables["sales"]
        week = (sales["sold"] - truth.index[0]).dt.days // 7
        result = jobs.index(market.config | {"index": {"methods": ACCURACY_METHODS}}, sales[~week.isin(EMPTY_WEEKS)])
        rows += [accuracy(result, method, truth) for method in ACCURACY_METHODS]
    show(pd.DataFrame(rows).groupby("method", sort=False).mean())


def index_seattle(bench):
    """Table 1 of Hill, Rambaldi and Scholz (2016) for Seattle, with 2010 as burn-in."""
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
    for basket in ("annual", "chained"):
        settings = {"methods": methods, "burn_in": 53, "basket": basket}
        result = jobs.index(bench.config("seattle", {"features": FEATURES, "index": settings}), as_of="2016-12-25")
        print(f"  {basket}: {result['flagged_periods']['method'].value_counts().to_dict()} periods flagged")
        show(result["quality"].drop(columns="stratum").set_index("method"))


BENCHMARKS = (index_speed, index_scale, index_accuracy, index_seattle)
