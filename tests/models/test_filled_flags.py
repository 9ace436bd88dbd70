"""A blank is filled with a fraction, which the trees have never seen."""

import lightgbm
import numpy as np
import pytest

from hedonic_cli.models.tree_inputs import Rounding


@pytest.mark.parametrize("shares", [[0.96, 0.04], [0.04, 0.96], [0.2, 0.6, 0.2], [0.5, 0.5]])
def test_trees_take_a_fraction_for_the_nearest_level(shares):
    levels = np.arange(len(shares), dtype=float)
    grade = np.repeat(levels, np.multiply(shares, 1000).astype(int))
    rounding = Rounding.learn(grade)
    sales = lightgbm.Dataset(rounding.apply(grade)[:, None], grade)
    trees = lightgbm.train({"learning_rate": 1, "verbose": -1, "num_threads": 1}, sales, num_boost_round=3)
    for offset in (-0.4, -0.003, 0, 0.003, 0.4):
        assert trees.predict(rounding.apply(levels + offset)[:, None]) == pytest.approx(levels, abs=1e-3)


def test_a_stored_rounding_gives_the_inputs_that_it_gave():
    assert Rounding(centre=0.0, scale=0.5, decimals=9).apply(np.array([0.003])) == [0.006]
