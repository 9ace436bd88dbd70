"""One stratum's sales joined to the index engines."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.index import classical
from hedonic_cli.engines.index.dynamic import Dynamic, dynamic_index, learn_dynamic
from hedonic_cli.engines.index.gam import PeriodModels, fit_periods, gam_index
from hedonic_cli.engines.index.kalman import Checkpoint, History
from hedonic_cli.engines.index.panel import Estimate, Panel
from hedonic_cli.engines.surface import Surface
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.records import Sales
from hedonic_cli.sales.regions import region_paths
from hedonic_cli.series.calendar import Calendar

FILTERS = ("joint", "ss_gam", "ss_pc")
RESUMABLE = ("joint", "ss_pc")
REGION_SAMPLE = 500


@dataclass(frozen=True)
class Calibration:
    """Whatever is estimated from all of a stratum's sales. An update keeps it, since changing it revises history."""

    design: Design
    constant: list[str]  # the features that never differed
    coarse_regions: list[str]
    surface: Surface | None
    dynamics: dict[str, Dynamic]
    localities: pd.DataFrame  # level, region
    locality_houses: np.ndarray  # each one's average house, as a row of `joint`'s design
    checkpoints: dict[str, Checkpoint]  # the filters at the last final period


@dataclass(frozen=True)
class Stratum:
    """A stratum's estimates by method."""

    calibration: Calibration
    counts: np.ndarray
    estimates: dict[str, Estimate]
    histories: dict[str, History]
    pair_errors: dict[str, np.ndarray]  # (resales after burn-in, 2) each without and with its own prices in the model
    locality_counts: np.ndarray  # (T, localities)


def check_needs(config: Config, sales: Sales) -> None:
    """Refuse a method whose columns the config does not name."""
    methods, settings = set(config.index.methods), config.index
    if methods & {"gam", "ss_gam"}:
        _ = sales.points
    if not config.regions and ("ss_pc" in methods or (settings.region_shifts and "ss_gam" in methods)):
        raise InputError("ss_pc and index.region_shifts need regions. Name a column under `regions`.")
    if methods & {"repeat_sales", "weighted_repeat_sales"} and sales.property_id is None:
        raise InputError("A repeat-sales index needs sales.property_id. Set it, or take the method out.")


def repeat_pairs(sales: Sales, period: np.ndarray, min_gap_days: int) -> np.ndarray:
    """Consecutive sales of one property in different periods, (pairs, 2). The sales are in order of date."""
    if sales.property_id is None:
        return np.empty((0, 2), int)
    owner = pd.factorize(sales.property_id)[0]
    order = np.argsort(owner, kind="stable")
    first, second = order[:-1], order[1:]
    apart = (period[second] > period[first]) & (sales.days[second] - sales.days[first] >= min_gap_days)
    return np.column_stack([first, second])[(owner[first] == owner[second]) & (owner[first] >= 0) & apart]


def estimate_stratum(name: str, sales: Sales, config: Config, calendar: Calendar, kept: Calibration | None) -> Stratum:
    """Run every method, with the kept calibration or a new one."""
    sales = _priceable(sales, kept) if kept else sales
    settings, paths = config.index, region_paths(sales.regions)
    # The filters' priors are on standard scales, whatever the config says.
    scaled = {key: feature.model_copy(update={"standardize": True}) for key, feature in config.features.items()}
    design = (
        kept.design
        if kept
        else Design.learn(sales, config.model_copy(update={"features": scaled}), trend=False, shrunk=True)
    )
    coarse = paths.iloc[:, 0] if config.regions else pd.Series([None] * len(sales), dtype="str")
    regions = kept.coarse_regions if kept else sorted(coarse.dropna().unique())
    period = calendar.period(sales.days)
    panel = Panel(
        calendar.count,
        calendar.per_year,
        period,
        sales.log_price,
        design.matrix(sales)[:, 1:],
        sales.xy,
        match_labels(coarse, regions),
        len(regions),
        repeat_pairs(sales, period, settings.min_gap_days),
        settings.min_sales,
    )

    @cache
    def splines() -> PeriodModels | None:
        return fit_periods(panel, settings.surface_rank)

    if kept is None:
        surface = Surface.learn(sales.xy, settings.knots)
        dynamics: dict[str, Dynamic] = {
            method: learn_dynamic(
                method,
                panel,
                calendar.burn_in,
                surface,
                settings.seasonal,
                splines() if method == "ss_gam" else None,
                settings.region_shifts,
            )
            for method in settings.methods
            if method in FILTERS
        }
        constant = [name for name in design.dropped if name in sales.features and sales.features[name].nunique() == 1]
        kept = Calibration(
            design, constant, regions, surface, dynamics, *_localities(paths, panel, dynamics.get("joint")), {}
        )
    single, estimates, histories, checkpoints = settings.imputation == "single", {}, {}, {}
    for method in map(str, settings.methods):
        if dynamic := kept.dynamics.get(method):
            watched = np.eye(len(dynamic.reference))[dynamic.feature_states]
            watched = np.vstack([watched, kept.locality_houses]) if method == "joint" else watched
            surfaces, resume = splines() if method == "ss_gam" else None, kept.checkpoints.get(method)
            found = dynamic_index(dynamic, panel, single, watched, surfaces, resume, calendar.final)
            estimates[method], histories[method], checkpoint = found
            if checkpoint and method in RESUMABLE:
                checkpoints[method] = checkpoint
        elif method == "gam":
            models = splines()
            estimates[method] = gam_index(panel, models, single) if models else _nothing(panel)
        elif method == "median":
            estimates[method] = classical.median_index(panel)
        elif method.endswith("time_dummy"):
            window = (settings.window or round(calendar.per_year) + 1) if method.startswith("rolling") else None
            estimates[method] = classical.time_dummy_index(panel, kept.surface, window)
        else:
            estimates[method] = classical.repeat_sales_index(panel, method.startswith("weighted"))
        _warn_if_thin(name, method, estimates[method].imputed, calendar)
    return Stratum(
        replace(kept, checkpoints=checkpoints),
        panel.counts,
        estimates,
        histories,
        {method: _pair_errors(estimate, panel, calendar.burn_in) for method, estimate in estimates.items()},
        _locality_counts(paths, kept.localities, panel),
    )


