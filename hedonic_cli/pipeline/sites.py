"""A property as a site: what is read of it, and how its land's value is set beside its whole value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import Feature, Rule
from hedonic_cli.models.land.rates import Rates
from hedonic_cli.pipeline.guard import Guard
from hedonic_cli.tables.table import header_key

VACANT_LOT = "vacant_lot"
BY_BLANK = "vacant_by_blank"
CAPPED = "land_capped"
BY_SHARE = "land_by_share"
SITE_VALUE = "site_value"
LAND_COLUMNS = ["land_value", "building_value", SITE_VALUE]


@dataclass(frozen=True)
class SavedLand:
    """What a run saves of its land model."""

    rates: Rates
    guard: Guard


def site_config(config: Config) -> Config:
    """The config under which rows are read as sites, and vacant sales are kept. Its first feature is the lot's area.

    Rules for dwellings give way to `land.vacant`: those about the kind of property, or about a building's facts.
    """
    land = config.land
    assert land is not None
    of_homes = {name: feature for name, feature in config.features.items() if _is(config.column_of(name), land.area)}
    name, feature = next(iter(of_homes.items()), (land.area, Feature()))
    area = Feature(
        column=land.area,
        transform="log",
        label=feature.label,
        unit=feature.unit,
        missing_codes=[*feature.missing_codes, "0", "-1"],
    )
    others = land.features | {key: config.features[key] for key in features_of_place(config)}
    features = {name: area} | {key: own for key, own in others.items() if key != name}
    of_site = {header_key(own.column or key) for key, own in features.items()}
    of_buildings = {
        header_key(column) for key, own in config.features.items() for column in own.sum or [own.column or key]
    }
    of_dwellings = (of_buildings - of_site) | {header_key(column) for column in land.vacant}
    keep: dict[str, Rule] = {
        column: rule
        for column, rule in config.sales.keep.items()
        if not rule.roll and header_key(column) not in of_dwellings
    }
    changes = {
        "sales": config.sales.model_copy(update={"keep": keep, "max_rejected": 1.0}),
        "joins": [join.model_copy(update={"required": False}) for join in config.joins],
        "features": features,
        "land": None,
    }
    return config.model_copy(update=changes)


def features_of_place(config: Config) -> list[str]:
    """The homes' features that are facts of the site: those from the map, and those that `land.features` has too."""
    assert config.land is not None
    of_map = {header_key(column) for column in config.map_columns}
    names = [
        name for name in config.features if header_key(config.column_of(name)) in of_map or name in config.land.features
    ]
    return [name for name in names if not _is(config.column_of(name), config.land.area)]


def _is(column: str, other: str) -> bool:
    return header_key(column) == header_key(other)


def has_flag(values: pd.DataFrame, flag: str) -> np.ndarray:
    """A mask of the rows of a table of values."""
    return values["flags"].str.contains(f"(?:^|; ){flag}(?:;|$)").fillna(False).to_numpy(bool)


def with_flag(flags: pd.Series, flag: str, applies: np.ndarray) -> pd.Series:
    """The texts with this flag where it applies, and nowhere else."""
    without = flags.str.replace(f"; {flag}(?=;|$)|^{flag}(?:; |$)", "", regex=True)
    return without.mask(applies, (without + f"; {flag}").str.removeprefix("; "))


def apportioned(values: pd.DataFrame, max_share: float, step: float | None = None) -> pd.DataFrame:
    """The table with each `value` parted into `land_value` and `building_value`, by its `site_value`."""
    value = values["value"].to_numpy()
    is_vacant = has_flag(values, VACANT_LOT)
    site = values[SITE_VALUE].to_numpy()
    most = max_share * value
    is_capped = (site > most) & ~is_vacant
    land = np.minimum(site, most)
    if step:
        land = np.minimum(np.floor(land / step + 0.5), np.floor(most / step)) * step
    land = np.where(is_vacant, value, land)
    flags = with_flag(values["flags"], CAPPED, is_capped)
    return values.assign(land_value=land, building_value=value - land, flags=flags)


def land_shares(values: pd.DataFrame) -> dict[str, Any]:
    """How a roll was parted, for the summary."""
    is_vacant = has_flag(values, VACANT_LOT)
    homes = values[~is_vacant & values["land_value"].notna()]
    return {
        "lots": int(values["value"][is_vacant].notna().sum()),
        "homes": len(homes),
        "capped": int(has_flag(homes, CAPPED).sum()),
        "by_share": int(has_flag(homes, BY_SHARE).sum()),
        "median_share": float((homes["land_value"] / homes["value"]).median()) if len(homes) else None,
    }
