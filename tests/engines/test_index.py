from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from hedonic_cli.engines.index import classical
from hedonic_cli.engines.index.gam import fit_periods, gam_index
from hedonic_cli.engines.index.kalman import run_filter
from hedonic_cli.engines.index.likelihood import StateSpace, deviance
from hedonic_cli.engines.index.panel import Panel
from hedonic_cli.engines.index.spline import fit_gam
from hedonic_cli.scoring.index_quality import hp_lambda, hp_trend, index_quality
from tests.support import EXPECTED, reference

MODEL = StateSpace(
    np.array([[1, 0.5], [0, 0.9]]),
    np.array([0, 1, 2, 2]),
    np.array([0.2, 0.05, 0.1]),
    np.array([1.0, 0, 0, 0]),
    np.full(4, 3.0),
    0.4,
)
TRANSITION = linalg.block_diag(MODEL.transition, np.eye(2))
HOUSE = np.array([1, 0, 0.3, -0.2])


def panel_of(counts, seed=0):
    rng, period = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), counts)
    n = len(period)
    z, xy = rng.normal(size=(n, 2)), rng.random((n, 2))
    y = 0.05 * period + z @ [0.3, -0.1] + np.sin(4 * xy[:, 0]) + rng.normal(0, 0.1, n)
    return Panel(len(counts), 12, period, y, z, xy, rng.integers(3, size=n), 3, np.empty((0, 2), int), 1)


PANEL = panel_of([3, 5, 0, 1, 6, 4, 0, 2])
X = np.column_stack([np.ones(21), np.zeros(21), PANEL.features])


def filtered(**options):
    return run_filter(MODEL, PANEL, lambda t, rows: X[rows], HOUSE, np.eye(4), False, **options)


def crosses():
    found = np.zeros((8, 5, 5))
    filtered(crosses=found)
    return found


def statsmodels_filter(noise):
    y, design = np.full((8, 6), np.nan), np.zeros((6, 4, 8))
    for t, count in enumerate(PANEL.counts):
        y[t, :count], design[:count, :, t] = PANEL.y[PANEL.rows(t)], X[PANEL.rows(t)]
    model = KalmanSmoother(6, 4)
    model.bind(y)
    model["design"], model["obs_cov"], model["transition"] = design, noise * np.eye(6), TRANSITION
    model["selection"], model["state_cov"] = np.eye(4), noise * np.diag(MODEL.drift[MODEL.group])
    model.initialize_known(MODEL.first_mean, noise * np.diag(MODEL.first_variance))
    return model.smooth()


