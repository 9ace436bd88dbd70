"""The screen as a job sees it: the sales to fit, where the screen fell, and the list for people to review."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.factors import Factors
from hedonic_cli.features.records import ExtraColumns, Sales, concatenate
from hedonic_cli.features.regions import region_paths, warn_if_placeless
from hedonic_cli.feedback import warn
from hedonic_cli.models.star.response import with_stand_in_prices
from hedonic_cli.pipeline.fitting import Prepared
from hedonic_cli.pipeline.job import result_of
from hedonic_cli.pipeline.mapping import MapPoints, map_points, map_table
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.runs.copies import as_xlsx
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.accounting import rejections, row_counts
from hedonic_cli.sales.audit import findings
from hedonic_cli.sales.clean import Cleaned
from hedonic_cli.sales.screen.decisions import LEAVE_OUT, USE, sale_keys
from hedonic_cli.sales.screen.expected import expected_prices
from hedonic_cli.sales.screen.prices import FEWEST_SALES, UNSUPPORTED, PriceScreen
from hedonic_cli.tables.dates import as_dates
from hedonic_cli.tables.table import Codes, RawTable

DOUBTFUL = "doubtful_sales"
FIFTHS = 5
AREAS_ACROSS = 3  # without regions, the map is cut into so many bands of equal sales each way
AREA_NAMES = [
    f"{northing}{easting}".strip("-") for northing in ("south-", "", "north-") for easting in ("west", "", "east")
]
# The screen is said to fall unevenly on a group that loses this share of its sales, and at least so many.
HEAVY_SHARE = 0.1
HEAVY_SALES = 20


@dataclass(frozen=True)
class Screened:
    """A market's sales before and after the screen of their prices."""

    by_rule: Cleaned  # the sales that pass the rules
    prepared: Prepared  # from those
    cleaned: Cleaned  # the sales that pass the screen too
    table: pd.DataFrame  # `screening`
    codes: Codes  # of the file

    @classmethod
    def of(
        cls, market: Market, extras: ExtraColumns | None = None, side_tables: Mapping[str, RawTable] | None = None
    ) -> "Screened":
        """Clean and screen all of a market's sales."""
        by_rule = market.clean(extras)
        if market.config.sales.price is None:
            by_rule = replace(by_rule, sales=with_stand_in_prices(by_rule.sales, market.config.star))
        sales = by_rule.sales
        prepared = Prepared.of(sales, market.config, by_rule.approved, side_tables)
        prices = prepared.screen
        unsupported = sales.take(prices.left_out)
        by_reason = dict(by_rule.summary["rejected_by_reason"])
        if len(unsupported):
            by_reason[UNSUPPORTED] = len(unsupported)
        rejected = pd.concat([by_rule.rejected, rejections(unsupported.row, UNSUPPORTED, "screen")])
        cleaned = replace(
            by_rule,
            sales=sales.take(~prices.left_out),
            rejected=rejected.sort_values("row", ignore_index=True),
            summary=by_rule.summary | row_counts(len(market.table), by_reason) | {"screened_share": prices.share},
        )
        return cls(
            by_rule=by_rule,
            prepared=prepared,
            cleaned=cleaned,
            table=_where_it_fell(sales, prices),
            codes=market.table.codes,
        )

    def with_factors(self, factors: Factors | None) -> "Screened":
        """The same, for a model that takes the office's time adjustment."""
        training = replace(self.prepared.training, factors=factors)
        return replace(self, prepared=replace(self.prepared, training=training))

    def map_points(self) -> MapPoints:
        """Ask before the fit, so that a bad file of points costs no wait."""
        return map_points(self.prepared.config, self.prepared.training.sales, self.cleaned.projection)

    def fit(self, name: str) -> Valuer:
        """Fit a registered model to the whole market."""
        valuer = replace(self.prepared.fit(name, self.cleaned.projection), codes=self.codes)
        has_own_places = valuer.model.summary().get("location") == "parcel order" or valuer.config.star.terms
        if not has_own_places and valuer.config.sales.price:
            warn_if_placeless(self.cleaned.sales, "The model", "like homes get one value wherever they stand")
        return valuer

    def result(self, command: str, market: Market, valuer: Valuer, tables: dict[str, pd.DataFrame]) -> Result:
        """A result that holds a model, its own tables and these."""
        summary = {"model": valuer.name, "isolated": valuer.guard.domain.isolated()} | valuer.model.summary()
        result = result_of(command, self.cleaned, valuer.model.tables() | tables | {"screening": self.table}, summary)
        result.records[market.record("model")] = valuer
        return result

    def fit_and_map(self, command: str, market: Market, name: str) -> Result:
        """The result of a command that fits a model and maps its coefficients."""
        points = self.map_points()
        valuer = self.fit(name)
        return self.result(command, market, valuer, {"coefficients": map_table(valuer, points)})

    def findings(self) -> pd.DataFrame:
        """The table of doubts about the sales that were kept."""
        prices = self.prepared.screen
        factor = np.where(prices.doubtful, self.by_rule.sales.price / prices.expected, np.nan)
        return findings(self.cleaned.sales, factor[~prices.left_out])

    def doubtful_sales(self, market: Market) -> pd.DataFrame:
        """Every sale that was screened, doubted or decided on. With decisions filled in, it is `sales.overrides`."""
        passing = self.by_rule.sales
        prices = self.prepared.screen
        decisions = market.review.decisions
        listed = prices.doubtful | np.isin(passing.row, decisions.index)
        sales = concatenate(passing.take(listed), self.by_rule.screened)
        expected = np.append(prices.expected[listed], _expected_of(self.by_rule.screened, passing, market.config))
        reasons = self.cleaned.rejected.set_index("row")["reason"].reindex(sales.row)
        doubted = np.isin(sales.row, passing.row[prices.doubtful])
        decided = decisions.reindex(sales.row)
        columns = {"row": sales.row, **sales.ids}
        if sales.day is not None:
            columns["date"] = as_dates(sales.day)
        columns |= {
            "price": sales.price,
            "expected_price": expected,
            "price_to_expected": sales.price / expected,
            "reason": reasons.fillna(pd.Series(np.where(doubted, UNSUPPORTED, ""), sales.row)).array,
            "status": pd.array(np.where(reasons.isna(), "used", "left out"), "str"),
            "decision": decided["decision"].array,
            "note": decided["note"].array,
        }
        described = pd.concat([sales.features, sales.regions], axis=1)
        described = described.loc[:, ~described.columns.duplicated() & ~described.columns.isin([*columns, "sale"])]
        table = pd.concat([pd.DataFrame(columns), described], axis=1)
        table["sale"] = pd.array(sale_keys(market.table, market.config, sales.row), "str")
        return table.sort_values("row", ignore_index=True)


