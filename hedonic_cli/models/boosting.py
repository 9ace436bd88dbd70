"""Plain gradient boosting, the comparator that most offices would try first."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hedonic_cli.engines.boosting import Forest, Task, forest, grow
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import Model, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.tree_inputs import TreeInputs
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.records import Properties

STOPPING_SHARE = 0.15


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
        sales, y = training.sales, training.sales.log_price
        design, inputs = Design.learn(sales, training.config), TreeInputs.learn(sales)
        x = inputs.matrix(sales)
        held = np.random.default_rng(training.seed).permutation(len(y)) < max(1, STOPPING_SHARE * len(y))
        trees = forest(grow(x, inputs.categorical, [Task(y, held, {"learning_rate": 0.05}, 10_000)]))
        calibration = Calibration.learn(y[held] - trees.predict(x[held]), training.config.interval)
        return cls(inputs, trees, calibration, design, np.linalg.lstsq(design.matrix(sales), y)[0])

    def predict(self, properties: Properties) -> Predictive:
        x = self.inputs.matrix(properties)
        mean = self.trees.predict(x)
        for column, encoder in enumerate(self.design.encoders):  # an unseen level is the average of the common ones
            if encoder.levels and (unseen := np.isnan(x[:, column])).any():
                tried, guesses = x[unseen], []
                for level in encoder.levels[:8]:
                    tried[:, column] = self.inputs.levels[column].index(level)
                    guesses.append(self.trees.predict(tried))
                mean[unseen] = np.average(guesses, axis=0, weights=encoder.shares[:8])
        return self.calibration.predictive(mean, np.ones(len(x)), self.design.extra_variance(properties, self.slopes))
