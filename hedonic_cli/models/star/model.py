"""The fitted model: a structure and its posterior draws."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.star.checks import assess
from hedonic_cli.engines.star.sampler import Sample, sample
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import progress, warn
from hedonic_cli.models.contract import Model, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.star.structure import Structure
from hedonic_cli.models.star.tables import Reader, check_tables
from hedonic_cli.models.star.terms import term_columns
from hedonic_cli.sales.records import ExtraColumns, Properties, Sales

CELLS = 2_000_000  # properties × draws held at once


@dataclass(frozen=True)
class Star(Model):
    """Draws are on the standardised response, (log price − centre) / scale."""

    structure: Structure
    sample: Sample
    centre: float
    scale: float
    found: dict[str, pd.DataFrame]
    figures: dict[str, Any]

    uses_regions = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        star, columns = config.star, term_columns(config)
        levels = [*star.levels.values(), *(term.scale for term in star.terms.values() if term.scale)]
        for name in (name for level in levels if not level.table for name in level.covariates):
            if name not in config.features:  # a roll needs it only for a region without sales
                columns.setdefault(name, "number" if fitting else "optional number")
        return columns | {name: "number" for name in (star.weights, star.per_area) if name and fitting}

    @classmethod
    def input_files(cls, config: Config) -> list[str]:
        terms = config.star.terms.values()
        tables = [level.table for level in (*config.star.levels.values(), *(t.scale for t in terms if t.scale))]
        return [path for path in (*tables, *(term.adjacency for term in terms)) if path]

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales, config, star = training.sales, training.config, training.config.star
        structure, y = Structure.learn(sales, config), sales.log_price
        weights, area = _positive(sales, star.weights, "star.weights"), _positive(sales, star.per_area, "star.per_area")
        weights, centre, scale = weights / weights.mean(), float(y.mean()), float(y.std()) or 1.0
        equations, scalings = structure.equations(sales)
        burn_in = star.iterations // 6 if star.burn_in is None else star.burn_in
        lengths = (star.iterations, burn_in, star.chains, star.draws)
        drawn = sample(equations, scalings, (y - centre) / scale, weights, *lengths, training.seed)

        def means(part: slice) -> np.ndarray:
            return centre + scale * structure.predictor(sales, equations[0].designs, drawn.draws, part)[0]

        with progress("Checking the fit"):
            noise = drawn.draws[0].noise * scale**2
            assessment = assess(means, noise, y, weights, np.log(area), training.seed)
            tables = Reader(structure, drawn, centre, scale, config.interval).tables(sales, star.chains)
        tables |= check_tables(assessment, sales, np.sqrt(noise.mean() / weights))
        checks = np.hstack([np.reshape(part, (2, -1)) for draws in drawn.diagnostics for part in vars(draws).values()])
        r_hat, ess = float(checks[0].max()), float(checks[1].min())
        if r_hat > 1.1:
            warn(
                f"The chains disagree (R-hat {r_hat:.2f}). Raise star.iterations, or drop a term that repeats another."
            )
        figures = {"chains": star.chains, "iterations": star.iterations, "burn_in": burn_in, "r_hat": r_hat, "ess": ess}
        figures |= {"converged": r_hat <= 1.1, "noise_sd": float(noise.mean() ** 0.5)} | assessment.criteria
        return cls(structure, drawn, centre, scale, tables, figures)

    def predict(self, properties: Properties) -> Predictive:
        structure, draws = self.structure, self.sample.draws
        mean, variance = np.empty((2, len(properties)))
        for rows in blocks(len(properties), max(1, CELLS // len(draws[0].noise))):
            part = properties.take(rows)
            means, unseen = structure.predictor(part, structure.designs(part), draws, slice(None))
            mean[rows], variance[rows] = means.mean(axis=1), means.var(axis=1) + unseen + draws[0].noise.mean()
        slopes = self.scale * structure.split(draws[0].beta)[0].mean(axis=1) / structure.spread
        variance = self.scale**2 * variance + structure.design.extra_variance(properties, np.append(0, slopes))
        dated = [source.trend for term in structure.terms for source in term.inputs if source.trend]
        if dated and not structure.design.trend:
            variance += dated[0].drift_variance(properties.days, np.zeros(len(dated[0].names)))
        return Predictive(self.centre + self.scale * mean, np.sqrt(variance))

    def flags(self, properties: Properties) -> dict[str, np.ndarray]:
        flags = {f"unseen_region:{level.name}": level.codes(properties) < 0 for level in self.structure.levels}
        for term in self.structure.terms:
            if term.levels:
                flags.setdefault(f"unseen_category:{term.inputs[0].name}", term.values(properties)[:, 0] < 0)
                continue
            for source, (low, high) in zip(term.inputs, term.extent.T):
                if not source.trend:
                    flags[f"outside_data:{source.name}"] = ~source.raw(properties).between(low, high).to_numpy()
        return flags

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.found

    def summary(self) -> dict[str, Any]:
        return self.figures


def _positive(sales: Sales, column: str | None, setting: str) -> np.ndarray:
    values = sales.extras[column].to_numpy() if column else np.ones(len(sales))
    if (values <= 0).any():
        row = sales.row[values <= 0].min()
        raise InputError(
            f"{setting}: '{column}' is not positive in row {row}. Mend it, or leave it out with sales.keep."
        )
    return values
