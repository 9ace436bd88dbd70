"""Whether values hold up one by one, beside version 1.1 on the same sales. Both are run as commands."""

import json
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks.common import ROOT, show
from hedonic_cli.tables.project import choose_projection

LAST_RELEASE = "99dddb6"
TWIN_METRES = 50
LOT_TOLERANCE = 0.03
LOTS = ("lot_sf", "lotsize")
NEIGHBOURS = 30
MOST_HOMES = 20_000
PAGES = 300
STEP = 0.1  # of a size; a count goes up by one


class Release:
    """One release's commands on one market."""

    def __init__(self, bench, tree, config, has_directions):
        self.bench = replace(bench, scratch=Path(tempfile.mkdtemp(dir=bench.scratch)))
        self.environment = {"PYTHONPATH": str(tree)}
        self.document = config.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        self.document["sales"]["path"] = "sales.parquet"
        self.document["appraise"] = {"roll": "roll.parquet", "test_size": 0.5}  # the quickest self-test
        for feature in [] if has_directions else self.document["features"].values():
            feature.pop("direction", None)
            feature.pop("order", None)

    def run(self, *arguments, table="values"):
        self.bench.command(*arguments, "--quiet", environment=self.environment)
        return pd.read_parquet(self.bench.scratch / arguments[-1] / f"{table}.parquet")

    def appraise(self, sales, roll, seed=1):
        sales.to_parquet(self.bench.scratch / "sales.parquet")
        roll.to_parquet(self.bench.scratch / "roll.parquet")
        (self.bench.scratch / "config.yaml").write_text(json.dumps(self.document | {"seed": seed}))
        return self.run("appraise", "config.yaml", "--out", "run")["log_mean"].to_numpy()

    def value(self, roll):
        roll.to_parquet(self.bench.scratch / "other.parquet")
        return self.run("value", "run", "other.parquet", "--out", "valued")["log_mean"].to_numpy()


def _metres(homes, source):
    points = homes[[source.x, source.y]].to_numpy(float)
    return choose_projection(source.crs, points).to_metres(points)


def _twin_pairs(homes, config):
    """Homes within 50 m with the same features, and lots within 3%."""
    kind = homes.groupby([name for name in config.features if name not in LOTS], dropna=False).ngroup()
    place = np.column_stack([_metres(homes, config.sales), 2 * TWIN_METRES * kind])
    first, second = KDTree(place).query_pairs(TWIN_METRES, output_type="ndarray").T
    alike = np.ones(len(first), bool)
    for name in set(LOTS) & set(homes):
        lot = homes[name].to_numpy(float)
        alike &= np.abs(lot[first] / lot[second] - 1) < LOT_TOLERANCE
    return first[alike], second[alike]


def _positions(table, name, feature):
    return table[name].map(feature.order.index) if feature.order else table[name]


def _stepped(homes, name, feature):
    if feature.order:
        return homes[name].map(dict(zip(feature.order, [*feature.order[1:], feature.order[-1]])))
    return homes[name] * (1 + STEP) if feature.transform == "log" else homes[name] + 1


def _wrong_signs(release, config, sales, homes, log_value):
    """In per cent: values that a step up in some directed feature lowers, and pages with a line of the wrong sign."""
    directed = {name: config.features[name] for name in config.directed}
    some = homes.sample(min(len(homes), MOST_HOMES), random_state=0)
    stepped = pd.concat([some.assign(**{name: _stepped(some, name, feature)}) for name, feature in directed.items()])
    fell = release.value(stepped).reshape(len(directed), -1) < log_value[some.index] - 1e-9
    asked = [word for row in some.index[:PAGES] + 1 for word in ("--row", row)]
    lines = release.run("explain", "run", *asked, "--out", "pages", table="adjustments")
    wrong_pages = set()
    for name, feature in directed.items():
        own = lines[lines["line"] == name]
        subject = _positions(homes, name, feature).to_numpy(float)[own["row"] - 1]
        sale = _positions(sales, name, feature).to_numpy(float)[own["sale_row"] - 1]
        wrong_pages |= set(own["row"][(subject - sale) * own["amount"] < 0])
    return {"steps that lower": 100 * fell.mean(), "pages with a wrong sign": 100 * len(wrong_pages) / PAGES}


def _steadiness(release, config, sales):
    source = config.sales
    homes = sales
    if source.property_id:
        homes = sales.drop_duplicates(source.property_id, ignore_index=True)
    elif len(sales.drop_duplicates([source.x, source.y])) > len(sales) / 2:
        homes = sales.drop_duplicates([source.x, source.y], ignore_index=True)
    dates = pd.to_datetime(sales[source.date].astype("str"), format=source.date_format)
    xy = _metres(homes, source)

    log_value = release.appraise(sales, homes)
    first, second = _twin_pairs(homes, config)
    gaps = 100 * np.abs(log_value[first] - log_value[second])
    found = {"pairs": len(gaps), "twins, median": np.nanmedian(gaps), "twins, 95%": np.nanquantile(gaps, 0.95)}
    found |= _wrong_signs(release, config, sales, homes, log_value)
    found["seed"] = 100 * np.nanmedian(np.abs(release.appraise(sales, homes, seed=2) - log_value))
    less_one = sales.drop(sales[source.y].idxmax())
    found["one sale fewer"] = 100 * np.nanmedian(np.abs(release.appraise(less_one, homes) - log_value))
    change = log_value - release.appraise(sales[dates <= dates.max() - pd.DateOffset(years=1)], homes)
    _, nearest = KDTree(xy).query(xy, NEIGHBOURS)
    found["year to year"] = 100 * np.nanmedian(np.abs(change - np.nanmedian(change[nearest], axis=1)))
    return found


def steadiness(bench):
    """Gaps between twins, wrong signs, and moves for no reason, in per cent, with the equity correction off."""
    last = bench.scratch / "last"
    last.mkdir()
    archive = subprocess.run(
        ["git", "archive", LAST_RELEASE, "hedonic_cli"], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    subprocess.run(["tar", "-x", "-C", last], input=archive.stdout, check=True)
    for market in ("seattle", "lucas", "singapore"):
        if config := bench.config(market):
            sales = pd.read_parquet(config.sales.path)
            if market == "singapore":  # its last three years, to keep the time down
                sales = sales[sales["month"].astype("str") >= "2022"].reset_index(drop=True)
            releases = {"now": Release(bench, ROOT, config, True), "1.1": Release(bench, last, config, False)}
            for name, release in releases.items():
                show(pd.DataFrame(_steadiness(release, config, sales), index=[f"{market}, {name}"]), 2)


BENCHMARKS = (steadiness,)
