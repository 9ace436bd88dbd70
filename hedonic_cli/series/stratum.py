"""One stratum's sales joined to the index engines."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.index import Index
from hedonic_cli.engines.index import classical
from hedonic_cli.engines.index.crosscheck import CHUNK_ROWS, Crosscheck
from hedonic_cli.engines.index.filtered import FilteredIndex, dynamic_index
from hedonic_cli.engines.index.gam import PeriodModels, fit_periods, gam_index
from hedonic_cli.engines.index.kalman import History
from hedonic_cli.engines.index.panel import Estimate, Panel
from hedonic_cli.engines.surface import Surface
from hedonic_cli.errors import InputError
from hedonic_cli.features.blanks import Filler
from hedonic_cli.features.records import Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.feedback import warn
from hedonic_cli.scoring.index_quality import UNCHECKED, series_label
from hedonic_cli.series.aggregation import flat_without_sales
from hedonic_cli.series.calendar import FILTERS, Calendar
from hedonic_cli.series.calibration import Calibration, learn_calibration, learn_design, priceable
from hedonic_cli.series.checks import Checked, check_index
from hedonic_cli.series.clusters import ClusterRule
from hedonic_cli.series.delays import Allowance, allowance_for_lags, lags_of
from hedonic_cli.series.resales import repeat_pairs, unchanged
from hedonic_cli.tables.dates import as_dates
from hedonic_cli.tables.labels import match_labels

RESUMABLE = ("joint", "ss_pc")  # the filters that an update resumes; `ss_gam` runs again from the start
SPLINE_METHODS = {"gam", "ss_gam"}
REPEAT_SALES_METHODS = {"repeat_sales", "weighted_repeat_sales"}


@dataclass(frozen=True)
class Stratum:
    """A stratum's results. The dictionaries are by method."""

    calibration: Calibration  # with this run's checkpoints
    counts: np.ndarray  # (T,) the sales in each period
    counted: np.ndarray  # (T,) the same, with those that came together as one
    values: np.ndarray  # (T,) the sum of their prices
    pooled: Crosscheck
    checked: dict[str, Checked]
    suspects: pd.DataFrame  # the sales of the periods that may fail a check, each with its expected price
    estimates: dict[str, Estimate]
    allowances: dict[str, Allowance]  # for sales still to come; the variance also has that of a suspected shift
    added: dict[str, np.ndarray]  # (T,) the part of the allowance that was added to the level, and not to the prices
    histories: dict[str, History]  # of the filters
    pair_errors: dict[str, np.ndarray]  # (resales after burn-in, 2) each without and with its own prices in the model
    locality_counts: np.ndarray  # (T, localities) the sales in each period and locality


@dataclass(frozen=True)
class _Inputs:
    """All that a method is run on."""

    settings: Index
    calendar: Calendar
    sales: Sales  # all that the calibration can price
    every_sale: Panel  # those
    panel: Panel  # the ones that count, which the methods see
    screened: bool  # whether the rules are on
    splines: PeriodModels | None  # None if no method needs them, or no period has enough sales
    calibration: Calibration
    of_prices: Allowance  # which the panels' prices already have
    of_median: Allowance  # what the median needs in its place, since it adjusts for nothing

    @property
    def single(self) -> bool:
        return self.settings.imputation == "single"

    @property
    def annual(self) -> bool:
        return self.settings.basket == "annual"


def check_needs(config: Config, sales: Sales) -> None:
    """Refuse a method whose columns the config does not name."""
    methods = set(config.index.methods)
    if methods & SPLINE_METHODS:
        _ = sales.points  # refuses sales that have no locations
    needs_regions = "ss_pc" in methods or ("ss_gam" in methods and config.index.region_shifts)
    if needs_regions and not config.regions:
        raise InputError("ss_pc and index.region_shifts need regions. Name a column under `regions`.")
    if methods & REPEAT_SALES_METHODS and sales.property_id is None:
        raise InputError("A repeat-sales index needs sales.property_id. Set it, or take the method out.")


