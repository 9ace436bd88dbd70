"""`schedule.xlsx`: the tables, and a sheet whose formulas value a home from them. It is made from the table `schedule`.

Users' text is only ever written as a cell's string. Formulas refer to those cells, and hold none of it.
"""

import io
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xlsxwriter
from xlsxwriter.utility import xl_range_abs
from xlsxwriter.worksheet import Worksheet

from hedonic_cli.config import Config
from hedonic_cli.features.regions import SEPARATOR
from hedonic_cli.report import words
from hedonic_cli.runs.copies import FIXED_CREATION, SHEET_ROWS, WORKBOOK_OPTIONS
from hedonic_cli.runs.names import MARKET
from hedonic_cli.tables.labels import BLANK_LEVEL

STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 13},
    "heading": {"bold": True, "bottom": 1},
    "plain": {"align": "left"},
    "factor": {"num_format": "0.0000"},
    "money": {"num_format": "#,##0"},
    "value": {"num_format": "#,##0", "bold": True, "top": 1},
    "date": {"num_format": "yyyy-mm-dd", "align": "left"},
    "working": {"font_color": "#777777"},
    "typed number": {"bg_color": "#FFF6D5", "border": 1, "align": "left"},
    "typed text": {"bg_color": "#FFF6D5", "border": 1, "num_format": "@"},
    "typed date": {"bg_color": "#FFF6D5", "border": 1, "num_format": "yyyy-mm-dd", "align": "left"},
}
HOW_TO_READ = (
    "A number between two rows gets the factor on the straight line between theirs. Beyond the first or last row it "
    "gets that row's."
)
UNCALCULATED = ""  # as a formula's stored result, which makes every program work it out on opening


class _Sheet:
    """A sheet that is filled from the top."""

    def __init__(self, sheet: Worksheet, styles: dict[str, Any], widths: list[int]) -> None:
        self.sheet = sheet
        self.styles = styles
        self.rows = 0
        for column, width in enumerate(widths):
            sheet.set_column(column, column, width)

    def add(self, *cells: tuple[Any, str]) -> None:
        """A row of contents, each with its style."""
        for column, (content, style) in enumerate(cells):
            if isinstance(content, _Formula):
                self.sheet.write_formula(self.rows, column, content.text, self.styles[style], UNCALCULATED)
            elif isinstance(content, str):
                self.sheet.write_string(self.rows, column, content, self.styles[style])
            else:
                self.sheet.write(self.rows, column, None if pd.isna(content) else content, self.styles[style])
        self.rows += 1

    def next_cell(self, column: str) -> str:
        """In the row that will be added next."""
        return f"{column}{self.rows + 1}"

    def last(self, rows: int, column: int, columns: int = 1, before: int = 0) -> str:
        """The range of the last rows, or of those `before` so many."""
        end = self.rows - 1 - before
        return f"'{self.sheet.name}'!{xl_range_abs(end - rows + 1, column, end, column + columns - 1)}"


@dataclass(frozen=True)
class _Formula:
    text: str


@dataclass(frozen=True)
class _Axis:
    """Where a table's headings are."""

    cells: str  # the range of its numbers or levels
    count: int  # of those. One more row may follow: for a blank, or for any other level
    is_number: bool


@dataclass(frozen=True)
class _Place:
    """The cells that say where a fact falls on an axis."""

    lower: str
    upper: str
    share: str


def schedule_workbook(
    schedule: pd.DataFrame, config: Config, summary: dict[str, Any], parcels: pd.DataFrame | None = None
) -> bytes:
    """Each market has its own sheets. `summary` is the appraisal's, and `parcels` its table `location_factors`."""
    content = io.BytesIO()
    markets = schedule.groupby(MARKET) if MARKET in schedule else [(None, schedule)]
    with xlsxwriter.Workbook(content, WORKBOOK_OPTIONS | {"in_memory": True}) as book:
        book.set_properties({"created": FIXED_CREATION})
        styles = {name: book.add_format(style) for name, style in STYLES.items()}
        for number, (market, rows) in enumerate(markets, start=1):
            suffix = "" if market is None else f" {number}"
            form = _Sheet(book.add_worksheet(f"Value a home{suffix}"), styles, [34, 22, 22, 8, 8, 8])
            tables = _Sheet(book.add_worksheet(f"Tables{suffix}"), styles, [34, *[13] * 16])
            writer = _Writer(form, tables, config)
            writer.add_facts(rows, " ".join(filter(None, [config.name, market])))
            if date := summary.get("markets", {}).get(market, summary)["valuation_date"]:
                writer.add_date(pd.Timestamp(date), may_change=(rows["kind"] == "location").any())
            if (rows["kind"] == "location").any():
                location = writer.add_regions(rows[rows["kind"] == "location"])
            else:
                assert parcels is not None
                own = parcels if market is None else parcels[parcels[MARKET] == market]
                location = writer.add_parcels(own, _Sheet(book.add_worksheet(f"Parcels{suffix}"), styles, [24, 16]))
            writer.add_product(rows, location)
    return content.getvalue()


