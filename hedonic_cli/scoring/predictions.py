"""The table of predictions for sales that a model did not see."""

import numpy as np
import pandas as pd

from hedonic_cli.models.predictive import Predictive
from hedonic_cli.sales.reading.dates import as_dates
from hedonic_cli.sales.records import Sales


def prediction_table(predictive: Predictive, sales: Sales, interval: float) -> pd.DataFrame:
    """A row for each sale, valued on its own date. `pit` is the predicted probability of a lower price."""
    (lower, upper), y = predictive.interval(interval), sales.log_price
    columns = {"row": sales.row} | ({} if sales.day is None else {"date": as_dates(sales.day)})
    columns |= {
        "price": sales.price,
        "value": np.exp(predictive.location),
        "lower": np.exp(lower),
        "upper": np.exp(upper),
        "log_mean": predictive.location,
        "log_sd": predictive.sd,
        "log_score": predictive.log_density(y),
        "crps": predictive.crps(y),
        "pit": predictive.cdf(y),
    }
    return pd.DataFrame(columns | ({} if sales.xy is None else {"x": sales.xy[:, 0], "y": sales.xy[:, 1]}))
