"""`star.family` and `star.response`, through the commands: against statsmodels and mgcv, and on known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

from benchmarks import made_up_responses as made_up
from benchmarks.made_up_responses import FAMILY_SETTINGS, responses
from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.models.star.predictions import GammaPrice, ResponsePredictive
from tests.support import EXPECTED, configure, hedonic, on_disk, reference, rmse, town

ROWS = responses(900, 30, seed=1)
TABLE = ROWS.tables["sales"]


def config_for(family, changes=None):
    star = FAMILY_SETTINGS[family] | {"iterations": 1000, "chains": 1, "draws": 400}
    return configure(ROWS.config | {"star": star}, changes)


@pytest.mark.parametrize("family", FAMILY_SETTINGS)
def test_linear_terms_agree_with_statsmodels(family):
    result = jobs.fit_star(config_for(family, {"regions": [], "features.size.smooth": False}), TABLE)
    x = sm.add_constant(TABLE[["grade", "size"]] - TABLE[["grade", "size"]].mean())
    if family == "gamma":
        theirs = sm.GLM(TABLE["cost"], x, sm.families.Gamma(sm.families.links.Log())).fit()
        shape, _, _ = stats.gamma.fit(TABLE["cost"] / theirs.mu, floc=0)
        assert result.summary["noise_sd"] == pytest.approx(shape**-0.5, rel=0.02)
        errors = theirs.bse / np.sqrt(theirs.scale * shape)  # theirs are at Pearson's dispersion
    elif family == "poisson":
        theirs = sm.GLM(TABLE["visits"], x, sm.families.Poisson(), exposure=TABLE["homes"]).fit()
        errors = theirs.bse
    else:
        outcomes = np.column_stack([TABLE["appeals"], TABLE["notices"] - TABLE["appeals"]])
        theirs = sm.GLM(outcomes, x, sm.families.Binomial()).fit()
        errors = theirs.bse
    ours = result["parameters"]
    np.testing.assert_allclose((ours["mean"].to_numpy() - theirs.params) / errors, 0, atol=0.2)
    np.testing.assert_allclose(ours["mean_se"], errors, rtol=0.12)
    if family != "gamma":
        assert result.summary["dic"] == pytest.approx(theirs.aic, abs=1)
        assert result.summary["pearson_dispersion"] == pytest.approx(theirs.pearson_chi2 / theirs.df_resid, rel=0.01)


@pytest.mark.parametrize("family", FAMILY_SETTINGS)
def test_a_curve_and_a_random_effect_agree_with_mgcv(family):
    table = reference("star_families")
    result = jobs.fit_star(config_for(family, {"regions": ["district"], "star.iterations": 2000}), table)
    values = jobs.value(result, table)["values"]
    their_se = table[f"{family}_se"]
    assert rmse((values["link_mean"] - table[f"{family}_link"]) / their_se) < 0.25
    assert np.mean(values["link_sd"] / their_se) == pytest.approx(1, abs=0.08)
    district_variance = result["variances"].set_index("term").loc["district", "mean"]
    assert district_variance == pytest.approx(EXPECTED["star_families"][family]["district_sd"] ** 2, rel=0.15)


@pytest.mark.parametrize("family", FAMILY_SETTINGS)
def test_bands_cover_a_simulated_hierarchy(family):
    covered = {"predictor": [], "curve": []}
    for seed in range(4):
        rows = responses(1500, 60, seed)
        table = rows.tables["sales"]
        result = jobs.fit_star(config_for(family, {"interval": 0.95}), table)
        values = jobs.value(result, table)["values"]
        covered["predictor"] += list(abs(values["link_mean"] - rows.tables["truth"]["eta"]) < 1.96 * values["link_sd"])
        band = result["effects"].query("term == 'size'")
        truth = made_up.curve(band["at"]) - made_up.curve(table["size"]).mean()
        covered["curve"] += list(truth.between(band["lower"], band["upper"]))
        assert result["checks"].set_index("statistic").loc[["mean", "sd"], "inside"].all()
        assert not [warning for warning in result.summary["warnings"] if "vary" in warning]
    assert 0.92 < np.mean(covered["predictor"]) < 0.98
    assert np.mean(covered["curve"]) > 0.88


def test_gamma_gives_the_expected_price_where_the_default_gives_the_median():
    config, sales = town(1500, changes={"sales.screen": "none", "features": {}, "regions": [], "sales.date": None})
    sales["price"] = np.random.default_rng(0).gamma(2, 100_000, len(sales))
    values = jobs.value(jobs.fit_star(configure(config, {"star.family": "gamma"}), sales), sales)["values"]
    assert values["value"].mean() == pytest.approx(sales["price"].mean(), rel=0.01)
    assert sales["price"].between(values["lower"], values["upper"]).mean() == pytest.approx(0.9, abs=0.02)
    assert np.mean(sales["price"] < values["lower"]) == pytest.approx(0.05, abs=0.015)

    comparison = {"evaluate.models": ["star"], "evaluate.grid": {"star.family": ["gaussian", "gamma"]}}
    means = jobs.evaluate(configure(config, comparison | {"evaluate.split.repeats": 1}), sales)["means"]
    normal, gamma = means.query("metric == 'log_score'")["mean"]
    assert gamma > normal + 0.02


def test_the_gamma_price_is_scipys():
    predictive = GammaPrice(location=np.log([300.0]), scale=np.sqrt(special.polygamma(1, [2.5])))
    theirs = stats.loggamma(2.5, loc=np.log(300 / 2.5))
    at = np.log([200.0])
    assert predictive.quantile(0.1) == pytest.approx(theirs.ppf(0.1))
    assert predictive.cdf(at) == pytest.approx(theirs.cdf(at))
    assert predictive.log_density(at) == pytest.approx(theirs.logpdf(at))
    crps, _ = integrate.quad(lambda z: (theirs.cdf(z) - (z > at[0])) ** 2, -5, 10, points=at)
    assert predictive.crps(at) == pytest.approx(crps, rel=0.002)


@pytest.mark.parametrize(("family", "size"), [("gamma", 2), ("poisson", 30), ("binomial", 40), ("binomial", 5000)])
def test_a_prediction_is_that_of_simulating_the_predictor_and_then_the_response(family, size):
    rng = np.random.default_rng(0)
    eta = rng.normal(-0.5, 0.2, 200_000)
    drawn = {
        "gamma": rng.gamma(4, size * np.exp(eta) / 4),
        "poisson": rng.poisson(size * np.exp(eta)),
        "binomial": rng.binomial(size, special.expit(eta)),
    }[family]
    figures = ResponsePredictive(
        location=np.array([0.5]),
        scale=np.array([0.2]),
        family=family,
        centre=-1.0,
        unit=1.0,
        dispersion=0.25,
        size=np.array([float(size)]),
    ).figures(0.9)
    assert figures["value"] == pytest.approx(drawn.mean(), rel=0.005)
    np.testing.assert_allclose([*figures["lower"], *figures["upper"]], np.quantile(drawn, [0.05, 0.95]), rtol=0.03)


def test_a_yes_or_no_needs_no_price_keeps_like_rows_and_survives_a_level_with_no_event():
    rng = np.random.default_rng(0)
    kind = rng.choice(["flat", "house", "barn"], 2000, p=[0.5, 0.49, 0.01])
    chance = pd.Series(kind).map({"flat": 0.1, "house": 0.3, "barn": 0.0})
    table = pd.DataFrame({"kind": kind, "appealed": np.where(rng.random(2000) < chance, "yes", "no")})
    star = {"family": "binomial", "response": "appealed", "iterations": 2000}
    result = jobs.fit_star({"sales": {}, "features": {"kind": {"type": "category"}}, "star": star}, table)
    found = jobs.value(result, table)["values"].groupby("kind")["value"].mean()
    observed = (table["appealed"] == "yes").groupby(kind).mean()
    assert result.summary["rows_used"] == 2000
    assert result.summary["converged"]
    np.testing.assert_allclose(found[["flat", "house"]], observed[["flat", "house"]], atol=0.005)
    assert found["barn"] < 0.06


def test_a_gaussian_response_is_taken_as_it_is_in_any_unit():
    rows = TABLE.assign(score=ROWS.tables["truth"]["eta"] + np.random.default_rng(0).normal(0, 0.2, len(TABLE)))
    config = config_for("gamma", {"star.family": "gaussian", "star.response": "score"})
    small = jobs.value(jobs.fit_star(config, rows), rows)["values"]
    large = jobs.value(jobs.fit_star(config, rows.assign(score=1e6 * rows["score"])), rows)["values"]
    assert rows["score"].between(small["lower"], small["upper"]).mean() == pytest.approx(0.9, abs=0.03)
    np.testing.assert_allclose(large[["value", "upper"]] / 1e6, small[["value", "upper"]], atol=0.02)


@pytest.mark.parametrize(
    ("family", "column", "bad", "message"),
    [
        ("gamma", "cost", 0, "'cost' is 0 in row 8. A gamma response must be positive"),
        ("poisson", "visits", -1, "'visits' is -1 in row 8. A poisson response must be a whole number"),
        ("poisson", "visits", 2.5, "'visits' is 2.5 in row 8"),
        ("binomial", "appeals", 9, "'appeals' is 9 in row 8. A binomial response must be yes or no, or with"),
    ],
)
def test_a_response_outside_the_familys_range_is_refused(family, column, bad, message):
    table = TABLE.astype({column: float})
    table.loc[7, column] = bad
    with pytest.raises(InputError, match=message):
        jobs.fit_star(config_for(family), table)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"star.response": None}, "a price is not poisson"),
        ({"star.trials": "notices"}, "trials is for the binomial"),
        ({"star.weights": "homes"}, "takes no weights"),
        ({"features.visits": {}}, "is the response itself"),
        ({"star": {}}, "sales.price is required"),
    ],
)
def test_settings_that_do_not_suit_the_family_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        config_for("poisson", changes)


def test_jobs_that_need_a_price_say_so():
    for job in (jobs.check, jobs.appraise):
        with pytest.raises(InputError, match=r"This needs prices\. Set sales\.price"):
            job(config_for("poisson"), TABLE)
    with pytest.raises(InputError, match=r"Set evaluate.models: \[star\]"):
        jobs.evaluate(config_for("poisson"), TABLE)


def test_counts_that_vary_too_much_are_named():
    result = jobs.fit_star(config_for("poisson", {"star.iterations": 300}), TABLE.assign(visits=10 * TABLE["visits"]))
    assert any("as much as the family allows" in warning for warning in result.summary["warnings"])


def test_a_count_goes_through_every_command(tmp_path):
    table = TABLE.copy()
    table.loc[3, "homes"] = 0
    table.loc[5:40, "grade"] = np.nan
    evaluate = {"models": ["star"], "split": {"repeats": 1}, "grid": {"features.size.smooth": [True, False]}}
    config = on_disk(tmp_path, config_for("poisson", {"star.iterations": 300, "evaluate": evaluate}), table)
    assert "Fitted a poisson model of visits to 899 rows" in hedonic("fit-star", config, "--out", "fit").output
    hedonic("value", "fit", "town.parquet", "--out", "values")
    hedonic("evaluate", config, "--out", "scores")
    hedonic("verify", "fit")
    values = pd.read_parquet("values/values.parquet")
    assert values.loc[3, "flags"] == "not_valued: homes is not positive"
    assert "imputed:grade" in values.loc[5, "flags"]
    assert values["value"].sum() == pytest.approx(table["visits"].sum(), rel=0.03)
    differences = pd.read_parquet("scores/differences.parquet").set_index("metric")
    assert differences.loc["log_score", "upper"] < 0  # a line fits worse than the curve
    for run, words in {
        "fit": "log expected visits",
        "values": "Expected visits",
        "scores": "Errors are in visits",
    }.items():
        hedonic("report", run)
        assert words in (tmp_path / run / "report.html").read_text()
