"""A model's equations, and its linear predictor under any draws.

The sampler's equations, and so its draws, come in this order:

    0            the sales'
    1 … L        each level's, finest first. The θ of level i is drawn with equation i − 1, and explained by equation i
    L + 1 …      each scaling's

The first equation's designs are the linear columns, then the terms, and then the intercept if there are no levels. With
levels, the intercept is the last coefficient of equation L.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star.equations import Draws, Equation, Scaling
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.features.design import Design, TrendKind
from hedonic_cli.features.records import Properties
from hedonic_cli.limits import require_memory
from hedonic_cli.models.star.levels import Level
from hedonic_cli.models.star.plan import DATE, planned_terms, replaced_columns
from hedonic_cli.models.star.terms import Term, learn_term
from hedonic_cli.tables.table import RawTable

FLOAT_BYTES = 8.0
TRACE_BYTES = 300_000.0  # allowed for each parameter in each chain: its trace, and the work of its diagnostics


@dataclass(frozen=True)
class Structure:
    """All that is learned from the training sales before sampling."""

    design: Design  # the linear columns. Its first, the intercept, is not used
    centre: np.ndarray  # their means (linear,). They are standardised, so that one vague prior suits them all
    spread: np.ndarray  # their standard deviations (linear,)
    terms: list[Term]
    levels: list[Level]  # finest first
    scalings: dict[str, Level]  # by the name of the scaled term

    @classmethod
    def learn(cls, sales: Properties, config: Config, tables: Mapping[str, RawTable]) -> "Structure":
        """From the training sales, the config, and the tables of the files that it names."""
        planned = planned_terms(config)
        scales = {name: term.scale for name, term in planned.items() if term.scale}
        _check_level_names([*config.star.levels, *(scale.by for scale in scales.values())], config)
        design = _linear_design(sales, config, replaced_columns(planned))
        linear = design.matrix(sales)[:, 1:]
        learned = [learn_term(name, term, sales, config, tables) for name, term in planned.items()]
        terms = [term for term in learned if term is not None]
        levels = [
            Level.learn(name, config.star.levels.get(name, settings.Level()), sales, config, tables)
            for name in reversed(config.regions)
        ]
        scalings = {}
        for term in terms:
            if term.name in scales:
                scale = scales[term.name]
                scalings[term.name] = Level.learn(scale.by, scale, sales, config, tables)
        structure = cls(
            design=design,
            centre=linear.mean(axis=0),
            spread=linear.std(axis=0),
            terms=terms,
            levels=levels,
            scalings=scalings,
        )
        structure._require_memory(config.star.chains)
        return structure

    def _require_memory(self, chains: int) -> None:
        """Refuse a model that is too large to sample."""
        size = len(self.centre) + sum(term.basis.size for term in self.terms)
        scaled_size = sum(term.basis.size for term in self.terms if term.name in self.scalings)
        regions = len(self.levels[0].regions) if self.levels else 0
        # Room for ten arrays of shape (D, D), four of (R, D) and two of (R, D, S).
        cross_products = FLOAT_BYTES * size * (10 * size + regions * (4 + 2 * scaled_size))
        traces = TRACE_BYTES * chains * (size + regions)
        require_memory(
            cross_products + traces,
            f"{size:,} coefficients and {regions:,} regions",
            "Use fewer knots, regions or star.chains",
        )

    def designs(self, properties: Properties) -> list[Reduced]:
        """The first equation's designs."""
        linear = (self.design.matrix(properties)[:, 1:] - self.centre) / self.spread
        designs = [Reduced.full(linear), *(term.design(properties) for term in self.terms)]
        if not self.levels:
            designs.append(Reduced.intercept(len(properties)))
        return designs

    @property
    def penalties(self) -> list[np.ndarray]:
        """The diagonal of K for each of `designs`."""
        penalties = [np.zeros(len(self.centre)), *(term.basis.penalty for term in self.terms)]
        if not self.levels:
            penalties.append(np.zeros(1))
        return penalties

    def split(self, beta: np.ndarray) -> list[np.ndarray]:
        """The first equation's draws, (draws, D), as an array (k, draws) for each of `designs`."""
        ends = np.cumsum([len(penalty) for penalty in self.penalties])
        return np.split(beta.T, ends[:-1])

    def intercept(self, draws: list[Draws]) -> np.ndarray:
        """The intercept in each draw."""
        return draws[len(self.levels)].beta[:, -1]

    def scaling_position(self, name: str) -> int:
        """The position among the equations of the scaling of the term with this name."""
        return 1 + len(self.levels) + list(self.scalings).index(name)

    def equations(self, sales: Properties) -> tuple[list[Equation], list[Scaling]]:
        """What the sampler takes: the hierarchy's equations, and the scalings."""
        codes = {level.name: level.codes(sales) for level in self.levels}

        def containing(inner: Level, outer: Level) -> np.ndarray:
            """For each region of `inner`, the region of `outer` that it lies in."""
            _, first_sale = np.unique(codes[inner.name], return_index=True)
            return codes[outer.name][first_sale]

        first = Equation(
            designs=self.designs(sales),
            penalties=self.penalties,
            region=codes[self.levels[0].name] if self.levels else None,
            observations=len(sales),
        )
        equations = [first]
        for level, parent in zip(self.levels, self.levels[1:]):
            equations.append(level.equation(parent=containing(level, parent), intercept=False))
        if self.levels:
            equations.append(self.levels[-1].equation(parent=None, intercept=True))

        design_positions = {term.name: position for position, term in enumerate(self.terms, 1)}
        scalings = [
            Scaling(
                term=design_positions[name],
                group=containing(self.levels[0], level),
                equation=level.equation(parent=None, intercept=False),
            )
            for name, level in self.scalings.items()
        ]
        return equations, scalings

    def predictor(
        self, properties: Properties, designs: list[Reduced], draws: list[Draws]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standardised mean under each draw, (n, draws), and the variance that the draws leave out, (n,).

        `designs` are those of the properties. A label or region that had no sales has no draws of its own: the mean
        takes its expected effect, and the variance what its own effect might add.
        """
        coefficients = self.split(draws[0].beta)
        mean = designs[0].times(coefficients[0])
        unseen_variance = np.zeros(len(properties))

        for position, term in enumerate(self.terms, 1):
            design = designs[position]
            effect = design.times(coefficients[position])
            if term.levels:
                label_variance = _label_variance(term, coefficients[position], draws[0].variances[:, position])
                unseen_variance += label_variance * design.multiplier**2 * term.is_unseen(properties)
            if term.name in self.scalings:
                scaling = draws[self.scaling_position(term.name)]
                alpha, is_unseen = _region_effect(
                    self.scalings[term.name], properties, effects=scaling.theta, beta=scaling.beta, parent_effect=0.0
                )
                unseen_variance += is_unseen * scaling.noise.mean() * np.mean(effect**2, axis=1)
                effect *= 1 + alpha
            mean += effect

        # From the coarsest level down. A region's effect includes its parent's, and so the intercept.
        region_effect = self.intercept(draws)
        for position, level in reversed(list(enumerate(self.levels, 1))):
            region_effect, is_unseen = _region_effect(
                level,
                properties,
                effects=draws[position - 1].theta,
                beta=draws[position].beta,
                parent_effect=region_effect,
            )
            unseen_variance += is_unseen * draws[position].noise.mean()
        return mean + region_effect, unseen_variance


def _check_level_names(names: list[str], config: Config) -> None:
    for name in names:
        if name not in config.regions:
            raise InputError(
                f"star names the level '{name}', which is not in `regions`. {suggestion(name, config.regions)}"
            )


def _linear_design(sales: Properties, config: Config, replaced: set[str]) -> Design:
    """The design of the features and the trend, less the columns that terms replace."""
    trend: TrendKind = "line" if config.star.response else "smooth"
    Design.learn(
        sales, config, trend=trend
    )  # for its warnings about constant and collinear features, curves among them
    features = {name: feature for name, feature in config.features.items() if name not in replaced}
    return Design.learn(
        sales, config.model_copy(update={"features": features}), trend="none" if DATE in replaced else trend
    )


def _label_variance(term: Term, coefficients: np.ndarray, term_variance: np.ndarray) -> float:
    """The variance of an unseen label's effect, from the term's draws of β (k, draws) and of τ².

    For random effects it is τ². A Markov field's τ² is of differences between neighbours, so there it is the variance
    of the known regions' effects.
    """
    if term.kind == "random":
        return term_variance.mean()
    return np.var(term.basis.turn @ coefficients)


def _region_effect(
    level: Level, properties: Properties, *, effects: np.ndarray, beta: np.ndarray, parent_effect: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The effect of each property's region, (n, draws), and which properties' regions had no sales, (n,).

    A region with sales has its column of `effects` (draws, regions). Any other has `parent_effect`, and what its
    covariates add under `beta`, the draws of the level's equation.
    """
    codes = level.codes(properties)
    effect = effects.T[codes]
    is_unseen = codes < 0
    if is_unseen.any():
        x = level.property_matrix(properties.take(is_unseen))
        slopes = beta[:, : x.shape[1]]  # without the intercept
        effect[is_unseen] = np.broadcast_to(parent_effect, effect.shape)[is_unseen] + x @ slopes.T
    return effect, is_unseen
