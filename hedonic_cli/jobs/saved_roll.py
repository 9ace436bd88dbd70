"""A run's table of values, read back as the roll that it was made from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import AppraisalModel
from hedonic_cli.plain import Packed
from hedonic_cli.roll.valuer import Valuer
from hedonic_cli.runs.names import MARKET, record_folder
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.table import RawTable

FIRST_OF_OURS = "valuation_date"
RENAMED = "_input"


@dataclass(frozen=True)
class SavedRoll:
    """The properties of an `appraise` run, with their figures and the models that gave them."""

    config: Config
    values: pd.DataFrame
    crs: str | None  # of its geometry
    record: Callable[[str], Packed | Valuer]  # by folder

    @classmethod
    def of(cls, run: Result | StoredRun) -> "SavedRoll":
        """From a result in memory, or a folder."""
        command = run.command if isinstance(run, Result) else run.manifest.command
        if command != "appraise" or run.config is None:
            raise InputError(f"This is a run of `{command}`, which has no roll with its model. Give one of `appraise`.")
        return cls(
            config=run.config,
            values=run["values"] if isinstance(run, Result) else run.table("values"),
            crs=run.crs_of("values"),
            record=run.record if isinstance(run, Result) else run.packed,
        )

    @cached_property
    def table(self) -> RawTable:
        """The roll's own columns, under their own names."""
        first = self.values.columns.get_loc(FIRST_OF_OURS)
        ours = {name.casefold() for name in self.values.columns[first:]}
        cells = {}
        for name, column in self.values.iloc[:, :first].items():
            own_name = name.removesuffix(RENAMED)
            cells[own_name if own_name.casefold() in ours else name] = pa.array(column)
        geometry = "geometry" if "geometry" in self.values else None
        if geometry:
            cells[geometry] = pa.array(self.values[geometry])
        return RawTable(
            cells=pa.table(cells),
            source="the roll",
            # The run read these cells. So if none now proves a decimal mark, commas between them or a column that has
            # since become numbers showed it to be the point.
            separator=",",
            geometry=geometry,
            crs=self.crs,
            numbers=self.values["row"].to_numpy(),
        )

    def read(self, valuer: Valuer, positions: np.ndarray) -> Properties:
        """Some properties of one market. It is read whole, since a cell such as 1.234 is settled by the other rows."""
        in_market = np.flatnonzero(self.markets == self.markets.iloc[positions[0]])
        properties, _ = valuer.read(self.table.take(in_market))
        return properties.take(np.searchsorted(in_market, positions))

    @cached_property
    def ids(self) -> pd.Series | None:
        """Each property's id, if the roll has them."""
        columns = self.config.sales.property_id
        return (
            read_key(self.table, columns, "sales.property_id") if columns and has_columns(self.table, columns) else None
        )

    @property
    def markets(self) -> pd.Series:
        """Each property's market, which is empty text where there is only one."""
        return self.values[MARKET].fillna("") if self.config.sales.market else pd.Series("", self.values.index, "str")

    def by_market(self, positions: np.ndarray) -> Iterator[tuple[Valuer, AppraisalModel, np.ndarray]]:
        """Those of these properties that the model valued, a market at a time."""
        valued = positions[self.values["log_mean"].notna().to_numpy()[positions]]
        markets = self.markets.to_numpy()[valued]
        for market in dict.fromkeys(markets):
            record = self.record(record_folder("model", market or None))
            valuer = Valuer.load(record) if isinstance(record, Packed) else record
            assert isinstance(valuer.model, AppraisalModel)
            yield valuer, valuer.model, valued[markets == market]
