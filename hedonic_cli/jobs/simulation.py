"""`simulate`: a made-up market, its truth, and a config to match."""

import io

from ruamel.yaml import YAML

from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.limits import require_memory
from hedonic_cli.runs.result import Result
from hedonic_cli.synthetic.city import city
from hedonic_cli.synthetic.designs import DESIGNS, paper_design

CITY_SALES = 5000


def simulate(design: str = "city", *, sales: int | None = None, years: float = 4, seed: int = 1) -> Result:
    """Tables: `sales` and `truth`, and for a city `roll` and `true_index`. The config is `files["config.yaml"]`."""
    if design not in ("city", *DESIGNS):
        raise InputError(f"There is no design '{design}'. {suggestion(design, ['city', *DESIGNS])}")
    if (sales is not None and sales < 16) or not 0 < years <= 100:
        raise InputError("Give --sales of at least 16, and --years above 0 and up to 100.")
    require_memory(700.0 * (sales or 0), f"A market of {sales or 0:,} sales", "Lower --sales")
    market = city(sales or CITY_SALES, years, seed) if design == "city" else paper_design(design, seed, sales)
    config = {"name": design} | market.config | {"sales": {"path": "sales.parquet"} | market.config["sales"]}
    writer, text = YAML(typ="safe", pure=True), io.BytesIO()
    writer.representer.sort_base_mapping_type_on_output = False
    writer.width = 200
    writer.dump(config, text)
    summary = {"design": design, "seed": seed} | {name: len(table) for name, table in market.tables.items()}
    arguments = {"design": design, "sales": sales, "years": years, "seed": seed}
    return Result(
        "simulate", market.tables, summary, arguments=arguments, name=design, files={"config.yaml": text.getvalue()}
    )
