"""Settings of `appraise` and of the `appraisal` model."""

import datetime
from typing import Annotated, Literal

from pydantic import Field

from hedonic_cli.config.base import Count, FilePath, Names, OneOrMore, Positive, Section


class Appraise(Section):
    """From sales to a roll."""

    model: Literal["appraisal", "schedule"] = "appraisal"
    """`appraisal` is the more accurate. `schedule` is tables of factors that an office can publish and load."""
    roll: FilePath | None = None
    """The properties to value. The default is the rows of the sales file."""
    once: bool = False
    """Whether rows of the roll with one id are one property. If it is a joined table, the join gives their facts."""
    valuation_date: datetime.date | None = None
    """The same as the top-level `valuation_date`, which it overrides."""
    time_adjustment: FilePath | None = None
    """The office's own, in place of the model's trend: an `index` run, or a table of `period` and `factor`."""
    own_sales: Literal["never", "earlier"] = "never"
    """Whether a property's own sales before the valuation date may inform its value, as a lender would want."""
    vertical_equity: bool = False
    """Whether to stretch the values if PRD, PRB or VEI is out of range, by the least that brings them all in."""
    comparables: Annotated[int, Field(ge=0, le=20)] = 5
    """Comparable sales for each property."""
    test: Literal["random", "forward"] = "random"
    """Whether the self-test holds out properties at random, or the last months' sales, as a roll's date requires."""
    test_size: Annotated[float, Field(gt=0, le=0.5)] = 0.2
    """The share of sales held out; for a forward test, the most. The final model is fitted on all of them."""
    previous: FilePath | None = None
    """An earlier `appraise` run, or a file of ids and values, against which to review the roll."""
    previous_column: str = "value"
    """That file's column of values."""
    overrides: FilePath | None = None
    """`review.xlsx` with `new_value` and `reason` filled in; or a file of ids (or `row`), `value` and `reason`."""
    review_rows: Count | None = None
    """The most properties that `review.xlsx` lists for a decision; 500 if unset. Setting it asks for that workbook."""
    show: Names = Field(default_factory=list)
    """Columns, such as the address, that identify a property on pages, on the map and in workbooks."""
    export: dict[str, str] = Field(default_factory=dict)
    """The columns of `export.csv`, to load into your own system: each header, with the column of `values` under it."""
    round_to: Positive | None = None
    """Round values and bounds to a multiple of this, such as 100."""
    formats: Annotated[list[Literal["csv", "xlsx"]], OneOrMore] = Field(default_factory=list)
    """Copies of the values, comparables and ratios to write. `xlsx` also gives `roll.xlsx` and `review.xlsx`."""
