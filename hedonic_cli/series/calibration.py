"""What a stratum learns from all of its sales. An update keeps it, since changing it would revise history."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.index.dynamic import Dynamic, learn_dynamic
from hedonic_cli.engines.index.gam import PeriodModels
from hedonic_cli.engines.index.kalman import Checkpoint
from hedonic_cli.engines.index.panel import Panel
from hedonic_cli.engines.surface import Surface
from hedonic_cli.features.blanks import INDICATOR, Filler
from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.series.calendar import FILTERS
from hedonic_cli.series.clusters import ClusterRule
from hedonic_cli.tables.labels import match_labels

LOCALITY_SALES = 500  # a locality's average house is the mean of at most this many, evenly spaced
CONSTANT_TOLERANCE = 1e-9  # a feature that never differed is encoded as zero, give or take rounding


@dataclass(frozen=True)
class Calibration:
    """A stratum's encoding, variances and knots, and where its filters stopped."""

    design: Design
    constant: list[str]  # the features that never differed
    coarse_regions: list[str]  # the labels behind `Panel.region`
    surface: Surface | None
    dynamics: dict[str, Dynamic]  # by method, for the filters
    localities: pd.DataFrame  # the level and region of each local index
    locality_houses: np.ndarray  # (localities, d) each one's average house, as a row of `joint`'s design
    checkpoints: dict[str, Checkpoint]  # by method, the filter after the last final period
    clusters: ClusterRule | None = None  # None in a series of format 1, where every sale counts
    filler: Filler | None = None  # None in a series of format 1, which cannot price a blank


def learn_design(sales: Sales, config: Config) -> Design:
    """The features' encoding. It is standardised whatever the config says, because the filters' priors assume so."""
    features = {name: feature.model_copy(update={"standardize": True}) for name, feature in config.features.items()}
    return Design.learn(sales, config.model_copy(update={"features": features}), trend="none", shrunk=True)


def learn_calibration(
    sales: Sales,
    panel: Panel,
    config: Config,
    *,
    design: Design,
    coarse_regions: list[str],
    paths: pd.DataFrame,
    splines: PeriodModels | None,
    burn_in: int,
    clusters: ClusterRule | None,
    filler: Filler | None,
) -> Calibration:
    """Place the knots and estimate each filter's variances.

    `panel` is the sales as `design` and `coarse_regions` encode them, and `paths` has their regions at every level.
    """
    settings = config.index
    surface = Surface.learn(sales.xy, settings.knots)
    dynamics: dict[str, Dynamic] = {}
    for method in settings.methods:
        if method in FILTERS:
            dynamics[method] = learn_dynamic(
                method,
                panel,
                burn_in=burn_in,
                surface=surface,
                harmonics=settings.seasonal,
                splines=splines,
                region_shifts=settings.region_shifts,
            )
    localities, locality_houses = _localities(paths, panel, dynamics.get("joint"))
    return Calibration(
        design=design,
        constant=[name for name in design.dropped if name in sales.features and sales.features[name].nunique() == 1],
        coarse_regions=coarse_regions,
        surface=surface,
        dynamics=dynamics,
        localities=localities,
        locality_houses=locality_houses,
        checkpoints={},
        clusters=clusters,
        filler=filler,
    )


def _localities(paths: pd.DataFrame, panel: Panel, joint: Dynamic | None) -> tuple[pd.DataFrame, np.ndarray]:
    """Every region of every level, and the average house of each. Only `joint` has local indexes."""
    if joint is None:
        return pd.DataFrame({"level": [], "region": []}, dtype="str"), np.empty((0, 0))
    names = []
    houses = []
    for level in paths:
        for region, rows in sorted(paths.groupby(level).indices.items()):
            sample = rows[:: len(rows) // LOCALITY_SALES + 1]
            names.append((level, region))
            houses.append(joint.design(panel, sample).mean(axis=0))
    localities = pd.DataFrame(names, columns=["level", "region"], dtype="str")
    return localities, np.reshape(houses, (len(names), len(joint.reference)))


def priceable(sales: Sales, calibration: Calibration) -> Sales:
    """The sales without the kinds and regions that the calibration has no term for, with a warning of each.

    Their premium would pass for growth.
    """
    left_out = np.zeros(len(sales), bool)
    for name, is_new in _new_values(sales, calibration).items():
        left_out |= is_new
        if is_new.any():
            warn(
                f"{is_new.sum():,} sales have a {name} that is new to this series, and were left out. "
                "--refit adds them."
            )
    return sales.take(~left_out)


def _new_values(sales: Sales, calibration: Calibration) -> dict[str, np.ndarray]:
    """By column, whether each sale has a value that the calibration cannot price."""
    is_new = {}
    for encoder in calibration.design.encoders:
        if encoder.name.endswith(INDICATOR) and encoder.name not in sales.features:
            continue
        values = sales.features[encoder.name]
        if encoder.levels:
            is_new[encoder.name] = encoder.codes(values) < 0
        elif encoder.name in calibration.constant:
            is_new[encoder.name] = np.abs(encoder.matrix(values)[:, 0]) > CONSTANT_TOLERANCE
    if calibration.filler is None:
        is_new["blank"] = sales.features.isna().any(axis=1).to_numpy()
        if sales.xy is not None:
            is_new["blank"] = is_new["blank"] | np.isnan(sales.xy).any(axis=1)
    if len(sales.regions.columns) > 0:
        coarsest = sales.regions.columns[0]
        labels = sales.regions[coarsest]
        is_new[coarsest] = labels.notna().to_numpy() & (match_labels(labels, calibration.coarse_regions) < 0)
    return is_new
