"""The spatially varying models, mostly through `fit-svc`: against varycoef and mgwr, and on known truths."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hedonic_cli import jobs
from hedonic_cli.engines.filtering.problem import Problem
from hedonic_cli.engines.filtering.random_effects import random_effects
from hedonic_cli.engines.gwr import LocalRegression
from hedonic_cli.errors import InputError
from hedonic_cli.synthetic.city import city
from hedonic_cli.synthetic.designs import paper_design
from tests.support import EXPECTED, configure, numbers, reference, rmse, town

SIM1_CONFIG = paper_design("sim1", seed=0, points=16).config
SIM1 = reference("svc_sim1")
NEW = SIM1.query("fold == 'interpolate'")


def test_fit_svc_gives_varycoefs_tapered_fit(tmp_path):
    NEW.to_parquet(tmp_path / "points.parquet")
    changes = {"svc.taper_range": 0.2, "svc.mean_uncertainty": False, "maps.points": "points.parquet"}
    result = jobs.fit_svc(configure(SIM1_CONFIG, changes), SIM1)
    expected = EXPECTED["svc_sim1_tapered"]
    theirs = reference("svc_sim1_tapered_predictions")
    assert result.summary["solver"] == "tapered"
    assert result.summary["converged"] is True
    assert result.summary["objective"] == pytest.approx(expected["penalised_optimum"], abs=0.01)
    assert result["parameters"]["term"].tolist() == ["intercept", "x2", "x3"]
    np.testing.assert_allclose(result["parameters"]["range"], expected["range"], rtol=0.03)
    np.testing.assert_allclose(result["parameters"]["variance"], expected["variance"], rtol=0.03)
    np.testing.assert_allclose(
        result["coefficients"][["intercept", "x2", "x3"]], theirs[["beta1", "beta2", "beta3"]], atol=0.005
    )
    np.testing.assert_allclose(jobs.value(result, NEW)["values"]["log_sd"] ** 2, theirs["log_variance"], rtol=0.01)


def test_spde_follows_the_dense_fit_and_values_alike_after_saving():
    config = configure(SIM1_CONFIG, {"svc.solver": "spde", "svc.mesh_nodes": 1500})
    result = jobs.fit_svc(config, SIM1)
    assert result.summary["converged"]
    assert result.summary["covariance"] == "matern1"
    assert 1300 < result.summary["mesh_nodes"] <= 1500
    jobs.save(result, "run")
    values = jobs.value("run", NEW)["values"]
    np.testing.assert_array_equal(values["value"], jobs.value(result, NEW)["values"]["value"])
    log_price = np.log(NEW["price"].to_numpy())
    assert rmse(values["log_mean"], log_price) < 1.02 * EXPECTED["svc_sim1_dense"]["rmse_interpolate"]
    assert rmse((values["log_mean"] - log_price) / values["log_sd"]) == pytest.approx(1, abs=0.1)
    truth = SIM1.iloc[result["coefficients"]["row"] - 1]
    assert np.corrcoef(result["coefficients"]["x2"], truth["beta2"])[0, 1] > 0.85


def test_spde_takes_the_refinements_and_no_other_smoothness():
    changes = {"svc.solver": "spde", "svc.mesh_nodes": 300, "svc.student_t": 4, "svc.choose_varying": "bic"}
    config, sales = town(150, changes=changes)
    sales["price"] = np.exp(12 + np.random.default_rng(0).normal(0, 0.1, len(sales)))
    result = jobs.fit_svc(config, sales)
    assert not result["evidence"]["varying"].any()
    assert jobs.value(result, sales)["values"]["log_mean"].mean() == pytest.approx(12, abs=0.03)
    with pytest.raises(InputError, match="only `covariance: matern1`"):
        configure(config, {"svc.covariance": "matern32"})


def test_coefficients_are_per_original_unit():
    config, sales = town()
    in_years = jobs.fit_svc(config, sales)
    in_months = jobs.fit_svc(config, sales.assign(age=sales["age"] * 12))
    np.testing.assert_allclose(in_years["coefficients"]["age"], 12 * in_months["coefficients"]["age"], rtol=1e-5)
    per_year = in_years["parameters"].set_index("term").loc["age"]
    per_month = in_months["parameters"].set_index("term").loc["age"]
    assert per_year["mean"] == pytest.approx(12 * per_month["mean"], rel=1e-5)
    assert per_year["variance"] == pytest.approx(144 * per_month["variance"], rel=1e-5)


def test_maps_recover_a_citys_surface():
    market = city(3000, 2, 3)
    result = jobs.fit_svc(market.config, market.tables["sales"])
    found = result["coefficients"]
    parcels = market.tables["sales"]["parcel"][found["row"] - 1]
    truth = market.tables["truth"].set_index("parcel").loc[parcels, "floor_area"].to_numpy()
    covered = (found["floor_area_lower"] < truth) & (truth < found["floor_area_upper"])
    assert result.summary["solver"] == "vecchia"
    assert np.corrcoef(found["floor_area"], truth)[0, 1] > 0.7
    assert covered.mean() > 0.75


def test_a_grid_stays_near_the_sales():
    config, sales = town(changes={"maps.at": "grid", "maps.cell": 100})
    sales.loc[200:, "easting"] += 20_000
    grid = jobs.fit_svc(config, sales)["coefficients"]
    cell_to_sale = cdist(grid[["x", "y"]], sales[["easting", "northing"]])
    assert cell_to_sale.min(axis=1).max() < 300
    assert cell_to_sale.min(axis=0).max() < 71  # half a cell's diagonal


def test_the_criterion_keeps_only_what_varies():
    data = SIM1.assign(x4=np.random.default_rng(0).normal(size=len(SIM1)))
    changes = {
        "features.x4": {"varying": True},
        "svc.choose_varying": "bic",
        "svc.solver": "vecchia",
        "svc.neighbours": 15,
    }
    result = jobs.fit_svc(configure(SIM1_CONFIG, changes), data)
    assert result["evidence"].set_index("term")["varying"].to_dict() == {
        "intercept": True,
        "x2": True,
        "x3": True,
        "x4": False,
    }
    assert result["parameters"]["range"].isna().tolist() == [False, False, False, True]


def test_with_nothing_varying_it_is_least_squares():
    config, sales = town(changes={"svc.varying_intercept": False, "features": {"grade": {}}, "sales.date": None})
    slope = jobs.fit_svc(config, sales)["parameters"]["mean"][1]
    assert slope == pytest.approx(np.polyfit(sales["grade"], np.log(sales["price"]), 1)[0])


@pytest.mark.parametrize("solver", ["dense", "tapered", "vecchia"])
def test_student_t_lists_mistyped_prices_and_is_not_moved_by_them(solver):
    config, sales = town(changes={"sales.screen": "none", "svc.solver": solver})
    robust_config, _ = town(changes={"sales.screen": "none", "svc.solver": solver, "svc.student_t": 4})
    mistyped = sales.copy()
    mistyped.loc[[10, 200, 333], "price"] *= 10
    clean = jobs.fit_svc(config, sales)
    normal = jobs.fit_svc(config, mistyped)
    student = jobs.fit_svc(robust_config, mistyped)

    def log_values(result):
        return jobs.value(result, sales)["values"]["log_mean"]

    clean_values = log_values(clean)
    assert rmse(log_values(student), clean_values) < 0.4 * rmse(log_values(normal), clean_values)
    assert set(student["outliers"]["row"][:3]) == {11, 201, 334}
    assert student.summary["converged"]


@pytest.mark.parametrize(("time", "term"), [("varying", "trend"), ("last_quarter", "last_quarter")])
def test_time_terms_find_the_side_of_town_that_rose(time, term):
    config, sales = town(800, changes={"svc.time": time})
    east = sales["easting"] > sales["easting"].median()
    if time == "varying":
        years = (sales["sold"] - sales["sold"].min()).dt.days / 365
        rise = 0.3 * east * years
    else:
        rise = 0.3 * (east & (sales["sold"] >= "2016-10-01"))
    sales = sales.assign(price=sales["price"] * np.exp(rise))[sales["sold"] < "2017-01-01"]
    found = jobs.fit_svc(config, sales)["coefficients"]
    surface = found[term].groupby(numbers(east[sales.index])[found["row"] - 1]).mean()
    assert surface[1] - surface[0] == pytest.approx(0.3, abs=0.1)


def test_a_map_of_points_needs_its_file():
    with pytest.raises(InputError, match=r"maps\.points"):
        jobs.fit_svc(*town(changes={"maps.at": "points"}))


def test_gwr_is_mgwrs(tmp_path):
    NEW.to_parquet(tmp_path / "points.parquet")
    expected = EXPECTED["gwr_sim1"]
    theirs = reference("gwr_sim1_predictions")
    changes = {"svc.model": "gwr", "gwr.bandwidth": 48, "maps.points": "points.parquet"}
    result = jobs.fit_svc(configure(SIM1_CONFIG, changes), SIM1)
    values = jobs.value(result, NEW)["values"]["log_mean"]
    np.testing.assert_allclose(values, theirs["predicted"], atol=1e-4)
    np.testing.assert_allclose(
        result["coefficients"][["intercept", "x2", "x3"]], theirs[["beta1", "beta2", "beta3"]], atol=1e-4
    )
    assert rmse(values, np.log(NEW["price"])) == pytest.approx(expected["rmse_interpolate"], abs=1e-4)
    chosen = jobs.fit_svc(configure(SIM1_CONFIG, {"svc.model": "gwr"}), SIM1).summary
    assert abs(chosen["neighbours"] - expected["neighbours"]) <= 2
    assert chosen["aicc"] <= result.summary["aicc"]


@pytest.mark.parametrize("gaussian", [False, True])
def test_a_fixed_bandwidth_is_weighted_least_squares_and_the_search_finds_the_best(gaussian):
    rng = np.random.default_rng(0)
    xy = rng.random((150, 2))
    x = np.column_stack([np.ones(150), rng.normal(size=150)])
    y = np.sin(3 * xy[:, 0]) * x[:, 1] + rng.normal(0, 0.2, 150)
    local = LocalRegression.of(xy, x, y, adaptive=False, gaussian=gaussian)
    u = cdist(xy, xy) / 0.4
    weights_at_sales = np.exp(-(u**2) / 2) if gaussian else np.maximum(1 - u**2, 0) ** 2
    np.fill_diagonal(weights_at_sales, 0)  # leave each sale out
    errors = []
    for n, weights in enumerate(weights_at_sales):
        errors.append(y[n] - x[n] @ np.linalg.solve(x.T * weights @ x, x.T * weights @ y))
    assert local.diagnose(0.4)["cv"] == pytest.approx(np.mean(np.square(errors)), rel=1e-5)
    best = min(local.diagnose(width)["cv"] for width in np.linspace(0.05, 1, 60))
    assert local.diagnose(local.choose_bandwidth("cv"))["cv"] <= best * 1.001


def test_random_effects_are_at_the_dense_reml_optimum():
    rng = np.random.default_rng(0)
    n = 80
    z = rng.normal(size=(n, 12))
    term = np.repeat([0, 1], 6)
    log_eigenvalue = np.tile(-np.linspace(0, 2, 6), 2)
    y = 2 + z @ (np.exp(log_eigenvalue) * rng.normal(size=12)) + rng.normal(size=n)
    both = np.column_stack([np.ones(n), z, y])
    posterior, theta = random_effects(Problem(both.T @ both, 1, np.arange(13), n), term, log_eigenvalue)

    def dense_reml(theta):
        """The restricted deviance, and the effects' posterior mean."""
        prior = np.exp(theta[term, 0] + theta[term, 1] * log_eigenvalue)
        inverse = np.linalg.inv(np.eye(n) + z * prior @ z.T)
        r = y - inverse.sum(axis=0) @ y / inverse.sum()
        deviance = np.log(inverse.sum()) - np.linalg.slogdet(inverse).logabsdet + (n - 1) * np.log(r @ inverse @ r)
        return deviance, prior * (z.T @ inverse @ r)

    deviance, effects = dense_reml(theta)
    np.testing.assert_allclose(posterior.mean[1:], effects, atol=1e-8)
    for step in np.vstack([np.eye(4), -np.eye(4)]) / 20:
        nearby_deviance, _ = dense_reml(theta + step.reshape(2, 2))
        assert nearby_deviance > deviance - 1e-4
