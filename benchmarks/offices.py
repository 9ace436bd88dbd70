"""From an office's raw export to values with no editing; and what blanks and joins cost on a clean market."""

import runpy

import numpy as np
import pandas as pd

from benchmarks.common import show
from hedonic_cli import jobs
from hedonic_cli.config import override

BLANKED_SHARE = 0.2


def _mdape(values, prices):
    """A property without a value counts as infinitely wrong."""
    errors = np.abs(np.asarray(values, float) / prices - 1)
    return 100 * np.median(np.where(np.isnan(errors), np.inf, errors))


def _inside(values, prices):
    return ((values["lower"] <= prices) & (prices <= values["upper"])).to_numpy(bool)


def offices(bench):
    """`init`, `appraise` and `value` on raw files, beside a LightGBM that was set up for each.

    The script that comes with the files knows which of their sales are market sales, and has the rival.
    """
    script = bench.optional("offices/trial.py")
    if not script:
        return
    trial = runpy.run_path(str(script))
    rows = {}
    for name, market in trial["MARKETS"].items():
        cells = pd.read_csv(script.with_name(f"{name}.csv.gz"), dtype=str, keep_default_na=False)
        rows[name] = trial["trial"](cells, market)
    table = pd.DataFrame.from_dict(rows, orient="index")
    show(table, 2)
    print(f"  MdAPE is on average {100 * (1 - table['ours'] / table['rival']).mean():.1f}% lower")


def blanks(bench):
    """Seattle's random split with a fifth of the features' cells blank: in all the rows, and in the test rows alone."""
    config = bench.config("seattle")
    sales = pd.read_parquet(config.sales.path)
    features = [config.column_of(name) for name in config.features]
    blank = np.random.default_rng(1).random((len(sales), len(features))) < BLANKED_SHARE
    blanked = sales.assign(**dict(sales[features].mask(blank).items()))
    test = sales["split_random"].eq("test").to_numpy()
    price = sales.loc[test, config.sales.price].to_numpy(float)
    has_blank = blank[test].any(axis=1)
    rows = {}
    for name, training in {"sales and roll": blanked, "roll alone": sales}.items():
        run = jobs.appraise(config, training[~test], roll=blanked[test][:100])
        values = jobs.value(run, blanked[test].drop(columns=config.sales.price), date="own")["values"]
        rows[name] = {
            "valued": 100 * values["value"].notna().mean(),
            "mdape": _mdape(values["value"], price),
            "coverage with blanks": 100 * _inside(values, price)[has_blank].mean(),
            "coverage without": 100 * _inside(values, price)[~has_blank].mean(),
        }
    show(pd.DataFrame(rows).T, 2)


def joined(bench):
    """Seattle as one file, and as sales with dated records of parcels and buildings, which must agree."""
    config = bench.config("seattle")
    source = config.sales
    sales = pd.read_parquet(source.path)
    # The few parcels that have two records on one day could not be told apart.
    sales = sales.drop_duplicates([source.property_id, source.date], ignore_index=True)
    keys = [source.property_id, source.date]
    land = [source.x, source.y, *config.regions, "lot_sf", "wfnt"]
    building = [column for column in map(config.column_of, config.features) if column not in land]
    joins = []
    for name, columns in {"parcels": land, "buildings": building}.items():
        path = bench.scratch / f"{name}.parquet"
        sales[keys + columns].rename(columns={source.date: "from"}).sample(frac=1, random_state=1).to_parquet(path)
        joins.append({"path": str(path), "key": source.property_id, "as_of": "from"})
    whole = jobs.appraise(config, sales, roll=sales[:100])
    apart = jobs.appraise(override(config, {"joins": joins}), sales[[*keys, source.price]], roll=sales[:100])
    expected = jobs.value(whole, sales, date="own")["values"]["value"]
    found = jobs.value(apart, sales[[*keys, source.price]], date="own")["values"]["value"]
    print(f"  {len(found):,} values; the largest relative difference is {np.abs(found / expected - 1).max():.1e}")


BENCHMARKS = (offices, blanks, joined)
