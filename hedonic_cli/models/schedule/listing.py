"""The table `schedule`: every factor, a row each, with its interval and the sales behind it."""

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.models.schedule.rates import Rates
from hedonic_cli.models.schedule.regions import Regions
from hedonic_cli.models.schedule.tables import Axis, Table
from hedonic_cli.tables.dates import as_dates
from hedonic_cli.tables.labels import BLANK_LEVEL

BASE = "base"
TIME = "time"
LOCATION = "location"
FEATURE = "feature"
EQUITY = "equity"
OTHER_LEVEL = "(any other)"
COLUMNS = {
    "kind": "str",
    "table": "str",
    "feature": "str",
    "at": float,
    "level": "str",
    "by": "str",
    "by_at": float,
    "by_level": "str",
    "date": as_dates(np.zeros(0)).dtype,
    "factor": float,
    "lower": float,
    "upper": float,
    "n_sales": "int64",
}


def listed(rates: Rates, equity: Table | None, interval: float) -> pd.DataFrame:
    """`interval` is the chance that a true factor is within its bounds."""
    base = {"factor": np.exp(rates.log_base), "log_sd": rates.log_base_sd, "n_sales": rates.sales}
    parts = [pd.DataFrame([base]).assign(kind=BASE, table=BASE)]
    if rates.time:
        rows = _cells(rates.time)[:-1].drop(columns="feature")
        parts.append(rows.assign(kind=TIME, table=TIME, date=as_dates(rows["at"].to_numpy()), at=np.nan))
    if isinstance(rates.location, Regions):
        for name, rows in zip([None, *rates.location.names], rates.location.levels):
            level = rows["path"] if name else OTHER_LEVEL
            parts.append(rows.assign(kind=LOCATION, table=LOCATION, feature=name, level=level, n_sales=rows["sales"]))
    parts += [_cells(table).assign(kind=FEATURE, table=table.name) for table in rates.tables]
    if equity:
        parts.append(_cells(equity)[:-1].drop(columns="feature").assign(kind=EQUITY, table=EQUITY))
    table = pd.concat(parts, ignore_index=True)
    half_width = special.ndtri((1 + interval) / 2) * table["log_sd"]
    table = table.assign(lower=table["factor"] * np.exp(-half_width), upper=table["factor"] * np.exp(half_width))
    return table.reindex(columns=list(COLUMNS)).astype(COLUMNS)


def _cells(table: Table) -> pd.DataFrame:
    cells = _rows(table.axes[0])
    if len(table.axes) > 1:
        columns = _rows(table.axes[1]).set_axis(["by", "by_at", "by_level"], axis=1)
        cells = cells.merge(columns, how="cross")
    return cells.assign(factor=table.factor.ravel(), log_sd=table.log_sd.ravel(), n_sales=table.sales.ravel())


def _rows(axis: Axis) -> pd.DataFrame:
    if axis.levels:
        return pd.DataFrame({"feature": axis.name, "at": np.nan, "level": pd.array([*axis.levels, OTHER_LEVEL], "str")})
    level = pd.array([None] * len(axis.nodes) + [BLANK_LEVEL], "str")
    return pd.DataFrame({"feature": axis.name, "at": np.append(axis.nodes, np.nan), "level": level})
