"""Every command gives a property the same value, whatever else is in the file."""

import numpy as np
import pandas as pd

from hedonic_cli import jobs
from hedonic_cli.config import override

FIGURES = ["value", "lower", "upper", "confidence"]
ROUNDING = 1e-9


def assert_same(found, expected):
    np.testing.assert_allclose(found[FIGURES], expected[FIGURES], rtol=ROUNDING)
    assert found["flags"].tolist() == expected["flags"].tolist()


def test_that_value_is_near_the_truth(case):
    values = case.result["values"]
    error = np.log(values["value"] / case.market.roll["true_value"])
    assert error.notna().all()
    assert error.abs().median() < (0.08 if case.market.recipe.blank_share else 0.06)


def test_value_gives_the_roll_what_appraise_gave(case):
    case.market.roll.to_csv("roll.csv", index=False)
    assert_same(jobs.value(case.run, "roll.csv")["values"], case.result["values"])


def test_a_property_alone_or_among_others_in_any_order_has_that_value(case):
    roll = case.market.roll
    for count in (1, 7, 290):
        some = roll.sample(count, random_state=count)
        assert_same(jobs.value(case.result, some)["values"], case.result["values"].loc[some.index])
    strangers = roll.assign(parcel="new " + roll["parcel"], lot=30 * roll["lot"], kind="castle")
    crowded = jobs.value(case.result, pd.concat([strangers, roll[::-1]]))["values"]
    assert_same(crowded[len(roll) :][::-1], case.result["values"])


def test_a_page_has_that_value_and_a_what_if_has_that_of_the_changed_record(case):
    rows = np.array([3, 40, 41, 300])
    explained = jobs.explain(case.run, rows=rows, changes=["lot=700"])
    values = case.result["values"].loc[rows - 1]
    steps = explained["steps"].groupby("row").agg(start=("typical_value", "first"), added=("amount", "sum"))
    np.testing.assert_allclose(steps["start"] + steps["added"], values["value"], atol=0.011)
    changed = jobs.value(case.run, case.market.roll.loc[rows - 1].assign(lot=700.0))["values"]
    np.testing.assert_allclose(explained["pages"]["value_with"], changed["value"], rtol=ROUNDING)


def test_desk_review_finds_no_change_where_there_is_none(case):
    config = override(case.config, {"appraise.previous": str(case.run)})
    shuffled = case.market.sales.sample(frac=1, random_state=0)
    changes = jobs.appraise(config, shuffled, case.market.roll[::-3])["changes"]
    parts = ["change", "change_market", "change_characteristics", "change_model"]
    np.testing.assert_allclose(changes[parts], 0, atol=ROUNDING)


def test_a_held_out_sale_has_the_value_that_a_run_without_it_gives(case):
    """In the self-test, and in `evaluate`."""
    sales = case.market.sales
    holdout = case.result["holdout"].sort_values("row")
    is_held = np.isin(sales.index + 1, holdout["row"])
    without = jobs.appraise(case.config, sales[~is_held], case.market.roll[:1])
    values = jobs.value(without, sales[is_held], date="own")["values"]
    split = {"evaluate": {"models": [case.market.model], "split": {"kind": "column", "column": "part"}}}
    scored = jobs.evaluate(override(case.config, split), sales.assign(part=np.where(is_held, "test", "train")))
    bounded = ["value", "lower", "upper"]
    np.testing.assert_allclose(holdout[bounded], values[bounded], rtol=ROUNDING)
    np.testing.assert_allclose(scored["predictions"].sort_values("row")[bounded], values[bounded], rtol=ROUNDING)
