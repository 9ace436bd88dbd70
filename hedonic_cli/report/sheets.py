"""What the office's workbooks share: number formats, and headers that do not clash."""

from collections.abc import Iterable

import pandas as pd

from hedonic_cli.pipeline.saved_roll import RENAMED
from hedonic_cli.review.changes import PARTS
from hedonic_cli.tables.table import header_key

MONEY_COLUMNS = {"value", "lower", "upper", "model_value", "new_value", "previous_value", "at_stake"}
MONEY_COLUMNS |= {"land_value", "building_value", "site_value", "lowest_comparable", "highest_comparable"}
MONEY_COLUMNS |= {"price", "sale_price", "sale_price_today", "time_adjusted_price", "adjusted_price"}
CHANGE = "+0.0%;-0.0%;0.0%"
FORMATS = {"confidence": "0%", "fsd": "0.0%", "score": "0.0", "distance": "#,##0"}
FORMATS |= dict.fromkeys(["change", "neighbourhood_change", *PARTS], CHANGE)
FORMATS |= dict.fromkeys(["estimate", "untrimmed", "if_unbiased"], "0.000")
SMALL_AMOUNT = 1000  # a table whose amounts are mostly less shows their decimals


def formats_of(table: pd.DataFrame) -> dict[str, str]:
    """For the columns that have our names."""
    amounts = table.filter(["value", "price", "previous_value"]).select_dtypes("number").astype(float)
    money = "#,##0.000" if amounts.median().max() < SMALL_AMOUNT else "#,##0"
    formats = FORMATS | dict.fromkeys(MONEY_COLUMNS, money) if len(amounts.columns) else FORMATS
    return formats | {name: "0.000" for name in table if name.startswith("log_")}


def apart_from(table: pd.DataFrame, ours: Iterable[str]) -> pd.DataFrame:
    """A table of the office's own columns, with a suffix on any header that is ours, or comes twice."""
    taken = {header_key(name) for name in ours}
    headers = []
    for name in table:
        while header_key(name) in taken:
            name += RENAMED
        taken.add(header_key(name))
        headers.append(name)
    return table.set_axis(headers, axis=1)


def side_by_side(*tables: pd.DataFrame) -> pd.DataFrame:
    """Tables of as many rows, whatever their indexes."""
    return pd.concat([table.reset_index(drop=True) for table in tables], axis=1)
