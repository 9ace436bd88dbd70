"""The table of comparable sales."""

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import Comparables
from hedonic_cli.tables.dates import as_dates


def comparables_table(properties: Properties, comparables: Comparables) -> pd.DataFrame:
    """A row for each comparable of each property, with its price brought to that property and date."""
    subjects = properties.take(comparables.subject)
    sales = comparables.sales
    columns = {"row": subjects.row, **subjects.ids, "rank": comparables.rank, "sale_row": sales.row}
    columns |= {f"sale_{name}": ids for name, ids in sales.ids.items()}
    columns |= {
        "distance": np.full(len(sales), np.nan) if sales.xy is None else np.hypot(*(sales.xy - subjects.points).T),
        "date": as_dates(np.full(len(sales), np.nan) if sales.day is None else sales.day),
        "price": sales.price,
        "time_adjusted_price": sales.price * np.exp(comparables.time_adjustment),
        "adjusted_price": sales.price * np.exp(comparables.adjustment),
    }
    return pd.DataFrame(columns)
