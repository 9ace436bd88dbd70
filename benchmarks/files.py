"""Start-up and reading."""

import subprocess
import sys

import pyarrow as pa
import pyarrow.csv

from benchmarks.common import sales_of, timed
from hedonic_cli.config import Config, override, validate
from hedonic_cli.sales.properties import read_characteristics, read_points, request_for
from hedonic_cli.sales.reading.cells import Cells
from hedonic_cli.sales.reading.files import read_table
from hedonic_cli.synthetic.city import city


def startup(bench):
    """`hedonic --help`."""
    for name, arguments in (("hedonic --help", ["-m", "hedonic_cli", "--help"]), ("Python alone", ["-c", ""])):
        seconds = timed(
            lambda arguments=arguments: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 7
        )[0]
        print(f"  {name}: {seconds:.2f} s")


def reading(bench):
    """A CSV of a million sales, to typed columns."""
    market, path = city(1_000_000, 10, 1), bench.scratch / "sales.csv"
    market.tables["sales"].to_csv(path, index=False)
    config = override(validate(Config, market.config), {"sales.path": str(path)})

    def ours():
        cells = Cells(read_table(path, request_for(config)), config.sales)
        columns = cells.numbers("price", "", money=True), cells.dates("sold", ""), read_points(cells, config.sales)
        return columns, read_characteristics(cells, config, {})

    options = pyarrow.csv.ConvertOptions(column_types={"parcel": pa.string()})
    seconds, theirs = timed(ours, 5)[0], timed(lambda: pyarrow.csv.read_csv(path, convert_options=options), 5)[0]
    print(f"  ours {seconds:.2f} s; pyarrow {theirs:.2f} s; ratio {seconds / theirs:.1f} (at most 3)")
    print(f"  with screening, duplicates and sorting: {timed(lambda: sales_of(config))[0]:.2f} s")


BENCHMARKS = (startup, reading)
