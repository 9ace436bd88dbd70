"""Values that an office gives for some properties: last year's, or its appraisers' own."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import columns_of
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.valuer import FIRST_COLUMN
from hedonic_cli.runs.names import MARKET, NO_MARKET
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import FLAGS, loose_id, match_labels
from hedonic_cli.tables.requests import request_for_other
from hedonic_cli.tables.table import RawTable

NEW_VALUE = "new_value"
REASON = "reason"
RECORD = "record_digest"


@dataclass(frozen=True)
class OfficeValues:
    """A line for each of n properties."""

    setting: str  # that names them
    ids: pd.Series
    value: np.ndarray
    markets: pd.Series | None = None  # a file's, named for their column
    reasons: list[str] = field(default_factory=list)
    by_row: bool = False  # whether the ids are the roll's row numbers
    run: SavedRoll | None = None  # if the lines are its rows
    dates: pd.Series | None = None  # as text: the valuation dates of a review workbook
    records: pd.Series | None = None  # its `SavedRoll.digests`, where there are no ids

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
        """Every line must be sound, since each is somebody's decision.

        In a review workbook, a row with neither `new_value` nor `reason` is no line. One with a reason alone has no
        value: the appraiser has looked, and lets the model's stand.
        """
        setting = "appraise.overrides"
        wanted = (NEW_VALUE, REASON, "value", *columns_of(config.sales.property_id))
        table = read_table(path, replace(request_for_other(config), wanted=wanted))
        is_workbook = table.has(NEW_VALUE)
        if is_workbook:
            table = table.take(np.flatnonzero(_is_filled(table, NEW_VALUE) | _is_filled(table, REASON)))
        cells = Cells(table, config.sales)
        by_row = not config.sales.property_id
        ids = cells.labels("row", setting) if by_row else _read_ids(cells, config, setting)
        if is_workbook:
            value = cells.parse_numbers(NEW_VALUE, setting, money=True).values
            is_word = cells.labels(NEW_VALUE, setting, needed=False).str.casefold().isin(FLAGS).to_numpy()
            cells.faults.add(_is_filled(table, NEW_VALUE) & (np.isnan(value) | is_word), f"{NEW_VALUE} is not a number")
        else:
            value = cells.numbers("value", setting, money=True)
        reasons = cells.labels(REASON, setting)
        markets = _read_markets(cells, config)
        cells.faults.add(value <= 0, "value is not positive")
        cells.faults.add(ids.isna().to_numpy(), "the id is missing")
        keys = pd.DataFrame({"id": ids.fillna("").map(loose_id), "market": markets})
        cells.faults.add(keys.duplicated().to_numpy(), "an earlier row is for the same property")
        for first in np.flatnonzero(~cells.faults.clear)[:1]:
            whose = "" if by_row or pd.isna(ids[first]) else f" It is for {ids[first]}."
            (fault,) = cells.faults.texts(np.array([first]))
            raise InputError(f"{path}, row {table.rows[first]}: {fault}.{whose} Mend or remove it.")
        dates, records = (
            cells.labels(name, setting, needed=False) if is_workbook and table.has(name) else None
            for name in (FIRST_COLUMN, RECORD)
        )
        return cls(
            setting=setting,
            ids=ids,
            value=value,
            markets=markets,
            reasons=reasons.tolist(),
            by_row=by_row,
            dates=dates,
            records=records if by_row else None,
        )

    @classmethod
    def of_run(cls, roll: SavedRoll, ids: pd.Series) -> "OfficeValues":
        """An earlier run's final values."""
        return cls(setting="appraise.previous", ids=ids, value=roll.values["value"].to_numpy(), run=roll)

    def is_stale(self, line: np.ndarray, valuation_date: pd.Series) -> np.ndarray:
        """For properties with these lines, or −1: whether each one's decision was made for another date."""
        if self.dates is None:
            return np.zeros(len(line), bool)
        then = pd.to_datetime(self.dates.reindex(line), format="ISO8601", errors="coerce").to_numpy()
        return np.abs(then - pd.to_datetime(valuation_date).to_numpy()) > np.timedelta64(0)

    def refuse_moved_rows(self, roll: SavedRoll) -> None:
        """Without ids a line is for a row, which must still hold the same home."""
        if self.records is None:
            return
        line = self.lines_for(roll)
        expected = self.records.reindex(line).set_axis(roll.digests.index)
        moved = roll.rows[(expected.notna() & (expected != roll.digests)).to_numpy()]
        if len(moved):
            raise InputError(
                f"{self.setting}: row {listing(moved)} of the roll no longer has the facts that the workbook saw, so "
                f"it may be another home. Set sales.property_id. Or correct the line's `row`, or clear its {RECORD}."
            )

    def lines_for(self, roll: SavedRoll) -> np.ndarray:
        """As `positions_for`, where a line without a value counts too."""
        with collect_warnings():
            return replace(self, value=np.zeros(len(self.value))).positions_for(roll)

    def positions_for(self, roll: SavedRoll) -> np.ndarray:
        """Each property's line, or −1. A line is for the property with its id, and with its market if both say one."""
        ids = pd.Series(roll.rows).astype("str") if self.by_row else roll.ids
        positions = np.full(len(roll.values), -1)
        if ids is None:
            return positions
        lines = np.flatnonzero(self.ids.notna().to_numpy() & np.isfinite(self.value))
        markets = self._markets_beside(roll)
        if markets is None:
            return self._unless_ambiguous(self._by_id(lines, ids), roll)
        of_lines, of_rows = markets
        market_of_row, names = pd.factorize(of_rows.fillna(NO_MARKET))
        market_of_line = match_labels(of_lines.fillna(NO_MARKET), names)
        if len(lines) and (market_of_line[lines] < 0).all():
            named = listing(of_lines.dropna().unique())
            warn(f"{self.setting} is for the markets {named}, and the roll is in {listing(names)}.")
        for market, rows in ids.groupby(market_of_row).indices.items():
            positions[rows] = self._by_id(lines[market_of_line[lines] == market], ids.iloc[rows])
        return positions

    def _markets_beside(self, roll: SavedRoll) -> tuple[pd.Series, pd.Series] | None:
        """The lines' markets and the roll's, if one column gives both."""
        column = roll.config.sales.market
        if self.run:
            earlier_config = self.run.config
            for name in (column, earlier_config.sales.market):
                of_lines = self.run.labels(name)
                of_rows = roll.labels(name)
                if of_lines is not None and of_rows is not None:
                    return of_lines, of_rows
            return None
        of_rows = roll.labels(column)
        if self.markets is None or self.markets.isna().all() or of_rows is None:
            return None
        is_other_column = (
            self.markets.name != column and (match_labels(self.markets, list(roll.fitted.summary["markets"])) < 0).all()
        )
        return None if is_other_column else (self.markets, of_rows)  # such as a market value

    def _by_id(self, lines: np.ndarray, ids: pd.Series) -> np.ndarray:
        """Of several lines for one id the last counts; but a run's are paired with rows that repeat as often."""
        code_of_line, distinct = pd.factorize(self.ids.iloc[lines])
        code = match_labels(ids, distinct)
        counts = np.append(np.bincount(code_of_line, minlength=len(distinct)), 0)
        repeats = pd.Series(code).groupby(code)
        from_last = repeats.cumcount(ascending=False).where(repeats.transform("size") == counts[code], 0)
        place = np.cumsum(counts)[code] - 1 - (from_last.to_numpy() if self.run else 0)
        by_code = np.append(lines[np.argsort(code_of_line, kind="stable")], -1)
        return by_code[np.where(code < 0, -1, place)]

    def _unless_ambiguous(self, positions: np.ndarray, roll: SavedRoll) -> np.ndarray:
        """Where the markets cannot be compared, an id that stands in several of either side's matches nothing."""
        ambiguous = roll.markets.groupby(positions).nunique().reindex(self.ids.index) > 1
        if self.run:
            ambiguous |= self.run.markets.groupby(self.ids).transform("nunique") > 1
        if ambiguous.any():
            warn(
                f"{self.setting} has {listing(self.ids[ambiguous].unique())}, each the id of properties in several "
                "markets. Those lines were not used: give it and the roll the same column of markets."
            )
        return np.where(np.isin(positions, np.flatnonzero(ambiguous)), -1, positions)


def _is_filled(table: RawTable, column: str) -> np.ndarray:
    """Whether anything at all is typed there. Elsewhere a dash or a question mark is a blank."""
    cells = table.column(column, "appraise.overrides").to_pandas()
    return (cells.notna() & (cells.astype("str").str.strip() != "")).to_numpy()


def _read_ids(cells: Cells, config: Config, setting: str) -> pd.Series:
    columns = config.sales.property_id
    is_ours = cells.table.has("property_id") and (cells.table.has(NEW_VALUE) or not has_columns(cells.table, columns))
    if columns and not is_ours:
        return read_key(cells.table, columns, setting)
    return read_key(cells.table, "property_id", setting)


def _read_markets(cells: Cells, config: Config) -> pd.Series | None:
    """From the config's column, or else from the one that our own tables have."""
    for column in (config.sales.market, MARKET) if config.sales.market else ():
        if cells.table.has(column):
            return cells.labels(column, "sales.market", needed=False).rename(column)
    return None
