"""Settings of a ratio study."""

from typing import Annotated, Literal

from pydantic import Field

from hedonic_cli.config.base import Names, Positive, Section
from hedonic_cli.config.sales import FileFormat, Limits

Statistic = Literal["median", "mean", "weighted_mean", "cod", "prd", "prb", "mki", "vei"]


class RatioStudy(Section):
    """Ratios of value to price, judged against the IAAO's ranges."""

    by: Names = Field(default_factory=list)
    """Columns whose values are groups, beside regions and value deciles."""
    trim: Positive | None = None
    """Leave out ratios more than this many interquartile ranges beyond a quartile; 1.5 is usual."""
    min_sales: Annotated[int, Field(ge=5)] = 20
    """A smaller group gets the verdict `too_few`."""
    ranges: dict[Statistic, tuple[float, float]] = Field(default_factory=dict)
    """Acceptable ranges that replace the standard's, such as `cod: [10, 20]` for a rural area."""


class StudySettings(Section):
    """What `--set` can reach in `ratio-study`, which has no config."""

    sales: FileFormat = FileFormat()
    ratio_study: RatioStudy = RatioStudy()
    limits: Limits = Limits()
    seed: Annotated[int, Field(ge=0)] = 1
