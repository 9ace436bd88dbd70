"""From the strata's estimates to one vintage's tables: anchor, aggregate, lay out, and keep what was final."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hedonic_cli.engines.index.crosscheck import Crosscheck
from hedonic_cli.engines.index.panel import Estimate
from hedonic_cli.scoring.index_quality import index_quality, series_label
from hedonic_cli.series.aggregation import Weighting, aggregate, aggregate_crosscheck
from hedonic_cli.series.calendar import FILTERS
from hedonic_cli.series.checks import Checked, check_index
from hedonic_cli.series.delays import Allowance
from hedonic_cli.series.linking import Linker, rebase
from hedonic_cli.series.stratum import Stratum
from hedonic_cli.series.tables import Block, Layout


@dataclass(frozen=True)
class AnchoredIndex:
    """One method's index of one stratum, or of their aggregate, on the published scale."""

    method: str
    name: str  # the stratum's, or `all`
    estimate: Estimate
    counts: np.ndarray  # (T,) the sales in each period
    pair_errors: np.ndarray  # as in `Stratum`
    allowance: Allowance  # the same

    @property
    def key(self) -> Block:
        """The columns that name it in every table."""
        return {"method": self.method, "stratum": self.name}

    @property
    def widened(self) -> Estimate:
        """With the variance of its allowance, which the intervals have and the checks do not."""
        return replace(self.estimate, covariance=self.estimate.covariance + np.diag(self.allowance.variance))


