"""Gradient-boosted trees (Friedman 2001), grown by LightGBM (Ke et al. 2017).

A booster is f(x) = Σ_t tree_t(x), each tree fitted to the gradient of the loss at the sum of those before it. Inputs
are (n, columns). Each booster is grown on one thread, so results repeat anywhere. It is kept as `FlatTrees`, so a saved
model predicts without LightGBM.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.engines.flat_trees import CompiledTrees, FlatTrees
from hedonic_cli.feedback import progress

REPEATABLE = {"verbosity": -1, "num_threads": 1, "deterministic": True, "force_col_wise": True}
MOST_TREES = 3000
PATIENCE = 60
BLOCK_ROWS = 8192  # that one thread predicts at a time
FEW_COMPARISONS = 3_000_000  # rows × splits of one booster. Up to so many, NumPy is done before a kernel is loaded


@dataclass(frozen=True)
class Forest:
    """One or more boosters."""

    boosters: list[FlatTrees] = field(default_factory=list)
    texts: pd.DataFrame | None = None  # format 1 has these in their place: LightGBM's own, in the column `booster`

    @cached_property
    def _boosters(self) -> list[FlatTrees]:
        return self.boosters if self.texts is None else list(map(FlatTrees.from_lightgbm, self.texts["booster"]))

    @cached_property
    def _compiled(self) -> CompiledTrees:
        return CompiledTrees(self._boosters)

    def __len__(self) -> int:
        return len(self._boosters)

    def gains(self) -> np.ndarray:
        """(inputs,) the loss that splits on each input saved, over all the boosters."""
        return np.sum([booster.gains for booster in self._boosters], axis=0)

    def predict(self, inputs: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
        """The boosters' mean. `used`, (n, boosters), says which of them each row is to have; by default all."""
        used = np.ones((len(inputs), len(self)), bool) if used is None else used
        return self.each(inputs, used).cumsum(axis=1)[:, -1] / used.sum(axis=1)

    def each(self, inputs: np.ndarray, used: np.ndarray) -> np.ndarray:
        """(n, boosters) each one's prediction where it is `used`, and 0 elsewhere."""
        boosters = self._boosters
        predicted = np.zeros(used.shape)
        is_few = len(inputs) * max(len(booster.leaf) for booster in boosters) <= FEW_COMPARISONS
        compiled = None if is_few else self._compiled

        def predict_block(block: slice) -> None:
            ranks = compiled.ranks(inputs[block]) if compiled else np.empty(0)
            for number, booster in enumerate(boosters):
                rows = np.flatnonzero(used[block, number])
                if compiled:
                    predicted[block][rows, number] = compiled.predict(number, ranks.take(rows, axis=1))
                else:
                    predicted[block][rows, number] = booster.predict(inputs[block][rows])

        threaded(predict_block, blocks(len(inputs), BLOCK_ROWS))
        return predicted


@dataclass(frozen=True)
class Task:
    """One booster to grow."""

    target: np.ndarray  # (n,)
    stop_on: np.ndarray  # (n,) the rows that are not learned from, and decide when to stop
    parameters: dict[str, Any]  # LightGBM's
    trees: int = MOST_TREES
    patience: int = PATIENCE  # trees without a gain on those rows, after which growth stops
    least_gain: float = 0.0  # in their mean loss, that counts as one


class Binned:
    """Inputs cut into bins once, for any number of boosters."""

    def __init__(self, inputs: np.ndarray, categorical: list[int], bins: int) -> None:
        """`categorical` are the columns that hold codes."""
        import lightgbm  # slow to import, and only a fit needs it

        self._parameters = REPEATABLE | {"max_bin": bins, "feature_pre_filter": False}
        self._all = lightgbm.Dataset(
            inputs, np.zeros(len(inputs)), categorical_feature=categorical, params=self._parameters
        ).construct()

    def grow(self, tasks: list[Task]) -> list[FlatTrees]:
        """Grow boosters side by side."""
        import lightgbm

        def rows_of(mask: np.ndarray, target: np.ndarray) -> lightgbm.Dataset:
            return self._all.subset(np.flatnonzero(mask).tolist()).construct().set_label(target[mask])

        def grow_one(task: Task) -> FlatTrees:
            booster = lightgbm.train(
                self._parameters | task.parameters,
                rows_of(~task.stop_on, task.target),
                num_boost_round=task.trees,
                valid_sets=[rows_of(task.stop_on, task.target)],
                callbacks=[lightgbm.early_stopping(task.patience, verbose=False, min_delta=task.least_gain)],
                keep_training_booster=True,  # or it would write its text and read it back
            )
            return FlatTrees.from_lightgbm(booster.model_to_string())

        with progress("Growing trees", len(tasks)) as advance:
            return threaded(grow_one, tasks, advance)
