"""Start-up and reading."""

import subprocess
import sys
from functools import partial

import pyarrow as pa
import pyarrow.csv

from benchmarks.common import sales_of, timed
from hedonic_cli.config import Config, override, validate
from hedonic_cli.sales.properties import read_characteristics
from hedonic_cli.synthetic.city import city
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.points import read_points
from hedonic_cli.tables.requests import request_for


def startup(bench):
    """`hedonic --help`."""
    commands = {
        "hedonic --help": [sys.executable, "-m", "hedonic_cli", "--help"],
        "Python alone": [sys.executable, "-c", ""],
    }
    for name, command in commands.items():
        seconds = timed(partial(subprocess.run, command, check=True, capture_output=True), 7)[0]
        print(f"  {name}: {seconds:.2f} s")


def reading(bench):
    """A CSV of a million sales, to typed columns."""
    market = city(1_000_000, 10, 1)
    path = bench.scratch / "sales.csv"
    market.tables["sales"].to_csv(path, index=False)
    config = override(validate(Config, market.config), {"sales.path": str(path)})
    arrow_options = pyarrow.csv.ConvertOptions(column_types={"parcel": pa.string()})

    def read_with_ours():
        cells = Cells(read_table(path, request_for(config)), config.sales)
        return {
            "price": cells.numbers("price", "", money=True),
            "day": cells.dates("sold", ""),
            "points": read_points(cells, config.sales),
            "characteristics": read_characteristics(cells, config, {}),
        }

    our_seconds = timed(read_with_ours, 5)[0]
    arrow_seconds = timed(lambda: pyarrow.csv.read_csv(path, convert_options=arrow_options), 5)[0]
    ratio = our_seconds / arrow_seconds
    print(f"  ours {our_seconds:.2f} s; pyarrow {arrow_seconds:.2f} s; ratio {ratio:.1f}")
    cleaning_seconds = timed(lambda: sales_of(config))[0]
    print(f"  with screening, duplicates and sorting: {cleaning_seconds:.2f} s")


BENCHMARKS = (startup, reading)
