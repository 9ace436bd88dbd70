"""From a log level with an arbitrary origin to a published one, which never changes a final value.

A new series is scaled so that its base periods average 100. One that has final values keeps them, and goes on from the
last of them, I_f, by the movement of today's estimate: I_t = I_f exp(level_t − level_f). A final period that lacked
most of its sales is passed over for this, so that growth which came to light late is not lost for good.

A refit, a mended period or later resales can show that the last final value was itself out. The link is then by the
median gap between the last year's final values and today's estimate, so that one period's error does not last for ever.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.engines.index.panel import Estimate, latest_estimated
from hedonic_cli.series.calendar import FILTERS, Calendar

BASE_VALUE = 100
FIRM_SHARE = 0.5  # of the sales that a period is now known to have
ODD_GAP = 0.015  # in logs, from that median
REVISING = (*FILTERS, "repeat_sales", "weighted_repeat_sales")  # later sales change their estimate of a period
PUBLISHED = {  # the tables whose final rows never change, each with the columns that name one series in it
    "index": ["method", "stratum"],
    "changes": ["method", "stratum", "horizon"],
    "local": ["method", "stratum", "level", "region"],
    "feature_prices": ["method", "stratum", "term"],
}
BOUNDS = ("lower", "upper")
# Each column that a new base scales, and the column whose mean over the base says by how much.
REBASED = {"index": "index", "lower": "index", "upper": "index", "laspeyres": "laspeyres", "paasche": "paasche"}


def rebase(level: np.ndarray, base: list[int]) -> np.ndarray:
    """The log of the index whose mean over the base periods is 100."""
    base_over_first = np.log(np.mean(np.exp(level[base] - level[0])))
    return level - base_over_first - level[0] + np.log(BASE_VALUE)


def link(level: np.ndarray, finals: np.ndarray, firm: np.ndarray, window: "Window | None" = None) -> np.ndarray:
    """The log of the index that has these final values, and elsewhere moves from the last as `level` does.

    `finals` is (T,), with NaN for the periods that are not final. `firm`, (T,), marks those to link onto.
    """
    final = np.isfinite(finals)
    is_anchor = final & firm if (final & firm).any() else final
    anchor = latest_estimated(is_anchor)
    linked = level - level[anchor] + np.log(finals[anchor])
    if window:
        is_anchor[: window.first] = False
        gap = pd.Series(np.log(finals) - level)[is_anchor]
        usual = gap.rolling(window.periods, min_periods=1).quantile(0.5, interpolation="lower")
        error = (gap - usual).reindex(anchor).to_numpy()
        linked -= np.where(np.abs(error) > ODD_GAP, error, 0)
    return np.where(final, np.log(finals), linked)


@dataclass(frozen=True)
class Window:
    """The final periods whose median gap a link may take."""

    periods: int  # an odd number, so that periods which are linked by the median leave it as it is
    first: int  # an earlier release's may have drifted, and are left out


@dataclass(frozen=True)
class Linker:
    """Joins a vintage to the one before it."""

    base: list[int]  # the periods whose mean is 100
    dates: np.ndarray  # (T,) each period's first day
    finals: dict[str, pd.DataFrame]  # by table, the rows that the last vintage published as final
    window: Window | None = None  # None for an aggregate, whose weights may have changed
    is_rebased: bool = False  # whether they have been scaled to a new base, and so need new intervals

    @classmethod
    def after(cls, earlier: dict[str, pd.DataFrame], calendar: Calendar, first: int) -> "Linker":
        """The linker onto a vintage with these tables. A new series has none. `first` is as in `Window`."""
        finals = {name: table[table["status"] == "final"] for name, table in earlier.items() if name in PUBLISHED}
        window = Window(periods=round(calendar.per_year) // 2 * 2 + 1, first=first)
        return cls(base=calendar.base, dates=calendar.dates, finals=finals, window=window)

    def on_new_base(self) -> "Linker":
        """With each final series scaled so that the base periods average 100. Its changes stay as they are."""
        finals = dict(self.finals)
        for name in {"index", "local"} & set(finals):
            table = finals[name].copy()
            in_base = table["period"].isin(self.dates[self.base])
            series = [table[key] for key in PUBLISHED[name]]
            for column, of_column in REBASED.items():
                if column in table:
                    means = finals[name][of_column].where(in_base).groupby(series).transform("mean")
                    table[column] *= (BASE_VALUE / means).fillna(1)
            finals[name] = table
        return replace(self, finals=finals, is_rebased=True)

    def firm_periods(self, method: str, stratum: str, counts: np.ndarray) -> np.ndarray:
        """(T,) whether each final value was estimated, and from most of the `counts` that its period has today."""
        rows = self._final_rows("index", method, stratum)
        if rows is None:
            return np.ones(len(counts), bool)
        counted = rows["n_sales"] if method in FILTERS else rows["n_sales"].mask(rows["imputed"], 0)
        then = self._by_period(rows["period"].to_numpy(), counted.to_numpy())
        return then >= np.maximum(FIRM_SHARE * counts, 1)

    def anchor(self, level: np.ndarray, finals: np.ndarray | None, firm: np.ndarray, method: str) -> np.ndarray:
        """The log of a published index: linked onto its final values if it has any, and else based at 100."""
        if finals is None:
            return rebase(level, self.base)
        return link(level, finals, firm, self.window if method in REVISING else None)

    def anchor_estimate(self, estimate: Estimate, method: str, stratum: str, counts: np.ndarray) -> Estimate:
        """The estimate with its level, and that of each formula, anchored on its column of the table `index`."""
        rows = self._final_rows("index", method, stratum)
        firm = self.firm_periods(method, stratum, counts)

        def anchored(level: np.ndarray, column: str) -> np.ndarray:
            if rows is None or rows[column].isna().any():
                return self.anchor(level, None, firm, method)
            return self.anchor(level, self._by_period(rows["period"].to_numpy(), rows[column].to_numpy()), firm, method)

        formulas = {name: anchored(level, name) for name, level in estimate.formulas.items()}
        return replace(estimate, level=anchored(estimate.level, "index"), formulas=formulas)

    def local_finals(self, method: str, stratum: str) -> dict[tuple[str, str], np.ndarray]:
        """The final values of the local indexes, by level and region."""
        rows = self._final_rows("local", method, stratum)
        if rows is None:
            return {}
        values = rows["index"].to_numpy()
        periods = rows["period"].to_numpy()
        groups = rows.groupby(["level", "region"]).indices
        return {key: self._by_period(periods[positions], values[positions]) for key, positions in groups.items()}

    def _by_period(self, periods: np.ndarray, values: np.ndarray) -> np.ndarray:
        spread = np.full(len(self.dates), np.nan)
        spread[np.searchsorted(self.dates, periods)] = values
        return spread

    def keep_final_rows(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The tables with every row that was final copied in, in the place of the one computed today."""
        kept = dict(tables)
        for name, keys in PUBLISHED.items():
            if name not in self.finals:
                continue
            if name in tables:
                kept[name] = _overwrite(tables[name], self.finals[name], keys)
                if self.is_rebased and "index" in tables[name]:  # an interval is for the change since the base
                    today = kept[name][[*keys, "period"]].merge(tables[name], how="left")
                    kept[name] = kept[name].assign(**{end: today[end].fillna(kept[name][end]) for end in BOUNDS})
            else:
                kept[name] = self.finals[name]
        return kept

    def _final_rows(self, table: str, method: str, stratum: str) -> pd.DataFrame | None:
        if table not in self.finals:
            return None
        rows = self.finals[table]
        rows = rows[(rows["method"] == method) & (rows["stratum"] == stratum)]
        return rows if len(rows) else None


def _overwrite(computed: pd.DataFrame, final: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The rows of both, by series and period. Where both have a row, the final one stays."""
    both = pd.concat([computed, final], ignore_index=True)
    series = both.groupby(keys, sort=False).ngroup().to_numpy()
    period = both["period"].to_numpy()
    order = np.lexsort([period, series])  # stable, so a computed row comes just before its final twin
    same_series = np.diff(series[order]) == 0
    same_period = np.diff(period[order]).astype(int) == 0
    superseded = np.append(same_series & same_period, False)
    return both.iloc[order[~superseded]].reset_index(drop=True)
