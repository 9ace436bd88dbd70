"""A run's models, one for each market, as they are read and sent to where they are needed."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from hedonic_cli.config import Config, override
from hedonic_cli.errors import InputError
from hedonic_cli.pipeline.rows import market_labels
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.plain import Packed
from hedonic_cli.runs.names import market_of, record_folder
from hedonic_cli.runs.read import Run
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import RawTable

KEPT_MODELS = 8  # of different markets, in each process
_SETTABLE = ("sales.", "joins", "layers", "extract", "limits.", "interval", "valuation_date", "appraise.valuation_date")
# What may change after a fit, and leaves the model's figures as they are:
_FINAL_ROLL: dict[str, Any] = {
    "appraise.overrides": None,
    "appraise.round_to": None,
    "appraise.formats": [],
    "appraise.export": {},
}
_WORDING = ("appraise.show", "office")
_rebuilt: dict[str, Valuer] = {}


@dataclass(frozen=True)
class SavedModel:
    """A model as plain data, which can be sent to a worker. Each process keeps the last few that it rebuilt."""

    packed: Packed
    config: Config
    key: str

    def valuer(self) -> Valuer:
        """The model itself."""
        valuer = _rebuilt.get(self.key)
        if valuer is None:
            for oldest in list(_rebuilt)[: 1 - KEPT_MODELS]:
                _rebuilt.pop(oldest, None)
            valuer = replace(Valuer.load(self.packed), config=self.config)
            _rebuilt[self.key] = valuer
        return valuer


@dataclass(frozen=True)
class SavedModels:
    """A run's models, each read when it is first needed."""

    command: str  # that made the run
    config: Config  # the run's, with `--set`
    markets: list[str | None]  # [None] when the sales were one market
    load: Callable[[str | None], SavedModel]
    inputs: dict[Path, str]  # the files that they were fitted on, with their digests

    @classmethod
    def of(cls, run: Run, changes: dict[str, Any]) -> "SavedModels":
        """`changes` are from `--set`."""
        folders = run.record_folders("model")
        fitted_with = run.config
        if not folders or fitted_with is None:
            raise InputError(
                f"A `{run.command}` run holds no model. Give a run of appraise, fit-svc, select or fit-star."
            )
        config = _with_changes(fitted_with, changes)
        markets = [market_of(folder) for folder in folders]
        if bool(markets[0]) != bool(config.sales.market):
            raise InputError(
                "--set sales.market can rename the column, but not add or remove markets. Fit the model again."
            )
        call = uuid.uuid4().hex  # so that a worker never takes another call's model for this one's

        @lru_cache(KEPT_MODELS)
        def load(market: str | None) -> SavedModel:
            folder = record_folder("model", market)
            return SavedModel(packed=run.saved(folder), config=config, key=f"{call}/{folder}")

        return cls(command=run.command, config=config, markets=markets, load=load, inputs=run.inputs)

    def split(self, table: RawTable) -> Iterator[tuple[str | None, RawTable]]:
        """Each market's rows. They are under None if there is only one market, or if theirs has no model."""
        if not self.config.sales.market:
            yield None, table
            return
        positions = match_labels(market_labels(table, self.config), list(map(str, self.markets)))
        for position, rows in pd.Series(positions).groupby(positions).indices.items():
            yield None if position < 0 else self.markets[position], table.take(rows)


def forget_rebuilt() -> None:
    """Free this process's models."""
    _rebuilt.clear()


def is_of_final_roll(key: str) -> bool:
    """Whether a setting only rounds, overrides, copies or words the model's figures."""
    return key.startswith((*_FINAL_ROLL, *_WORDING)) or key.endswith((".label", ".unit"))


def _with_changes(config: Config, changes: dict[str, Any]) -> Config:
    for key in changes:
        if not key.startswith(_SETTABLE) and not key.endswith(".column") and not is_of_final_roll(key):
            raise InputError(
                f"--set {key} cannot change a model that is already fitted. Fit it again with that setting."
            )
    if "valuation_date" in changes:  # which the run's own `appraise.valuation_date` would override
        changes = {"appraise.valuation_date": None} | changes
    return override(config, _FINAL_ROLL | changes)  # the fitted run's were for its own roll
