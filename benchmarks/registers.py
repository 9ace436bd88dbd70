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
OFFICIAL = {
    "seattle": ["cs_seattle", "fhfa_seattle"],
    "washington": ["fhfa_dc"],
    "lucas": ["fhfa_toledo"],
    "singapore": ["hdb_rpi"],
    "lyon": ["insee_lyon"],
}
WASHINGTON_UNTIL = "2019-12-31"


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


def _beside_official(result, official):
    """`joint`'s means by the official series' months or quarters, over the finished ones that both have."""
    is_quarterly = "Q" in official["period"].iloc[0]
    lag = 4 if is_quarterly else 12
    rows = result["quarterly" if is_quarterly else "monthly"].query("not unfinished")
    rows = rows[rows["period"] >= result["index"]["period"].iloc[result.summary["burn_in"]]]
    ours = pd.Series(rows["index"].to_numpy(), pd.PeriodIndex(rows["period"], freq="Q" if is_quarterly else "M"))
    theirs = official["index"].groupby(pd.PeriodIndex(official["period"], freq=ours.index.freq)).mean()
    logs = np.log(pd.DataFrame({"ours": ours, "theirs": theirs}).dropna())
    yearly = 100 * np.expm1(logs.diff(lag)).dropna()
    growth = logs.iloc[-1] - logs.iloc[0]
    return {
        "from": str(logs.index[0]),
        "to": str(logs.index[-1]),
        "gap in log growth": growth["ours"] - growth["theirs"],
        "RMSE of yearly changes": np.sqrt(np.mean((yearly["ours"] - yearly["theirs"]) ** 2)),
        "correlation": yearly["ours"].corr(yearly["theirs"]),
        "flagged": result["flagged_periods"]["period"].nunique(),
    }


def index_official(bench):
    """`joint` beside the official indexes of six markets. Those cover wider areas, so they are a check and no truth."""
    registers = {name: (bench.config(name), None, "week") for name in ("seattle", "lucas")}
    registers |= {name: rest for name, *rest in _real_registers(bench)}
    rows = {}
    for market, names in OFFICIAL.items():
        paths = [path for name in names if (path := bench.optional(f"reference/official/{name}.csv"))]
        if paths and market in registers:
            config, sales, frequency = registers[market]
            as_of = WASHINGTON_UNTIL if market == "washington" else None
            result = jobs.index(override(config, {"index": {"frequency": frequency}}), sales, as_of=as_of)
            rows |= {path.stem: _beside_official(result, pd.read_csv(path)) for path in paths}
    show(pd.DataFrame.from_dict(rows, orient="index"), 3)


BENCHMARKS = (index_registers, index_offices, index_official)
