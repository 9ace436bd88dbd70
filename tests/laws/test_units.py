"""A change of currency or unit changes nothing else."""

import numpy as np

from hedonic_cli import jobs

MONEY = ["value", "lower", "upper"]
IN_MILLIONS = 3.1e-6  # which puts log prices on both sides of zero
SQUARE_FEET = 10.7639
HECTARES = 1e-4
QUARTER_METRES = 4  # exact in binary, so that two sales that are equally far away stay so
MONTHS = 12
ROUNDING = 1e-6


def test_other_units_give_the_same_values_flags_comparables_and_test(case):
    market = case.market.in_other_units(
        price=IN_MILLIONS, area=SQUARE_FEET, lot=HECTARES, age=MONTHS, x=QUARTER_METRES, y=QUARTER_METRES
    )
    other = jobs.appraise(market.config("."), market.sales, market.roll)
    for table in ("values", "holdout"):
        np.testing.assert_allclose(other[table][MONEY], IN_MILLIONS * case.result[table][MONEY], rtol=ROUNDING)
    assert other["values"]["flags"].tolist() == case.result["values"]["flags"].tolist()
    assert other["comparables"]["sale_row"].tolist() == case.result["comparables"]["sale_row"].tolist()
    assert other["rejected"]["row"].tolist() == case.result["rejected"]["row"].tolist()