def _priceable(sales: Sales, kept: Calibration) -> Sales:
    """Without the kinds and regions that the stored model has no term for, whose premium would pass for growth."""
    unknown = {}
    for encoder in kept.design.encoders:
        values = sales.features[encoder.name]
        if encoder.levels:
            unknown[encoder.name] = encoder.codes(values) < 0
        elif encoder.name in kept.constant:
            unknown[encoder.name] = np.abs(encoder.matrix(values)[:, 0]) > 1e-9
    for name, labels in sales.regions.iloc[:, :1].items():
        unknown[name] = labels.notna().to_numpy() & (match_labels(labels, kept.coarse_regions) < 0)
    for name, rows in unknown.items():
        if rows.any():
            warn(
                f"{rows.sum():,} sales have a {name} that is new to this series, and were left out. --refit adds them."
            )
    return sales.take(~np.any([np.zeros(len(sales), bool), *unknown.values()], axis=0))


def _pair_errors(estimate: Estimate, panel: Panel, burn_in: int) -> np.ndarray:
    errors = np.diff(panel.y[panel.pairs])[:, 0] - estimate.relatives
    pulled = 0 if estimate.pulls is None else np.diff(estimate.pulls[panel.pairs])[:, 0]
    return np.column_stack([errors + pulled, errors])[panel.period[panel.pairs[:, 0]] >= burn_in]


def _nothing(panel: Panel) -> Estimate:
    """Every period imputed."""
    return classical.median_index(replace(panel, min_sales=len(panel.y) + 1))


def _localities(paths: pd.DataFrame, panel: Panel, joint: Dynamic | None) -> tuple[pd.DataFrame, np.ndarray]:
    if joint is None:
        return pd.DataFrame({"level": [], "region": []}, dtype="str"), np.empty((0, 0))
    groups = [(level, *group) for level in paths for group in sorted(paths.groupby(level).indices.items())]
    houses = [joint.design(panel, rows[:: len(rows) // REGION_SAMPLE + 1]).mean(axis=0) for *_, rows in groups]
    names = pd.DataFrame([group[:2] for group in groups], columns=["level", "region"], dtype="str")
    return names, np.reshape(houses, (len(groups), len(joint.reference)))


def _locality_counts(paths: pd.DataFrame, localities: pd.DataFrame, panel: Panel) -> np.ndarray:
    counts = np.zeros((panel.periods, len(localities)), int)
    for level, names in localities.groupby("level")["region"]:
        which = pd.Index(names).get_indexer(paths[level])
        np.add.at(counts, (panel.period[which >= 0], names.index.to_numpy()[which[which >= 0]]), 1)
    return counts


def _warn_if_thin(stratum: str, method: str, imputed: np.ndarray, calendar: Calendar) -> None:
    if imputed.any():
        where = method if stratum == "all" else f"{method} in {stratum}"
        warn(
            f"{where}: {imputed.sum():,} of {len(imputed):,} {calendar.frequency}s have too few sales and are marked "
            "`imputed`. A coarser index.frequency would have fewer."
        )
