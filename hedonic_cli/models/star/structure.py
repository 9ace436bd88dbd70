"""A model's equations, and its linear predictor under any draws."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.engines.star.sampler import Draws, Equation, Scaling
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.limits import require_memory
from hedonic_cli.models.star.levels import Level
from hedonic_cli.models.star.terms import DATE, Term, learn_term, planned_terms, replaced
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.records import Properties


@dataclass(frozen=True)
class Structure:
    """The first equation is the linear columns, then the terms, then the intercept unless there are regions."""

    design: Design
    centre: np.ndarray  # the linear columns are standardised, so that one vague prior suits them all
    spread: np.ndarray
    terms: list[Term]
    levels: list[Level]  # finest first
    scalings: dict[str, Level]  # by the name of the scaled term

    @classmethod
    def learn(cls, sales: Properties, config: Config) -> "Structure":
        """From the config and the training sales."""
        planned = planned_terms(config)
        scales = {name: term.scale for name, term in planned.items() if term.scale}
        for name in [*config.star.levels, *(scale.by for scale in scales.values())]:
            if name not in config.regions:
                raise InputError(
                    f"star names the level '{name}', which is not in `regions`. {suggestion(name, config.regions)}"
                )
        Design.learn(sales, config)  # for its warnings about constant and collinear features, curves among them
        plain = {name: feature for name, feature in config.features.items() if name not in replaced(planned)}
        design = Design.learn(sales, config.model_copy(update={"features": plain}), trend=DATE not in replaced(planned))
        x = design.matrix(sales)[:, 1:]
        terms = [term for name in planned if (term := learn_term(name, planned[name], sales, config))]
        levels = [
            Level.learn(n, config.star.levels.get(n, settings.Level()), sales, config) for n in config.regions[::-1]
        ]
        scalings = {
            t.name: Level.learn(scales[t.name].by, scales[t.name], sales, config) for t in terms if t.name in scales
        }
        size = x.shape[1] + sum(len(term.basis.penalty) for term in terms)
        scaled = sum(len(term.basis.penalty) for term in terms if term.name in scalings)
        regions = len(levels[0].regions) if levels else 0
        needed = 8.0 * size * (10 * size + regions * (4 + 2 * scaled)) + 300_000.0 * config.star.chains * (
            size + regions
        )
        require_memory(
            needed, f"{size:,} coefficients and {regions:,} regions", "Use fewer knots, regions or star.chains"
        )
        return cls(design, x.mean(axis=0), x.std(axis=0), terms, levels, scalings)

    def designs(self, properties: Properties) -> list[Reduced]:
        """The first equation's."""
        linear = Reduced.full((self.design.matrix(properties)[:, 1:] - self.centre) / self.spread)
        ones = Reduced(np.ones((1, 1)), np.zeros(len(properties), int), np.ones(len(properties)))
        return [linear, *(term.design(properties) for term in self.terms)] + [ones] * (not self.levels)

    @property
    def penalties(self) -> list[np.ndarray]:
        """Those of `designs`."""
        return [np.zeros(len(self.centre)), *(t.basis.penalty for t in self.terms)] + [np.zeros(1)] * (not self.levels)

    def split(self, beta: np.ndarray) -> list[np.ndarray]:
        """The first equation's draws for each design, (k, draws)."""
        return np.split(beta.T, np.cumsum([len(penalty) for penalty in self.penalties])[:-1])

    def equations(self, sales: Properties) -> tuple[list[Equation], list[Scaling]]:
        """What the sampler takes."""
        codes = {level.name: level.codes(sales) for level in self.levels}

        def containing(inner: Level, outer: Level) -> np.ndarray:
            return codes[outer.name][np.unique(codes[inner.name], return_index=True)[1]]

        finest = codes[self.levels[0].name] if self.levels else None
        equations = [Equation(self.designs(sales), self.penalties, finest, len(sales))]
        for level, parent in zip(self.levels, [*self.levels[1:], None]):
            equations.append(level.equation(containing(level, parent) if parent else None, parent is None))
        place = {term.name: n for n, term in enumerate(self.terms, 1)}
        scalings = [
            Scaling(place[name], containing(self.levels[0], level), level.equation(None, False))
            for name, level in self.scalings.items()
        ]
        return equations, scalings

    def scaling_draws(self, name: str, draws: list[Draws]) -> Draws:
        """The draws of a scaled term's α and of its equation."""
        return draws[1 + len(self.levels) + list(self.scalings).index(name)]

    def predictor(
        self, properties: Properties, designs: list[Reduced], draws: list[Draws], part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standardised mean under some draws, (n, draws), and the variance of the effects that were never seen."""
        parts = self.split(draws[0].beta[part])
        mean, unseen = designs[0].times(parts[0]), np.zeros(len(properties))
        for n, term in enumerate(self.terms, 1):
            effect = designs[n].times(parts[n])
            if term.levels:
                usual = (
                    draws[0].variances[part, n].mean() if term.kind == "random" else np.var(term.basis.turn @ parts[n])
                )
                unseen += usual * designs[n].multiplier ** 2 * (term.values(properties)[:, 0] < 0)
            if level := self.scalings.get(term.name):
                own = self.scaling_draws(term.name, draws)
                alpha, new = _region_effect(level, properties, own.theta[part], own.beta[part], 0.0)
                unseen += new * own.noise[part].mean() * np.mean(effect**2, axis=1)
                effect *= 1 + alpha
            mean += effect
        above: np.ndarray | float = draws[len(self.levels)].beta[part, -1]  # the intercept
        for n in range(len(self.levels), 0, -1):
            above, new = _region_effect(
                self.levels[n - 1], properties, draws[n - 1].theta[part], draws[n].beta[part], above
            )
            unseen += new * draws[n].noise[part].mean()
        return mean + above, unseen


def _region_effect(
    level: Level, properties: Properties, effects: np.ndarray, slopes: np.ndarray, above: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """A region's own draws; or, if it had no sales, its parent's and what its covariates add."""
    codes = level.codes(properties)
    effect, new = effects.T[codes], codes < 0
    if new.any():
        x = level.matrix(properties.take(new))
        effect[new] = np.broadcast_to(above, effect.shape)[new] + x @ slopes[:, : x.shape[1]].T
    return effect, new