@dataclass(frozen=True)
class Publisher:
    """Builds one vintage's tables."""

    layout: Layout
    linker: Linker
    strata: dict[str, Stratum]
    weighting: Weighting  # of the strata, in their order

    def tables(self) -> dict[str, pd.DataFrame]:
        """`index`, `changes` and `quality`; and where there are filters, `feature_prices`, `local` and `smoothed`."""
        indexes = self.indexes
        # An aggregate has no filter of its own.
        filtered = [index for index in indexes if index.method in FILTERS and index.name in self.strata]
        blocks = {
            "index": [self._index(index) for index in indexes],
            "changes": [block for index in indexes for block in self._changes(index)],
            "feature_prices": [block for index in filtered for block in self._feature_prices(index)],
            "local": [block for index in filtered if index.method == "joint" for block in self._local(index)],
            "smoothed": [self._smoothed(index) for index in filtered],
        }
        tables = {name: self.layout.stack(of_table) for name, of_table in blocks.items() if of_table}
        tables["changes"] = tables["changes"].dropna(subset="change", ignore_index=True)
        tables = self.linker.keep_final_rows(tables)
        tables["quality"] = pd.DataFrame([self._quality(index) for index in indexes])
        return tables

    @cached_property
    def indexes(self) -> list[AnchoredIndex]:
        """Every index in the order of the tables: by method, with `all` before the strata."""
        any_stratum = next(iter(self.strata.values()))
        indexes = []
        for method in any_stratum.estimates:
            of_strata = [self._of_stratum(method, name) for name in self.strata]
            if "all" not in self.strata:
                indexes.append(self._of_all(method, of_strata))
            indexes.extend(of_strata)
        return indexes

    @cached_property
    def pooled(self) -> dict[str, Crosscheck]:
        """The time dummy of each stratum, and of `all`."""
        pooled = {name: stratum.pooled for name, stratum in self.strata.items()}
        if "all" not in pooled:
            year = round(self.layout.calendar.per_year)
            levels = self._levels(self.indexes[0].method)
            pooled["all"] = aggregate_crosscheck(list(pooled.values()), levels, self.weighting, year)
        return pooled

    def checked(self) -> dict[tuple[str, str], Checked]:
        """The checks by method and stratum: those of the strata, and then those of their aggregates."""
        checked = {(method, name): each for name, own in self.strata.items() for method, each in own.checked.items()}
        if "all" not in self.strata:
            counts = np.sum([stratum.counted for stratum in self.strata.values()], axis=0)
            for method in next(iter(self.strata.values())).checked:
                # From today's estimates, as the strata's checks are, but on the published scale, which weights are for.
                estimates = [self._unlinked(method, name) for name in self.strata]
                whole = aggregate(estimates, self.weighting)
                checked[method, "all"] = check_index(whole, self.pooled["all"], counts, self.layout.calendar)
        return checked

    def corrections(self) -> dict[str, float]:
        """By series, what its link adds to the open periods because the last final value was out. Mostly none."""
        plain = replace(self, linker=replace(self.linker, window=None))
        gaps = {
            series_label(index.method, index.name): float(index.estimate.level[-1] - other.estimate.level[-1])
            for index, other in zip(self.indexes, plain.indexes)
            if index.name in self.strata
        }
        return {label: float(np.expm1(gap)) for label, gap in gaps.items() if gap}

    def on_todays_weights(self) -> list[AnchoredIndex]:
        """`indexes`, with each aggregate's past made again from its strata, as that of their time dummies is."""
        indexes = list(self.indexes)
        for position, index in enumerate(indexes):
            if index.name not in self.strata:
                level = self.weighting.level(self._levels(index.method))
                indexes[position] = replace(index, estimate=replace(index.estimate, level=level))
        return indexes

    def shares(self) -> dict[str, pd.DataFrame]:
        """By method, each stratum's weight in the aggregate's move into each period."""
        methods = dict.fromkeys(index.method for index in self.indexes)
        dates = self.layout.calendar.dates
        return {
            method: pd.DataFrame(self.weighting.shares(self._levels(method)).T, dates, list(self.strata))
            for method in methods
        }

    def _levels(self, method: str) -> np.ndarray:
        return np.array([each.estimate.level for each in self.indexes if each.method == method and each.name != "all"])

    def _unlinked(self, method: str, name: str) -> Estimate:
        estimate = self.strata[name].estimates[method]
        return replace(estimate, level=rebase(estimate.level, self.linker.base), formulas={})

    def latest_weights(self) -> dict[str, float]:
        """Each stratum's share of the weights in the last period."""
        weights = self.weighting.weights[:, -1]
        return dict(zip(self.strata, (weights / weights.sum()).tolist()))

    def _of_stratum(self, method: str, name: str) -> AnchoredIndex:
        stratum = self.strata[name]
        return AnchoredIndex(
            method=method,
            name=name,
            estimate=self.linker.anchor_estimate(stratum.estimates[method], method, name, stratum.counts),
            counts=stratum.counts,
            pair_errors=stratum.pair_errors[method],
            allowance=stratum.allowances[method],
        )

    def _of_all(self, method: str, of_strata: list[AnchoredIndex]) -> AnchoredIndex:
        """The aggregate of the anchored strata, which is then anchored on its own final values."""
        estimate = aggregate([index.estimate for index in of_strata], self.weighting)
        counts = np.sum([index.counts for index in of_strata], axis=0)
        shares = self.weighting.shares(np.array([index.estimate.level for index in of_strata]))
        shifts = np.array([index.allowance.shift for index in of_strata])
        sds = np.sqrt([index.allowance.variance for index in of_strata])  # one delay or shift may be behind them all
        return AnchoredIndex(
            method=method,
            name="all",
            estimate=replace(self.linker, window=None).anchor_estimate(estimate, method, "all", counts),
            counts=counts,
            allowance=Allowance(shift=(shares * shifts).sum(axis=0), variance=(shares * sds).sum(axis=0) ** 2),
            pair_errors=np.concatenate([index.pair_errors for index in of_strata]),
        )

    def _index(self, index: AnchoredIndex) -> Block:
        block = self.layout.index(index.widened, index.counts, index.method, index.name, index.allowance.shift)
        return index.key | block

    def _changes(self, index: AnchoredIndex) -> list[Block]:
        return [index.key | block for block in self.layout.changes(index.widened)]

    def _quality(self, index: AnchoredIndex) -> Block:
        """A row of `quality`. Every method is judged on the periods after the burn-in."""
        calendar = self.layout.calendar
        settled = slice(calendar.burn_in, None)
        return index.key | index_quality(
            level=index.estimate.level[settled],
            per_year=calendar.per_year,
            pair_errors=index.pair_errors,
            forecast=index.estimate.forecast[settled],
        )

    def _smoothed(self, index: AnchoredIndex) -> Block:
        """The published index, moved by as much as hindsight moves the reference house's price. It is never final."""
        stratum = self.strata[index.name]
        history = stratum.histories[index.method]
        reference = stratum.calibration.dynamics[index.method].reference
        level = index.estimate.level + history.smoothed - history.means @ reference
        return index.key | self.layout.smoothed(rebase(level, self.linker.base), history.smoothed_variance)

    def _feature_prices(self, index: AnchoredIndex) -> list[Block]:
        """The path of each feature's filtered coefficient."""
        stratum = self.strata[index.name]
        history = stratum.histories[index.method]
        dynamic = stratum.calibration.dynamics[index.method]
        coefficients = history.means[:, dynamic.feature_states]
        design = stratum.calibration.design
        blocks = []
        for n, column in enumerate(design.columns[1:]):  # the first is the intercept
            block = self.layout.feature_price(coefficients[:, n], history.watched_variance[:, n], column.scale)
            blocks.append(index.key | {"term": column.name} | block)
        return blocks

    def _local(self, index: AnchoredIndex) -> list[Block]:
        """The filtered price of each locality's average house."""
        stratum = self.strata[index.name]
        calibration = stratum.calibration
        history = stratum.histories[index.method]
        features = calibration.dynamics[index.method].parts.get("features", 0)
        variances = history.watched_variance[:, features:]  # the localities are watched after the features
        finals = self.linker.local_finals(index.method, index.name)
        firm = self.linker.firm_periods(index.method, index.name, index.counts)
        blocks = []
        for n, (level, region) in enumerate(calibration.localities.itertuples(index=False)):
            log_price = history.means @ calibration.locality_houses[n] + stratum.added[index.method]
            anchored = self.linker.anchor(log_price, finals.get((level, region)), firm, index.method)
            variance = variances[:, n] + index.allowance.variance
            block = self.layout.local(anchored, variance, stratum.locality_counts[:, n])
            blocks.append(index.key | {"level": level, "region": region} | block)
        return blocks
