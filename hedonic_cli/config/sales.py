"""Settings that say how to read the sales and what describes a property."""

import codecs
import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hedonic_cli.config.base import AsText, Count, FilePath, Names, OneOrMore, Positive, Section, Share

Mark = Literal[".", ","]
Values = Annotated[list[Annotated[str, AsText]], OneOrMore]


def columns_of(setting: str | list[str] | None) -> list[str]:
    """The columns that a setting names, whether it gives one, several or none."""
    if setting is None:
        return []
    return [setting] if isinstance(setting, str) else setting


class FileFormat(Section):
    """How a file is read. Most files need none of these."""

    date_format: str | None = None
    """How dates are written, such as `"%d/%m/%Y"`; or `excel` (serials), `roc` (Taiwan), `epoch_ms`, `decimal_year`."""
    decimal: Mark | dict[str, Mark] | None = None
    """The decimal mark, for the whole file or by column."""
    encoding: str | None = None
    """The text encoding, such as `cp1250`."""
    separator: Annotated[str, Field(pattern=r"^[\t -~]$")] | None = None
    """The character between cells."""
    columns: list[str] | None = None
    """The column names of a file that has no header."""
    sheet: str | None = None
    """The sheet of a workbook, the layer of a GeoPackage or geodatabase, or the file in a zip."""
    max_rejected: Share = 0.2
    """The run stops when more than this share of the rows that `keep` lets through has a fault."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"'{name}' is not an encoding; try utf-8, cp1252, cp1250 or utf-16") from None
        return name and codecs.lookup(name).name


class Rule(Section):
    """What a column must satisfy for its row to be used."""

    min: float | datetime.date | None = None
    """The smallest number or earliest date kept."""
    max: float | datetime.date | None = None
    """The largest number or latest date kept."""
    one_of: Values | None = Field(None, alias="in")
    """The values kept."""
    not_in: Values | None = None
    """The values left out."""
    roll: bool = False
    """Whether the rule is about the kind of property, so that one on a roll that fails it gets no value."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low: Any = self.min
        high: Any = self.max
        if low is not None and high is not None and (type(low) is not type(high) or low > high):
            raise ValueError("min and max must be two numbers or two dates, with min the smaller")
        return self


class SalesSource(FileFormat):
    """The sales file and its key columns."""

    path: FilePath | None = None
    """A file, folder or glob, relative to the config."""
    price: str | None = None
    """The column of sale prices. It is required, except by a model of `star.response`."""
    date: str | Annotated[list[str], Field(min_length=1, max_length=3)] | None = None
    """The column of sale dates, or those of the year, month and perhaps day. With it every model has a time trend."""
    property_id: str | Annotated[list[str], Field(min_length=1)] | None = None
    """The column, or columns, that identify a property across its sales."""
    x: str | None = None
    """The column of eastings or longitudes. A file with geometry needs none."""
    y: str | None = None
    """The column of northings or latitudes."""
    crs: str | None = None
    """The CRS of `x` and `y` or of WKT, such as `EPSG:4326`, or `planar` for none. It overrules a layer's own."""
    missing_point: Literal["region", "reject"] = "region"
    """Whether a row with neither coordinate is placed by its region, or is a fault."""
    market: str | None = None
    """A column whose values are separate markets, each fitted on its own."""
    recorded: str | None = None
    """The column of dates on which each sale became known, for `index --as-of`."""
    keep: dict[str, Rule] = Field(default_factory=dict)
    """Rules by column. A row that fails one is listed in `rejected.parquet`."""
    screen: Literal["auto", "rules", "none"] = "auto"
    """`rules` leaves out rows that are not market sales. `auto` also leaves out prices that no like sale supports."""
    max_screened: Share = 0.1
    """The largest share of the sales that may be left out for an unsupported price."""
    overrides: FilePath | None = None
    """A file of decisions about single sales, such as `doubtful_sales.xlsx` with its column `decision` filled in."""
    multi_parcel: Literal["auto", "keep", "reject"] = "auto"
    """For parcels sold on one day at one price: `auto` screens a deed's total, and `reject` any adjacent ones too."""
    same_day: Literal["keep", "reject"] = "keep"
    """What to do with a parcel sold more than once on one day."""

    @model_validator(mode="after")
    def _both_coordinates(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither")
        if self.x is not None and self.x == self.y:
            raise ValueError("x and y name the same column")
        return self


class Feature(Section):
    """One characteristic of a property."""

    column: str | None = None
    """The column to read, if it is not the feature's name."""
    type: Literal["number", "category"] = "number"
    """A number (yes/no flags included) or a category."""
    transform: Literal["none", "log", "log1p", "sqrt", "square"] = "none"
    """A function applied first."""
    standardize: bool | Literal["centre", "center"] = True
    """`true` centres and scales (a flag becomes a dummy), `centre` only centres, `false` leaves the column as it is."""
    varying: bool = False
    """Whether its coefficient varies over space."""
    smooth: bool = False
    """Whether it is a curve, in the models that have curves."""
    direction: Literal["up", "down"] | None = None
    """`up` if more of it may never lower a value, and `down` if it may never raise one. Only `appraise` honours it."""
    order: Values = Field(default_factory=list)
    """A category's levels, from the lowest to the highest. With it, a category can have a `direction`."""
    label: str | None = None
    """What reports and property pages call it."""
    unit: str | None = None
    """What they write after its values, such as `m²`."""
    missing: Literal["model", "zero", "reject"] = "model"
    """A blank is filled from the other features (for a category, it is a level), is 0, or is a fault."""
    missing_codes: Values = Field(default_factory=list)
    """Values that mean a blank, such as 0 or 9999."""
    sum: Names = Field(default_factory=list)
    """Columns to add up, in place of `column`. The sum is blank if all are, and otherwise a blank counts as 0."""

    @model_validator(mode="after")
    def _plain_category(self) -> Self:
        if self.type == "category" and (self.transform != "none" or self.smooth):
            raise ValueError("a category takes neither transform nor smooth; remove them, or make it a number")
        if self.type == "category" and (self.sum or self.missing == "zero"):
            raise ValueError("a category takes neither sum nor `missing: zero`; remove them, or make it a number")
        if self.missing == "zero" and self.transform == "log":
            raise ValueError("zero has no log; with `missing: zero`, use `transform: log1p`")
        if self.sum and self.column:
            raise ValueError("give column or sum, not both")
        return self

    @model_validator(mode="after")
    def _has_an_order(self) -> Self:
        if self.order and self.type != "category":
            raise ValueError("only a category has an order; add `type: category`")
        if len(self.order) == 1 or len({level.casefold() for level in self.order}) < len(self.order):
            raise ValueError("an order lists two levels or more, each of them once")
        if self.direction and self.type == "category" and not self.order:
            raise ValueError("a category needs an order to have a direction; list its levels from lowest to highest")
        if self.direction and self.transform == "square":
            raise ValueError("a square falls and then rises, so it can have no direction; use `smooth: true` instead")
        return self

    @property
    def sign(self) -> int:
        """Its direction as 1 or −1, and 0 if it is free."""
        return {"up": 1, "down": -1, None: 0}[self.direction]


class Limits(Section):
    """Sizes past which a run is refused."""

    columns: Count = 5000
    """Columns in a file."""
    category_levels: Count = 1000
    """Levels of one category feature."""
    markets: Count = 10_000
    """Values of `sales.market`."""
    periods: Count = 10_000
    """Periods of an index."""
    memory_gb: Positive | None = None
    """Estimated memory of one step. The default is 80% of the machine's."""