def estimate_stratum(
    name: str,
    sales: Sales,
    config: Config,
    calendar: Calendar,
    kept: Calibration | None,
    usual: dict[str, Allowance] | None = None,
) -> Stratum:
    """Run every method on a stratum's sales, which are in order of date, with the kept calibration or a new one.

    `usual` has each method's allowance, if that comes from the series' vintages.
    """
    inputs = _prepare(sales, config, calendar, kept)
    estimates: dict[str, Estimate] = {}
    histories: dict[str, History] = {}
    allowances = {}
    added = {}
    checkpoints = {}
    for method in map(str, config.index.methods):
        if method in FILTERS:
            filtered = _run_filter_method(method, inputs)
            estimates[method] = filtered.estimate
            histories[method] = filtered.history
            if filtered.checkpoint and method in RESUMABLE:
                checkpoints[method] = filtered.checkpoint
        else:
            estimates[method] = _run_static_method(method, inputs)
        if config.index.strata and inputs.annual:
            estimates[method] = flat_without_sales(estimates[method], inputs.panel.counts, calendar.per_year)
        allowance = (usual or {}).get(method, inputs.of_median if method == "median" else inputs.of_prices)
        added[method] = allowance.shift - inputs.of_prices.shift
        estimates[method] = _shifted(estimates[method], added[method])
        doubt = histories[method].doubt if method in histories else 0
        allowances[method] = replace(allowance, variance=allowance.variance + doubt)
        _warn_if_thin(name, method, estimates[method].imputed, calendar)
    panel = inputs.panel
    pooled = Crosscheck.fit(panel, inputs.calibration.surface)
    checked = {
        method: check_index(estimate, pooled, panel.counts, calendar)
        for method, estimate in estimates.items()
        if method not in UNCHECKED
    }
    paths = region_paths(inputs.sales.regions)
    return Stratum(
        calibration=replace(inputs.calibration, checkpoints=checkpoints),
        counts=inputs.every_sale.counts,
        counted=panel.counts,
        values=np.bincount(panel.period, np.exp(panel.y), minlength=panel.periods),
        pooled=pooled,
        checked=checked,
        suspects=_suspects(inputs, pooled),
        estimates=estimates,
        allowances=allowances,
        added=added,
        histories=histories,
        pair_errors={
            method: _pair_errors(estimate, _panel_of(method, inputs), calendar.burn_in)
            for method, estimate in estimates.items()
        },
        locality_counts=_locality_counts(paths, inputs.calibration.localities, inputs.every_sale),
    )


def _shifted(estimate: Estimate, shift: np.ndarray) -> Estimate:
    formulas = {name: level + shift for name, level in estimate.formulas.items()}
    return replace(estimate, level=estimate.level + shift, formulas=formulas)


def _prepare(sales: Sales, config: Config, calendar: Calendar, kept: Calibration | None) -> _Inputs:
    """Encode the sales, fit each period's spline if a method needs it, and calibrate unless that is kept."""
    settings = config.index
    if kept:
        sales = priceable(sales, kept)
        clusters = kept.clusters
        filler = kept.filler
    else:
        clusters = ClusterRule.learn(sales)
        filler = Filler.learn(sales, config)
    counts = clusters.representatives(sales) if clusters else np.ones(len(sales), bool)
    as_recorded = sales.take(counts)
    if filler:
        sales = filler.fill(sales)
        config = filler.config_for(config)
    counted = sales.take(counts)
    design = kept.design if kept else learn_design(sales, config)
    coarsest = sales.regions.iloc[:, 0] if config.regions else pd.Series([None] * len(sales), dtype="str")
    coarse_regions = kept.coarse_regions if kept else sorted(coarsest.dropna().unique())
    period = calendar.period(sales.days)
    screened = config.sales.screen != "none"
    every_sale = Panel(
        periods=calendar.count,
        per_year=calendar.per_year,
        period=period,
        y=sales.log_price,
        features=design.matrix(sales)[:, 1:],
        xy=sales.xy,
        region=match_labels(coarsest, coarse_regions),
        regions=len(coarse_regions),
        pairs=np.empty((0, 2), int) if screened else repeat_pairs(sales, period, settings.min_gap_days),
        min_sales=settings.min_sales,
        year_ends=calendar.year_ends,
    )
    pairs = repeat_pairs(counted, period[counts], settings.min_gap_days)
    panel = every_sale.part(counts, pairs[unchanged(as_recorded, pairs)] if screened else pairs)
    of_prices = of_median = Allowance.none(calendar.count)
    if config.sales.recorded:
        lags = lags_of(counted, config.sales.recorded, calendar)
        adjusted = Crosscheck.fit(panel, kept.surface if kept else Surface.learn(counted.xy, settings.knots)).adjusted
        of_prices = allowance_for_lags(adjusted, lags, counted.days, calendar)
        of_median = allowance_for_lags(panel.y, lags, counted.days, calendar)
        panel, every_sale = (replace(each, y=each.y + of_prices.shift[each.period]) for each in (panel, every_sale))
    splines = fit_periods(panel, settings.surface_rank) if SPLINE_METHODS & set(settings.methods) else None
    calibration = kept or learn_calibration(
        counted,
        panel,
        config,
        design=design,
        coarse_regions=coarse_regions,
        paths=region_paths(counted.regions),
        splines=splines,
        burn_in=calendar.burn_in,
        clusters=clusters,
        filler=filler,
    )
    return _Inputs(
        settings=settings,
        calendar=calendar,
        sales=sales,
        every_sale=every_sale,
        panel=panel,
        screened=screened,
        splines=splines,
        calibration=calibration,
        of_prices=of_prices,
        of_median=of_median,
    )


