"""The whole config."""

import datetime
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from hedonic_cli.config.appraise import Appraise
from hedonic_cli.config.base import Names, OneOrMore, Probability, Section
from hedonic_cli.config.evaluate import Evaluate
from hedonic_cli.config.filtering import Eigenfilter, Select
from hedonic_cli.config.index import Index
from hedonic_cli.config.joins import Extract, Join
from hedonic_cli.config.land import Land, Layer, Outline
from hedonic_cli.config.office import Office
from hedonic_cli.config.ratio_study import RatioStudy
from hedonic_cli.config.sales import Feature, Limits, SalesSource
from hedonic_cli.config.schedule import Schedule
from hedonic_cli.config.spatial import Esf, Gwr, Maps, Svc
from hedonic_cli.config.star import Star
from hedonic_cli.errors import InputError

# Output tables have these columns beside the features.
RESERVED = ("row", "price", "date", "x", "y", "geometry", "intercept", "property_id", "market")


def _same_column(name: str, others: list[str]) -> bool:
    return name.strip().casefold() in [other.strip().casefold() for other in others]


class Config(Section):
    """One config serves every command. Only `sales` is required."""

    name: Annotated[str, Field(pattern=r"^[^/\\]+$")] | None = None
    """The name of default output folders and the title of reports. The default is the config file's."""
    sales: SalesSource
    joins: Annotated[list[Join], OneOrMore] = Field(default_factory=list)
    """Other tables, joined in this order onto the sales and the roll alike."""
    layers: Annotated[list[Layer], OneOrMore] = Field(default_factory=list)
    """Map layers, which give the sales and the roll new columns after the joins, or are drawn."""
    outline: Outline = Outline()
    extract: dict[str, Extract] = Field(default_factory=dict)
    """New columns, by name. They are made after the joins and layers, and can be named anywhere in the config."""
    features: dict[str, Feature] = Field(default_factory=dict)
    """The characteristics, by name."""
    regions: Names = Field(default_factory=list)
    """Columns of nested regions, coarsest first."""
    seed: Annotated[int, Field(ge=0)] = 1
    """The seed of everything random."""
    interval: Probability = 0.9
    """The probability that `lower` and `upper` bound."""
    valuation_date: datetime.date | None = None
    """The date that values are for. The default is the day of the last sale."""
    eigenfilter: Eigenfilter = Eigenfilter()
    select: Select = Select()
    svc: Svc = Svc()
    gwr: Gwr = Gwr()
    esf: Esf = Esf()
    star: Star = Star()
    maps: Maps = Maps()
    index: Index = Index()
    evaluate: Evaluate = Evaluate()
    appraise: Appraise = Appraise()
    schedule: Schedule = Schedule()
    land: Land | None = None
    """With it, `appraise` values vacant lots, and parts each home's value into land and building."""
    office: Office = Office()
    ratio_study: RatioStudy = RatioStudy()
    limits: Limits = Limits()

    @field_validator("features", mode="before")
    @classmethod
    def _names_alone(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(name, str) for name in value):
            return {name: {} for name in value}
        return {} if value is None else value

    @model_validator(mode="after")
    def _usable_features(self) -> Self:
        explained = self.star.response or self.sales.price
        if explained is None:
            raise ValueError("sales.price is required. Add it")
        for name, feature in self.features.items():
            column = feature.column or name
            if _same_column(explained, feature.sum or [column]):
                raise ValueError(
                    f"features.{name} is the {'response' if self.star.response else 'price'} itself; remove it"
                )
            if name in RESERVED:
                raise ValueError(f"a feature cannot be named '{name}'; write it as {name}_1: {{column: {column}}}")
        if len(set(self.regions)) < len(self.regions):
            raise ValueError("regions names a column twice")
        if len(set(self.map_columns)) < len(self.map_columns):
            raise ValueError("layers and outline add one column twice; rename it, as in `take: {new name: its column}`")
        return self

    @property
    def price_column(self) -> str:
        """`sales.price`, for a job that cannot do without it."""
        if self.sales.price is None:
            raise InputError(
                "This needs prices. Set sales.price. Without them, star.response is for fit-star, value and evaluate."
            )
        for name, feature in self.features.items():
            if _same_column(self.sales.price, feature.sum or [feature.column or name]):
                raise InputError(f"features.{name} is the price itself; remove it.")
        return self.sales.price

    @property
    def values_date(self) -> datetime.date | None:
        """The valuation date, wherever it was given."""
        return self.appraise.valuation_date or self.valuation_date

    @property
    def map_columns(self) -> list[str]:
        """Those that `layers` and `outline` add."""
        return [column for layer in self.layers for column in layer.columns] + self.outline.columns

    @property
    def side_files(self) -> list[str]:
        """The joined tables and the layers."""
        return [join.path for join in self.joins] + [layer.path for layer in self.layers]

    @property
    def directed(self) -> list[str]:
        """The features that have a direction."""
        return [name for name, feature in self.features.items() if feature.direction]

    def column_of(self, feature: str) -> str:
        """The file's column behind a feature."""
        return self.features[feature].column or feature
