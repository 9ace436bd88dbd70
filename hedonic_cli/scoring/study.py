"""A whole ratio study: statistics by group, each trimmed on its own and judged against its range."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config.ratio_study import RatioStudy
from hedonic_cli.engines.equity import VERTICAL, value_proxy, vertical_measures, within_fences
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import region_paths
from hedonic_cli.scoring import ratios
from hedonic_cli.scoring.chasing import sales_chasing
from hedonic_cli.scoring.moran import morans_i
from hedonic_cli.scoring.standing import OUTSIDE, TOO_FEW, VERDICTS, standing

DECILES = 10
ALL = "all"
BY_DECILE = "value_decile"
WILD_FACTOR = 4  # a ratio so many times the median, or that fraction of it, is hardly a market sale's
IMAGINED_SALES = 100_000  # over all the samples
MOST_IMAGINED = 20
LEVEL_COLUMNS = ["by", "group", "n_sales", "gap", "lower", "upper", "verdict", "standing"]


@dataclass(frozen=True)
class Study:
    """What a ratio study of n sales found."""

    table: pd.DataFrame  # a row for each group and statistic
    levels: pd.DataFrame  # a row for each group: its median against the overall one
    used: np.ndarray  # (n,) bool: false for a sale that was trimmed from the study of them all
    summary: dict[str, Any]  # the counts, and the results of the screens

    def overall(self) -> pd.DataFrame:
        """The rows for all the sales together, by statistic."""
        return self.table[self.table["by"] == ALL].set_index("statistic")


@dataclass(frozen=True)
class _Sample:
    """The sales, in an order that does not depend on the file's. Arrays are (n,)."""

    value: np.ndarray
    price: np.ndarray
    raw_price: np.ndarray | None  # before any adjustment for time
    imagined_prices: list[np.ndarray] = field(default_factory=list)  # as they might be if the values were unbiased


@dataclass(frozen=True)
class _Group:
    """Sales that are studied together."""

    by: str  # a column's name, `ALL` or `BY_DECILE`
    label: str  # its level of that column
    rows: np.ndarray  # positions in the sample


def group_columns(sales: Properties, settings: RatioStudy) -> pd.DataFrame:
    """What a study of a model's values groups by: the regions, and the columns that the settings name."""
    return region_paths(sales.regions).assign(**{name: sales.extras[name] for name in settings.group_by})


def is_wild(ratio: np.ndarray) -> np.ndarray:
    """Which ratios are too far from the median to be taken at their word."""
    return np.abs(np.log(ratio / np.median(ratio))) > np.log(WILD_FACTOR)


def ratio_study(
    value: np.ndarray,
    price: np.ndarray,
    groups: pd.DataFrame,
    xy: np.ndarray | None,
    settings: RatioStudy,
    seed: int,
    *,
    raw_price: np.ndarray | None = None,
    imagined_prices: list[np.ndarray] | None = None,
) -> Study:
    """Study all the sales, each level of each column of `groups`, and the deciles of value.

    `value` and `price` are (n,), and `groups` has n rows. With locations `xy` (n, 2) the summary has Moran's I. If the
    prices were adjusted for time, `raw_price` gives the column `raw`. A model that knows the size of each error gives
    `imagined_prices`, for the column `if_unbiased`.
    """
    order = np.lexsort([value, price])
    sample = _Sample(
        value=value[order],
        price=price[order],
        raw_price=None if raw_price is None else raw_price[order],
        imagined_prices=[imagined[order] for imagined in imagined_prices or []],
    )
    studied = _groups(sample, groups.iloc[order].fillna("(blank)"), settings.min_sales)
    label_counts = Counter(group.label for group in studied)
    records = []
    for group in studied:
        ambiguous = label_counts[group.label] > 1 and group.by != ALL
        name = f"{group.by}={group.label}" if ambiguous else group.label
        records += [{"group": name} | record for record in _group_records(group, sample, settings, seed)]
    table = pd.DataFrame(records)
    levels = _levels(table, settings)

    kept = order[_kept(sample.value, sample.price, settings)]
    ratio = value[kept] / price[kept]
    summary = {"sales": len(kept), "trimmed": len(price) - len(kept)} | sales_chasing(ratio)
    if raw_price is not None:  # values may be copied from prices as they were paid, or as adjusted
        as_paid = sales_chasing(value[kept] / raw_price[kept])
        summary |= as_paid if as_paid["sales_chasing"] else {}
    if xy is not None:
        summary |= morans_i(np.log(ratio), xy[kept])
    summary["groups_off_level"] = levels.loc[levels["standing"] == OUTSIDE, "group"].tolist()
    return Study(table=table, levels=levels, used=np.isin(np.arange(len(price)), kept), summary=summary)


def _kept(value: np.ndarray, price: np.ndarray, settings: RatioStudy) -> np.ndarray:
    return within_fences(value / price, settings.trim, settings.max_trimmed)


def _groups(sample: _Sample, columns: pd.DataFrame, min_sales: int) -> list[_Group]:
    groups = [_Group(by=ALL, label=ALL, rows=np.arange(len(sample.price)))]
    for by in columns:
        rows_of_level = columns.groupby(by).indices
        for level in sorted(rows_of_level, key=_natural_order):
            groups.append(_Group(by=by, label=str(level), rows=rows_of_level[level]))
    if len(sample.price) >= DECILES * min_sales:
        by_proxy = np.argsort(value_proxy(sample.value, sample.price), kind="stable")
        for number, rows in enumerate(np.array_split(by_proxy, DECILES), start=1):
            groups.append(_Group(by=BY_DECILE, label=f"decile {number}", rows=rows))
    return groups