@pytest.mark.parametrize("burn_in", [0, 2])
def test_the_likelihood_is_statsmodels_and_its_gradient_is_exact(burn_in):
    value, gradient, noise = deviance(MODEL, crosses(), PANEL.counts, burn_in)
    assert value == pytest.approx(-2 * statsmodels_filter(noise).llf_obs[burn_in:].sum(), rel=1e-10)
    steps = [
        [deviance(replace(MODEL, drift=MODEL.drift * np.exp(h)), crosses(), PANEL.counts, burn_in)[0] for h in (e, -e)]
        for e in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(gradient, -np.diff(steps)[:, 0] / 2e-5, atol=1e-6)


def test_filtered_and_smoothed_states_are_statsmodels():
    history, theirs = filtered()[0], statsmodels_filter(MODEL.noise)
    np.testing.assert_allclose(history.means, theirs.filtered_state.T, atol=1e-10)
    np.testing.assert_allclose(history.watched_variance, np.diagonal(theirs.filtered_state_cov), atol=1e-10)
    np.testing.assert_allclose(history.smoothed, HOUSE @ theirs.smoothed_state, atol=1e-10)
    np.testing.assert_allclose(
        history.smoothed_variance, np.einsum("i,ijt,j", HOUSE, theirs.smoothed_state_cov, HOUSE), atol=1e-10
    )


def test_the_filter_is_conditioning_in_one_big_normal():
    lift = np.block(
        [[np.linalg.matrix_power(TRANSITION, max(t - s, 0)) * (t >= s) for s in range(8)] for t in range(8)]
    )
    states = MODEL.noise * lift @ np.diag(np.r_[MODEL.first_variance, np.tile(MODEL.drift[MODEL.group], 7)]) @ lift.T
    prior, design = lift[:, :4] @ MODEL.first_mean, linalg.block_diag(*(X[PANEL.rows(t)] for t in range(8)))
    history, errors = filtered()[0], []
    for t in range(8):
        seen = design[: PANEL.starts[t + 1]]
        forecast = seen @ states @ seen.T + MODEL.noise * np.eye(len(seen))
        gain = (states @ seen.T @ np.linalg.inv(forecast))[4 * t : 4 * t + 4]
        np.testing.assert_allclose(
            history.means[t], prior[4 * t : 4 * t + 4] + gain @ (PANEL.y[: len(seen)] - seen @ prior)
        )
        errors.append(
            HOUSE @ np.hstack([gain @ seen - np.eye(32)[4 * t : 4 * t + 4], gain, np.zeros((4, 21 - len(seen)))])
        )
    covariance = np.array(errors) @ linalg.block_diag(states, MODEL.noise * np.eye(21)) @ np.transpose(errors)
    np.testing.assert_allclose(history.covariance, np.tril(covariance), atol=1e-10)
    value, _, noise = deviance(MODEL, crosses(), PANEL.counts, 0)
    assert value == pytest.approx(
        -2 * stats.multivariate_normal(design @ prior, forecast * noise / MODEL.noise).logpdf(PANEL.y)
    )


def test_resuming_from_a_checkpoint_changes_nothing():
    whole, checkpoint = filtered(keep_at=4)
    for name, values in vars(filtered(resume=checkpoint)[0]).items():
        np.testing.assert_allclose(values, getattr(whole, name), atol=1e-12, err_msg=name)


def test_the_gam_is_mgcvs():
    data, expected = reference("gam_small"), EXPECTED["gam_small"]
    z, xy = data[["log_area", "log_lot", "grade"]].to_numpy(float), data[["sx", "sy"]].to_numpy()
    gam = fit_gam(np.log(data["price"].to_numpy()), z, xy, 30, np.zeros(3))
    np.testing.assert_allclose(gam.columns(z, xy) @ gam.coefficients, data["log_fitted"], atol=1e-3)
    np.testing.assert_allclose(gam.coefficients[1:4], expected["slopes"], atol=1e-4)
    assert gam.smooth_edf == pytest.approx(expected["smooth_edf"], abs=0.01)
    assert gam.variance == pytest.approx(expected["sigma2"], rel=1e-3)


def test_a_period_keeps_the_last_price_of_a_feature_that_it_lacks():
    panel = panel_of([60])
    gam = fit_gam(panel.y, np.column_stack([panel.features, np.full(60, -0.1)]), panel.xy, 15, np.array([0, 0, 0.4]))
    assert gam.coefficients[3] == pytest.approx(0.4)


@pytest.mark.parametrize("single", [False, True])
def test_the_gam_index_is_equations_4_to_6_across_a_thin_period(single):
    panel = panel_of([60, 50, 3, 70])
    periods = fit_periods(panel, 12)

    def price(model, houses):
        rows, gam = panel.rows(houses), periods.models[model]
        imputed = gam.columns(panel.features[rows], panel.xy[rows]) @ gam.coefficients
        return (panel.y[rows] if single and model == houses else imputed).mean()

    laspeyres, paasche = (
        np.array([price(t, of) - price(s, of) for s, t, of in links])
        for links in ([(0, 1, 0), (1, 3, 1)], [(0, 1, 1), (1, 3, 3)])
    )
    estimate = gam_index(panel, periods, single)
    np.testing.assert_allclose(np.diff(estimate.formulas["laspeyres"]), np.insert(laspeyres, 1, 0), atol=1e-12)
    np.testing.assert_allclose(np.diff(estimate.level), np.insert(laspeyres + paasche, 1, 0) / 2, atol=1e-12)
    assert estimate.imputed.tolist() == [False, False, True, False]


def test_time_dummies_are_least_squares():
    panel = panel_of([30, 40, 25, 35, 30])

    def fit(first, last):
        rows = (panel.period >= first) & (panel.period <= last)
        x = np.column_stack(
            [np.eye(5)[panel.period][:, first + 1 : last + 1], panel.features, panel.dummies(slice(None))]
        )
        return sm.OLS(panel.y[rows], x[rows]).fit()

    pooled, rolling = (classical.time_dummy_index(panel, None, window) for window in (None, 3))
    np.testing.assert_allclose(pooled.level[1:] - pooled.level[0], fit(0, 4).params[:4], atol=1e-6)
    contrast = np.array([-1, 0, 0, 0, 1])
    assert np.sqrt(contrast @ pooled.covariance @ contrast) == pytest.approx(fit(0, 4).bse[3], rel=0.01)
    np.testing.assert_allclose(
        np.diff(rolling.level)[2:], [np.diff(fit(t - 2, t).params[:2])[0] for t in (3, 4)], atol=1e-6
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_repeat_sales_are_least_squares(weighted):
    panel, rng = panel_of([40] * 6), np.random.default_rng(0)
    panel.y[:] += rng.normal(size=240) * np.isin(panel.period, (0, 5))  # so that long gaps are the noisier
    pairs = np.sort(rng.integers(240, size=(200, 2)), axis=1)
    pairs = pairs[np.diff(panel.period[pairs])[:, 0] > 0]
    x, growth = np.diff(np.eye(6)[panel.period[pairs]], axis=1)[:, 0, 1:], np.diff(panel.y[pairs])[:, 0]
    fit = sm.OLS(growth, x).fit()
    if weighted:
        fit = sm.WLS(
            growth, x, 1 / sm.OLS(fit.resid**2, sm.add_constant(np.diff(panel.period[pairs]))).fit().fittedvalues
        ).fit()
    estimate = classical.repeat_sales_index(replace(panel, pairs=pairs), weighted)
    np.testing.assert_allclose(estimate.level[1:], fit.params)
    np.testing.assert_allclose(np.diag(estimate.covariance)[1:], fit.bse**2)


def test_quality_measures():
    level = np.cumsum(np.random.default_rng(0).normal(0.01, 0.02, 80))
    trend, r = sm.tsa.filters.hpfilter(level, hp_lambda(12))[1], np.diff(level)
    np.testing.assert_allclose(hp_trend(level, 129_600), trend, atol=1e-7)
    found = index_quality(level, 12, np.array([[0.1, 0], [-0.3, 0.2]]), np.array([[0.5, 1], [0.5, 3]]))
    expected = {
        "vol": r.std(ddof=1),
        "ac1": sm.OLS(r[1:], r[:-1]).fit().params[0],
        "hp": np.sum((r - np.diff(trend)) ** 2),
    }
    assert found == pytest.approx(found | expected | {"d": 0.05, "d_in_sample": 0.02, "forecast_rmse": 0.5})
