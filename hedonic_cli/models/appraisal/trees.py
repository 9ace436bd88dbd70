"""The appraisal model's trees: those that correct the first stage, and those that predict the size of the error.

Each forest has a booster for each fold, which never saw that fold's prices and stopped growing when it ceased to
predict them better.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hedonic_cli.engines.boosting import Binned, Forest, Task
from hedonic_cli.engines.robust import NORMAL_MAD
from hedonic_cli.models.appraisal.location import LocationEstimate

FOLDS = 5
RELEARNING_SALES = 2000  # with fewer, trees cannot relearn location as well as the first stage gives it
# With more, they start from this much of it. One such forest does as well as the mean of two, from all and from none.
KEPT_LOCAL_SHARE = 0.5
LARGE_MARKET_SALES = 10_000  # from here, larger steps on fewer inputs save much time and cost little
BINS = 63
RAW_BINS = 255
PATIENCE = 30
SPREAD_PATIENCE = 15
EQUAL_WEIGHTS_SALES = 20  # the pull towards equal weights, which only a small market feels
LEAST_WEIGHT = 0.05  # a corrector with less is not worth its time
LEAST_SCALE = 1e-9  # a perfect fit can still be divided by

SPREAD_TREES = 100
SPREAD_LIMITS = (0.03, 10)  # of an error's size over the median size: the gamma loss takes no zero, and minds outliers
SPREAD_PARAMETERS = {
    "objective": "gamma",
    "num_leaves": 8,
    "min_data_in_leaf": 200,
    "learning_rate": 0.15,
    "feature_fraction": 0.3,
}


@dataclass(frozen=True)
class TreeTraining:
    """The sales as the trees see them."""

    inputs: np.ndarray  # (n, inputs)
    categorical: list[int]
    fold: np.ndarray  # (n,)

    @cached_property
    def binned(self) -> Binned:
        """Every input, for the first corrector and for the spread."""
        return Binned(self.inputs, self.categorical, BINS)

    def binned_raw(self, columns: list[int]) -> Binned:
        """Some of them, more finely."""
        categorical = [n for n, column in enumerate(columns) if column in self.categorical]
        return Binned(self.inputs[:, columns], categorical, RAW_BINS)


@dataclass(frozen=True)
class Corrector:
    """log price = start + offset + scale × trees.

    Trees on every input start from linear + local_share × local. Those on the raw columns start from the market's
    level.
    """

    local_share: float
    offset: float
    scale: float
    trees: Forest
    weight: float  # in the average of the correctors
    columns: list[int] | None = None  # the raw columns' positions among the inputs; None for every input

    def start(self, first_stage: LocationEstimate) -> np.ndarray:
        """What the trees add to."""
        return _start(first_stage, self.local_share, raw=self.columns is not None)

    def predict(self, first_stage: LocationEstimate, inputs: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Log prices, each by the booster that never saw its fold, or by them all."""
        seen = inputs if self.columns is None else inputs[:, self.columns]
        return self.start(first_stage) + self.offset + self.scale * self.trees.predict(seen, fold)


def _start(first_stage: LocationEstimate, local_share: float, raw: bool) -> np.ndarray:
    return first_stage.market if raw else first_stage.linear + local_share * first_stage.local


def grow_correctors(
    training: TreeTraining, first_stage: LocationEstimate, log_price: np.ndarray, raw_columns: list[int] | None
) -> tuple[list[Corrector], np.ndarray]:
    """The correctors, and their cross-fitted predictions, (correctors, n).

    One starts from the first stage, and with sales enough relearns part of location. Given `raw_columns`, a second has
    those alone, and then the cross-fitted errors choose the weights.
    """
    local_share = KEPT_LOCAL_SHARE if len(log_price) >= RELEARNING_SALES else 1.0
    residuals = log_price - first_stage.linear - first_stage.local
    scale = max(float(np.median(np.abs(residuals - np.median(residuals)))) / NORMAL_MAD, LEAST_SCALE)
    correctors = [_grow(training, first_stage, log_price, local_share, scale, columns=None)]
    if raw_columns is not None:
        correctors.append(_grow(training, first_stage, log_price, 0.0, scale, columns=raw_columns))
    predictions = np.array([corrector.predict(first_stage, training.inputs, training.fold) for corrector in correctors])
    weights = np.full(len(correctors), 1 / len(correctors))
    if raw_columns is not None:
        weights = _stacking_weights(predictions - log_price, scale)
    used = np.flatnonzero(weights)
    return [replace(correctors[n], weight=float(weights[n])) for n in used], predictions[used]