def _natural_order(label: str) -> str:
    """Sorts area 9 before area 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label)


def _group_records(group: _Group, sample: _Sample, settings: RatioStudy, seed: int) -> list[dict[str, Any]]:
    """The table's rows for one group."""
    is_decile = group.by == BY_DECILE
    value = sample.value[group.rows]
    price = sample.price[group.rows]
    kept = _kept(value, price, settings)
    resamples = 0 if is_decile else ratios.RESAMPLES  # only vertical statistics need the bootstrap
    found = ratios.statistics(value[kept], price[kept], resamples, seed)
    allowed = ratios.RANGES | settings.ranges_of(group.by, group.label)
    standings = dict.fromkeys(found, TOO_FEW)
    if len(group.rows) >= settings.min_sales:
        standings = {name: standing(name, found[name], allowed[name]) for name in found}
        for name in _failures_hidden(value[kept], price[kept], allowed, resamples, seed):
            standings[name] = OUTSIDE if standings[name] == OUTSIDE else TOO_FEW

    beside = {"untrimmed": _estimates(found if kept.all() else ratios.statistics(value, price, resamples=0))}
    if sample.raw_price is not None:
        raw_price = sample.raw_price[group.rows]
        raw_kept = _kept(value, raw_price, settings)
        beside["raw"] = _estimates(ratios.statistics(value[raw_kept], raw_price[raw_kept], resamples=0))
    is_judged = len(group.rows) >= settings.min_sales and not is_decile
    beside["if_unbiased"] = _if_unbiased(group, sample, settings, seed) if is_judged else {}
    return [
        {
            "statistic": name,
            **found[name]._asdict(),
            "verdict": VERDICTS[standings[name]],
            "by": group.by,
            "n_sales": int(kept.sum()),
            "range_min": allowed[name][0],
            "range_max": allowed[name][1],
            "standing": standings[name],
            "counts": settings.counts(name, group.by, group.label),
            "n_trimmed": int((~kept).sum()),
            **{column: estimates.get(name, np.nan) for column, estimates in beside.items()},
        }
        for name in found
        if not (is_decile and name in VERTICAL)  # they are meaningless within one decile of value
    ]


def _estimates(found: dict[str, ratios.Bounded]) -> dict[str, float]:
    return {name: bounded.estimate for name, bounded in found.items()}


def _failures_hidden(
    value: np.ndarray, price: np.ndarray, allowed: dict[str, tuple[float, float]], resamples: int, seed: int
) -> list[str]:
    """The statistics that are outside without the wild ratios, which must not earn a pass by widening an interval."""
    tame = ~is_wild(value / price)
    if tame.all() or not tame.any():
        return []
    found = ratios.statistics(value[tame], price[tame], min(resamples, ratios.FEWEST_RESAMPLES), seed)
    return [name for name in found if standing(name, found[name], allowed[name]) == OUTSIDE]


def _if_unbiased(group: _Group, sample: _Sample, settings: RatioStudy, seed: int) -> dict[str, float]:
    value = sample.value[group.rows]
    imagined = [prices[group.rows] for prices in sample.imagined_prices]
    measured = []
    for price in imagined or _imagined_prices(value, sample.price[group.rows], settings, seed):
        kept = _kept(value, price, settings)
        measured.append(vertical_measures(value[kept], price[kept]))
    return {name: float(np.mean([each[name] for each in measured])) for name in VERTICAL}


def _imagined_prices(value: np.ndarray, price: np.ndarray, settings: RatioStudy, seed: int) -> list[np.ndarray]:
    """Prices about these values, scattered as the real ones are about their own line, with no lean to either side."""
    kept = _kept(value, price, settings) & ~is_wild(value / price)
    if not kept.any():
        return [value]
    line = np.column_stack([np.ones(kept.sum()), np.log(value[kept] / np.median(value))])
    log_ratio = np.log(price / value)[kept]
    errors = log_ratio - line @ np.linalg.lstsq(line, log_ratio)[0]
    rng = np.random.default_rng(seed)
    samples = int(np.clip(IMAGINED_SALES // len(value), 1, MOST_IMAGINED))
    return [value * np.exp(rng.choice(np.append(errors, -errors), len(value))) for _ in range(samples)]


def _levels(table: pd.DataFrame, settings: RatioStudy) -> pd.DataFrame:
    """Each group's median ratio, as a share above the overall one."""
    medians = table[table["statistic"] == "median"]
    overall = medians["estimate"].iloc[0]
    allowed = (-settings.level_tolerance, settings.level_tolerance)
    records = []
    for group in medians[~medians["by"].isin([ALL, BY_DECILE])].itertuples():
        gap = ratios.Bounded(*(np.array([group.estimate, group.lower, group.upper]) / overall - 1))
        enough = group.n_sales + group.n_trimmed >= settings.min_sales
        word = standing("gap", gap, allowed) if enough else TOO_FEW
        records.append([group.by, group.group, group.n_sales, *gap, VERDICTS[word], word])
    texts = dict.fromkeys(["by", "group", "verdict", "standing"], "str")
    numbers = {"n_sales": int} | dict.fromkeys(["gap", "lower", "upper"], float)
    return pd.DataFrame(records, columns=LEVEL_COLUMNS).astype(texts | numbers)
