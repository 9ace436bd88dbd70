"""The schedule beside the default model, and beside least squares with regions' dummies."""

import runpy

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from benchmarks.common import show
from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.regions import region_paths
from hedonic_cli.pipeline.fitting import Prepared
from hedonic_cli.sales.clean import clean
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.joins import OWN_DATES, Joiner
from hedonic_cli.tables.requests import request_for, request_for_other

OFFICES = 6
RIDGE = 0.01  # in sales, which only makes the dummies solvable
QUARTER_DAYS = 91
CELLS_ACROSS = 10  # of a grid that stands for regions, in a market that has none


def _least_squares(sales, homes, config):
    """Log values with each depth of regions in turn. A later quarter has the last one's level."""
    features = pd.concat([sales.features, homes.features], ignore_index=True)
    regions = region_paths(pd.concat([sales.regions, homes.regions], ignore_index=True))
    if regions.columns.empty:
        xy = np.vstack([sales.xy, homes.xy])
        regions = pd.DataFrame({"cell": np.floor(CELLS_ACROSS * pd.DataFrame(xy).rank(pct=True)) @ [1, 100]})

    def dummies(labels):
        codes, _ = pd.factorize(labels, use_na_sentinel=False)
        return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))

    columns = [dummies(np.zeros(len(features)))]
    for name, feature in config.features.items():
        if feature.type == "category":
            columns.append(dummies(features[name]))
        else:
            numbers = transformed(features[name].to_numpy(), feature.transform)
            columns.append(sparse.csr_array((numbers[:, None] - numbers.mean()) / (numbers.std() or 1)))
    if sales.day is not None:
        days_before = np.maximum(sales.day.max() - np.append(sales.day, homes.day), 0)
        columns.append(dummies(days_before // QUARTER_DAYS))
    middle = sales.log_price.mean()
    for _, labels in regions.items():
        columns.append(dummies(labels))
        x = sparse.hstack(columns, format="csr")
        known = x[: len(sales)]
        gram = (known.T @ known).toarray() + RIDGE * np.eye(x.shape[1])
        yield middle + x[len(sales) :] @ linalg.solve(gram, known.T @ (sales.log_price - middle), assume_a="pos")


def _score(task):
    name, config, train, test, price = task

    def mdape(values):
        return 100 * np.median(np.nan_to_num(np.abs(values / price - 1), nan=np.inf))

    joiner = Joiner(config)
    cleaned = clean(joiner.onto_roll(read_table(train, request_for(config)), None, OWN_DATES), config)
    roll = joiner.onto_roll(read_table(test, request_for_other(config)), None, OWN_DATES)
    prepared = Prepared.of(cleaned.sales, config, approved=np.empty(0))
    row = {"market": name}
    for model in ("schedule", "appraisal"):
        valuer = prepared.fit(model, cleaned.projection)
        homes, faults = valuer.read(roll, "own")
        values = valuer.value(homes, faults)
        row[model] = mdape(values["value"].to_numpy())
        if model == "schedule":
            row["coverage"] = 100 * np.mean((values["lower"] <= price) & (price <= values["upper"]))
    seen = prepared.guard.as_seen(homes.take(faults.clear))
    errors = []
    for log_value in _least_squares(prepared.training.sales, seen, prepared.training.config):
        value = np.full(len(price), np.nan)
        value[faults.clear] = np.exp(log_value)
        errors.append(mdape(value))
    return row | {"least squares": min(errors)}  # the best depth of regions, which favours it


def _clean_splits(bench):
    for market in ("singapore", "seattle", "lucas"):
        if config := bench.config(market):
            sales = pd.read_parquet(config.sales.path)
            for split in ("random", "forward"):
                train, test = (sales[sales[f"split_{split}"] == part] for part in ("train", "test"))
                yield f"{market}, {split}", config, train, test, test[config.sales.price].to_numpy(float)


def _offices(bench):
    """On the rows of the offices' trial, with the configs that `init` drafts."""
    script = bench.optional("offices/trial.py")
    trial = runpy.run_path(str(script)) if script else {"MARKETS": {}}
    for name, market in list(trial["MARKETS"].items())[:OFFICES]:
        cells = pd.read_csv(script.with_name(f"{name}.csv.gz"), dtype=str, keep_default_na=False)
        price = trial["number"](cells[market.price])
        is_usable = (price > 0) & (market.is_market_sale(cells) if market.is_market_sale else True)
        number = pd.factorize(cells[market.property_id])[0] if market.property_id else np.arange(len(cells))
        is_test = number % 5 == 0
        train, test, draft = (bench.scratch / f"{name}{ending}" for ending in (".csv", "_test.csv", ".yaml"))
        cells[~is_test].to_csv(train, index=False)
        cells[is_test & is_usable].drop(columns=[market.price, *market.leaks]).to_csv(test, index=False)
        draft.write_bytes(jobs.init(train).files["config.yaml"])
        config = override(jobs.load_config(draft), {"sales.path": str(train)})
        yield name, config, train, test, price[is_test & is_usable].to_numpy()


def schedule(bench):
    """MdAPE on the six clean splits and the first six offices."""
    with jobs.Executor(2) as executor:
        rows = executor.map(_score, [*_clean_splits(bench), *_offices(bench)], "")
        table = pd.DataFrame(rows).set_index("market")
    show(table, 2)
    for rival in ("appraisal", "least squares"):
        print(f"  against {rival}: {100 * (table['schedule'] / table[rival] - 1).mean():+.1f}% on average")


def schedule_speed(bench):
    """The whole command on Seattle."""
    path = bench.write(bench.config("seattle"), "seattle")
    for model in ("schedule", "appraisal"):
        seconds = min(bench.command("appraise", path, "--set", f"appraise.model={model}", "--quiet")[0] for _ in "ab")
        print(f"  {model}: {seconds:.1f} s")


BENCHMARKS = (schedule, schedule_speed)