class _Writer:
    """One market's form and tables. In the form, column B has the facts and factors, and C to F the workings."""

    def __init__(self, form: _Sheet, tables: _Sheet, config: Config) -> None:
        self.form = form
        self.tables = tables
        self.config = config
        self.facts: dict[str, str] = {}  # the cell of each feature
        self.codes: dict[str, str] = {}  # the cells of each category's `missing_codes`
        self.date = ""

    def _ask(self, label: str, example: Any, kind: str) -> str:
        cell = self.form.next_cell("B")
        self.form.add((label, "plain"), (example, f"typed {kind}"))
        return cell

    def _label(self, name: str) -> str:
        unit = self.config.features[name].unit
        return words.label_of(name, self.config) + (f" ({unit})" if unit else "")

    def add_facts(self, rows: pd.DataFrame, title: str) -> None:
        """The cells to type in, which start with a common home's facts."""
        self.form.add((f"Value a home: {title}" if title else "Value a home", "title"))
        self.form.add(("Type in the yellow cells. Leave a fact empty if it is not recorded.", "plain"))
        if self.config.land:
            self.form.add(("It is not for vacant lots.", "plain"))
        self.tables.add((HOW_TO_READ, "plain"))
        commonest_first = rows[rows["kind"] == "feature"].sort_values("n_sales", ascending=False, kind="stable")
        for name, feature in self.config.features.items():
            is_number = feature.type == "number"
            examples = [
                *commonest_first.loc[commonest_first["feature"] == name, "at" if is_number else "level"],
                *commonest_first.loc[commonest_first["by"] == name, "by_at" if is_number else "by_level"],
            ]
            if examples:
                self.facts[name] = self._ask(self._label(name), examples[0], "number" if is_number else "text")
            if examples and feature.missing_codes:
                self.tables.add(*((text, "plain") for text in (f"A blank {self._label(name)}", *feature.missing_codes)))
                self.codes[name] = self.tables.last(1, 1, len(feature.missing_codes))

    def add_date(self, date: pd.Timestamp, may_change: bool) -> None:
        """A parcel's factor is for one date, since places rise at different rates."""
        self.date = self.form.next_cell("B")
        if may_change:
            self._ask("valuation date", date, "date")
        else:
            self.form.add(
                ("valuation date", "plain"), (date, "date"), ("the parcels' factors are for no other", "working")
            )

    def add_regions(self, rows: pd.DataFrame) -> str:
        """Gives the formula of the finest known region's factor."""
        commonest = rows[rows["feature"] == rows["feature"].iloc[-1]].nlargest(1, "n_sales")["level"].item()
        factor = "1"
        parts = []
        for (name, regions), example in zip(rows.groupby("feature", sort=False), commonest.split(SEPARATOR)):
            self._list(f"Location: {name}", regions, regions["level"])
            cell = self.form.next_cell("B")
            parts.append(_level_in(cell))
            row = _row_of(f'&"{SEPARATOR}"&'.join(parts), self.tables.last(len(regions), 0))
            found = self.form.next_cell("D")
            note = _Formula(f'=IF({found}>0,"","not in the tables")')
            self.form.add((name, "plain"), (example, "typed text"), (note, "working"), (_Formula(f"={row}"), "working"))
            factor = f"IF({found}>0,INDEX({self.tables.last(len(regions), 1)},{found}),{factor})"
        return factor

    def add_parcels(self, parcels: pd.DataFrame, sheet: _Sheet) -> str:
        """Gives the formula of a parcel's factor, which is an error for an id that is not on the roll."""
        names = parcels.get("property_id", parcels["row"]).fillna("").astype("str")[:SHEET_ROWS]
        names = names.mask(names.duplicated(keep=False), names + ", row " + parcels["row"].astype("str"))
        sheet.add(("parcel", "heading"), ("location factor", "heading"))
        for name, factor in zip(names, parcels["factor"]):
            sheet.add((name, "plain"), (factor, "factor"))
        parcel = self._ask("parcel", next(iter(names), None), "text")
        own = self._ask("or a location factor", None, "number")
        row = _row_of(_level_in(parcel), sheet.last(len(names), 0))
        return f"IF(ISNUMBER({own}),{own},IF({row}>0,INDEX({sheet.last(len(names), 1)},{row}),NA()))"

    def add_product(self, rows: pd.DataFrame, location: str) -> None:
        """The workings, and then the multiplication."""
        form = self.form
        base = rows[rows["kind"] == "base"]
        self._list("Base value", base, pd.Series(["base"]), style="money")
        factors = [("base value", self.tables.last(1, 1), "money"), ("location", location, "factor")]
        form.add()
        form.add(*((text, "heading") for text in ("Workings", "", "read as", "row", "next row", "share")))
        for _, cells in rows[rows["kind"] == "feature"].groupby("table", sort=False):
            names = cells[["feature", "by"]].iloc[0].dropna().tolist()
            formula = self._one_way(cells) if len(names) == 1 else self._two_way(cells)
            factors.append((" by ".join(words.label_of(name, self.config) for name in names), formula, "factor"))
        time = rows[rows["kind"] == "time"]
        if len(time):
            self._list("Time", time, time["date"], heading_style="date")
            of_time = self._read_curve("date", f"IF(ISNUMBER({self.date}),{self.date},NA())", len(time))

        form.add()
        form.add(("The multiplication", "heading"), ("", "heading"))
        first = form.next_cell("B")
        for label, formula, style in factors:
            form.add((label, "plain"), (_Formula(f"={formula}"), style))
        so_far = f"PRODUCT({first}:B{form.rows})"
        equity = rows[rows["kind"] == "equity"]
        if len(equity):
            self._list(f"{words.EQUITY_LABEL}, by the product before it", equity, equity["at"], heading_style="money")
            axis = _Axis(self.tables.last(len(equity), 0), len(equity), is_number=True)
            place = _Place(*map(form.next_cell, "DEF"))
            formula = _between(self.tables.last(len(equity), 1), place)
            form.add(
                (words.EQUITY_LABEL.lower(), "plain"), (_Formula(f"={formula}"), "factor"), *self._working(so_far, axis)
            )
        if len(time):
            form.add(("time", "plain"), (_Formula(f"={of_time}"), "factor"))
        form.add(("Value", "value"), (_Formula(f"=PRODUCT({first}:B{form.rows})"), "value"))

    def _list(
        self, title: str, rows: pd.DataFrame, headings: pd.Series, style: str = "factor", heading_style: str = "plain"
    ) -> None:
        self.tables.add()
        self.tables.add(*((text, "heading") for text in (title, "factor", "lower", "upper", "sales")))
        for heading, row in zip(headings, rows.itertuples()):
            figures = [(figure, style) for figure in (row.factor, row.lower, row.upper)]
            self.tables.add((heading, heading_style), *figures, (row.n_sales, "money"))

    def _read_curve(self, label: str, fact: str, count: int) -> str:
        place = self._place(label, fact, _Axis(self.tables.last(count, 0), count, is_number=True))
        return _between(self.tables.last(count, 1), place)

    def _one_way(self, cells: pd.DataFrame) -> str:
        name = cells["feature"].iloc[0]
        self._list(self._label(name), cells, _headings(cells, "at", "level"))
        place = self._place_of(name, self.tables.last(len(cells) - 1, 0, before=1), len(cells) - 1)
        return _between(self.tables.last(len(cells), 1), place)

    def _two_way(self, cells: pd.DataFrame) -> str:
        down, across = cells[["feature", "by"]].iloc[0]
        rows = _headings(cells, "at", "level").unique()
        columns = _headings(cells, "by_at", "by_level").unique()
        self.tables.add()
        title = f"{self._label(down)}, by {self._label(across)}"
        self.tables.add(*((heading, "heading") for heading in (title, *columns)))
        column = self._place_of(across, self.tables.last(1, 1, len(columns) - 1), len(columns) - 1)
        for heading, factors in zip(rows, cells["factor"].to_numpy().reshape(len(rows), -1)):
            self.tables.add((heading, "plain"), *((factor, "factor") for factor in factors))
        row = self._place_of(down, self.tables.last(len(rows) - 1, 0, before=1), len(rows) - 1)
        grid = self.tables.last(len(rows), 1, len(columns))
        left, right = (_between(grid, row, side) for side in (column.lower, column.upper))
        return f"({left})*(1-{column.share})+({right})*{column.share}"

    def _place_of(self, name: str, cells: str, count: int) -> _Place:
        feature = self.config.features[name]
        fact = self.facts[name]
        if feature.type == "number":
            codes = pd.to_numeric(pd.Series(feature.missing_codes), errors="coerce").dropna()
            blanks = [f'TRIM({fact})=""', *(f"{fact}={code!r}" for code in codes)]
            is_usable = f"AND(ISNUMBER({fact}),{fact}>0)" if feature.transform == "log" else f"ISNUMBER({fact})"
            blank = "0" if feature.missing == "zero" else f'"{BLANK_LEVEL}"'
            fact = f"IF(OR({','.join(blanks)}),{blank},IF({is_usable},{fact},NA()))"
        elif name in self.codes:
            fact = f'IF({_row_of(_level_in(fact), self.codes[name])}>0,"",{fact})'
        axis = _Axis(cells, count, is_number=feature.type == "number")
        return self._place(words.label_of(name, self.config), fact, axis)

    def _place(self, label: str, fact: str, axis: _Axis) -> _Place:
        place = _Place(*map(self.form.next_cell, "DEF"))
        self.form.add((label, "working"), (None, "working"), *self._working(fact, axis))
        return place

    def _working(self, fact: str, axis: _Axis) -> list[tuple[_Formula, str]]:
        """For the next row's columns C to F: the fact as it is read, the two rows about it, and the share between."""
        read, lower, upper = map(self.form.next_cell, "CDE")
        if axis.is_number:
            low, high = (f"INDEX({axis.cells},{row})" for row in (lower, upper))
            formulas = [
                fact,
                f'IF({read}="{BLANK_LEVEL}",{axis.count + 1},MATCH(MAX({read},MIN({axis.cells})),{axis.cells},1))',
                f"IF({lower}<{axis.count},{lower}+1,{lower})",
                f"IF({upper}={lower},0,MAX(0,{read}-{low})/({high}-{low}))",
            ]
        else:
            row = _row_of(_level_in(fact), axis.cells)
            formulas = [
                f'IF({lower}>{axis.count},"not in the table",INDEX({axis.cells},{lower}))',
                f"IF({row}>0,{row},{axis.count + 1})",
                lower,
                "0",
            ]
        return [(_Formula(f"={formula}"), "working") for formula in formulas]


def _headings(cells: pd.DataFrame, number: str, level: str) -> pd.Series:
    return cells[number].astype(object).where(cells[level].isna(), cells[level].astype(object))


def _level_in(cell: str) -> str:
    return f'IF(TRIM({cell})="","{BLANK_LEVEL}",TRIM({cell}))'


def _row_of(text: str, cells: str) -> str:
    """Its place in a row or a column of cells, in any case; or 0. MATCH would take * and ? for wildcards."""
    places = f"(ROW({cells})-MIN(ROW({cells}))+COLUMN({cells})-MIN(COLUMN({cells}))+1)"
    exactly = f"SUMPRODUCT(MAX(EXACT({cells},{text})*{places}))"
    loosely = f"SUMPRODUCT(MAX(EXACT(UPPER(TRIM({cells})),UPPER({text}))*{places}))"
    return f"IF({exactly}>0,{exactly},{loosely})"


def _between(factors: str, place: _Place, column: str = "1") -> str:
    lower, upper = (f"INDEX({factors},{row},{column})" for row in (place.lower, place.upper))
    return f"{lower}*(1-{place.share})+{upper}*{place.share}"
