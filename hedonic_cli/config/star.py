"""Settings of `fit-star`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hedonic_cli.config.base import FilePath, Names, Section


class Covariate(Section):
    """A characteristic of a region."""

    transform: Literal["none", "log", "log1p", "sqrt", "square"] = "none"
    """A function applied first."""
    smooth: bool = False
    """Whether it is a P-spline rather than a line."""


class Level(Section):
    """The equation of one level of `regions`."""

    covariates: dict[str, Covariate] = Field(default_factory=dict)
    """Columns of `table`, or of the sales, whose mean in each region is then used."""
    table: FilePath | None = None
    """A file with a row for each region, named by the same columns as in the sales."""


class Scale(Level):
    """Multiplies a curve by 1 + α, where α has an equation of its own over one level of `regions`."""

    by: str
    """That level."""


class Term(Section):
    """One additive term. A curve on a feature, or on `date`, takes the place of its default term."""

    type: Literal["linear", "pspline", "random_walk", "surface", "kriging", "mrf", "random"]
    """The kind of term."""
    column: str | None = None
    """A feature, a level of `regions`, `date`, or any column. The default is the term's name."""
    columns: Names | None = None
    """The two inputs of a `surface`. The default is the location."""
    by: str | None = None
    """A numeric feature or column that the term multiplies: a varying coefficient, or a random slope."""
    knots: Annotated[int, Field(ge=3, le=1000)] | None = None
    """By default 20 for `pspline`, 10 each way for `surface`, and 100 for `kriging`."""
    order: Literal[1, 2] | None = None
    """The order of the differences that are penalised: by default 2 for `pspline`, else 1."""
    adjacency: FilePath | None = None
    """For `mrf`, a file whose first two columns name neighbours. By default, regions with sales side by side."""
    scale: Scale | None = None
    """Scaling of this curve by region."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.columns is not None and (self.type != "surface" or len(self.columns) != 2):
            raise ValueError("columns is for a surface, and takes two names")
        if self.scale and (self.type not in ("pspline", "random_walk") or self.by):
            raise ValueError("scale is for a pspline or random_walk without `by`")
        if self.adjacency and self.type != "mrf":
            raise ValueError("adjacency is for an mrf")
        return self


class Star(Section):
    """Hierarchical structured additive regression: the features, the trend, the nested regions, and these."""

    family: Literal["gaussian", "gamma", "poisson", "binomial"] = "gaussian"
    """The response's distribution. The links are the identity, log, log and logit."""
    response: str | None = None
    """A column to explain in place of the price. By default `gaussian` is of log price, and `gamma` of the price."""
    exposure: str | None = None
    """For `poisson` or `gamma`, a column to which the mean is proportional, such as the homes in an area."""
    trials: str | None = None
    """For `binomial`, the column of the number of trials. Without it the response is yes or no."""
    terms: dict[str, Term] = Field(default_factory=dict)
    """Further terms, by name."""
    levels: dict[str, Level] = Field(default_factory=dict)
    """Covariates for the levels of `regions`, by level."""
    weights: str | None = None
    """A column of positive weights; a sale's error variance is inversely proportional to its weight."""
    per_area: str | None = None
    """A column of areas. The predictive check is then of log price per unit of area."""
    iterations: Annotated[int, Field(ge=100, le=10_000_000)] = 4000
    """Sweeps of each chain, burn-in included."""
    burn_in: Annotated[int, Field(ge=0)] | None = None
    """Sweeps discarded. The default is a sixth."""
    chains: Annotated[int, Field(ge=1, le=64)] = 2
    """Independent chains."""
    draws: Annotated[int, Field(ge=50, le=100_000)] = 1000
    """About how many draws are kept, over all chains."""

    @model_validator(mode="after")
    def _something_is_kept(self) -> Self:
        if self.burn_in is not None and self.burn_in > self.iterations - 50:
            raise ValueError(f"burn_in ({self.burn_in}) leaves too few of the {self.iterations} iterations; lower it")
        return self

    @model_validator(mode="after")
    def _suits_the_family(self) -> Self:
        is_count = self.family in ("poisson", "binomial")
        if is_count and not self.response:
            raise ValueError(f"a price is not {self.family}; name the column to explain with `response`")
        if self.exposure and self.family not in ("poisson", "gamma"):
            raise ValueError("exposure is for the poisson and gamma families; remove it, or set family")
        if self.trials and self.family != "binomial":
            raise ValueError("trials is for the binomial family; remove it, or set family")
        if self.weights and is_count:
            raise ValueError(f"the {self.family} family takes no weights; use exposure or trials")
        if self.per_area and self.response:
            raise ValueError("per_area is for a model of the price; remove it, or remove response")
        return self
