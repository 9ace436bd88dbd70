"""Geographically weighted regression, a comparator for `svc`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.gwr import LocalRegression
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.records import Properties

CHUNK = 256


@dataclass(frozen=True)
class Gwr(Model):
    """The intercept and every feature vary, as in classical GWR. The time trend is global."""

    design: Design
    overall: np.ndarray  # the global fit
    standardise: np.ndarray  # from the design to the local regression's columns
    local: LocalRegression
    bandwidth: float
    diagnostics: dict[str, float]
    global_noise: float

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales, settings = training.sales, training.config.gwr
        design = Design.learn(sales, training.config)
        x, slopes = design.matrix(sales), design.positions("linear", "dummy")
        standardise = np.eye(x.shape[1])[:, [0, *slopes]] / np.append(1, x[:, slopes].std(axis=0))
        standardise[0, 1:] = -x[:, slopes].mean(axis=0) / x[:, slopes].std(axis=0)
        overall = np.linalg.lstsq(x, sales.log_price)[0]
        residuals = sales.log_price - x @ overall
        local = LocalRegression.of(
            sales.points, x @ standardise, residuals, settings.adaptive, settings.kernel == "gaussian"
        )
        bandwidth = settings.bandwidth or local.choose_bandwidth(settings.criterion)
        return cls(design, overall, standardise, local, bandwidth, local.diagnose(bandwidth), float(residuals.var()))

    def predict(self, properties: Properties) -> Predictive:
        x, xy, noise = self.design.matrix(properties), properties.points, self.diagnostics["noise"]
        mean, variance = x @ self.overall, self.design.extra_variance(properties, self.overall)

        def block(rows: slice) -> None:
            own, (beta, spread) = x[rows] @ self.standardise, self.local.solve(xy[rows], self.bandwidth, True)
            mean[rows] += (own * beta).sum(axis=1)
            local = noise * (1 + np.einsum("ni,nij,nj->n", own, spread, own))
            variance[rows] += np.where(spread[:, 0, 0] > 0, local, self.global_noise)  # with no sale in reach

        threaded(block, blocks(len(xy), CHUNK))
        return Predictive(mean, np.sqrt(variance))

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        def block(rows: slice) -> np.ndarray:
            beta, spread = self.local.solve(xy[rows], self.bandwidth, True)
            variance = self.diagnostics["noise"] * np.einsum(
                "ki,nij,kj->nk", self.standardise, spread, self.standardise
            )
            return np.array([self.overall + beta @ self.standardise.T, np.sqrt(np.maximum(variance, 0))])

        estimate, error = np.hstack(threaded(block, blocks(len(xy), CHUNK)))
        columns = enumerate(self.design.columns)
        return {c.name: (estimate[:, k] / c.scale, error[:, k] / c.scale) for k, c in columns if c.role != "trend"}

    def summary(self) -> dict[str, Any]:
        return {"neighbours" if self.local.adaptive else "bandwidth": self.bandwidth} | self.diagnostics