def add_workbook(result: Result) -> None:
    """Give a result the workbook of its doubtful sales."""
    table = result[DOUBTFUL]
    # A token's expected price keeps its digits in any currency; only the noise in the last ones goes.
    shown = table.assign(
        expected_price=table["expected_price"].map(lambda price: float(f"{price:.4g}")),
        price_to_expected=table["price_to_expected"].round(2),
    )
    result.files[f"{DOUBTFUL}.xlsx"] = as_xlsx(shown, DOUBTFUL, choices={"decision": [USE, LEAVE_OUT]})


def _expected_of(others: Sales, passing: Sales, config: Config) -> np.ndarray:
    """The prices that the sales that pass the rules suggest for those that do not."""
    if not len(others) or len(passing) < FEWEST_SALES:
        return np.full(len(others), np.nan)
    trusted = np.arange(len(passing) + len(others)) < len(passing)
    expected = expected_prices(concatenate(passing, others), config, trusted, wanted=~trusted)
    return np.exp(expected.log_price[~trusted])


def _where_it_fell(sales: Sales, prices: PriceScreen) -> pd.DataFrame:
    """The share of sales that the screen of prices left out: in all, in each area and in each fifth of value."""
    groups = {"all": np.full(len(sales), "all")}
    if len(sales.regions.columns):
        groups[sales.regions.columns[0]] = region_paths(sales.regions).iloc[:, 0].fillna("(blank)").to_numpy()
    elif sales.xy is not None:
        easting, northing = (_bands(axis, AREAS_ACROSS) for axis in sales.xy.T)
        groups["area"] = np.array([name or "centre" for name in AREA_NAMES])[AREAS_ACROSS * northing + easting]
    if np.isfinite(prices.expected).all():
        groups["value_fifth"] = (_bands(prices.expected, FIFTHS) + 1).astype(str)
    parts = []
    for by, labels in groups.items():
        counts = pd.Series(prices.left_out).groupby(labels).agg(n_sales="size", n_screened="sum")
        parts.append(counts.rename_axis("group").reset_index().assign(by=by))
    table = pd.concat(parts, ignore_index=True)[["by", "group", "n_sales", "n_screened"]]
    table["share"] = table["n_screened"] / table["n_sales"]
    heavy = table[(table["by"] != "all") & (table["share"] > HEAVY_SHARE) & (table["n_screened"] >= HEAVY_SALES)]
    for row in heavy.nlargest(1, "share").itertuples():
        warn(
            f"The screen left out {row.share:.0%} of the sales in {row.by} {row.group}. Look at them in "
            f"{DOUBTFUL}.xlsx from `check`: if they are market sales, values there are less certain than they look."
        )
    return table


def _bands(values: np.ndarray, count: int) -> np.ndarray:
    """Each value's band, from 0, among so many of about equal size."""
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
