"""The roll of an `appraise` or `value` run, for what comes after the values: `explain` and desk review.

A run keeps its properties as they were parsed, in the table `properties`. The cells in `values` are parsed again only
for a run that has no such table, as `value` has not, or for a model that reads other columns than the run's did.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Properties, row_hashes
from hedonic_cli.pipeline.sites import VACANT_LOT, has_flag
from hedonic_cli.pipeline.valuer import FIRST_COLUMN, Valuer
from hedonic_cli.runs.names import MARKET, record_folder
from hedonic_cli.runs.read import Run, fitted_run
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.labels import parse_labels
from hedonic_cli.tables.requests import describing_columns
from hedonic_cli.tables.table import RawTable

PROPERTIES = "properties"
PREFIXES = {"features": "feature:", "regions": "region:", "extras": "extra:"}  # by field of `Properties`
RENAMED = "_input"


def properties_table(properties: Properties) -> pd.DataFrame:
    """The table `properties`."""
    parts = [pd.DataFrame({"row": properties.row}), properties.ids]
    if properties.xy is not None:
        parts.append(pd.DataFrame(properties.xy, columns=["x", "y"]))
    parts += [getattr(properties, name).add_prefix(prefix) for name, prefix in PREFIXES.items()]
    return pd.concat(parts, axis=1)


def id_columns(table: RawTable, config: Config) -> pd.DataFrame:
    """As much of that table as needs no model."""
    ids = pd.DataFrame({"row": table.rows})
    if config.sales.property_id and has_columns(table, config.sales.property_id):
        ids["property_id"] = read_key(table, config.sales.property_id, "sales.property_id")
    return ids


@dataclass(frozen=True)
class SavedRoll:
    """The properties of a run, with their figures and the models that gave them. Positions are among `values`."""

    run: Run
    config: Config
    values: pd.DataFrame

    @classmethod
    def of(cls, run: Run) -> "SavedRoll":
        """From a result in memory, or a folder."""
        if run.command not in ("appraise", "value") or run.config is None:
            raise InputError(f"This is a run of `{run.command}`, which has no roll. Give one of `appraise` or `value`.")
        return cls(run=run, config=run.config, values=run.table("values"))

    @property
    def rows(self) -> np.ndarray:
        """Each property's row of the roll."""
        return np.arange(1, len(self.values) + 1) if self.run.command == "value" else self.values["row"].to_numpy(int)

    @cached_property
    def fitted(self) -> Run:
        """The run that has its models, and what is known of the sales."""
        return fitted_run(self.run)

    @cached_property
    def of_fit(self) -> "SavedRoll":
        """That run's own roll, under this one's config."""
        return self if self.fitted is self.run else replace(SavedRoll.of(self.fitted), config=self.config)

    def fitted_table(self, name: str, market: str) -> pd.DataFrame | None:
        """One market's rows of a table of that run, if it has it."""
        if name not in self._fitted_tables and name in self.fitted.table_names:
            self._fitted_tables[name] = self.fitted.table(name)
        table = self._fitted_tables.get(name)
        return table[table[MARKET] == market] if table is not None and market else table

    @cached_property
    def _fitted_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    @cached_property
    def shown(self) -> pd.DataFrame:
        """Those columns of `appraise.show` that the roll has, as text."""
        columns = {name: self.labels(name) for name in self.config.appraise.show}
        return pd.DataFrame({name: own for name, own in columns.items() if own is not None}, self.values.index)

    @cached_property
    def parsed(self) -> pd.DataFrame:
        """The table `properties`, in the order of `values`; the ids alone for a run without it."""
        if PROPERTIES not in self.run.table_names:
            return id_columns(self._cells, self.config)
        return self.run.table(PROPERTIES).set_index("row").reindex(self.rows).reset_index()

    @property
    def ids(self) -> pd.Series | None:
        """Each property's id, if the roll has them."""
        return self.parsed.get("property_id")

    @cached_property
    def markets(self) -> pd.Series:
        """Each property's market, which is empty text where there is only one, or where its own has no model."""
        return self.values[MARKET].fillna("") if self.config.sales.market else pd.Series("", self.values.index, "str")

    def labels(self, column: str | None) -> pd.Series | None:
        """One of the roll's own columns, if it has it. Unlike `markets`, this knows a market that has no model."""
        if column is None or not self._cells.has(column):
            return None
        return parse_labels(self._cells.column(column, "the config"))

    @cached_property
    def digests(self) -> pd.Series:
        """A short text for each property, which changes with its place or any of its features."""
        columns = {name: self.labels(name) for name in describing_columns(self.config)}
        cells = pd.DataFrame({name: own for name, own in columns.items() if own is not None}, self.values.index)
        return pd.Series(row_hashes(cells)).map("r{:x}".format).astype("str")

    @property
    def is_valued(self) -> np.ndarray:
        """A mask of those that the model valued."""
        return self.values["log_mean"].notna().to_numpy()

    @cached_property
    def is_vacant(self) -> np.ndarray:
        """A mask of those that were valued as vacant lots."""
        return has_flag(self.values, VACANT_LOT)

    def by_market(self, positions: np.ndarray) -> Iterator[tuple[Valuer, np.ndarray]]:
        """Those of these properties that the model valued, a market at a time: its homes, and then its vacant lots."""
        valued = positions[self.is_valued[positions]]
        for market, among in self.markets.iloc[valued].groupby(self.markets, sort=False).indices.items():
            saved = self.fitted.saved(record_folder("model", market or None))
            valuer = replace(Valuer.load(saved), config=self.config)
            rows = valued[among]
            is_vacant = self.is_vacant[rows]
            if not is_vacant.all():
                yield valuer, rows[~is_vacant]
            if is_vacant.any():
                yield valuer.lots, rows[is_vacant]

    def properties(self, valuer: Valuer, positions: np.ndarray) -> tuple[Properties, np.ndarray]:
        """Some properties on their valuation dates, as this or a later run's model takes them; and which are sound."""
        markets = self.markets.iloc[positions].unique()
        if self._was_parsed_as_by(valuer, markets):
            properties = self._stored(positions)
            is_sound = self.is_valued[positions] & ~self.is_vacant[positions]
        else:  # whole markets are read, since a cell such as 1.234 is settled by the other rows
            in_markets = np.flatnonzero(self.markets.isin(markets))
            among = np.searchsorted(in_markets, positions)
            whole, faults = valuer.read(self._cells.take(in_markets))
            properties = whole.take(among)
            is_sound = faults.clear[among]
        today = valuer.valuation_day()
        if today is None:
            return properties, is_sound
        days = (self.values[FIRST_COLUMN].iloc[positions] - pd.Timestamp(0)).dt.days
        return replace(properties, day=days.fillna(today).to_numpy(float)), is_sound

    def _was_parsed_as_by(self, valuer: Valuer, markets: np.ndarray) -> bool:
        summary = self.run.summary
        working_crs = {summary.get("markets", {}).get(market, summary).get("crs") for market in markets}
        return (
            PROPERTIES in self.run.table_names
            and working_crs == {valuer.projection and valuer.projection.working}
            and list(self.config.features.items()) == list(valuer.config.features.items())
            and self.config.regions == valuer.config.regions
        )

    def _stored(self, positions: np.ndarray) -> Properties:
        table = self.parsed.iloc[positions].reset_index(drop=True)
        frames = {
            name: table.filter(regex=f"^{prefix}").rename(columns=lambda column: column.partition(":")[2])
            for name, prefix in PREFIXES.items()
        }
        xy = table[["x", "y"]].to_numpy() if "x" in table else None
        return Properties(row=self.rows[positions], ids=table.filter(["property_id"]), xy=xy, day=None, **frames)

    @cached_property
    def _cells(self) -> RawTable:
        """The roll's own columns, under their own names."""
        first = self.values.columns.get_loc(FIRST_COLUMN)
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
            crs=self.run.crs_of("values"),
            numbers=self.rows,
        )
