"""Settings of a ratio study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hedonic_cli.config.base import AsText, Names, Positive, Section, Share
from hedonic_cli.config.sales import FileFormat, Limits

Statistic = Literal["median", "mean", "weighted_mean", "cod", "prd", "prb", "mki", "vei"]
LegalShare = Annotated[float, Field(gt=0, le=2)]  # so that 10 is not taken for 10%


class RatioStudy(Section):
    """Ratios of value to price, judged against the IAAO's ranges."""

    by: Names = Field(default_factory=list)
    """Columns whose values are groups, beside regions and value deciles."""
    trim: Positive | None = None
    """Leave out of each group the ratios so many interquartile ranges beyond a quartile: 1.5, or 3 for extremes."""
    max_trimmed: Share = 0.1
    """The largest share of a group that is trimmed, the furthest first."""
    min_sales: Annotated[int, Field(ge=5)] = 20
    """A smaller group gets the verdict `too_few`."""
    ranges: dict[Statistic, tuple[float, float]] = Field(default_factory=dict)
    """Ranges that replace the standard's, such as `cod: [10, 20]` for a rural area. One for `mki` makes it count."""
    class_column: str | None = None
    """The column of property classes, which are then groups."""
    class_ranges: dict[Annotated[str, AsText], dict[Statistic, tuple[float, float]]] = Field(default_factory=dict)
    """Ranges for some of those classes, such as `vacant: {cod: [5, 25]}`."""
    level: LegalShare = 1.0
    """For `ratio-study`: the share of market value at which the law assesses, such as 0.4. Values are divided by it."""
    class_levels: dict[Annotated[str, AsText], LegalShare] = Field(default_factory=dict)
    """The same for some classes, such as `{homes: 0.1, shops: 0.25}`."""
    level_tolerance: Positive = 0.05
    """How far a group's median ratio may be from the overall one, as a share of it."""

    @model_validator(mode="after")
    def _classes_named(self) -> Self:
        if (self.class_ranges or self.class_levels) and not self.class_column:
            raise ValueError(f"{'class_ranges' if self.class_ranges else 'class_levels'} needs class_column")
        return self

    @property
    def has_legal_shares(self) -> bool:
        """Whether any values are meant to be other than market values."""
        return self.level != 1 or bool(self.class_levels)

    @property
    def group_by(self) -> list[str]:
        """The columns whose values are groups."""
        return list(dict.fromkeys([*self.by, self.class_column] if self.class_column else self.by))

    def counts(self, statistic: str, by: str = "all", label: str = "all") -> bool:
        """Whether a roll is judged by it. MKI is not the IAAO's, and counts only where it is given a range."""
        return statistic != "mki" or "mki" in self.ranges_of(by, label)

    def ranges_of(self, by: str, label: str) -> dict[str, tuple[float, float]]:
        """The ranges that replace the standard's for one group."""
        ranges: dict[str, tuple[float, float]] = dict(self.ranges.items())
        for name, own in self.class_ranges.items():
            if by == self.class_column and name.casefold() == label.casefold():
                ranges.update(own.items())
        return ranges


class StudySettings(Section):
    """What `--set` can reach in `ratio-study`, which has no config."""

    sales: FileFormat = FileFormat()
    ratio_study: RatioStudy = RatioStudy()
    limits: Limits = Limits()
    seed: Annotated[int, Field(ge=0)] = 1
