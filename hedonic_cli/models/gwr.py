"""Geographically weighted regression (Fotheringham, Brunsdon and Charlton 2002), a comparator for `svc`.

    log price = x′b + (x′S) β(s) + ε

    x      (q,)     a property's row of the design
    b      (q,)     the global least-squares fit
    S      (q, p)   picks the intercept and the features from x, and standardises the features
    β(s)   (p,)     the local regression of the global fit's residuals, from `engines.gwr`

The coefficients at a location s are thus b + Sβ(s).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.gwr import BLOCK, LocalRegression
from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive


def _standardiser(design: Design, x: np.ndarray) -> np.ndarray:
    """S, for the training sales' design matrix. Its first row subtracts the means, through the intercept."""
    slopes = design.positions("linear", "dummy")
    means = x[:, slopes].mean(axis=0)
    sds = x[:, slopes].std(axis=0)
    standardise = np.eye(x.shape[1])[:, [0, *slopes]] / np.append(1, sds)
    standardise[0, 1:] = -means / sds
    return standardise


@dataclass(frozen=True)
class Gwr(Model):
    """The intercept and every feature vary, as in classical GWR. The time trend is global."""

    design: Design
    overall: np.ndarray  # (q,) b
    standardise: np.ndarray  # (q, p) S
    local: LocalRegression
    bandwidth: float  # a number of neighbours if `local.adaptive`, else a distance
    diagnostics: dict[str, float]  # from `LocalRegression.diagnose`; "noise" is the variance of ε
    global_noise: float  # the residual variance of the global fit, for a property with no sale in reach

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        settings = training.config.gwr
        design = Design.learn(sales, training.config)
        x = design.matrix(sales)
        standardise = _standardiser(design, x)
        overall = np.linalg.lstsq(x, sales.log_price)[0]
        residuals = sales.log_price - x @ overall
        local = LocalRegression.of(
            xy=sales.points,
            x=x @ standardise,
            y=residuals,
            adaptive=settings.adaptive,
            gaussian=settings.kernel == "gaussian",
        )
        bandwidth = settings.bandwidth or local.choose_bandwidth(settings.criterion)
        return cls(
            design=design,
            overall=overall,
            standardise=standardise,
            local=local,
            bandwidth=bandwidth,
            diagnostics=local.diagnose(bandwidth),
            global_noise=float(residuals.var()),
        )

    def predict(self, properties: Properties) -> Predictive:
        x = self.design.matrix(properties)
        xy = properties.points
        mean = x @ self.overall
        variance = self.design.extra_variance(properties, self.overall)

        def add_local_fit(rows: slice) -> None:
            local_x = x[rows] @ self.standardise
            beta, covariance = self.local.solve(xy[rows], self.bandwidth)
            mean[rows] += (local_x * beta).sum(axis=1)
            local_variance = self.diagnostics["noise"] * (1 + np.einsum("ni,nij,nj->n", local_x, covariance, local_x))
            has_sales_in_reach = covariance[:, 0, 0] > 0
            variance[rows] += np.where(has_sales_in_reach, local_variance, self.global_noise)

        threaded(add_local_fit, blocks(len(xy), BLOCK))
        return Predictive(location=mean, scale=np.sqrt(variance))

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        def estimate_block(rows: slice) -> np.ndarray:
            """The coefficients and their standard errors, (2, rows, q)."""
            beta, covariance = self.local.solve(xy[rows], self.bandwidth)
            relative_variance = np.einsum("ki,nij,kj->nk", self.standardise, covariance, self.standardise)
            variance = self.diagnostics["noise"] * relative_variance
            return np.array([self.overall + beta @ self.standardise.T, np.sqrt(np.maximum(variance, 0))])

        estimates, errors = np.concatenate(threaded(estimate_block, blocks(len(xy), BLOCK)), axis=1)
        return {
            column.name: (estimates[:, k] / column.scale, errors[:, k] / column.scale)
            for k, column in enumerate(self.design.columns)
            if column.role != "trend"
        }

    def summary(self) -> dict[str, Any]:
        bandwidth_key = "neighbours" if self.local.adaptive else "bandwidth"
        return {bandwidth_key: self.bandwidth} | self.diagnostics
