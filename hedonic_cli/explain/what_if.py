"""A property's value with some of its facts changed, and whether the sales can speak to that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.explain.attribution import own_features
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.tables.labels import loose, match_labels
from hedonic_cli.tables.table import header_key

LIKE_SALES = 200  # the most that count as otherwise like a property
LIKE_SHARE = 0.25
NEAR_SDS = 0.25
FEWEST_SUPPORTING = 3

Changes = dict[str, float | str]


def parse_changes(texts: Iterable[str], config: Config) -> Changes:
    """From texts such as `beds=4`. A feature may be named by its column or its label too."""
    known: dict[str, str] = {}
    for name, feature in config.features.items():
        known |= {header_key(word): name for word in (feature.label, feature.column, name) if word}
    changes: Changes = {}
    for text in texts:
        word, _, setting = (part.strip() for part in text.partition("="))
        if not setting:
            raise InputError(f"--with {text}: write it as feature=value, such as beds=4.")
        if header_key(word) not in known:
            raise InputError(f"--with {text}: the model has no such feature. {suggestion(word, config.features)}")
        name = known[header_key(word)]
        feature = config.features[name]
        if feature.type == "category":
            changes[name] = setting
            continue
        number = float(pd.to_numeric(loose(setting), errors="coerce"))
        if not np.isfinite(transformed(np.array([number]), feature.transform)).all():
            raise InputError(f"--with {text}: {name} cannot be that. Give a number such as the sales have.")
        changes[name] = number
    return changes


@dataclass(frozen=True)
class WhatIf:
    """For each of n properties."""

    value: np.ndarray
    supported: np.ndarray  # whether enough like sales have such facts; if the model keeps none, whether any sale had

    @classmethod
    def of(cls, valuer: Valuer, properties: Properties, changes: Changes) -> "WhatIf":
        """`properties` are as they were read, blanks and all."""
        model = valuer.appraisal
        levels = valuer.guard.domain.levels
        changes = {name: _as_spelt(setting, levels.get(name, []), name) for name, setting in changes.items()}
        seen = valuer.as_seen(properties)
        changed = replace(properties, features=properties.features.assign(**changes))
        if model.sales is None:
            flags = valuer.guard.flags(model, changed)
            outside = [flags[f"outside_data:{name}"] for name in changes if name not in levels]
            supported = ~np.any([np.zeros(len(seen), bool), *outside], axis=0)
        else:
            supported = _supporting(model.sales, seen, changes) >= FEWEST_SUPPORTING
        return cls(value=np.exp(model.log_values(valuer.as_seen(changed), seen)), supported=supported)


def _supporting(sales: Sales, properties: Properties, changes: Changes) -> np.ndarray:
    """Of the sales that are otherwise most like each property, how many have such facts."""
    sold = sales.features
    compared = min(LIKE_SALES, int(LIKE_SHARE * len(sold)))
    numbers = sold[own_features(sold)].drop(columns=list(changes)).select_dtypes("number")
    spread = numbers.std().replace(0, 1).to_numpy()
    weights = np.abs(numbers.corrwith(pd.Series(sales.log_price)).fillna(0).to_numpy()) / spread
    supporting = []
    for own in properties.features[numbers.columns].to_numpy():
        gaps = weights * (numbers.to_numpy() - own)
        like = sold.iloc[np.argsort(np.sum(gaps**2, axis=1), kind="stable")[: compared if gaps.size else None]]
        has_it = [_has(like[name], setting, sold[name]) for name, setting in changes.items()]
        supporting.append(int(np.all(has_it, axis=0).sum()))
    return np.array(supporting)


def _as_spelt(setting: float | str, levels: list[str], name: str) -> float | str:
    if not isinstance(setting, str):
        return setting
    (position,) = match_labels(pd.Series([setting], dtype="str"), levels)
    if position < 0:
        raise InputError(f"--with {name}={setting}: no sale is of that kind. {suggestion(setting, levels)}")
    return levels[position]


def _has(like: pd.Series, setting: float | str, sold: pd.Series) -> np.ndarray:
    if isinstance(setting, str):
        return (like == setting).to_numpy()
    return (np.abs(like - setting) <= NEAR_SDS * sold.std()).to_numpy()
