"""The flat trees, in NumPy and in the kernel, against LightGBM's own predictions."""

import lightgbm
import numpy as np
import pandas as pd
import pytest

from hedonic_cli.engines import boosting
from hedonic_cli.engines.boosting import REPEATABLE, Binned, Forest, Task
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.flat_trees import FlatTrees

CATEGORY = 3  # the column that holds codes


@pytest.fixture(params=["numpy", "kernel"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(boosting, "FEW_COMPARISONS", np.inf if request.param == "numpy" else -1)


def learnable(n=1500):
    """Two columns have blanks, of which one tells the target. Another has zeros, and the last has 70 codes."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(n, 2)), rng.integers(-2, 3, n), rng.integers(70, size=n)])
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 3 + np.cos(x[:, CATEGORY])
    x[x[:, 0] > 1, 0] = np.nan
    x[rng.random(n) < 0.1, 1] = np.nan
    return x, np.exp(y / 2)


def awkward(booster):
    """Rows with blanks where training had none, codes that it never had, and values that lie on its thresholds."""
    rng = np.random.default_rng(1)
    x = learnable(700)[0]
    x[rng.random(x.shape) < 0.1] = np.nan
    x[:6, CATEGORY] = [-1, 70, 95, 96, 5000, 1e6]
    x[6:8, :CATEGORY] = [[np.inf], [-np.inf]]
    x[8, :CATEGORY] = -np.float32(1e-35)  # its threshold below zero
    flat = FlatTrees.from_lightgbm(booster.model_to_string())
    for row, (column, threshold) in enumerate(zip(flat.input[:200], flat.threshold), start=10):
        x[row, column] = threshold
    return x


def trained(**parameters):
    x, y = learnable()
    parameters = REPEATABLE | {"min_data_per_group": 5, "min_data_in_leaf": 5} | parameters
    return lightgbm.train(parameters, lightgbm.Dataset(x, y, categorical_feature=[CATEGORY]), 25)


def forest_of(*boosters):
    return Forest([FlatTrees.from_lightgbm(booster.model_to_string()) for booster in boosters])


@pytest.mark.parametrize(
    "parameters",
    [{"objective": "huber"}, {"objective": "gamma"}, {"num_leaves": 127}, {"min_gain_to_split": 1e9}],
    ids=["huber", "gamma", "deep", "no split"],
)
def test_predictions_are_lightgbms(either_path, parameters):
    booster = trained(**parameters)
    x = awkward(booster)
    forest = forest_of(booster)
    np.testing.assert_allclose(forest.predict(x), booster.predict(x), rtol=1e-14)
    np.testing.assert_allclose(forest.gains(), booster.feature_importance("gain"), rtol=1e-5)


def test_a_row_gets_the_mean_of_the_boosters_or_those_that_it_names(either_path):
    boosters = [trained(max_bin=bins, feature_fraction=0.7, seed=bins) for bins in (15, 255)]
    x = awkward(boosters[0])
    first, second = (booster.predict(x) for booster in boosters)
    only = np.resize([0, 1, 2], len(x))
    used = np.array([[True, False], [False, True], [True, True]])[only]
    expected = np.select([only == 0, only == 1], [first, second], (first + second) / 2)
    np.testing.assert_array_equal(forest_of(*boosters).predict(x, used), expected)
    as_in_format_1 = Forest(texts=pd.DataFrame({"booster": [booster.model_to_string() for booster in boosters]}))
    np.testing.assert_array_equal(as_in_format_1.predict(x, used), expected)


def test_boosters_that_share_their_bins_learn_their_own_targets_on_any_threads():
    x, y = learnable()
    held = np.arange(len(y)) % 5 == 0
    tasks = [Task(target=sign * y, stop_on=held, parameters={}, trees=60) for sign in (1, -1)]

    def grown_on(threads):
        with thread_limit(threads):
            return [booster.predict(x[held]) for booster in Binned(x, [CATEGORY], bins=63).grow(tasks)]

    up, down = grown_on(threads=2)
    assert np.corrcoef(up, y[held])[0, 1] > 0.8
    np.testing.assert_allclose(down, -up, rtol=0.01)
    np.testing.assert_array_equal(grown_on(threads=1), [up, down])
