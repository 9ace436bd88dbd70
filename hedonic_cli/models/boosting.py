"""Plain gradient boosting (Friedman 2001), the comparator that most offices would try first.

log price = f(features, regions, place, date) + ε, with f a sum of trees fitted by least squares, and ε a Student-t that
is calibrated on the sales that stopped the trees' growth.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hedonic_cli.engines.boosting import Binned, Forest, Task
from hedonic_cli.features.design import Design
from hedonic_cli.features.encoders import Encoder
from hedonic_cli.features.records import Properties
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import Model
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.training import Training
from hedonic_cli.models.tree_inputs import TreeInputs

STOPPING_SHARE = 0.15  # of the sales, held out to decide when to stop
LEARNING_RATE = 0.05
BINS = 255
MOST_TREES = 10_000
COMMON_LEVELS = 8  # an unseen level is valued as the average of so many; each costs a prediction


@dataclass(frozen=True)
class Boosting(Model):
    """LightGBM on log price with its default tree shape and early stopping."""

    inputs: TreeInputs
    trees: Forest
    calibration: Calibration
    design: Design  # with `slopes`, only to widen intervals for unseen levels and dates
    slopes: np.ndarray

    uses_regions = True

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        y = sales.log_price
        design = Design.learn(sales, training.config)
        inputs = TreeInputs.learn(sales, training.config)
        x = inputs.matrix(sales)
        is_stopping = np.random.default_rng(training.seed).permutation(len(y)) < max(1, STOPPING_SHARE * len(y))
        task = Task(target=y, stop_on=is_stopping, parameters={"learning_rate": LEARNING_RATE}, trees=MOST_TREES)
        trees = Forest(Binned(x, inputs.categorical, BINS).grow([task]))
        return cls(
            inputs=inputs,
            trees=trees,
            calibration=Calibration.learn(y[is_stopping] - trees.predict(x[is_stopping]), training.config.interval),
            design=design,
            slopes=np.linalg.lstsq(design.matrix(sales), y)[0],
        )

    def predict(self, properties: Properties) -> Predictive:
        x = self.inputs.matrix(properties)
        mean = self.trees.predict(x)
        for encoder in self.design.encoders:
            unseen = np.isnan(x[:, self.inputs.names.index(f"feature:{encoder.name}")])
            if encoder.levels and not encoder.order and unseen.any():
                mean[unseen] = self._average_over_levels(x[unseen], encoder)
        extra_variance = self.design.extra_variance(properties, self.slopes)
        return self.calibration.predictive(mean, spread=np.ones(len(x)), extra_variance=extra_variance)

    def _average_over_levels(self, x: np.ndarray, category: Encoder) -> np.ndarray:
        """The mean prediction over a category's common levels, weighted by their shares. `x` is overwritten."""
        name = f"feature:{category.name}"
        predictions = []
        for level in category.levels[:COMMON_LEVELS]:
            x[:, self.inputs.names.index(name)] = self.inputs.levels[name].index(level)
            predictions.append(self.trees.predict(x))
        return np.average(predictions, axis=0, weights=category.shares[:COMMON_LEVELS])
