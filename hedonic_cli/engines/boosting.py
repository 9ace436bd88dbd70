"""Boosted trees on LightGBM. Each booster is grown on one thread and kept as its text, so results repeat anywhere."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import lightgbm
import numpy as np
import pandas as pd

from hedonic_cli.engines.compiled import blocks, threaded
from hedonic_cli.feedback import progress

COMMON = {"verbosity": -1, "num_threads": 1, "deterministic": True, "force_col_wise": True}
MOST_TREES = 3000
PATIENCE = 60


@dataclass(frozen=True)
class Forest:
    """One or more boosters."""

    texts: pd.DataFrame  # the one column `booster`

    @cached_property
    def _boosters(self) -> list[lightgbm.Booster]:
        return [lightgbm.Booster(model_str=text) for text in self.texts["booster"]]

    def predict(self, inputs: np.ndarray, only: np.ndarray | None = None) -> np.ndarray:
        """The boosters' mean; but a row whose `only` is not −1 gets that booster alone."""
        only = np.full(len(inputs), -1) if only is None else only
        boosters, total = self._boosters, np.zeros(len(inputs))

        def block(part: slice) -> None:
            for number, booster in enumerate(boosters):
                rows = part.start + np.flatnonzero((only[part] < 0) | (only[part] == number))
                if len(rows):
                    total[rows] += booster.predict(inputs[rows], num_threads=1)

        threaded(block, blocks(len(inputs), 2048))
        return total / np.where(only < 0, len(boosters), 1)


@dataclass(frozen=True)
class Task:
    """One booster to grow."""

    target: np.ndarray
    stop_on: np.ndarray  # rows that are not learned from, and decide when to stop
    parameters: dict[str, Any]
    trees: int = MOST_TREES


def grow(inputs: np.ndarray, categorical: list[int], tasks: list[Task]) -> list[str]:
    """Grow boosters side by side, and return their texts."""

    def one(task: Task) -> str:
        parameters = COMMON | task.parameters
        learned = ~task.stop_on
        train = lightgbm.Dataset(
            inputs[learned], task.target[learned], categorical_feature=categorical, params=parameters
        )
        held = [train.create_valid(inputs[task.stop_on], task.target[task.stop_on])]
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        return lightgbm.train(parameters, train, task.trees, held, callbacks=[stop]).model_to_string()

    with progress("Growing trees", len(tasks)) as advance:
        return threaded(one, tasks, advance)


def forest(texts: list[str]) -> Forest:
    """A forest of these boosters."""
    return Forest(pd.DataFrame({"booster": texts}))
