"""The settings that `evaluate.grid` stands for."""

import itertools
import json
import math
from typing import Any

from hedonic_cli.config.load import override
from hedonic_cli.config.schema import Config
from hedonic_cli.errors import InputError

MOST_SETTINGS = 1000
# These are read once for all settings, so a grid cannot vary them.
FIXED_KEYS = ("sales.path", "sales.market", "sales.overrides", "joins", "evaluate", "ratio_study", "star.response")


def grid_settings(config: Config) -> dict[str, Config]:
    """The config at each point of the grids, by the setting's name."""
    grids = config.evaluate.grid or [{}]
    _check_grids(grids)
    settings = {}
    for grid in grids:
        for values in itertools.product(*grid.values()):
            changes = dict(zip(grid, values))
            settings[_setting_name(changes)] = override(config, changes)
    return settings


def _check_grids(grids: list[dict[str, list[Any]]]) -> None:
    count = sum(math.prod(map(len, grid.values())) for grid in grids)
    if count > MOST_SETTINGS:
        raise InputError(f"evaluate.grid has {count:,} combinations, over the limit of {MOST_SETTINGS:,}. Cut it.")
    for key in itertools.chain(*grids):
        if key.startswith(FIXED_KEYS):
            raise InputError(f"evaluate.grid cannot vary {key}. Run evaluate once for each value, with --set.")


def _setting_name(changes: dict[str, Any]) -> str:
    """Such as `select.prior=g, features.age.varying=true`."""
    parts = []
    for key, value in changes.items():
        text = value if isinstance(value, str) else json.dumps(value, default=str)
        parts.append(f"{key}={text}")
    return ", ".join(parts)
