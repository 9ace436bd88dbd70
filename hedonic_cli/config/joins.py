"""Settings that bring other tables onto the sales and the roll."""

from pathlib import PurePath
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hedonic_cli.config.base import FilePath, Names, Section
from hedonic_cli.config.sales import Rule

Combination = Literal["sum", "min", "max", "mean", "first"]


class Join(Section):
    """One table to join. Its columns can then be named anywhere in the config, and a map layer supplies the points."""

    path: FilePath
    """A file, folder or glob, in any format that sales may have."""
    key: Annotated[Names, Field(min_length=1)]
    """The column, or columns, that the sales and the roll share with it."""
    their_key: Names = Field(default_factory=list)
    """That table's own names for them, if they differ."""
    as_of: str | None = None
    """Its column of the date, or year, from which each record is in force."""
    part: str | None = None
    """With `as_of`, its column that numbers a property's parts, such as buildings. Each has a history of its own."""
    until: str | None = None
    """Its column of the date, or year, from which a record is no longer in force. A blank is no end."""
    snapshots: bool = False
    """Whether each date in `as_of` has every record then in force, so that one which it lacks has ended."""
    keep: dict[str, Rule] = Field(default_factory=dict)
    """Rules on its own columns, as in `sales.keep`. A record that fails one is not joined."""
    distinct: bool = False
    """Whether records that are alike in every column count once."""
    required: bool = False
    """Whether a property with no record in it is left out of the sales, and gets no value."""
    combine: dict[str, Combination] = Field(default_factory=dict)
    """How several records of one key make one property, by column. Other columns are the largest record's."""
    sheet: str | None = None
    """The sheet of a workbook, or the layer of a GeoPackage."""

    @model_validator(mode="after")
    def _as_many_keys(self) -> Self:
        if self.their_key and len(self.their_key) != len(self.key):
            raise ValueError("key and their_key must name as many columns")
        if (self.part or self.snapshots) and not self.as_of:
            raise ValueError(f"{'part' if self.part else 'snapshots'} needs as_of")
        if self.part and not self.combine:
            raise ValueError("part needs combine, to say how the parts make one property")
        return self

    @property
    def record_column(self) -> str:
        """The column that a `required` join adds, which says whether a row has a record."""
        return f"has_record:{PurePath(self.path).name}"


class Extract(Section):
    """A column made of part of another's text, such as a postcode's district or a parcel number's block."""

    column: str
    """The column to take it from."""
    pattern: str
    """A regular expression, such as `^\\S+`. The part is its first group, or else all that it matches."""