def _run_filter_method(method: str, inputs: _Inputs) -> FilteredIndex:
    """Run a filter on from its checkpoint, if it has one, and take a new one after the last final period."""
    calibration = inputs.calibration
    dynamic = calibration.dynamics[method]
    # `publisher` reads the variances of these in the same order: each feature's price, then each locality's house.
    watched = np.eye(len(dynamic.reference))[dynamic.feature_states]
    if method == "joint":
        watched = np.vstack([watched, calibration.locality_houses])
    return dynamic_index(
        dynamic,
        inputs.panel,
        single=inputs.single,
        annual=inputs.annual,
        watched=watched,
        splines=inputs.splines,
        resume=calibration.checkpoints.get(method),
        keep_at=inputs.calendar.final,
    )


def _run_static_method(method: str, inputs: _Inputs) -> Estimate:
    """Run a method that has no filter, on all the periods."""
    panel = inputs.panel
    match method:
        case "gam":
            if inputs.splines is None:
                return _all_imputed(panel)
            return gam_index(panel, inputs.splines, single=inputs.single, annual=inputs.annual)
        case "median":
            return classical.median_index(panel)
        case "time_dummy":
            return classical.time_dummy_index(panel, inputs.calibration.surface)
        case "rolling_time_dummy":
            window = inputs.settings.window or round(panel.per_year) + 1
            return classical.time_dummy_index(panel, inputs.calibration.surface, window)
        case "repeat_sales" | "weighted_repeat_sales":
            weighted = method == "weighted_repeat_sales"
            return classical.repeat_sales_index(_panel_of(method, inputs), weighted=weighted, resistant=inputs.screened)
    raise AssertionError(f"No engine for the method {method}")


def _panel_of(method: str, inputs: _Inputs) -> Panel:
    """With the screen off, a repeat-sales index is the textbook one, of every pair."""
    return inputs.every_sale if method in REPEAT_SALES_METHODS and not inputs.screened else inputs.panel


def _suspects(inputs: _Inputs, pooled: Crosscheck) -> pd.DataFrame:
    """Furthest from the expected price first, within each period."""
    every_sale = inputs.every_sale
    rows = np.flatnonzero(every_sale.period >= inputs.calendar.first_open)
    sales = inputs.sales.take(rows)
    quality = [pooled.quality(every_sale, part) for part in np.array_split(rows, len(rows) // CHUNK_ROWS + 1)]
    expected = pooled.usual_level(inputs.calendar.per_year)[every_sale.period[rows]] + np.concatenate(quality)
    table = pd.DataFrame({"period": every_sale.period[rows], "row": sales.row, **sales.ids})
    table = table.assign(date=as_dates(sales.days), price=sales.price, expected_price=np.exp(expected))
    return table.iloc[np.lexsort([-np.abs(sales.log_price - expected), table["period"]])]


def _all_imputed(panel: Panel) -> Estimate:
    """A flat index in which no period has enough sales."""
    return classical.median_index(replace(panel, min_sales=len(panel.y) + 1))


def _pair_errors(estimate: Estimate, panel: Panel, burn_in: int) -> np.ndarray:
    """`Stratum.pair_errors`: each resale's change in log price, less the change that was imputed to it."""
    in_sample = panel.pair_changes(panel.y) - estimate.relatives
    left_out = in_sample
    if estimate.self_influence is not None:
        left_out = in_sample + panel.pair_changes(estimate.self_influence)
    bought_after_burn_in = panel.pair_periods[:, 0] >= burn_in
    return np.column_stack([left_out, in_sample])[bought_after_burn_in]


def _locality_counts(paths: pd.DataFrame, localities: pd.DataFrame, panel: Panel) -> np.ndarray:
    counts = np.zeros((panel.periods, len(localities)), int)
    for level, regions in localities.groupby("level")["region"]:
        position = pd.Index(regions).get_indexer(paths[level])  # among this level's regions, or −1
        known = position >= 0
        locality = regions.index.to_numpy()[position[known]]
        np.add.at(counts, (panel.period[known], locality), 1)
    return counts


def _warn_if_thin(stratum: str, method: str, imputed: np.ndarray, calendar: Calendar) -> None:
    if imputed.any():
        where = series_label(method, stratum)
        warn(
            f"{where}: {imputed.sum():,} of {len(imputed):,} {calendar.frequency}s have too few sales and are marked "
            "`imputed`. A coarser index.frequency would have fewer."
        )
