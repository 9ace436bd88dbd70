"""Estimates as published tables: based at 100, aggregated, with intervals, and linked onto what is already final."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.engines.index.panel import Estimate
from hedonic_cli.scoring.index_quality import index_quality
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.stratum import FILTERS, Stratum

PUBLISHED = {  # the tables whose final rows never change, each with the columns that name one series in it
    "index": ["method", "stratum"],
    "changes": ["method", "stratum", "horizon"],
    "local": ["method", "stratum", "level", "region"],
    "feature_prices": ["method", "stratum", "term"],
}
FORMULAS = ("laspeyres", "paasche")
Columns = dict[str, Any]


@dataclass(frozen=True)
class Publisher:
    """Builds one vintage's tables."""

    calendar: Calendar
    interval: float
    min_sales: int
    earlier: dict[str, pd.DataFrame]  # the last vintage's published tables, if any

    def tables(self, strata: dict[str, Stratum], weights: dict[str, float]) -> dict[str, pd.DataFrame]:
        """All the tables of the series."""
        rows: dict[str, list[Columns]] = defaultdict(list)
        quality = []
        for method in next(iter(strata.values())).estimates:
            shown: dict[str, tuple[Estimate, Any, np.ndarray]] = {}
            for name, stratum in strata.items():
                estimate, errors = stratum.estimates[method], stratum.pair_errors[method]
                shown[name] = self._anchored(estimate, method, name), stratum.counts, errors
            if "all" not in shown:
                total = _aggregate([part[0] for part in shown.values()], np.array([weights[name] for name in shown]))
                _, all_counts, all_errors = zip(*shown.values())
                shown = {
                    "all": (self._anchored(total, method, "all"), sum(all_counts), np.concatenate(all_errors))
                } | shown
            for name, (estimate, counts, errors) in shown.items():
                key, start = {"method": method, "stratum": name}, self.calendar.burn_in
                rows["index"].append(key | self._index(estimate, counts, method))
                rows["changes"] += [key | part for part in self._changes(estimate)]
                scores = index_quality(
                    estimate.level[start:], self.calendar.per_year, errors, estimate.forecast[start:]
                )
                quality.append(key | scores)
                if method in FILTERS and name in strata:
                    for table, parts in self._of_filter(strata[name], estimate, key).items():
                        rows[table] += [key | part for part in parts]
        tables = {name: self._frame(parts) for name, parts in rows.items() if parts}
        frozen = {
            name: self._with_finals(tables.get(name), name) for name in PUBLISHED if name in tables | self.earlier
        }
        return tables | frozen | {"quality": pd.DataFrame(quality)}

    def _frame(self, parts: list[Columns]) -> pd.DataFrame:
        count, columns = self.calendar.count, {}
        for name, value in parts[0].items():
            if isinstance(value, str):
                columns[name] = pd.array([part[name] for part in parts], "str").repeat(count)
            else:
                columns.setdefault("period", np.tile(self.calendar.dates, len(parts)))
                columns[name] = np.concatenate([part[name] for part in parts])
        table = pd.DataFrame(columns)
        return table.dropna(subset="change", ignore_index=True) if "change" in table else table

    def _with_finals(self, table: pd.DataFrame | None, name: str) -> pd.DataFrame:
        """Rows that were final are copied, not computed again."""
        if name not in self.earlier:
            return table
        keys, earlier = PUBLISHED[name], self.earlier[name]
        final = earlier[earlier["status"] == "final"]
        if table is None:
            return final
        both = pd.concat([table, final], ignore_index=True)
        series, period = both.groupby(keys, sort=False).ngroup().to_numpy(), both["period"].to_numpy()
        order = np.lexsort([period, series])
        superseded = np.append((np.diff(series[order]) == 0) & (np.diff(period[order]).astype(int) == 0), False)
        return both.iloc[order[~superseded]].reset_index(drop=True)

    def _finals(self, table: str, **key: str) -> pd.DataFrame | None:
        if table not in self.earlier:
            return None
        rows = self.earlier[table]
        rows = rows[(rows["status"] == "final") & (rows[list(key)] == pd.Series(key)).all(axis=1)]
        return rows if len(rows) else None

    def _anchor(self, level: np.ndarray, finals: np.ndarray | None) -> np.ndarray:
        """A log level as the log of a published index: the final values and a link onto the last, else the base."""
        if finals is None:
            return level - np.log(np.mean(np.exp(level[self.calendar.base] - level[0]))) - level[0] + np.log(100)
        last = len(finals) - 1
        return np.append(np.log(finals), level[last + 1 :] - level[last] + np.log(finals[-1]))

    def _anchored(self, estimate: Estimate, method: str, stratum: str) -> Estimate:
        finals = self._finals("index", method=method, stratum=stratum)

        def anchor(level: np.ndarray, column: str) -> np.ndarray:
            known = finals is not None and finals[column].notna().all()
            return self._anchor(level, finals[column].to_numpy() if known else None)  # type: ignore[index]

        formulas = {name: anchor(level, name) for name, level in estimate.formulas.items()}
        return Estimate(**vars(estimate) | {"level": anchor(estimate.level, "index"), "formulas": formulas})

    def _bounds(self, variance: np.ndarray) -> np.ndarray:
        return special.ndtri((1 + self.interval) / 2) * np.sqrt(np.maximum(variance, 0))

    def _series(self, level: np.ndarray, variance: np.ndarray, name: str = "index") -> Columns:
        half = self._bounds(variance)
        index = 100 * np.exp(level - np.log(100))
        return {name: index, "lower": index * np.exp(-half), "upper": index * np.exp(half)}

    def _status(self) -> np.ndarray:
        return np.where(np.arange(self.calendar.count) < self.calendar.final, "final", "provisional")

    def _from_base(self, variance: np.ndarray) -> np.ndarray:
        """The variance of a change since the base, cautiously taking the errors at its two ends as independent."""
        return (variance + variance[self.calendar.base].mean()) * (np.arange(len(variance)) != self._sole_base())

    def _sole_base(self) -> int:
        return self.calendar.base[0] if len(self.calendar.base) == 1 else -1

    def _index(self, estimate: Estimate, counts: np.ndarray, method: str) -> Columns:
        base, covariance, blank = self.calendar.base, estimate.covariance, np.full(len(counts), np.nan)
        with_base = covariance[:, base].mean(axis=1)
        return self._series(estimate.level, covariance.diagonal() - 2 * with_base + with_base[base].mean()) | {
            "n_sales": counts,
            "status": self._status(),
            "imputed": estimate.imputed,
            "burn_in": np.arange(len(counts)) < self.calendar.burn_in * (method in FILTERS),
            **{name: np.exp(estimate.formulas.get(name, blank)) for name in FORMULAS},
        }

    def _changes(self, estimate: Estimate) -> list[Columns]:
        year, parts, now = self.calendar.per_year, [], np.arange(self.calendar.count)
        for horizon, lag in (("period", 1), ("quarter", round(year / 4)), ("year", round(year))):
            if lag:
                then, covariance = np.maximum(now - lag, 0), estimate.covariance
                change = np.where(now >= lag, estimate.level - estimate.level[then], np.nan)
                half = self._bounds(covariance[now, now] + covariance[then, then] - 2 * covariance[now, then])
                bounds = {
                    "change": np.expm1(change),
                    "lower": np.expm1(change - half),
                    "upper": np.expm1(change + half),
                }
                parts.append({"horizon": horizon} | bounds | {"status": self._status()})
        return parts

    def _of_filter(self, stratum: Stratum, estimate: Estimate, key: dict[str, str]) -> dict[str, list[Columns]]:
        """Smoothed values, the paths of the features' prices, and local indexes."""
        kept, history = stratum.calibration, stratum.histories[key["method"]]
        dynamic, status = kept.dynamics[key["method"]], self._status()
        hindsight = self._anchor(estimate.level + history.smoothed - history.means @ dynamic.reference, None)
        parts: dict[str, list[Columns]] = {"feature_prices": [], "local": []}
        parts["smoothed"] = [self._series(hindsight, self._from_base(history.smoothed_variance), "smoothed")]
        columns, variances = kept.design.columns[1:], history.watched_variance.T
        for column, path, variance in zip(columns, history.means[:, dynamic.feature_states].T, variances):
            mean, half = path / column.scale, self._bounds(variance) / column.scale
            part = {"term": column.name, "mean": mean, "lower": mean - half, "upper": mean + half, "status": status}
            parts["feature_prices"].append(part)
        if key["method"] == "joint":
            finals = self._finals("local", **key)
            groups = {} if finals is None else finals.groupby(["level", "region"]).indices
            published = np.empty(0) if finals is None else finals["index"].to_numpy()
            for n, (level, region) in enumerate(kept.localities.itertuples(index=False)):
                own = published[groups[level, region]] if (level, region) in groups else None
                local = self._anchor(history.means @ kept.locality_houses[n], own)
                counts = stratum.locality_counts[:, n]
                part = {"level": level, "region": region} | self._series(
                    local, self._from_base(variances[len(columns) + n])
                )
                parts["local"].append(part | {"n_sales": counts, "status": status, "imputed": counts < self.min_sales})
        return parts


def _aggregate(parts: list[Estimate], weights: np.ndarray) -> Estimate:
    """The weighted arithmetic mean of based indexes. It is imputed when most of its weight is."""
    weights = weights / weights.sum()
    formulas = [name for name in FORMULAS if all(name in part.formulas for part in parts)]
    return Estimate(
        np.log(weights @ np.exp([part.level for part in parts])),
        sum(weight**2 * part.covariance for weight, part in zip(weights, parts)),
        weights @ np.array([part.imputed for part in parts]) > 0.5,
        np.empty(0),
        np.sum([part.forecast for part in parts], axis=0),
        {name: np.log(weights @ np.exp([part.formulas[name] for part in parts])) for name in formulas},
    )


def time_adjustments(index: pd.DataFrame, period: np.datetime64) -> pd.DataFrame:
    """The factor that brings each period's prices to those of one period."""
    keys = PUBLISHED["index"]
    target = index.loc[index["period"] == period, [*keys, "index"]].rename(columns={"index": "target"})
    both = index.merge(target, on=keys)
    return both[[*keys, "period"]].assign(to_period=period, factor=both["target"] / both["index"])
