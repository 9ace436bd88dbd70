"""Settings of `eigenfilter` and `select`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hedonic_cli.config.base import Count, FilePath, Names, Positive, Section, Share


class Eigenfilter(Section):
    """The spatial basis."""

    connectivity: Literal["auto", "distance", "neighbours", "kernel"] = "auto"
    """A distance band, nearest neighbours, or a smooth kernel on landmarks."""
    d_max: Positive | None = None
    """The width of the distance band. The default comes from neighbour counts."""
    neighbours: Count | None = None
    """Nearest locations that each location is joined to. The default comes from the number of locations."""
    bandwidth: Positive | None = None
    """The kernel's range. The default comes from the spacing of the landmarks."""
    landmarks: Annotated[int, Field(ge=3, le=10_000)] = 1000
    """The most locations on which the kernel is anchored."""
    c_min: Share | None = None
    """Keep vectors whose Moran's I is at least this share of the largest: 0.25 by default, and 0 for a kernel."""
    max_vectors: Annotated[int, Field(ge=0, le=5000)] | None = None
    """The most vectors kept: one for 20 sales by default, up to 200. With 0, `select` chooses among features alone."""


class Select(Section):
    """Bayesian selection among features, eigenvectors and their products."""

    prior: Literal["ridge", "g"] = "ridge"
    """The prior on coefficients."""
    c: Positive = 100
    """The ridge prior's variance, in units of the error variance."""
    g: Positive | None = None
    """The g-prior's g. The default is the number of sales."""
    model_prior: Literal["uniform", "beta_binomial"] = "uniform"
    """Equal weight on every model, or a beta-binomial prior on its size."""
    expected_size: Positive | None = None
    """The beta-binomial prior's mean number of terms. The default is half of the candidates."""
    force: Names = Field(default_factory=list)
    """Terms that are in every model."""
    student_t: Annotated[float, Field(gt=2)] | None = None
    """Degrees of freedom of Student-t errors. Errors are normal by default."""
    sampler: Literal["auto", "admh", "blocks"] = "auto"
    """`admh` is ADMH-LR, and `blocks` Gibbs steps. `auto` takes those from 300 terms, in a run of open length."""
    iterations: Annotated[int, Field(ge=100)] | None = None
    """Iterations of each chain, burn-in included. By default sampling goes on until `tolerance` is met."""
    burn_in: Annotated[int, Field(ge=0)] | None = None
    """Iterations discarded. The default is a tenth of `iterations`, or 200 a candidate (20 for `blocks`)."""
    chains: Annotated[int, Field(ge=1, le=256)] = 4
    """Independent chains."""
    tolerance: Positive = 0.005
    """The Monte Carlo error that every inclusion probability should reach."""
    max_iterations: Annotated[int, Field(ge=1000)] | None = None
    """The cap on each chain when `iterations` is not set. The default falls as the candidates grow in number."""
    model: Literal["mixture", "median", "most_probable"] = "mixture"
    """The model that is mapped and saved."""
    weights: Literal["frequency", "occam"] = "frequency"
    """Mix models by how often they were visited, or by posterior probability within Occam's window."""
    occam: Annotated[float, Field(ge=1)] = 100
    """Occam's window: models this many times less probable than the best are dropped."""
    draws: Annotated[int, Field(ge=20, le=100_000)] = 1000
    """Gibbs draws kept by `lasso` and `ridge`."""
    basis: FilePath | None = None
    """An `eigenfilter` run on the same sales, to use in place of new eigenvectors."""

    @model_validator(mode="after")
    def _something_is_kept(self) -> Self:
        length = self.iterations or self.max_iterations
        if length and self.burn_in is not None and self.burn_in > length - 50:
            raise ValueError(f"burn_in ({self.burn_in}) leaves too few of the {length} iterations; lower it")
        return self
