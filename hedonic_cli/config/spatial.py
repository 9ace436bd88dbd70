"""Settings of `fit-svc` and its comparators."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hedonic_cli.config.base import FilePath, Positive, Probability, Section


class PcPrior(Section):
    """Penalised-complexity priors, each a threshold and the probability of passing it."""

    range: tuple[Positive, Probability] | None = None
    """P(range < threshold). The default threshold is a hundredth of the market's width."""
    sd: tuple[Positive, Probability] | None = None
    """P(sd > threshold), for columns as standardised. The default threshold comes from least-squares residuals."""


class Svc(Section):
    """Gaussian-process spatially varying coefficients."""

    model: Literal["svc", "geo", "gwr", "esf"] = "svc"
    """What `fit-svc` fits and saves: the full model, the one in which only the intercept varies, or a comparator."""
    solver: Literal["auto", "dense", "tapered", "vecchia", "spde"] = "auto"
    """`auto` is tapered when `taper_range` is set, else dense up to 2,000 sales, else Vecchia."""
    taper_range: Positive | None = None
    """The distance at which the taper reaches zero. By default half of the sales have 75 others within it."""
    neighbours: Annotated[int, Field(ge=1, le=2000)] = 30
    """Sales on which Vecchia's approximation conditions each sale. Predictions use twice as many."""
    mesh_nodes: Annotated[int, Field(ge=200, le=1_000_000)] | None = None
    """The most nodes of the `spde` mesh. By default 18,000 over the varying terms, or four for each location."""
    covariance: Literal["auto", "exponential", "matern1", "matern32", "matern52"] = "auto"
    """Matérn smoothness 1/2, 1, 3/2 or 5/2. `auto` is `matern1` for `spde`, which has no other, else `exponential`."""
    pc_prior: PcPrior | Literal["none"] = PcPrior()
    """Priors on ranges and standard deviations, or `none`."""
    varying_intercept: bool = True
    """Whether the intercept varies over space."""
    time: Literal["trend", "varying", "last_quarter"] = "trend"
    """One trend; a trend whose slope varies over space; or a varying last-quarter dummy in place of the trend."""
    choose_varying: Literal["none", "aic", "bic"] = "none"
    """Keep a coefficient varying only if this criterion prefers it, and write `evidence.parquet`."""
    student_t: Annotated[float, Field(gt=2)] | None = None
    """Degrees of freedom for down-weighting outlying sales, which `outliers.parquet` lists."""
    mean_uncertainty: bool = True
    """Whether variances include the uncertainty of the estimated means."""
    max_iterations: Annotated[int, Field(ge=1, le=10_000)] = 60
    """The most Newton steps."""

    @model_validator(mode="after")
    def _smoothness_of_spde(self) -> Self:
        if self.solver == "spde" and self.covariance not in ("auto", "matern1"):
            raise ValueError("the spde solver has only `covariance: matern1`; remove covariance, or use another solver")
        return self

    @property
    def covariance_name(self) -> str:
        """`covariance`, with `auto` settled."""
        if self.covariance != "auto":
            return self.covariance
        return "matern1" if self.solver == "spde" else "exponential"


class Maps(Section):
    """Where `coefficients.parquet` is computed."""

    at: Literal["sales", "grid", "points"] = "sales"
    """At the sales, on a grid masked to where there are sales, or at `points`."""
    cell: Positive | None = None
    """The grid's spacing. The default is 1/150 of the market's width."""
    points: FilePath | None = None
    """A file with the sales' coordinate columns, or with geometry. Giving it implies `at: points`."""


class Gwr(Section):
    """Geographically weighted regression."""

    adaptive: bool = True
    """Whether the bandwidth is a number of neighbours rather than a distance."""
    kernel: Literal["bisquare", "gaussian"] = "bisquare"
    """How weight falls with distance."""
    bandwidth: Positive | None = None
    """Neighbours or distance. By default `criterion` chooses it."""
    criterion: Literal["aicc", "cv"] = "aicc"
    """Corrected AIC or leave-one-out cross-validation."""


class Esf(Section):
    """Random-effects eigenvector spatial filtering."""

    vectors: Annotated[int, Field(ge=1, le=2000)] = 200
    """The most eigenvectors for each varying term."""
