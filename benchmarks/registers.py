"""The index on raw registers: simulated ones with a known truth, and real ones beside a pooled time dummy."""

import numpy as np
import pandas as pd

from benchmarks.common import SINGAPORE, show
from benchmarks.indexes import EMPTY_WEEKS, accuracy
from benchmarks.made_up_register import with_non_market_sales
from benchmarks.screening import WASHINGTON, washington
from hedonic_cli import jobs
from hedonic_cli.config import override, validate
from hedonic_cli.synthetic.city import city

LYON = {
    "sales": {"price": "valeur_fonciere", "date": "date_mutation", "x": "longitude", "y": "latitude"},
    "features": {"surface_reelle_bati": {"transform": "log"}},
    "regions": ["code_postal"],
}
MELBOURNE = {
    "sales": {
        "price": "Price",
        "date": "Date",
        "x": "Longtitude",
        "y": "Lattitude",
        "crs": "EPSG:4326",
        "max_rejected": 0.3,
    },
    "features": {"Rooms": {"transform": "log"}, "Type": {"type": "category"}},
    "regions": ["Postcode"],
}


def index_registers(bench):
    """Twenty simulated markets, clean and with blocks, estates, portfolios and tokens, with and without the screen."""
    rows = []
    for seed in range(100, 120):
        market = city(40 * 261, 5, seed)
        truth = np.log(market.tables["true_index"].set_index("period")["index"])
        sales = market.tables["sales"]
        raw = with_non_market_sales(sales, np.random.default_rng(seed))
        for name, frame, screen in (("clean", sales, "auto"), ("raw", raw, "auto"), ("raw, no screen", raw, "none")):
            week = (frame["sold"] - truth.index[0]).dt.days // 7
            config = override(validate(jobs.Config, market.config), {"sales.screen": screen, "sales.max_rejected": 1})
            result = jobs.index(config, frame[~week.isin(EMPTY_WEEKS)])
            rows.append(accuracy(result, "joint", truth) | {"method": name, "alarms": len(result["flagged_periods"])})
    show(pd.DataFrame(rows).groupby("method", sort=False).mean())


def _real_registers(bench):
    """Each one's name, config, sales and frequency."""
    for name, config in (("lyon", LYON), ("melbourne", MELBOURNE), ("washington", WASHINGTON)):
        path = bench.optional(f"offices/{name}.csv.gz")
        if path and name == "washington":
            sales = washington(path).assign(area=lambda frame: frame["square"].str[:2])
            changes = {"sales.keep.SALEDATE.min": "2010-01-01", "regions": ["area", "square"]}
            yield name, override(validate(jobs.Config, config), changes), sales, "week"
        elif path:
            yield name, validate(jobs.Config, config), pd.read_csv(path), "week"
    path = bench.optional("data/singapore.parquet")
    if path:
        yield "singapore", validate(jobs.Config, SINGAPORE), pd.read_parquet(path), "month"


def _growth(result, method):
    """From the first calendar year's mean log level to the last's, with each period weighted by its sales."""
    index = result["index"].query("method == @method")
    years = index.groupby(index["period"].dt.year)
    # A week that starts on the last days of December is not a year.
    means = [np.average(np.log(rows["index"]), weights=rows["n_sales"]) for _, rows in years if len(rows) > 1]
    return means[-1] - means[0]


def index_offices(bench):
    """`joint`'s log growth on real registers, beside a monthly time dummy on the sales that `check` keeps."""
    rows = {}
    for name, config, sales, frequency in _real_registers(bench):
        result = jobs.index(override(config, {"index.frequency": frequency}), sales)
        monthly = override(config, {"index.frequency": "month"})
        kept = sales.iloc[jobs.check(config, sales)["sales"]["row"] - 1]
        pooled = jobs.index(override(monthly, {"index.methods": ["time_dummy"]}), kept)
        rows[name] = {
            "joint": _growth(result, "joint"),
            "monthly": _growth(jobs.index(monthly, sales), "joint"),
            "time dummy": _growth(pooled, "time_dummy"),
            "vol": result["quality"]["vol"].item(),
            "flagged": result["flagged_periods"]["period"].nunique(),
        }
    show(pd.DataFrame.from_dict(rows, orient="index"), 3)


BENCHMARKS = (index_registers, index_offices)
