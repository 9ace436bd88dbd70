"""The appraisal model's trees: those that correct the regression, and those that predict the size of the error.

The map is cut into cells of a few sites, and the cells are dealt into groups. Each booster learns from some of the
groups, and stops growing when it ceases to predict the others better. A sold property has the mean of the boosters that
never saw its group, and an unsold one the mean of all. So neighbours that both sold mostly have the very same trees.

The config's seed plays no part: an office should have no setting that moves a value for no reason.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hedonic_cli.engines.boosting import Binned, Forest, Task
from hedonic_cli.features.records import row_hashes
from hedonic_cli.models.appraisal.lots import cells_of

GROUPS = 10  # and as many boosters
UNSEEN_GROUPS = 4  # by each booster
FEWEST_CELLS = 40  # a cell with more than this share of the properties is cut up
# By sales. Ever more of them would bear ever more and larger trees, for ever less gain; these keep the time linear.
LEARNING_RATES = {2000: 0.07, 10_000: 0.15, 50_000: 0.15, 400_000: 0.25}
LEAF_SALES = {2000: 20.0, 10_000: 40.0}  # the fewest
LEAST_GAINS = {50_000: 0.0, 200_000: 3e-4}  # in a loss of about 0.35, for which to go on
MOST_LEAVES = 64
BINS = 127
PATIENCE = 20

SPREAD_BINS = 63
SPREAD_PATIENCE = 10
SPREAD_TREES = 60
SPREAD_LIMITS = (0.03, 10)  # of an error's size over the median size: the gamma loss takes no zero, and minds outliers
SPREAD_PARAMETERS = {
    "objective": "gamma",
    "num_leaves": 8,
    "min_data_in_leaf": 120,
    "learning_rate": 0.22,
    "feature_fraction": 0.3,
}
LEAST_SCALE = 1e-9  # a perfect fit can still be divided by


@dataclass(frozen=True)
class Groups:
    """Which boosters value which properties."""

    of_property: np.ndarray  # (sold properties + 1,) and then −1 for the unsold
    boosters: np.ndarray  # (groups + 1, boosters) a mask of those that never saw each group; the last row has all

    @classmethod
    def draw(cls, xy: np.ndarray, sold_property: np.ndarray) -> "Groups":
        """A cell's group follows from its place, so that one sale more or less changes few."""
        places = xy[np.unique(sold_property, return_index=True)[1]]
        cells = cells_of(places)
        cells["part"] = cells.groupby(list(cells)).cumcount() // max(1, len(places) // FEWEST_CELLS)
        _, cell, sizes = np.unique(row_hashes(cells), return_inverse=True, return_counts=True)
        group_of_cell = GROUPS * (np.cumsum(sizes) - sizes) // len(places)
        steps_back = (np.arange(GROUPS)[:, None] - np.arange(GROUPS)) % GROUPS
        boosters = np.vstack([steps_back < UNSEEN_GROUPS, np.ones(GROUPS, bool)])
        return cls(of_property=np.append(group_of_cell[cell], -1), boosters=boosters)

    def used_for(self, sold_property: np.ndarray) -> np.ndarray:
        """(n, boosters) a mask, for properties with these numbers."""
        return self.boosters[self.of_property[sold_property]]


@dataclass(frozen=True)
class Correction:
    """offset + scale × trees, in log price."""

    offset: float
    scale: float
    trees: Forest

    @classmethod
    def grow(
        cls, binned: Binned, residuals: np.ndarray, scale: float, unseen: np.ndarray, signs: list[int]
    ) -> "Correction":
        """`unseen`, (n, boosters), marks the sales that each may not learn from. `signs` are the inputs' directions."""
        offset = float(np.median(residuals))
        parameters = _parameters(len(residuals)) | {"monotone_constraints": signs}
        tasks = [
            Task(
                target=(residuals - offset) / scale,
                stop_on=stop_on,
                parameters=parameters | {"seed": number},
                patience=PATIENCE,
                least_gain=_by_sales(LEAST_GAINS, len(residuals)),
            )
            for number, stop_on in enumerate(unseen.T)
        ]
        return cls(offset=offset, scale=scale, trees=Forest(binned.grow(tasks)))

    def predict(self, inputs: np.ndarray, used: np.ndarray) -> np.ndarray:
        """(n,) by the boosters that are `used` for each row."""
        return self.offset + self.scale * self.trees.predict(inputs, used)

    def by_group(self, inputs: np.ndarray, groups: Groups) -> np.ndarray:
        """(groups + 1, n) by the boosters of each group."""
        each = self.trees.each(inputs, np.ones((len(inputs), len(self.trees)), bool))
        return self.offset + self.scale * (groups.boosters / groups.boosters.sum(axis=1, keepdims=True)) @ each.T


def _by_sales(settings: dict[int, float], sales: int) -> float:
    """Along the line between two sizes, so that one sale more is never a step."""
    return float(np.interp(sales, list(settings), list(settings.values())))


def _parameters(sales: int) -> dict[str, Any]:
    """For a target in units of its robust sd. A narrow Huber loss aims near the median."""
    return {
        "objective": "huber",
        "alpha": 0.6,
        "learning_rate": _by_sales(LEARNING_RATES, sales),
        "num_leaves": int(np.clip(np.sqrt(sales) / 4, 4, MOST_LEAVES)),
        "min_data_in_leaf": int(_by_sales(LEAF_SALES, sales)),
        "feature_fraction": 0.4,
        "lambda_l2": 5,
        "boost_from_average": False,
    }


def grow_spread(inputs: np.ndarray, categorical: list[int], errors: np.ndarray, unseen: np.ndarray) -> Forest:
    """Trees that predict the size of an error, relative to the median size."""
    median_size = max(float(np.median(np.abs(errors))), LEAST_SCALE)
    sizes = np.clip(np.abs(errors) / median_size, *SPREAD_LIMITS)
    tasks = [
        Task(target=sizes, stop_on=stop_on, parameters=SPREAD_PARAMETERS, trees=SPREAD_TREES, patience=SPREAD_PATIENCE)
        for stop_on in unseen.T
    ]
    return Forest(Binned(inputs, categorical, SPREAD_BINS).grow(tasks))
