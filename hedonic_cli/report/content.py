"""What a report is made from, and the pieces that it is made of."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from hedonic_cli.config import Config
from hedonic_cli.report.backdrop import Backdrop, credit_line
from hedonic_cli.tables.project import PLANAR, Projection, choose_projection

MAP_POINTS = 60_000  # a map of more shows a random sample
DEFAULT_INTERVAL = 0.9  # of a run that has no config


@dataclass(frozen=True)
class Picture:
    """A figure and its words."""

    title: str
    caption: str
    png: str  # in base64
    wide: bool = False  # whether it takes the page's whole width


@dataclass(frozen=True)
class Listing:
    """A table of text."""

    title: str  # may be empty
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]  # for each column, whether it is set to the right
    note: str = ""  # printed below


@dataclass
class Section:
    """A heading and what is under it."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    figures: list[tuple[str, str, str]] = field(default_factory=list)  # set large: a label, a figure and a note
    points: list[str] = field(default_factory=list)  # a list, after the paragraphs


class Placed(NamedTuple):
    """Rows of a table, ready for a map."""

    rows: pd.DataFrame
    xy: np.ndarray  # (rows, 2)
    metres: bool  # false when the points are in a file's own units
    backdrop: Backdrop | None = None
    credit: str = ""  # to show with that


@dataclass(frozen=True)
class Content:
    """A run, or one market of it."""

    command: str
    name: str  # of the config or the input file
    config: Config | None
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    crs: dict[str, str | None]  # of each table's geometry
    inputs: dict[Path, str] = field(default_factory=dict)  # with their digests

    @property
    def interval(self) -> float:
        """The level of `lower` and `upper`."""
        return self.config.interval if self.config else DEFAULT_INTERVAL

    @property
    def response(self) -> str | None:
        """The column that the run explains or predicts, if that is not the price."""
        return self.config.star.response if self.config and self.config.sales.price is None else None

    @property
    def predictor(self) -> str:
        """What a model's effects are effects on."""
        if self.config is None or self.command != "fit-star":
            return "log price"
        family = self.config.star.family
        if family == "gaussian":
            return self.response or "log price"
        return f"log odds of {self.response}" if family == "binomial" else f"log expected {self.response or 'price'}"

    def has(self, table: str) -> bool:
        """Whether that table has rows."""
        return table in self.tables and len(self.tables[table]) > 0

    def market(self, name: str) -> "Content":
        """One market's part, without the columns that only other markets fill."""
        tables = {}
        for key, table in self.tables.items():
            if "market" in table:
                rows = table[table["market"] == name]
                tables[key] = rows.drop(columns="market").dropna(axis=1, how="all")
        return replace(self, summary=self.summary["markets"][name], tables=tables)

    def placed(self, table: str, rows: pd.DataFrame | None = None, most: int = MAP_POINTS) -> Placed | None:
        """As many of a table's rows, or of these rows of it, as a map can show. None if they have no location."""
        if not self.has(table):
            return None
        if rows is None:
            rows = self.tables[table]
        crs = self.crs[table]
        if "geometry" not in rows or not crs:
            return None
        rows = rows.dropna(subset="geometry")
        if rows.empty:
            return None
        rows = rows.sample(min(len(rows), most), random_state=0)
        shapes = shapely.from_wkb(rows["geometry"].to_numpy(object), on_invalid="ignore")
        corners = shapely.bounds(shapes).reshape(-1, 2, 2)
        centres = corners.mean(axis=1)
        projection = Projection(crs, self.summary["crs"]) if self._backdrop else choose_projection(crs, centres)
        xy = projection.to_metres(centres)
        known = np.isfinite(xy).all(axis=1)
        credit = credit_line(self.config) if self._backdrop else ""
        return Placed(rows=rows[known], xy=xy[known], metres=crs != PLANAR, backdrop=self._backdrop, credit=credit)

    @cached_property
    def _backdrop(self) -> Backdrop | None:
        """Each market's is in its own metres, so a map of several has none."""
        return Backdrop.of(self.tables["backdrop"]) if self.has("backdrop") and self.summary.get("crs") else None


def number(value: object) -> str:
    """A cell for a reader."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    if np.isnan(value):
        return ""
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{round(value, 12):.4g}"  # rounding error in a zero is shown as 0


def _shared_decimals(values: pd.Series) -> int | None:
    """How many decimals make a column line up. None unless it has fractions that are all of moderate size."""
    if values.dtype.kind != "f":
        return None
    sizes = values.abs()[values != 0]
    if not 1e-3 <= sizes.min() <= sizes.max() < 1000:
        return None
    for decimals in range(4):
        if values.round(decimals).equals(values):
            return decimals
    return 2 if sizes.min() > 1 else 4


def _cells(values: pd.Series) -> list[str]:
    decimals = _shared_decimals(values)
    if decimals is None:
        return [number(cell) for cell in values]
    return ["" if np.isnan(cell) else f"{cell:.{decimals}f}" for cell in values]


def listing(title: str, table: pd.DataFrame, most: int = 40, note: str = "") -> Listing:
    """A table's first `most` rows, as text."""
    if len(table) > most:
        note = f"{note} The first {most} of {len(table):,} rows are shown; the run folder has them all.".strip()
    columns = [_cells(values) for _, values in table.head(most).items()]
    return Listing(
        title=title,
        header=[str(name).replace("_", " ") for name in table],
        rows=[list(row) for row in zip(*columns)],
        numeric=[dtype.kind in "fiu" for dtype in table.dtypes],
        note=note,
    )