def _grow(
    training: TreeTraining,
    first_stage: LocationEstimate,
    log_price: np.ndarray,
    local_share: float,
    scale: float,
    columns: list[int] | None,
) -> Corrector:
    """A booster for each fold."""
    residuals = log_price - _start(first_stage, local_share, raw=columns is not None)
    offset = float(np.median(residuals))
    target = (residuals - offset) / scale
    parameters = _corrector_parameters(len(log_price))
    if columns is not None:
        parameters |= _raw_parameters(len(log_price))
    tasks = [
        Task(target=target, stop_on=training.fold == k, parameters=parameters | {"seed": k}, patience=PATIENCE)
        for k in range(FOLDS)
    ]
    binned = training.binned if columns is None else training.binned_raw(columns)
    trees = Forest(binned.grow(tasks))
    return Corrector(local_share=local_share, offset=offset, scale=scale, trees=trees, weight=1.0, columns=columns)


def _stacking_weights(errors: np.ndarray, scale: float) -> np.ndarray:
    """Weights that sum to 1 and minimise a resistant loss of the error (Breiman 1996), leaning to equal ones."""
    from scipy import optimize  # slow to import, and only a fit needs it

    count = len(errors)
    lean = EQUAL_WEIGHTS_SALES / errors.shape[1]

    def loss(weights: np.ndarray) -> float:
        return float(np.mean(np.sqrt(1 + (2 * weights @ errors / scale) ** 2)) + lean * np.sum(weights**2))

    total = optimize.LinearConstraint(np.ones(count), 1, 1)
    weights = optimize.minimize(loss, np.full(count, 1 / count), bounds=[(0, 1)] * count, constraints=total).x.round(2)
    weights[weights < LEAST_WEIGHT] = 0
    return weights / weights.sum()


def _raw_parameters(sales: int) -> dict[str, Any]:
    """These trees have everything to learn, and so are larger and take longer steps."""
    return {
        "alpha": 1.0,
        "num_leaves": int(np.clip(np.sqrt(sales) / 3, 6, 127)),
        "min_data_in_leaf": 10,
        "feature_fraction": 0.4,
    }


def _corrector_parameters(sales: int) -> dict[str, Any]:
    """For a target in units of its robust sd. A narrow Huber loss aims near the median."""
    is_large = sales >= LARGE_MARKET_SALES
    return {
        "objective": "huber",
        "alpha": 0.35 if is_large else 0.5,
        "learning_rate": 0.1 if is_large else 0.07,
        "num_leaves": int(np.clip(np.sqrt(sales) / 5, 4, 127)),
        "min_data_in_leaf": 60 if is_large else 30,
        "feature_fraction": 0.25 if is_large else 0.4,
        "lambda_l2": 5,
        "boost_from_average": False,
    }


def grow_spread(training: TreeTraining, errors: np.ndarray) -> Forest:
    """Trees that predict the size of a cross-fitted error, relative to the median size."""
    median_size = max(float(np.median(np.abs(errors))), LEAST_SCALE)
    sizes = np.clip(np.abs(errors) / median_size, *SPREAD_LIMITS)
    tasks = [
        Task(
            target=sizes,
            stop_on=training.fold == k,
            parameters=SPREAD_PARAMETERS,
            trees=SPREAD_TREES,
            patience=SPREAD_PATIENCE,
        )
        for k in range(FOLDS)
    ]
    return Forest(training.binned.grow(tasks))
