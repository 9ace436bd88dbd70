"""A whole ratio study: statistics by group with verdicts, trimming, and two screens."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial import KDTree

from hedonic_cli.config.ratio_study import RatioStudy
from hedonic_cli.engines.equity import value_proxy
from hedonic_cli.sales.records import Properties
from hedonic_cli.sales.regions import region_paths
from hedonic_cli.scoring import ratios

VERTICAL = ("prd", "prb", "mki", "vei")  # meaningless within one decile of value
MORAN_NEIGHBOURS = 8


@dataclass(frozen=True)
class Study:
    """The table, which sales it used, and what the screens found."""

    table: pd.DataFrame
    used: np.ndarray
    summary: dict[str, Any]


def group_columns(sales: Properties, settings: RatioStudy) -> pd.DataFrame:
    """What a study of a model's values groups by: the regions, and the columns that the settings name."""
    return region_paths(sales.regions).assign(**{name: sales.extras[name] for name in settings.by})


def ratio_study(
    value: np.ndarray, price: np.ndarray, groups: pd.DataFrame, xy: np.ndarray | None, settings: RatioStudy, seed: int
) -> Study:
    """Study all the sales, each value of each column of `groups`, and the deciles of value."""
    used = np.ones(len(price), bool)
    if settings.trim:
        low, high = np.quantile(value / price, [0.25, 0.75], method="weibull")
        used = np.abs(value / price - (low + high) / 2) <= (settings.trim + 0.5) * (high - low)
    kept = np.flatnonzero(used)
    kept = kept[np.lexsort([value[kept], price[kept]])]
    value, price, groups = value[kept], price[kept], groups.iloc[kept].fillna("(blank)")
    parts = [("all", "all", np.arange(len(price)))]
    parts += [
        (by, str(label), rows)
        for by in groups
        for label, rows in sorted(groups.groupby(by).indices.items(), key=_natural)
    ]
    if len(price) >= 10 * settings.min_sales:
        deciles = np.array_split(np.argsort(value_proxy(value, price), kind="stable"), 10)
        parts += [("value_decile", f"decile {n + 1}", rows) for n, rows in enumerate(deciles)]
    labels, ranges, table = pd.Series([part[1] for part in parts]), ratios.RANGES | dict(settings.ranges.items()), []
    for (by, label, rows), shared in zip(parts, labels.duplicated(keep=False)):
        decile, group = by == "value_decile", f"{by}={label}" if shared and by != "all" else label
        for name, (estimate, lower, upper) in ratios.statistics(
            value[rows], price[rows], 1000 * (not decile), seed
        ).items():
            judged = len(rows) >= settings.min_sales and np.isfinite(lower)
            verdict = (
                "too_few" if not judged else "fail" if upper < ranges[name][0] or lower > ranges[name][1] else "pass"
            )
            if not (decile and name in VERTICAL):
                table.append((group, name, estimate, lower, upper, verdict, by, len(rows), *ranges[name]))
    columns = ["group", "statistic", "estimate", "lower", "upper", "verdict", "by", "n_sales", "range_min", "range_max"]
    summary = {"sales": len(price), "trimmed": int((~used).sum())} | sales_chasing(value / price)
    if xy is not None:
        summary |= morans_i(np.log(value / price), xy[kept])
    return Study(pd.DataFrame(table, columns=columns), used, summary)


def _natural(group: tuple[str, np.ndarray]) -> str:
    """Sorts area 9 before area 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), group[0])


def sales_chasing(r: np.ndarray) -> dict[str, Any]:
    """Values copied from prices make a spike of ratios, at 1 or at the median.

    Of the ratios in a band around there, an honest roll has a third or a little more in the band's middle third.
    Chasing is suspected when that share is surely over a half.
    """
    logs = np.log(r)
    third = max(0.002, float(np.ptp(np.quantile(logs, [0.1, 0.9]))) / 20)
    gaps = np.abs(logs[:, None] - [0.0, np.median(logs)])
    inner, band = (gaps <= third).sum(axis=0), np.maximum((gaps <= 3 * third).sum(axis=0), 1)
    chance = special.bdtrc(inner - 1, band, 0.5)
    return {"sales_chasing": bool(chance.min() < 0.01), "spike_share": float((inner / band)[chance.argmin()])}


def morans_i(values: np.ndarray, xy: np.ndarray) -> dict[str, Any]:
    """Moran's I over the eight nearest sales, with its one-sided p-value under normality."""
    located = np.isfinite(xy).all(axis=1)
    values, xy, n, k = values[located], xy[located], int(located.sum()), MORAN_NEIGHBOURS
    if n < 3 * k or np.ptp(values) < 1e-12:
        return {}
    order = np.random.default_rng(0).permutation(n)  # so that ties on one point do not fall by price
    z, near = values[order] - values.mean(), KDTree(xy[order]).query(xy[order], k + 1)[1]
    others = np.take_along_axis(near, np.argsort(near == np.arange(n)[:, None], axis=1, kind="stable")[:, :k], axis=1)
    weights = sparse.csr_array((np.full(n * k, 1 / k), others.ravel(), np.arange(0, n * k + 1, k)), (n, n))
    moran = z @ (weights @ z) / (z @ z)
    s1, s2 = (weights + weights.T).power(2).sum() / 2, np.sum((1 + weights.sum(axis=0)) ** 2)
    variance = (s1 - s2 / n + 3) / (n * n - 1.0) - 1 / (n - 1) ** 2
    return {"morans_i": float(moran), "morans_i_p": float(special.ndtr(-(moran + 1 / (n - 1)) / np.sqrt(variance)))}
