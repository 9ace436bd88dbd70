"""People have the last word: the file `sales.overrides`, matched to the rows of today's export.

An export grows and is sorted anew, so a row's number is the weakest evidence. A line is matched by the first of these
that it has: the `sale` key that our workbook gives it; its `property_id`; its `row`. Any date and price must agree.
"""

import datetime
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import FileFormat, columns_of
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.records import row_hashes
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.composite import read_dates, read_key, with_flags_as_numbers
from hedonic_cli.tables.dates import parse_dates
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import RawTable, Request, header_key

USE = "use"
LEAVE_OUT = "leave_out"
SETTING = "sales.overrides"
PRICE_TOLERANCE = 1e-9  # relative: a workbook keeps fifteen digits


def _no_decisions() -> pd.DataFrame:
    return pd.DataFrame({"decision": [], "note": []}, dtype="str")


@dataclass(frozen=True)
class Review:
    """What the screen knows besides the sales."""

    today: datetime.date  # later dates are in the future; a run records it, so that it can be repeated
    decisions: pd.DataFrame = field(default_factory=_no_decisions)  # `decision` and `note`, indexed by row number

    @classmethod
    def of(cls, table: RawTable, config: Config, today: datetime.date | None = None) -> "Review":
        """Read the config's overrides, if it has any, against the whole file of sales."""
        today = today or datetime.date.today()
        if not config.sales.overrides:
            return cls(today=today)
        return cls(
            today=today,
            decisions=_match(_read_lines(config.sales.overrides, config.sales), _terms(table, config), config),
        )

    def decided(self, rows: np.ndarray, decision: str) -> np.ndarray:
        """A mask of the row numbers that have this decision."""
        return np.isin(rows, self.decisions.index[self.decisions["decision"] == decision])


def _terms(table: RawTable, config: Config) -> pd.DataFrame:
    """What identifies each sale, whatever the features are: `row`, `sale`, `price`, `date` and `property_id`."""
    source = config.sales
    cells = Cells(table, source)
    terms = pd.DataFrame({"price": cells.numbers(config.price_column, "sales.price", money=True)})
    terms["date"] = read_dates(cells, source.date, "sales.date") if source.date else np.nan
    if source.property_id:
        terms["property_id"] = read_key(table, source.property_id, "sales.property_id")
    content = terms.copy()
    if len(columns_of(source.property_id)) > 1:  # so that a key in an old workbook still holds
        content["property_id"] = with_flags_as_numbers(terms["property_id"])
    for axis in (source.x, source.y):
        if axis and not source.property_id:
            content[axis] = cells.optional_numbers(axis, "sales.x")
    hashes = row_hashes(content)
    earlier_twins = pd.Series(hashes).groupby(hashes, sort=False).cumcount().to_numpy(np.uint64)
    return terms.assign(row=table.rows, sale=hashes + earlier_twins)


def _key_text(sale: int) -> str:
    return f"S{sale:016x}"  # the letter keeps a spreadsheet from reading it as a number


def sale_keys(table: RawTable, config: Config, rows: np.ndarray) -> list[str]:
    """The keys by which the sales with these row numbers are known again in a later export."""
    return [_key_text(sale) for sale in _terms(table, config).set_index("row")["sale"][rows].tolist()]


def _read_lines(path: str, source: FileFormat) -> pd.DataFrame:
    """The lines that have a decision, with NaN for whatever they do not say."""
    form = FileFormat(encoding=source.encoding, decimal=source.decimal)
    table = read_table(path, Request(form=form, wanted=("decision",)))
    cells = Cells(table, form)
    if not any(map(table.has, ("sale", "property_id", "row"))):
        raise InputError(f"{SETTING}: {path} needs a column `property_id` or `row`. Start from doubtful_sales.xlsx.")
    written = cells.labels("decision", SETTING, needed=False)
    lines = pd.DataFrame({"line": table.rows, "decision": written.map(header_key, na_action="ignore")})
    unknown = written.notna() & ~lines["decision"].isin([USE, LEAVE_OUT])
    if unknown.any():
        raise InputError(
            f"{SETTING}: row {lines['line'][unknown].iloc[0]} of {path} has the decision '{written[unknown].iloc[0]}'. "
            f"Write {USE} or {LEAVE_OUT}, or leave it blank."
        )
    for name in ("sale", "property_id", "note"):
        lines[name] = cells.labels(name, SETTING, needed=False) if table.has(name) else pd.Series(dtype="str")
    for name in ("row", "price", "date"):
        lines[name] = _read_numbers(cells, name, decided=written.notna().to_numpy())
    return lines[written.notna()]


