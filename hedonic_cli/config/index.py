"""Settings of `index`."""

import datetime
from typing import Annotated, Literal

from pydantic import Field

from hedonic_cli.config.base import AsText, Count, OneOrMore, Positive, Section

Frequency = Literal["day", "week", "month", "quarter", "year"]
Method = Literal[
    "joint",
    "ss_gam",
    "ss_pc",
    "gam",
    "time_dummy",
    "rolling_time_dummy",
    "repeat_sales",
    "weighted_repeat_sales",
    "median",
]


class IndexGates(Section):
    """Conditions under which `index` exits with 1, having written its folder. They may change between updates."""

    max_days_without_sale: Annotated[int, Field(ge=0)] | None = None
    """The most days from the last sale to the as-of date, beyond which the feed is taken to have stopped."""
    max_awaiting_refit: Annotated[int, Field(ge=0)] | None = None
    """The most sales that an update may leave out until `--refit`, for being of a new kind, region or stratum."""


class Index(Section):
    """Price indexes."""

    frequency: Frequency = "week"
    """The length of a period. Weeks start on Monday."""
    methods: Annotated[list[Method], OneOrMore, Field(min_length=1)] = ["joint"]
    """The series to build."""
    basket: Literal["annual", "chained"] = "annual"
    """What the imputation methods price: last year's sales, or each period's own in a chain, which can drift."""
    imputation: Literal["double", "single"] = "double"
    """Whether both prices of a relative are imputed, or only the one that was not observed."""
    base: Annotated[str, AsText, Field(pattern=r"^\d{4}(-\d\d-\d\d)?$")] | None = None
    """A year whose mean is 100, or a date whose period is. The default is the first full period after burn-in."""
    strata: str | None = None
    """A column whose values each get a series; `all` is then their weighted aggregate."""
    weights: dict[str, Positive] | None = None
    """The weight of each stratum. The default is its share of the value sold, renewed with the basket."""
    reweights: dict[datetime.date, dict[str, Positive]] = Field(default_factory=dict)
    """New weights by date, in force from the period that holds it. A stratum that they leave out has none."""
    same_as: dict[Annotated[str, AsText], Annotated[str, AsText]] = Field(default_factory=dict)
    """Strata that the export has renamed, as `{new name: the name in the series}`."""
    provisional: Annotated[int, Field(ge=0)] | None = None
    """Finished periods that stay open to revision: by default 28 days, 4 weeks, 2 months, 1 quarter or no year."""
    burn_in: Annotated[int, Field(ge=0)] | None = None
    """Periods in which the filters settle. The default is those with the first 1,000 sales, at most a fifth."""
    min_sales: Count = 5
    """A period with fewer sales is marked `imputed`. `gam` needs at least 20."""
    knots: Annotated[int, Field(ge=0, le=1000)] = 80
    """The most knots of `joint`'s surface."""
    seasonal: Annotated[int, Field(ge=0, le=6)] = 0
    """Annual harmonics in `joint`."""
    surface_rank: Annotated[int, Field(ge=4, le=500)] = 30
    """The rank of each period's spline in `gam` and `ss_gam`, at most a third of its sales."""
    region_shifts: bool = False
    """Whether `ss_gam` has a drifting shift for each of the coarsest regions."""
    window: Annotated[int, Field(ge=2)] | None = None
    """Periods in the window of `rolling_time_dummy`. The default is a year and one period."""
    min_gap_days: Annotated[int, Field(ge=0)] = 182
    """Resales closer in time are left out of `repeat_sales` and of the measure D."""
    checks: Literal["fail", "warn", "none"] = "fail"
    """Whether a period that fails the index's own checks stays provisional and exits with 1, or is only a warning."""
    accept: Annotated[list[datetime.date], OneOrMore] = Field(default_factory=list)
    """Dates in flagged periods that have been looked at, and may become final."""
    gates: IndexGates = IndexGates()

    @property
    def weighted_strata(self) -> set[str]:
        """Those that `weights` or `reweights` name."""
        return set(self.weights or {}).union(*self.reweights.values())
