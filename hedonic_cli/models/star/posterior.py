"""A fit's draws, with what is needed to read them on the scale of the linear predictor."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.engines.star import checks
from hedonic_cli.engines.star.equations import Draws, Sample
from hedonic_cli.models.star.levels import Level
from hedonic_cli.models.star.structure import Structure


@dataclass(frozen=True)
class UpperEquation:
    """A level's equation or a scaling's, as the tables show it."""

    name: str  # the level's, or `term:scale`
    level: Level
    is_scaling: bool
    unit: float  # what its response is multiplied by: the scale of log price, or 1 for α, which has no unit
    response: np.ndarray  # the draws of the θ or α that it explains (draws, regions)
    draws: Draws
    diagnostics: Draws


@dataclass(frozen=True)
class Posterior:
    """What the tables are made from."""

    structure: Structure
    sample: Sample  # of the standardised predictor, (η − centre) / scale
    centre: float
    scale: float
    interval: float  # the probability that a band holds
    family: str = "gaussian"

    def bands(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """The mean, standard deviation and bands of draws (points, draws)."""
        return checks.bands(draws, self.interval)

    def noise(self) -> np.ndarray:
        """The dispersion at the mean weight, in each draw: by default, the variance of log price's error."""
        return self.scale**2 * self.sample.draws[0].noise

    def level_equations(self) -> list[UpperEquation]:
        """The levels' equations, finest first."""
        return [
            UpperEquation(
                name=level.name,
                level=level,
                is_scaling=False,
                unit=self.scale,
                response=self.sample.draws[position - 1].theta,
                draws=self.sample.draws[position],
                diagnostics=self.sample.diagnostics[position],
            )
            for position, level in enumerate(self.structure.levels, 1)
        ]

    def upper_equations(self) -> list[UpperEquation]:
        """The levels' equations, then the scalings'."""
        equations = self.level_equations()
        for name, level in self.structure.scalings.items():
            position = self.structure.scaling_position(name)
            scaling = UpperEquation(
                name=f"{name}:scale",
                level=level,
                is_scaling=True,
                unit=1.0,
                response=self.sample.draws[position].theta,
                draws=self.sample.draws[position],
                diagnostics=self.sample.diagnostics[position],
            )
            equations.append(scaling)
        return equations

    def region_effects(self, equation: UpperEquation) -> np.ndarray:
        """The effect on log price of each region of a level, its parents' included: θ − intercept, (regions, draws)."""
        return self.scale * (equation.response.T - self.structure.intercept(self.sample.draws))
