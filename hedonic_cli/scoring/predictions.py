"""The table of predictions for sales that a model did not see."""

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Sales
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.tables.dates import as_dates


def prediction_table(predictive: Predictive, sales: Sales, interval: float) -> pd.DataFrame:
    """A row for each sale, valued on its own date. `pit` is the predicted probability of a lower price."""
    log_price = sales.log_price
    log_lower, log_upper = predictive.interval(interval)
    figures = {
        "price": sales.price,
        "value": np.exp(predictive.location),
        "lower": np.exp(log_lower),
        "upper": np.exp(log_upper),
        "log_mean": predictive.location,
        "log_sd": predictive.sd,
        "log_score": predictive.log_density(log_price),
        "crps": predictive.crps(log_price),
        "pit": predictive.cdf(log_price),
    }
    return with_sale_columns(figures, sales)


def with_sale_columns(figures: dict[str, np.ndarray], sales: Sales) -> pd.DataFrame:
    """The figures as a table, after each sale's row and date, and before its place."""
    columns = {"row": sales.row}
    if sales.day is not None:
        columns["date"] = as_dates(sales.day)
    columns |= figures
    if sales.xy is not None:
        columns["x"] = sales.xy[:, 0]
        columns["y"] = sales.xy[:, 1]
    return pd.DataFrame(columns)
