"""Settings of `evaluate`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from hedonic_cli.config.base import Count, Names, OneOrMore, Probability, Section
from hedonic_cli.config.index import Frequency
from hedonic_cli.config.sales import Values


class Split(Section):
    """How sales are divided into training and validation rows."""

    kind: Literal["holdout", "moving_window", "kfold", "spatial_blocks", "column"] = "holdout"
    """The scheme."""
    repeats: Annotated[int, Field(ge=1, le=10_000)] = 5
    """Hold-outs drawn."""
    test_size: Probability | Count = 0.2
    """The share or the number of sales in a hold-out."""
    folds: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """Folds: by default 4 moving windows, or 5 for `kfold` and `spatial_blocks`."""
    period: Frequency = "quarter"
    """The step of the moving window, and the length of its validation part."""
    window: Count = 6
    """Periods of training sales before each validation period."""
    column: str | None = None
    """The column of a `column` split."""
    test: Values | None = None
    """Its values that mark validation rows. The default is `test` if that occurs, else each value in turn."""


class Gate(Section):
    """Bounds on a metric's mean over the folds."""

    min: float | None = None
    """The smallest value that passes."""
    max: float | None = None
    """The largest value that passes."""


class Evaluate(Section):
    """Validation of models on sales that they did not see."""

    models: Annotated[Names, Field(min_length=1)] = ["constant", "svc"]
    """Registered models. Paired differences are taken from the first."""
    split: Split = Split()
    """How the sales are divided."""
    grid: Annotated[list[dict[str, Annotated[list[Any], Field(min_length=1)]]], OneOrMore] = Field(default_factory=list)
    """Config keys, each with values to try; every combination is scored. A list of such grids is run in turn."""
    gates: dict[str, Gate] = Field(default_factory=dict)
    """Bounds by `metric` (for every model) or `model.metric`. A miss sets exit code 1."""
    in_sample: bool = False
    """Whether also to fit all the sales, for in-sample criteria and the correlations between coefficient maps."""
