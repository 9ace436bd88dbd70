"""Settings of `index`."""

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


class Index(Section):
    """Price indexes."""

    frequency: Frequency = "week"
    """The length of a period. Weeks start on Monday."""
    methods: Annotated[list[Method], OneOrMore, Field(min_length=1)] = ["joint"]
    """The series to build."""
    imputation: Literal["double", "single"] = "double"
    """Whether both prices of a relative are imputed, or only the one that was not observed."""
    base: Annotated[str, AsText, Field(pattern=r"^\d{4}(-\d\d-\d\d)?$")] | None = None
    """A year whose mean is 100, or a date whose period is. The default is the first full period after burn-in."""
    strata: str | None = None
    """A column whose values each get a series; `all` is then their weighted aggregate."""
    weights: dict[str, Positive] | None = None
    """The weight of each stratum. The default is its share of the value sold."""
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
