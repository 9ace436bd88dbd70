"""What a report is made from, and the pieces that it is made of."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from hedonic_cli.config import Config
from hedonic_cli.sales.project import PLANAR, choose_projection

MAP_POINTS = 60_000


@dataclass(frozen=True)
class Picture:
    """A PNG, base64-encoded."""

    title: str
    caption: str
    png: str


@dataclass(frozen=True)
class Listing:
    """A table of text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    note: str = ""


@dataclass
class Section:
    """A heading and what is under it."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)


@dataclass(frozen=True)
class Content:
    """A run, or one market of it."""

    command: str
    name: str
    config: Config | None
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    crs: dict[str, str | None]  # of each table's geometry

    @property
    def interval(self) -> float:
        """The level of `lower` and `upper`."""
        return self.config.interval if self.config else 0.9

    def has(self, table: str) -> bool:
        """Whether that table has rows."""
        return table in self.tables and len(self.tables[table]) > 0

    def market(self, name: str) -> "Content":
        """One market's part."""
        tables = {key: table[table["market"] == name] for key, table in self.tables.items()}
        tables = {key: table.drop(columns="market").dropna(axis=1, how="all") for key, table in tables.items()}
        return replace(self, summary=self.summary["markets"][name], tables=tables)

    def placed(self, name: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray, bool] | None:
        """As many of a table's rows as a map can show, their points, and whether those are in metres."""
        if "geometry" not in rows or not (crs := self.crs[name]) or (rows := rows.dropna(subset="geometry")).empty:
            return None
        rows = rows.sample(min(len(rows), MAP_POINTS), random_state=0)
        shapes = shapely.from_wkb(rows["geometry"].to_numpy(object), on_invalid="ignore")
        points = shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)
        xy = choose_projection(crs, points).to_metres(points)
        known = np.isfinite(xy).all(axis=1)
        return rows[known], xy[known], crs != PLANAR


def number(value: object) -> str:
    """A cell for a reader."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 12):.4g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value).removesuffix(" 00:00:00")


def _column(values: pd.Series) -> list[str]:
    """Numbers of like size get the same decimals, so that they line up."""
    sizes = values.abs()[values != 0] if values.dtype.kind == "f" else None
    if sizes is None or not 1e-3 <= sizes.min() <= sizes.max() < 1000:
        return [number(cell) for cell in values]
    decimals = next((n for n in range(4) if values.round(n).equals(values)), 2 if sizes.min() > 1 else 4)
    return ["" if np.isnan(cell) else f"{cell:.{decimals}f}" for cell in values]


def listing(title: str, table: pd.DataFrame, most: int = 40, note: str = "") -> Listing:
    """A table's first rows."""
    if len(table) > most:
        note = f"{note} The first {most} of {len(table):,} rows are shown; the run folder has them all.".strip()
    columns = [_column(values) for _, values in table.head(most).items()]
    rows = [list(row) for row in zip(*columns)]
    return Listing(
        title,
        [str(name).replace("_", " ") for name in table],
        rows,
        [kind.kind in "fiu" for kind in table.dtypes],
        note,
    )
