"""Settings that part the land's value from the building's, and that read map layers."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hedonic_cli.config.base import FilePath, Names, Probability, Section
from hedonic_cli.config.ratio_study import Statistic
from hedonic_cli.config.sales import Feature, Rule


class Land(Section):
    """Land and building values, and the values of vacant lots."""

    area: str
    """The column of the lot's area. A blank or a zero is no lot."""
    vacant: dict[str, Rule] = Field(default_factory=dict)
    """Rules, as in `sales.keep`, that a vacant lot passes. They are for the sales and the roll alike."""
    flats: dict[str, Rule] = Field(default_factory=dict)
    """The same for homes whose `area` is not their own, but their whole building's."""
    features: dict[str, Feature] = Field(default_factory=dict)
    """Further facts of the site, such as its zoning or its distance to the shore."""
    share: Probability | None = None
    """For want of vacant sales: a typical lot's value, as a share of the typical home's nearby."""
    max_share: Probability = 0.85
    """The most of a home's value that its land may be."""
    ranges: dict[Statistic, tuple[float, float]] = Field(default_factory=dict)
    """Ranges for the lots' ratio study, in place of the standard's for vacant land."""

    @model_validator(mode="after")
    def _has_a_basis(self) -> Self:
        if not self.vacant and self.share is None:
            raise ValueError("give vacant, to learn from sales of lots, or else share")
        return self


class Layer(Section):
    """A map layer, from which each property gets new columns. They can be named anywhere in the config."""

    path: FilePath
    """A file in any format that sales may have, with a geometry or with `x` and `y`."""
    sheet: str | None = None
    """The layer of a GeoPackage or geodatabase."""
    take: Names | dict[str, str] = Field(default_factory=list)
    """Its columns, or `{new name: its column}`: of the polygon that holds the property, or of the nearest shape."""
    distance: str | None = None
    """The name of a column of metres to its nearest shape, which is 0 inside a polygon."""
    otherwise: str | None = None
    """What a property in no polygon takes, such as `none` for flood zones. By default it is blank, and reported."""
    keep: dict[str, Rule] = Field(default_factory=dict)
    """Rules on its own columns, as in `sales.keep`. A shape that fails one is not used."""
    draw: bool | Literal["water", "line"] = False
    """Whether it lies under the maps. With `true`, it is water if it is named like water."""
    credit: str | None = None
    """A line to show under those maps."""
    crs: str | None = None
    """Its CRS, if the file does not say. The default is then that of the sales."""
    x: str | None = None
    """In a table of points, the column of eastings or longitudes."""
    y: str | None = None
    """And of northings or latitudes."""

    @model_validator(mode="after")
    def _has_a_use(self) -> Self:
        if not (self.take or self.distance or self.draw):
            raise ValueError("give take, distance or draw")
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither")
        if self.otherwise is not None and self.distance:
            raise ValueError("every property has a nearest shape, so with distance there is no use for otherwise")
        return self

    @property
    def taken(self) -> dict[str, str]:
        """The layer's column behind each new one."""
        return self.take if isinstance(self.take, dict) else {name: name for name in self.take}

    @property
    def columns(self) -> list[str]:
        """All that it adds."""
        return [*self.taken, *([self.distance] if self.distance else [])]


class Outline(Section):
    """New columns from each parcel's own outline."""

    area: str | None = None
    """The name for its area, in square metres."""
    compactness: str | None = None
    """The name for 4π × area / perimeter², which is 1 for a circle, 0.79 for a square, and near 0 for a strip."""

    @property
    def columns(self) -> list[str]:
        """All that it adds."""
        return [name for name in (self.area, self.compactness) if name]
