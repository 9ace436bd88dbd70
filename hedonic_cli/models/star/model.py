"""The fitted model: a structure and its posterior draws. The package's docstring has the equations.

A property's log price is predicted as normal. Its mean is that of the linear predictor over the draws. Its variance is
the sum of the predictor's variance over the draws, the noise, the variance of the effect of any label or region that
had no sales, and the market's drift outside the dates of the sales. For another family, or another response,
`predictions` takes over from the predictor's mean and variance.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.config import Config
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.star.checks import Assessment, assess
from hedonic_cli.engines.star.equations import Sample
from hedonic_cli.engines.star.families import GAUSSIAN, Response
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.engines.star.sampler import sample
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.feedback import progress, warn
from hedonic_cli.models.contract import Model
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.star.effects import effect_spans
from hedonic_cli.models.star.plan import level_settings, term_columns
from hedonic_cli.models.star.posterior import Posterior
from hedonic_cli.models.star.predictions import GammaPrice, ResponsePredictive
from hedonic_cli.models.star.response import positive_column, response_columns, response_of, sizes
from hedonic_cli.models.star.structure import Structure
from hedonic_cli.models.star.tables import checks_table, outliers_table, posterior_tables
from hedonic_cli.models.training import Training

BLOCK_CELLS = 2_000_000  # properties × draws held at once
BURN_IN_DIVISOR = 6  # by default the first sixth of the sweeps is discarded
CONVERGED_R_HAT = 1.1  # the customary limit
OVERDISPERSED = 1.5  # a Pearson dispersion at which bands are a fifth too narrow


@dataclass(frozen=True)
class Star(Model):
    """Draws are of the standardised linear predictor, (η − centre) / scale."""

    structure: Structure
    sample: Sample
    centre: float  # as `Response.centre_and_scale` gives them
    scale: float
    found: dict[str, pd.DataFrame]  # what `tables` returns
    figures: dict[str, Any]  # what `summary` returns
    family: str = "gaussian"
    response: str | None = None  # the column that is explained, if not the price
    size_column: str | None = None  # of exposures or trials

    uses_regions = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        columns = term_columns(config)
        covariates = [name for level in level_settings(config) if not level.table for name in level.covariates]
        for name in covariates:
            if name not in config.features:
                # A roll needs a covariate only for a region without sales.
                columns.setdefault(name, "number" if fitting else "optional number")
        return columns | response_columns(config.star, fitting)

    @classmethod
    def input_files(cls, config: Config) -> list[str]:
        level_tables = [level.table for level in level_settings(config) if level.table]
        adjacency_tables = [term.adjacency for term in config.star.terms.values() if term.adjacency]
        return [*level_tables, *adjacency_tables]

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        settings = training.config.star
        structure = Structure.learn(sales, training.config, training.tables)
        response = response_of(sales, settings)
        area = positive_column(sales, settings.per_area, "star.per_area")
        centre, scale = response.centre_and_scale()
        burn_in = settings.iterations // BURN_IN_DIVISOR if settings.burn_in is None else settings.burn_in

        equations, scalings = structure.equations(sales)
        drawn = sample(
            equations,
            scalings,
            y=(response.y - centre) / scale if response.family is GAUSSIAN else response.y,
            weights=response.weights,
            iterations=settings.iterations,
            burn_in=burn_in,
            chains=settings.chains,
            draws=settings.draws,
            seed=training.seed,
            family=response.family,
            size=response.size,
        )

        posterior = Posterior(
            structure=structure,
            sample=drawn,
            centre=centre,
            scale=scale,
            interval=training.config.interval,
            family=settings.family,
        )
        with progress("Checking the fit"):
            assessment = _assess(posterior, sales, equations[0].designs, response, area=area, seed=training.seed)
            tables = posterior_tables(posterior, sales, settings.chains)
        mean_noise = posterior.noise().mean()
        tables["checks"] = checks_table(assessment)
        tables["outliers"] = outliers_table(
            sales, response, assessment.fitted, mean_noise, of_price=not settings.response
        )
        figures = {
            "family": settings.family,
            **({"response": settings.response} if settings.response else {}),
            "chains": settings.chains,
            "iterations": settings.iterations,
            "burn_in": burn_in,
            **_check_convergence(drawn),
            **_dispersion_figures(response, assessment, mean_noise),
            **assessment.criteria,
            "spans": effect_spans(posterior, equations[0].designs),
        }
        return cls(
            structure=structure,
            sample=drawn,
            centre=centre,
            scale=scale,
            found=tables,
            figures=figures,
            family=settings.family,
            response=settings.response,
            size_column=settings.exposure or settings.trials,
        )

    def predict(self, properties: Properties) -> Predictive:
        mean, variance = self._standardised_prediction(properties)
        variance = self.scale**2 * variance + self._linear_extra_variance(properties)
        date_trends = [column.trend for term in self.structure.terms for column in term.inputs if column.trend]
        if date_trends and not self.structure.design.trend:
            # A term has replaced the design's trend. With no levels to scale the drift by, it takes its least value.
            trend = date_trends[0]
            variance += self._drift_unit**2 * trend.drift_variance(properties.days, np.zeros(len(trend.names)))
        eta = self.centre + self.scale * mean
        dispersion = self.scale**2 * self.sample.draws[0].noise.mean()
        if self.family == "gaussian" and not self.response:
            return Predictive(eta, np.sqrt(variance + dispersion))
        size = sizes(properties, self.size_column)
        if not self.response:
            log_expected = np.log(size) + eta + variance / 2
            return GammaPrice(location=log_expected, scale=np.sqrt(variance + special.polygamma(1, 1 / dispersion)))
        return ResponsePredictive(
            location=mean,
            scale=np.sqrt(variance) / self.scale,
            family=self.family,
            centre=self.centre,
            unit=self.scale,
            dispersion=dispersion,
            size=size,
        )

    def _standardised_prediction(self, properties: Properties) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the standardised predictor, both (n,)."""
        draws = self.sample.draws
        noise = draws[0].noise
        mean = np.empty(len(properties))
        variance = np.empty(len(properties))
        for rows in blocks(len(properties), max(1, BLOCK_CELLS // len(noise))):
            block = properties.take(rows)
            means, unseen_variance = self.structure.predictor(block, self.structure.designs(block), draws)
            mean[rows] = means.mean(axis=1)
            variance[rows] = means.var(axis=1) + unseen_variance
        return mean, variance

    @property
    def _drift_unit(self) -> float:
        """A trend's least drift is given in log price. For another response it is in the sampler's own unit."""
        return self.scale if self.response else 1.0

    def _linear_extra_variance(self, properties: Properties) -> np.ndarray:
        """What the linear columns add to the variance of log price: the trend's drift, and unseen categories."""
        linear = self.structure.split(self.sample.draws[0].beta)[0]
        slopes = self.scale / self._drift_unit * linear.mean(axis=1) / self.structure.spread
        coefficients = np.append(0, slopes)  # the design's first column is the intercept
        return self._drift_unit**2 * self.structure.design.extra_variance(properties, coefficients)

    def flags(self, properties: Properties) -> dict[str, np.ndarray]:
        flags = {f"unseen_region:{level.name}": level.codes(properties) < 0 for level in self.structure.levels}
        for term in self.structure.terms:
            if term.levels:
                flags.setdefault(f"unseen_category:{term.inputs[0].name}", term.is_unseen(properties))
                continue
            for column, (low, high) in zip(term.inputs, term.extent.T):
                if not column.trend:
                    flags[f"outside_data:{column.name}"] = ~column.raw(properties).between(low, high).to_numpy()
        return flags

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.found

    def summary(self) -> dict[str, Any]:
        return self.figures


def _assess(
    posterior: Posterior, sales: Sales, designs: list[Reduced], response: Response, *, area: np.ndarray, seed: int
) -> Assessment:
    """The criteria of the fit to the training sales, and the predictive check, of prices per unit of `area`."""

    def predictors(block: slice) -> np.ndarray:
        draws = [equation.take(block) for equation in posterior.sample.draws]
        means, _ = posterior.structure.predictor(sales, designs, draws)
        return posterior.centre + posterior.scale * means

    return assess(
        predictors,
        noise=posterior.noise(),
        y=response.y,
        weights=response.weights,
        offset=np.log(area),
        seed=seed,
        family=response.family,
        size=response.size,
    )


def _dispersion_figures(response: Response, assessment: Assessment, dispersion: float) -> dict[str, float]:
    """The noise of a family that has any. For counts, how much more they vary than it allows, with a warning."""
    if response.family.has_dispersion:
        return {"noise_sd": float(dispersion**0.5)}
    free = max(len(response.y) - assessment.criteria["p_dic"], 1)
    pearson = float(np.sum(response.pearson_residuals(assessment.fitted, dispersion) ** 2) / free)
    if pearson > OVERDISPERSED:
        warn(
            f"The counts vary {pearson:.1f} times as much as the family allows, so the bands are too narrow. "
            "Add features, or a last level of `regions` that names each row."
        )
    return {"pearson_dispersion": pearson}


def _check_convergence(drawn: Sample) -> dict[str, Any]:
    """The worst diagnostics of any parameter, with a warning if the chains disagree."""
    r_hat = drawn.largest_r_hat()
    if r_hat > CONVERGED_R_HAT:
        warn(f"The chains disagree (R-hat {r_hat:.2f}). Raise star.iterations, or drop a term that repeats another.")
    return {"r_hat": r_hat, "ess": drawn.least_effective_size(), "converged": r_hat <= CONVERGED_R_HAT}
