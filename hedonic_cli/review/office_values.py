"""Values that an office gives for some properties: last year's, or its appraisers' own."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import loose, match_labels
from hedonic_cli.tables.requests import request_for_other


@dataclass(frozen=True)
class OfficeValues:
    """A line for each of n properties."""

    setting: str  # that names them
    ids: pd.Series
    value: np.ndarray
    markets: pd.Series | None = None  # if ids repeat from one market to another
    reasons: list[str] = field(default_factory=list)
    by_row: bool = False  # whether the ids are the roll's row numbers

    @classmethod
    def previous(cls, path: str, config: Config) -> "OfficeValues":
        """A value that is blank, zero or unreadable is none."""
        cells = Cells(read_table(path, request_for_other(config)), config.sales)
        value = cells.numbers(config.appraise.previous_column, "appraise.previous_column", money=True, needed=False)
        ids = _read_ids(cells, config, "appraise.previous")
        value = np.where(value > 0, value, np.nan)
        return cls(setting="appraise.previous", ids=ids, value=value, markets=_read_markets(cells, config))

    @classmethod
    def overrides(cls, path: str, config: Config) -> "OfficeValues":
        """Every line must be sound, since each is somebody's decision."""
        setting = "appraise.overrides"
        cells = Cells(read_table(path, request_for_other(config)), config.sales)
        by_row = not config.sales.property_id
        ids = cells.labels("row", setting) if by_row else _read_ids(cells, config, setting)
        value = cells.numbers("value", setting, money=True)
        reasons = cells.labels("reason", setting)
        markets = _read_markets(cells, config)
        cells.faults.add(value <= 0, "value is not positive")
        cells.faults.add(ids.isna().to_numpy(), "the id is missing")
        keys = pd.DataFrame({"id": ids.fillna("").map(loose), "market": markets})
        cells.faults.add(keys.duplicated().to_numpy(), "an earlier row is for the same property")
        faulty = np.flatnonzero(~cells.faults.clear)
        if len(faulty):
            raise InputError(f"{path}, row {faulty[0] + 1}: {cells.faults.texts(faulty[:1])[0]}. Mend or remove it.")
        return cls(setting=setting, ids=ids, value=value, markets=markets, reasons=reasons.tolist(), by_row=by_row)

    def positions_for(self, roll: SavedRoll) -> np.ndarray:
        """Each property's line, or −1. Where an id has several, the last that has a value counts.

        An id that stands in several markets needs its market to be named on both sides, and otherwise matches nothing.
        """
        theirs = pd.Series(roll.rows).astype("str") if self.by_row else roll.ids
        positions = np.full(len(roll.values), -1)
        if theirs is None:
            return positions
        their_markets = pd.Series("", self.ids.index, "str") if self.markets is None else self.markets.fillna("")
        names_markets = their_markets.str.len().any()
        ambiguous = pd.Series(False, self.ids.index)
        if names_markets and not roll.config.sales.market:
            ambiguous = their_markets.groupby(self.ids).transform("nunique") > 1
        for market, rows in roll.markets.groupby(roll.markets).indices.items():
            usable = self.ids.notna().to_numpy() & np.isfinite(self.value) & ~ambiguous.to_numpy()
            if market and names_markets:
                usable &= match_labels(their_markets, [market]) == 0
            lines = pd.Series(np.flatnonzero(usable), self.ids[usable])
            lines = lines[~lines.index.duplicated(keep="last")]
            positions[rows] = np.append(lines, -1)[match_labels(theirs.iloc[rows], lines.index)]
        ambiguous |= roll.markets.groupby(positions).nunique().reindex(self.ids.index) > 1
        if ambiguous.any():
            warn(
                f"{self.setting} has {listing(self.ids[ambiguous].unique())}, each the id of properties in several "
                "markets. Those lines were not used: give both files the column of sales.market."
            )
        return np.where(np.isin(positions, np.flatnonzero(ambiguous)), -1, positions)


def _read_ids(cells: Cells, config: Config, setting: str) -> pd.Series:
    columns = config.sales.property_id
    if columns and (has_columns(cells.table, columns) or not cells.table.has("property_id")):
        return read_key(cells.table, columns, setting)
    return read_key(cells.table, "property_id", setting)


def _read_markets(cells: Cells, config: Config) -> pd.Series | None:
    column = config.sales.market
    return cells.labels(column, "sales.market", needed=False) if column and cells.table.has(column) else None
