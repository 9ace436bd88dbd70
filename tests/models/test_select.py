import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.models import averaging
from hedonic_cli.models.contract import Training
from hedonic_cli.models.registry import model_class
from tests.support import EXPECTED, ROOT, cleaned, configure, numbers, reference, rmse, town


@pytest.mark.parametrize("prior", ["ridge", "g"])
def test_select_matches_the_exact_inclusion_probabilities(prior):
    features = {f"z{n}": {"standardize": False} for n in range(1, 13)}
    config = {
        "sales": {"price": "price"},
        "features": features,
        "eigenfilter": {"max_vectors": 0},
        "select": {"prior": prior},
    }
    result = jobs.select(config, reference("select_small"))
    assert result["inclusion"]["term"].tolist() == list(features)
    np.testing.assert_allclose(
        result["inclusion"]["probability"], EXPECTED[f"select_small_{prior}_prior"]["inclusion"], atol=0.02
    )
    assert (
        result["models"]["probability"].sum() == pytest.approx(1)
        and result["models"]["probability"].is_monotonic_decreasing
    )
    assert result.summary["converged"] and result.summary["r_hat"] < 1.01 and result.summary["ess"] > 200


def test_two_seeds_agree_at_zaragozas_size():
    config = jobs.load_config(
        ROOT / "configs" / "filtering_study.yaml", ["select.iterations=null", "select.burn_in=null", "select.chains=4"]
    )
    first, second = (jobs.select(config.model_copy(update={"seed": seed})) for seed in (1, 2))
    assert first.summary["rows_used"] == 1268 and first.summary["candidates"] > 140
    assert np.abs(first["inclusion"]["probability"] - second["inclusion"]["probability"]).max() < 0.03


def test_the_maps_times_the_features_give_the_prediction():
    changes = {"features.kind.varying": True, "features.age.smooth": False, "select.force": ["grade", "E2", "kind:E1"]}
    config, sales = town(changes=changes)
    result = jobs.select(config, sales)
    maps, centre = result["coefficients"], result["parameters"].set_index("term")["centre"]
    x = {name: np.log(sales[name]) for name in ("floor_area", "lot_area")} | dict(sales[["age", "grade"]].items())
    total = maps["intercept"] + sum(maps[name] * (x[name] - centre[name]) for name in x)
    total += maps["kind[terraced]"] * (sales["kind"] == "terraced")
    np.testing.assert_allclose(total, jobs.value(result, sales)["values"]["log_mean"], atol=1e-9)
    assert (result["inclusion"].set_index("term")["probability"][changes["select.force"]] == 1).all()
    assert (maps["floor_area_lower"] < maps["floor_area"]).all()


def test_a_categorys_dummies_enter_together():
    config, sales = town(
        changes={
            "features.neighbourhood": {"type": "category"},
            "select.model": "most_probable",
            "eigenfilter.max_vectors": 0,
        }
    )
    result = jobs.select(config, sales)
    assert result["inclusion"]["term"].tolist() == ["floor_area", "lot_area", "age", "grade", "kind", "neighbourhood"]
    assert (result["parameters"].query("term.str.startswith('neighbourhood')")["mean"] != 0).all()


def test_three_procedures_share_one_run_and_the_mixture_is_close_to_the_exact_one(monkeypatch):
    config, frame = town(changes={"select.weights": "occam"})
    calls, original = [], averaging.sample_models
    monkeypatch.setattr(averaging, "sample_models", lambda *arguments: calls.append(1) or original(*arguments))
    training = Training(cleaned(config, frame).sales, config, 1)
    mixture = [model_class(name).fit(training) for name in ("most_probable", "median", "mixture")][-1]
    assert len(calls) == 1 and mixture.weights.min() >= mixture.weights.max() / 100
    houses, exact = training.sales.take(slice(20)), 0
    upper = mixture.predict(houses).quantile(0.95)
    for included, weight in zip(mixture.models, mixture.weights):
        posterior = averaging.averaging.mix(mixture.problem, mixture.prior, included[None], np.ones(1))
        one = model_class("constant")(mixture.candidates, posterior, None).predict(houses)
        exact += weight * stats.t.cdf(upper, one.df, one.location, one.scale)
    np.testing.assert_allclose(exact, 0.95, atol=1e-3)


def test_student_t_errors_resist_mistyped_prices():
    (config, sales), robust = town(), town(changes={"select.student_t": 4})[0]
    spoilt = sales.assign(price=sales["price"] * np.where(sales.index % 80 == 0, 20, 1))
    clean, normal, student = (
        jobs.value(jobs.select(*pair), sales, date="own")["values"]
        for pair in ((config, sales), (config, spoilt), (robust, spoilt))
    )
    assert rmse(student["log_mean"], clean["log_mean"]) < 0.4 * rmse(normal["log_mean"], clean["log_mean"])
    assert 0.85 < np.mean(sales["price"].between(numbers(student["lower"]), numbers(student["upper"]))) < 0.97


def test_select_reuses_an_eigenfilter_run_of_the_same_sales_only():
    config, sales = town(changes={"eigenfilter.d_max": 400})
    basis = jobs.eigenfilter(config, sales)
    assert basis.summary["connectivity"] == "distance" and basis["eigenvalues"]["moran"].is_monotonic_decreasing
    assert basis["eigenvectors"]["row"].tolist() == list(range(1, 401))
    jobs.save(basis, "basis")
    reusing = configure(config.model_dump(), {"select.basis": "basis", "eigenfilter.d_max": 1})
    pd.testing.assert_frame_equal(
        jobs.select(reusing, sales[::-1])["inclusion"], jobs.select(config, sales)["inclusion"]
    )
    with pytest.raises(InputError, match="made from other sales"):
        jobs.select(reusing, sales[1:])


def test_hitting_the_cap_is_said_and_a_misspelt_term_is_refused():
    result = jobs.select(*town(changes={"select.iterations": None, "select.max_iterations": 1000}))
    assert result.summary["cap_hit"] and not result.summary["converged"]
    assert "select.max_iterations" in " ".join(result.summary["warnings"])
    with pytest.raises(InputError, match="Did you mean 'grade'"):
        jobs.select(*town(changes={"select.force": ["grad"]}))
