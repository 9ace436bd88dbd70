"""What looks wrong in sales that were kept."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.feedback import warn
from hedonic_cli.sales import screens
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.reading.labels import loose
from hedonic_cli.sales.records import Sales, row_hashes

IMPLAUSIBLE_FACTOR = 3.0
IMPLAUSIBLE_SDS = 6.0


def findings(sales: Sales, config: Config) -> pd.DataFrame:
    """A row for each doubt about a sale: `row`, `finding`, `detail`. Doubts about features are warnings."""
    content = pd.concat([sales.description(), sales.ids, pd.DataFrame({0: sales.price, 1: sales.day})], axis=1)
    alike = pd.Series(row_hashes(content.dropna(axis=1, how="all"))).duplicated(keep=False).to_numpy()
    found = {
        "look_alike": (alike, "another sale has the same price, date, place and features"),
        "same_day": (screens.same_day_sales(sales), "this parcel sold more than once that day"),
        "multi_parcel": (screens.multi_parcel_sales(sales), "an adjacent parcel sold that day at that price"),
    }
    parts = [
        pd.DataFrame({"row": sales.row[rows], "finding": name, "detail": why}) for name, (rows, why) in found.items()
    ]
    factor = _price_factors(sales, config)
    details = [
        f"the price is {f:.3g} times what its features and neighbours suggest" for f in factor[np.isfinite(factor)]
    ]
    parts.append(
        pd.DataFrame({"row": sales.row[np.isfinite(factor)], "finding": "implausible_price", "detail": details})
    )
    if sales.xy is not None and len(sites := np.unique(sales.xy @ [1, 1j])) > 10:
        gap = KDTree(np.column_stack([sites.real, sites.imag])).query(sales.xy, [2])[0][:, 0]
        stray = gap > 10 * np.quantile(gap, 0.99, method="lower")
        details = [f"the nearest other location is {distance:,.4g} away" for distance in gap[stray]]
        parts.append(pd.DataFrame({"row": sales.row[stray], "finding": "stray_point", "detail": details}))
    for name, values in pd.concat([sales.features, sales.regions], axis=1).select_dtypes(exclude="number").items():
        levels = pd.Series(sorted(values.dropna().unique()), dtype="str")
        if len(twins := levels[levels.map(loose).duplicated(keep=False)]):
            warn(f"{name} has levels that differ only in spelling ({', '.join(twins[:4])}). They count as different.")
    table = pd.concat(parts).astype({"finding": "str", "detail": "str"})
    return table.sort_values(["row", "finding"], ignore_index=True)


def _price_factors(sales: Sales, config: Config) -> np.ndarray:
    """Price over a rough estimate, where that is implausible; NaN elsewhere."""
    x, y = Design.learn(sales, config, shrunk=True).matrix(sales), sales.log_price
    if len(y) < 2 * x.shape[1] + 10:
        x = x[:, :1]
    residuals = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0]
    if sales.xy is not None and len(y) > 20:
        residuals -= np.median(residuals[KDTree(sales.xy).query(sales.xy, 15)[1]], axis=1)
    bound = max(np.log(IMPLAUSIBLE_FACTOR), IMPLAUSIBLE_SDS * np.median(np.abs(residuals)) / 0.6745)
    return np.where(np.abs(residuals) > bound, np.exp(residuals), np.nan)
