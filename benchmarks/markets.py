"""Many markets in one file."""

import pyarrow as pa
import pyarrow.parquet as pq

from hedonic_cli.config import Config, override, validate
from hedonic_cli.synthetic.city import city

SALES = 10_000  # in each market


def many_markets(bench):
    """The memory of a command's own process, for ten times as many markets of one size."""
    market = city(SALES, 2, 1)
    path = bench.scratch / "nation.parquet"
    changes = {"sales.path": str(path), "sales.market": "city", "sales.screen": "rules", "svc.model": "geo"}
    config = bench.write(override(validate(Config, market.config), changes), "nation")
    for count in (8, 80):
        tables = (pa.table(market.tables["sales"].assign(city=f"city {number}")) for number in range(count))
        pq.write_table(pa.concat_tables(tables), path, row_group_size=SALES)
        seconds, memory = bench.command("fit-svc", config, "--out", "run", "--quiet")
        print(f"  fit-svc on {count} markets of {SALES:,} sales: {seconds:.0f} s, {memory:.2f} GB")


BENCHMARKS = (many_markets,)
