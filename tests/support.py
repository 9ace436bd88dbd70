"""Data and helpers that tests share."""

import gzip
import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from hedonic_cli import jobs
from hedonic_cli.cli.app import app
from hedonic_cli.config import Config, load_config, override, validate
from hedonic_cli.sales.clean import clean
from hedonic_cli.synthetic.city import city
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.requests import request_for

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXPECTED = json.loads((DATA / "reference" / "expected.json").read_text())
COMMAND = [sys.executable, "-m", "hedonic_cli"]

OFFICE = {  # the config of the files in data/inputs
    "sales": {
        "price": "price",
        "date": "sold",
        "property_id": "parcel",
        "x": "easting",
        "y": "northing",
        "crs": "EPSG:2834",
    },
    "features": {"floor_area": {"transform": "log", "varying": True}, "lot_area": {"transform": "log"}, "built": {}},
    "regions": ["district"],
}
QUICK = {"select.iterations": 3000, "select.draws": 100, "star.iterations": 300, "star.draws": 100, "esf.vectors": 20}


def reference(name):
    return pd.read_parquet(DATA / "reference" / f"{name}.parquet")


def configure(base, changes=None):
    return override(validate(Config, base), changes or {})


@cache
def _town(sales, years, seed):
    return city(sales, years, seed)


def town(sales=400, years=2, seed=1, changes=None):
    """A small simulated market: a config with short chains, and a copy of its sales."""
    market = _town(sales, years, seed)
    return configure(market.config, QUICK | (changes or {})), market.tables["sales"].copy()


def cleaned(config, source, extras=None):
    return clean(read_table(source, request_for(config)), config, extras)


def on_disk(folder, config, sales, name="town"):
    """Write the sales and a config that names them. JSON is YAML."""
    sales.to_parquet(folder / f"{name}.parquet")
    document = config.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    document["sales"]["path"] = f"{name}.parquet"
    (folder / f"{name}.yaml").write_text(json.dumps(document, indent=1))
    return folder / f"{name}.yaml"


def hedonic(*arguments, code=0):
    """Run a command in this process, and check its exit code."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def spawn(*arguments, env=None, **options):
    """Run a command in a process of its own."""
    command = [*COMMAND, *map(str, arguments)]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "timeout": 300} | options
    return subprocess.run(command, env=os.environ | (env or {}), **options)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def numbers(column):
    return np.asarray(column, float)


def rmse(a, b=0):
    return float(np.sqrt(np.mean((numbers(a) - numbers(b)) ** 2)))


def nation(changes=None):
    """Two towns far apart, in one of which prices are ten times the other's."""
    config, north = town(200, changes={"sales.market": "city"} | (changes or {}))
    south = town(200, seed=2)[1]
    south = south.assign(city="Süd/Ost", price=10 * south["price"], northing=south["northing"] - 900_000)
    return config, pd.concat([north.assign(city="North"), south], ignore_index=True)


def fault(name, *settings):
    """The config of a folder in data/faults: its own, or else the one that `init` drafts."""
    path = DATA / "faults" / name / "config.yaml"
    if not path.exists():
        path = Path(f"{name}.yaml")
        hedonic("init", DATA / "faults" / name / "sales.csv.gz", "--out", path, "--force")
    return load_config(path, settings)


def unpacked(name):
    """Put the files of a folder in data/faults into the working folder, as an office would have them."""
    for path in (DATA / "faults" / name).iterdir():
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        Path(path.name.removesuffix(".gz")).write_bytes(content)


def drafted(*files, settings=()):
    """The config that `init` writes for these files in the working folder."""
    Path("draft.yaml").write_bytes(jobs.init(files[0], settings=settings, others=files[1:]).files["config.yaml"])
    return load_config("draft.yaml")


def warned(result, words):
    return [warning for warning in result.summary["warnings"] if words in warning]


def fault_table(name, table="sales"):
    return pd.read_csv(DATA / "faults" / name / f"{table}.csv.gz", dtype={"parcel": "str"})


def median_error(values, truth="true_value"):
    return float(np.median(np.abs(numbers(values["value"]) / numbers(values[truth]) - 1)))
