"""`simulate`: a made-up market, its truth, and a config to match."""

import io
from typing import Any

from ruamel.yaml import YAML

from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.limits import require_memory
from hedonic_cli.runs.result import Result
from hedonic_cli.synthetic.city import city
from hedonic_cli.synthetic.designs import DESIGNS, paper_design
from hedonic_cli.synthetic.office import office

CITY_SALES = 5000  # by default
LEAST_SALES = 16  # the smallest grid of the other designs is 4 × 4
MOST_YEARS = 100
BYTES_PER_SALE = 700.0  # allowed for in the check of memory
YAML_WIDTH = 200  # so that no line of the config is folded


def simulate(design: str = "city", *, sales: int | None = None, years: float = 4, seed: int = 1) -> Result:
    """Make up a market whose truth is known.

    Args:
        design: `city`, `office`, or one of those that `hedonic simulate --help` lists.
        sales: How many. The default is the design's own.
        years: That they span.
        seed: Of everything random.

    Returns:
        The tables `sales` and `truth`, and `files["config.yaml"]`. A city also has `roll` and `true_index`. An office
        has `parcels` and `buildings` in place of `roll`, and the layers `streets` and `river`.
    """
    _check_arguments(design, sales, years)
    if design == "city":
        market = city(sales=sales or CITY_SALES, years=years, seed=seed)
    elif design == "office":
        market = office(sales=sales or CITY_SALES, years=years, seed=seed)
    else:
        market = paper_design(design, seed=seed, points=sales)
    config = {"name": design, **market.config}
    config["sales"] = {"path": "sales.parquet", **market.config["sales"]}
    row_counts = {name: len(table) for name, table in market.tables.items()}
    return Result(
        command="simulate",
        tables=market.tables,
        summary={"design": design, "seed": seed, **row_counts},
        arguments={"design": design, "sales": sales, "years": years, "seed": seed},
        name=design,
        crs=market.crs,
        files={"config.yaml": _as_yaml(config)},
    )


def _check_arguments(design: str, sales: int | None, years: float) -> None:
    known = ["city", "office", *DESIGNS]
    if design not in known:
        raise InputError(f"There is no design '{design}'. {suggestion(design, known)}")
    too_few_sales = sales is not None and sales < LEAST_SALES
    if too_few_sales or not 0 < years <= MOST_YEARS:
        raise InputError(f"Give --sales of at least {LEAST_SALES}, and --years above 0 and up to {MOST_YEARS}.")
    if sales is not None:
        require_memory(BYTES_PER_SALE * sales, f"A market of {sales:,} sales", "Lower --sales")


def _as_yaml(config: dict[str, Any]) -> bytes:
    """The config as a file, with its keys in the order given."""
    writer = YAML(typ="safe", pure=True)
    writer.representer.sort_base_mapping_type_on_output = False
    writer.width = YAML_WIDTH
    stream = io.BytesIO()
    writer.dump(config, stream)
    return stream.getvalue()
