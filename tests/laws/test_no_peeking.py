"""A test price never reaches its own prediction."""

import numpy as np

from hedonic_cli import jobs
from hedonic_cli.config import override

PREDICTED = ["value", "lower", "upper"]


def with_other_prices(sales, is_changed):
    """Some are changed enough for the screen to leave them out."""
    factor = np.exp(np.random.default_rng(0).normal(0.1, 0.3, len(sales)))
    return sales.assign(price=sales["price"] * np.where(is_changed, factor, 1))


def assert_same_predictions(first, second):
    first, second = (table.sort_values("row", kind="stable") for table in (first, second))
    assert first["row"].tolist() == second["row"].tolist()
    assert (first["price"].to_numpy() != second["price"].to_numpy()).all()
    np.testing.assert_allclose(first[PREDICTED], second[PREDICTED], rtol=1e-9)


def test_in_the_self_test(case):
    sales = case.market.sales
    holdout = case.result["holdout"]
    changed = with_other_prices(sales, np.isin(sales.index + 1, holdout["row"]))
    assert_same_predictions(jobs.appraise(case.config, changed, case.market.roll[:1])["holdout"], holdout)


def test_in_evaluate(case):
    """Here a property may have sales on both sides of the split."""
    split = {"kind": "column", "column": "part"}
    config = override(case.config, {"evaluate": {"models": [case.market.model, "boosting"], "split": split}})
    is_test = case.market.sales.index % 4 == 0
    sales = case.market.sales.assign(part=np.where(is_test, "test", "train"))
    first, second = (jobs.evaluate(config, each) for each in (sales, with_other_prices(sales, is_test)))
    assert_same_predictions(first["predictions"], second["predictions"])
