"""From sales that pass the rules to a valuer. Every fit goes this way: a run's own, its self-test's and each fold's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.errors import listing
from hedonic_cli.features.factors import Factors
from hedonic_cli.features.records import Sales
from hedonic_cli.features.regions import points_are_centres
from hedonic_cli.feedback import warn
from hedonic_cli.models.registry import model_class
from hedonic_cli.models.training import Training
from hedonic_cli.pipeline.guard import Guard
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.sales.screen.prices import PriceScreen, screen_prices
from hedonic_cli.tables.project import Projection
from hedonic_cli.tables.table import RawTable


@dataclass(frozen=True)
class Prepared:
    """What is learned from a training set before any model is: the screen of prices, and the guard."""

    config: Config
    screen: PriceScreen
    guard: Guard
    kept: Sales  # those that pass the screen, blanks and all
    training: Training  # the same, with their blanks filled

    @classmethod
    def of(
        cls,
        sales: Sales,
        config: Config,
        approved: np.ndarray,
        side_tables: Mapping[str, RawTable] | None = None,
        factors: Factors | None = None,
    ) -> "Prepared":
        """`sales` are in canonical order. `approved` are the rows that people have decided to use."""
        screen = screen_prices(sales, config, approved)
        kept = sales.take(~screen.left_out)
        guard = Guard.learn(kept, config, screen.share)
        training = Training(
            sales=guard.filler.fill(kept),
            config=guard.filler.config_for(config),
            seed=config.seed,
            tables=side_tables or {},
            factors=factors,
        )
        return cls(config=config, screen=screen, guard=guard, kept=kept, training=training)

    def for_model(self, name: str) -> "Prepared":
        """With the blanks marked as a registered model asks."""
        if not model_class(name).marks_every_blank:
            return self
        filler = replace(self.guard.filler, indicators=list(self.guard.filler.numbers))
        training = replace(self.training, sales=filler.fill(self.kept), config=filler.config_for(self.config))
        return replace(self, guard=replace(self.guard, filler=filler), training=training)

    def fit(self, name: str, projection: Projection | None = None) -> Valuer:
        """Fit a registered model. Without the sales' `projection` it can predict, but cannot read a file's points."""
        kind = model_class(name)
        if self.config.directed and not kind.honours_directions:
            warn(
                f"The model `{name}` cannot honour a direction, so its values may go against that of "
                f"{listing(self.config.directed)}. The model of `appraise` can."
            )
        prepared = self.for_model(name)
        training = prepared.training
        guard = prepared.guard
        if kind.prefers_regions_to_centres and points_are_centres(training.sales):
            training = replace(training, sales=replace(training.sales, xy=None))
            guard = replace(guard, hides_points=True)
        return Valuer(name=name, config=self.config, projection=projection, model=kind.fit(training), guard=guard)
