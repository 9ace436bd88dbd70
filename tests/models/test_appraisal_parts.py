"""The appraisal model's fast paths against plain algebra, and its treatment of directions and of unknown places."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.engines.svc.problem import Evaluation, Problem
from hedonic_cli.errors import InputError
from hedonic_cli.models.appraisal import model as appraisal
from hedonic_cli.models.appraisal.directions import Ramp, constrained
from hedonic_cli.models.appraisal.lots import draw_lots
from hedonic_cli.models.appraisal.regression import changes_without_each
from hedonic_cli.models.appraisal.trees import Groups
from hedonic_cli.pipeline.fitting import Prepared
from tests.laws.markets import make
from tests.support import cleaned, median_error, town


def warned(result, words):
    return [text for text in result.summary["warnings"] if words in text]


def test_a_propertys_coefficients_are_those_of_a_fit_without_its_sales():
    rng = np.random.default_rng(0)
    xy = rng.random((40, 2))
    sigma = np.exp(-3 * np.linalg.norm(xy[:, None] - xy, axis=2)) + 0.3 * np.eye(40)
    sold_property = np.arange(40) % 30
    x = np.column_stack([np.ones(40), rng.normal(size=(40, 2)), sold_property == 3])  # one property is of its own kind
    y = rng.normal(size=40)

    def fit(rows):
        weighted = np.linalg.solve(sigma[np.ix_(rows, rows)], x[rows])
        covariance = np.linalg.inv(weighted.T @ x[rows] + np.diag([0, 1, 1, 1]))
        return covariance @ weighted.T @ y[rows], covariance

    mean, covariance = fit(np.ones(40, bool))
    whitening = sparse.csr_array(np.linalg.inv(np.linalg.cholesky(sigma)))
    problem = Problem(xy=xy, design=x, loadings=x[:, :1], y=y, noise=np.ones(40), time=np.zeros(40))
    changes, change_of = changes_without_each(whitening, problem, mean, covariance, sold_property)
    assert change_of[3] > 0
    assert change_of[-1] == 0
    for number in np.flatnonzero(change_of):
        np.testing.assert_allclose(mean + changes[change_of[number]], fit(sold_property != number)[0], atol=1e-9)


def test_the_constrained_coefficients_are_the_likeliest_that_keep_the_directions():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(5, 5))
    free = Evaluation(
        parameters=None, deviance=0, mean=np.array([9, 0.3, 0.1, 0.5, 0.2]), mean_covariance=root @ root.T
    )
    grade = Ramp(name="grade", sign=1, nodes=np.arange(4.0), columns=np.vstack([np.zeros(5), np.eye(5)[1:4]]))
    age = Ramp(name="age", sign=-1, nodes=np.array([-1.0, 1.0]), columns=np.outer([-1, 1], np.eye(5)[4]))
    precision = np.linalg.inv(free.mean_covariance)
    rising = optimize.LinearConstraint(np.vstack([grade.slopes, -age.slopes]), 0, np.inf)
    best = optimize.minimize(
        lambda mean: (mean - free.mean) @ precision @ (mean - free.mean), free.mean, constraints=rising, tol=1e-14
    )
    np.testing.assert_allclose(constrained(free, [grade, age])[0], best.x, atol=1e-5)


def test_a_value_is_its_formula_with_dense_kriging():
    config, frame = town(800)
    sales = cleaned(config, frame).sales
    valuer = Prepared.of(sales.take(slice(20, None)), config, np.empty(0)).fit("appraisal")
    estimator = replace(valuer.model.estimator, trust=0.7)
    neighbours = estimator.neighbours
    svc = estimator.regression.svc
    homes = valuer.as_seen(sales.take(slice(20)))
    found = estimator.estimate(homes, np.full(20, -1)).log_value
    assert estimator.kept.min() < 1

    mean = svc.optimum.at.mean
    parameters = svc.optimum.at.parameters
    (x, loadings), (sold_x, sold_loadings) = (svc.terms.matrices(each) for each in (homes, svc.sales))

    def with_trees(properties, x):
        inputs = estimator.inputs.matrix(properties)
        trees = np.mean([booster.predict(inputs) for booster in estimator.correction.trees.boosters], axis=0)
        return x @ (estimator.kept * mean) + estimator.correction.offset + estimator.correction.scale * trees

    def covariances(first, second):
        distance = np.linalg.norm(first[:, None] - second, axis=2)
        return parameters.variances * np.exp(-distance[..., None] / parameters.ranges)

    everyone = neighbours._members(homes.xy, homes.day, np.full(20, -1), np.full(20, -np.inf))
    starts = with_trees(homes, x)
    residuals = svc.sales.log_price - np.array([sold_x @ mean, with_trees(svc.sales, sold_x)])
    means = estimator._stages(estimator.place(homes), estimator._left_out(np.full(20, -1)), np.zeros(20)).means
    for home, near in enumerate(everyone):
        xy = svc.sales.xy[near]
        sigma = np.einsum("ijp,ip,jp->ij", covariances(xy, xy), sold_loadings[near], sold_loadings[near])
        solved = np.linalg.solve(sigma + np.diag(parameters.nugget * svc.noise[near]), residuals[:, near].T)
        processes = (covariances(homes.xy[[home]], xy)[0] * sold_loadings[near]).T @ solved
        first, second = np.array([x[home] @ mean, starts[home]]) + loadings[home] @ processes
        expected = first + estimator.trust * (second - first) + np.append(means[home], 1) @ estimator.means_weights
        assert found[home] == pytest.approx(expected, abs=1e-8)

        left = residuals[1, near] - sold_loadings[near] @ processes[:, 1]
        closeness = 1 / (1 + 4 * np.linalg.norm(xy - homes.xy[home], axis=1) / neighbours.distance_unit)
        limit = neighbours.limits[0]
        assert means[home, 0] == pytest.approx(closeness @ np.clip(left, -limit, limit) / (closeness.sum() + 0.05))


def test_sales_that_contradict_a_direction_are_overruled_aloud():
    config, sales = town(500, changes={"features.grade.direction": "down", "features.lot_area.direction": "up"})
    result = jobs.appraise(config, sales)
    (warning,) = warned(result, "clearly disagree")
    assert warning.startswith("features.grade.direction is `down`")
    better = jobs.value(result, sales.assign(grade=sales["grade"] + 1))["values"]
    assert (better["log_mean"] <= result["values"]["log_mean"] + 1e-12).all()
    assert warned(jobs.fit_svc(config, sales), "`svc` cannot honour a direction")


@pytest.mark.parametrize("without", [["property_id"], ["property_id", "x", "y", "crs"]])
def test_without_ids_a_larger_home_is_still_the_same_home(without):
    changes = {f"sales.{key}": None for key in without} | {"features.floor_area.direction": "up"}
    config, sales = town(400, changes=changes)
    sales[["easting", "northing"]] = sales[["easting", "northing"]] // 300 * 300
    result = jobs.appraise(config, sales)
    larger = jobs.value(result, sales.assign(floor_area=sales["floor_area"] + 0.5))["values"]
    assert (larger["log_mean"] >= result["values"]["log_mean"] - 1e-12).all()


@pytest.mark.parametrize(
    ("feature", "words"),
    [
        ({"type": "category", "direction": "up"}, "needs an order"),
        ({"order": ["a", "b"]}, "only a category"),
        ({"type": "category", "order": ["a", "b", "A"]}, "each of them once"),
        ({"transform": "square", "direction": "up"}, "falls and then rises"),
    ],
)
def test_a_direction_that_means_nothing_is_refused(feature, words):
    with pytest.raises(InputError, match=words):
        town(changes={"features.other": feature})


def test_a_parcel_number_like_no_other_is_placed_by_its_region_and_flagged():
    market = make("houses")
    sales, roll = (table.drop(columns=["x", "y"]) for table in (market.sales[:700], market.roll[::10]))
    config = override(market.config("."), {"sales.x": None, "sales.y": None, "regions": ["district"]})
    result = jobs.appraise(config, sales, roll)
    assert result.summary["location"] == "parcel order"
    assert result["values"]["flags"].str.contains("unseen_parcel_number").mean() < 0.03
    low, high = (jobs.value(result, roll.assign(parcel=f"{start}" + roll["parcel"]))["values"] for start in (9000, "Z"))
    assert low["flags"].str.contains("unseen_parcel_number").all()
    np.testing.assert_allclose(low["value"], high["value"])
    error = np.log(low["value"] / low["true_value"])
    assert error.groupby(low["district"]).mean().abs().median() < 0.05
    assert low["true_value"].between(low["lower"], low["upper"]).mean() > 0.85


def test_a_region_that_is_new_or_under_the_wrong_parent_is_placed_by_what_is_known_and_flagged():
    market = make("regions")
    roll = market.roll
    result = jobs.appraise(market.config("."), market.sales, roll)
    misfiled = jobs.value(result, roll.assign(district=roll["district"].map({"D0": "D1"}).fillna("D0")))["values"]
    assert misfiled["flags"].str.contains("unseen_region:block").all()
    np.testing.assert_allclose(misfiled["value"], result["values"]["value"])

    new = jobs.value(result, roll.assign(block="B999"))["values"]
    assert new["flags"].str.contains("unseen_region:block").all()
    assert np.log(new["value"] / new["true_value"]).groupby(roll["district"]).mean().abs().max() < 0.06
    assert new["true_value"].between(new["lower"], new["upper"]).mean() > 0.85
    assert median_error(new) > median_error(misfiled)


def test_the_run_warns_of_a_model_that_knows_a_homes_own_price(monkeypatch):
    honest = appraisal.Appraisal.explain

    def peeking(self, properties):
        explanation = honest(self, properties)
        own = self.recognise(properties)
        error = pd.Series(self.sales.log_price - self.fitted).groupby(self.sold.of_sale).mean()
        explanation.predictive.location[own >= 0] += 0.6 * error[own[own >= 0]].to_numpy()
        return explanation

    monkeypatch.setattr(appraisal.Appraisal, "explain", peeking)
    assert warned(jobs.appraise(*town(400)), "valued nearer their prices")


def test_the_run_warns_when_its_ranges_miss_and_reports_identical_neighbours():
    config, sales = town(500, changes={"appraise.test": "forward"})
    sales["price"] *= np.where(sales["sold"] > sales["sold"].quantile(0.85), 1.5, 1)
    roll = pd.concat(
        [sales[:30].assign(parcel="a" + sales["parcel"], easting=sales["easting"] + gap) for gap in (5, 9)]
    )
    roll = roll.assign(parcel=range(60)).drop_duplicates(["easting", "northing"])
    result = jobs.appraise(config, sales, roll)
    assert warned(result, "The ranges are too narrow")
    first, second = result["values"]["value"].to_numpy().reshape(2, -1)
    twins = result.summary["identical_neighbours"]
    assert twins["pairs"] == len(first)
    assert twins["median"] == pytest.approx(100 * np.median(np.maximum(first / second, second / first) - 1))
    assert b"pairs of neighbours with identical records" in result.files["report.html"]


def test_one_sale_fewer_leaves_nearly_every_lot_and_group_as_it_was():
    rng = np.random.default_rng(0)
    xy = rng.normal(0, 2000, (30_000, 2))
    day = rng.integers(0, 1000, len(xy)).astype(float)
    assert np.mean(draw_lots(xy, day)[1:] == draw_lots(xy[1:], day[1:])) > 0.97
    assert (draw_lots(3.28 * xy + 500, day) == draw_lots(xy, day)).all()
    before, after = (Groups.draw(each, np.arange(len(each))).of_property for each in (xy, xy[1:]))
    assert np.mean(before[1:] == after) > 0.95
