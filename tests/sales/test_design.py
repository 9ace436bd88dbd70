import numpy as np
import pytest

from hedonic_cli.features.design import Design
from hedonic_cli.features.encoders import Curve
from hedonic_cli.features.periods import first_day, period_of
from hedonic_cli.features.trend import BrokenLine
from tests.support import cleaned, town


def test_a_design_replays_on_one_row_what_it_learned_on_all():
    config, frame = town()
    sales = cleaned(config, frame).sales
    design = Design.learn(sales, config, curves=True)
    np.testing.assert_allclose(design.matrix(sales.take(slice(7, 8))), design.matrix(sales)[7:8], atol=1e-12)
    scaled = design.matrix(sales)[:, design.positions("linear", "curve")]
    np.testing.assert_allclose([scaled.mean(axis=0), scaled.std(axis=0) - 1], 0, atol=1e-9)


def test_an_unseen_level_is_the_average_and_not_the_reference():
    config, frame = town()
    sales = cleaned(config, frame).sales
    design = Design.learn(sales, config)
    new = sales.take(slice(1))
    new.features["kind"] = "houseboat"
    assert design.matrix(new)[0, -1] == pytest.approx((frame["kind"] == "terraced").mean())


def test_a_curve_is_straight_beyond_its_knots():
    curve = Curve.learn(np.random.default_rng(0).normal(size=1000), count=7)
    for outside in ([3.0, 6, 9], [-9.0, -6, -3]):
        np.testing.assert_allclose(np.diff(curve.matrix(np.array(outside)), 2, axis=0), 0, atol=1e-8)


def test_the_broken_line_has_half_yearly_knots_and_fades_over_a_year():
    trend = BrokenLine.learn(np.arange(0.0, 1500))
    assert (np.abs(np.diff(trend.knots) - 183) < 30).all()
    assert trend.knots[-1] - trend.knots[-2] >= 150
    levels = (trend.knots[:-1] - 1499) / 1000  # a steady rise of 0.001 a day
    after = trend.matrix(1499 + np.array([-100, 0, 1, 366, 3000.0])) @ levels
    np.testing.assert_allclose(after, [-0.1, 0, 0.001, 0.1826, 0.1826], atol=1e-4)
    doubt = trend.drift_variance(1499 + np.array([0, 100, 400.0]), levels)
    assert 0 == doubt[0] < doubt[1] < doubt[2]


def test_a_gap_in_the_sales_leaves_no_unsupported_knot():
    day = np.r_[0:200, 1500:1700].astype(float)
    x = np.column_stack([np.ones(400), BrokenLine.learn(day).matrix(day)])
    assert np.linalg.matrix_rank(x) == x.shape[1]


def test_weeks_run_across_a_year_end():
    days = np.array(["2020-12-28", "2021-01-03", "2021-01-04"], "datetime64[D]").astype(int)
    weeks = period_of(days, "week")
    assert (weeks - weeks[0]).tolist() == [0, 0, 1]
    assert first_day(weeks, "week").tolist() == [days[0], days[0], days[2]]