def _read_numbers(cells: Cells, name: str, decided: np.ndarray) -> np.ndarray:
    table = cells.table
    if not table.has(name):
        return np.full(len(table), np.nan)
    if name == "date":
        try:
            parsed = parse_dates(table.column(name, SETTING), name, None)
        except InputError:
            raise InputError(
                f"{SETTING}: the dates of {table.source} can be read two ways. Write 2024-01-31."
            ) from None
    else:
        parsed = cells.parse_numbers(name, SETTING, money=name == "price")
    unreadable = table.rows[parsed.unreadable & decided]
    if len(unreadable):
        raise InputError(f"{SETTING}: the {name} in row {unreadable[0]} of {table.source} cannot be read. Mend it.")
    return parsed.values


def _match(lines: pd.DataFrame, terms: pd.DataFrame, config: Config) -> pd.DataFrame:
    """The decisions by row number, with a warning about lines that match no sale."""
    finder = _Finder(terms, lines)
    decisions: dict[int, dict[str, str]] = {}
    unmatched = []
    for position, line in enumerate(lines.to_dict("records")):
        rows = finder.rows_of(position, line)
        if not len(rows):
            unmatched.append(line["line"])
        for row in rows:
            earlier = decisions.setdefault(row, {"decision": line["decision"], "note": line["note"]})
            if earlier["decision"] != line["decision"]:
                raise InputError(f"{SETTING} both uses and leaves out the sale in row {row}. Remove one of its lines.")
    path = config.sales.overrides
    if lines.empty:
        warn(f"{SETTING} does nothing, since {path} has no decision. Fill in its column `decision`.")
    if unmatched:
        warn(f"{SETTING}: rows {listing(unmatched, 5)} of {path} match no one sale, and do nothing. Check them.")
    return pd.DataFrame(decisions.values(), index=list(decisions), columns=["decision", "note"], dtype="str")


class _Finder:
    """Finds the sales that each line of the overrides means."""

    def __init__(self, terms: pd.DataFrame, lines: pd.DataFrame) -> None:
        self.row = terms["row"].to_numpy()
        self.price = terms["price"].to_numpy()
        self.date = terms["date"].to_numpy()
        keys = lines["sale"].str.extract(r"^[Ss]([0-9a-fA-F]{16})$")[0]
        numbers = np.array([int(key, 16) for key in keys.fillna("0")], np.uint64)
        self.by_key = np.where(keys.notna(), pd.Index(terms["sale"]).get_indexer(numbers), -1)
        self.has_ids = "property_id" in terms
        if self.has_ids:
            self.parcel, ids = pd.factorize(terms["property_id"])
            self.parcel_of_line = match_labels(lines["property_id"], ids)

    def rows_of(self, position: int, line: dict) -> np.ndarray:
        """The row numbers for the line at this position."""
        if self.by_key[position] >= 0:
            return self.row[self.by_key[[position]]]
        by_id = self.has_ids and pd.notna(line["property_id"])
        if by_id:
            parcel = self.parcel_of_line[position]
            candidates = np.flatnonzero((self.parcel == parcel) & (parcel >= 0))
        else:
            candidates = np.arange(len(self.row))
        if pd.notna(line["date"]):
            candidates = candidates[self.date[candidates] == line["date"]]
        if pd.notna(line["price"]):
            candidates = candidates[np.isclose(self.price[candidates], line["price"], rtol=PRICE_TOLERANCE)]
        rows = self.row[candidates]
        fully_described = pd.notna(line["date"]) and pd.notna(line["price"])
        if line["row"] in rows and (fully_described or not by_id):
            return rows[rows == line["row"]]
        return rows if by_id or (fully_described and len(rows) == 1) else rows[:0]
