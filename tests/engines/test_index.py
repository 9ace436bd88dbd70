from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from hedonic_cli.engines.index import classical
from hedonic_cli.engines.index.dynamic import learn_dynamic
from hedonic_cli.engines.index.filtered import dynamic_index
from hedonic_cli.engines.index.gam import fit_periods, gam_index
from hedonic_cli.engines.index.kalman import run_filter
from hedonic_cli.engines.index.likelihood import StateSpace, deviance
from hedonic_cli.engines.index.panel import Panel
from hedonic_cli.engines.index.spline import fit_gam
from hedonic_cli.scoring.index_quality import hp_lambda, hp_trend, index_quality
from tests.support import EXPECTED, reference

MODEL = StateSpace(
    transition=np.array([[1, 0.5], [0, 0.9]]),
    group=np.array([0, 1, 2, 2]),
    drift=np.array([0.2, 0.05, 0.1]),
    first_mean=np.array([1.0, 0, 0, 0]),
    first_variance=np.full(4, 3.0),
    noise=0.4,
)
TRANSITION = linalg.block_diag(MODEL.transition, np.eye(2))
HOUSE = np.array([1, 0, 0.3, -0.2])


def panel_of(counts, seed=0):
    """Months with so many sales each, two features, three regions, and prices that rise by 0.05 a month."""
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(len(counts)), counts)
    n = len(period)
    features = rng.normal(size=(n, 2))
    xy = rng.random((n, 2))
    return Panel(
        periods=len(counts),
        per_year=12,
        period=period,
        y=0.05 * period + features @ [0.3, -0.1] + np.sin(4 * xy[:, 0]) + rng.normal(0, 0.1, n),
        features=features,
        xy=xy,
        region=rng.integers(3, size=n),
        regions=3,
        pairs=np.empty((0, 2), int),
        min_sales=1,
    )


PANEL = panel_of([3, 5, 0, 1, 6, 4, 0, 2])
PERIODS = PANEL.periods
SALES = len(PANEL.y)
STATES = len(HOUSE)
X = np.column_stack([np.ones(SALES), np.zeros(SALES), PANEL.features])


def filtered(**options):
    return run_filter(
        MODEL, PANEL, lambda t, rows: X[rows], reference=HOUSE, watched=np.eye(STATES), robust=False, **options
    )


def deviance_of(model, burn_in):
    crosses = np.zeros((PERIODS, STATES + 1, STATES + 1))
    filtered(crosses=crosses)
    return deviance(model, crosses, PANEL.counts, burn_in)


def statsmodels_filter(noise):
    widest = PANEL.counts.max()
    y = np.full((PERIODS, widest), np.nan)
    design = np.zeros((widest, STATES, PERIODS))
    for t, count in enumerate(PANEL.counts):
        y[t, :count] = PANEL.y[PANEL.rows(t)]
        design[:count, :, t] = X[PANEL.rows(t)]
    model = KalmanSmoother(widest, STATES)
    model.bind(y)
    model["design"] = design
    model["obs_cov"] = noise * np.eye(widest)
    model["transition"] = TRANSITION
    model["selection"] = np.eye(STATES)
    model["state_cov"] = noise * np.diag(MODEL.drift[MODEL.group])
    model.initialize_known(MODEL.first_mean, noise * np.diag(MODEL.first_variance))
    return model.smooth()


@pytest.mark.parametrize("burn_in", [0, 2])
def test_the_likelihood_is_statsmodels_and_its_gradient_is_exact(burn_in):
    found = deviance_of(MODEL, burn_in)
    assert found.value == pytest.approx(-2 * statsmodels_filter(found.noise).llf_obs[burn_in:].sum(), rel=1e-10)

    def moved_by(step):
        return deviance_of(replace(MODEL, drift=MODEL.drift * np.exp(step)), burn_in).value

    slopes = [(moved_by(step) - moved_by(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(found.gradient, slopes, atol=1e-6)


def test_filtered_and_smoothed_states_are_statsmodels():
    history, _ = filtered()
    theirs = statsmodels_filter(MODEL.noise)
    np.testing.assert_allclose(history.means, theirs.filtered_state.T, atol=1e-10)
    np.testing.assert_allclose(history.watched_variance, np.diagonal(theirs.filtered_state_cov), atol=1e-10)
    np.testing.assert_allclose(history.smoothed, HOUSE @ theirs.smoothed_state, atol=1e-10)
    np.testing.assert_allclose(
        history.smoothed_variance, np.einsum("i,ijt,j", HOUSE, theirs.smoothed_state_cov, HOUSE), atol=1e-10
    )


def test_the_filter_is_conditioning_in_one_big_normal():
    # All the periods' states, stacked, are a linear function of the first state and the later drifts.
    lift = sum(np.kron(np.eye(PERIODS, k=-lag), np.linalg.matrix_power(TRANSITION, lag)) for lag in range(PERIODS))
    shock_variances = np.concatenate([MODEL.first_variance, np.tile(MODEL.drift[MODEL.group], PERIODS - 1)])
    prior_mean = lift[:, :STATES] @ MODEL.first_mean
    prior_covariance = MODEL.noise * lift @ np.diag(shock_variances) @ lift.T
    design = linalg.block_diag(*(X[PANEL.rows(t)] for t in range(PERIODS)))
    y_covariance = design @ prior_covariance @ design.T + MODEL.noise * np.eye(SALES)

    history, _ = filtered()
    errors = []  # of each period's filtered price of the house, as a linear function of all the states and noises
    for t in range(PERIODS):
        now = slice(STATES * t, STATES * (t + 1))
        seen = slice(PANEL.starts[t + 1])
        gain = np.zeros((STATES, SALES))
        gain[:, seen] = prior_covariance[now] @ design[seen].T @ np.linalg.inv(y_covariance[seen, seen])
        np.testing.assert_allclose(history.means[t], prior_mean[now] + gain @ (PANEL.y - design @ prior_mean))
        errors.append(HOUSE @ np.hstack([gain @ design - np.eye(STATES * PERIODS)[now], gain]))
    errors = np.array(errors)
    covariance = errors @ linalg.block_diag(prior_covariance, MODEL.noise * np.eye(SALES)) @ errors.T
    np.testing.assert_allclose(history.covariance, np.tril(covariance), atol=1e-10)

    found = deviance_of(MODEL, burn_in=0)
    normal = stats.multivariate_normal(design @ prior_mean, y_covariance * found.noise / MODEL.noise)
    assert found.value == pytest.approx(-2 * normal.logpdf(PANEL.y))


def test_the_evidence_for_a_shift_is_generalised_least_squares():
    _, checkpoint = filtered(keep_at=PERIODS)
    lift = sum(np.kron(np.eye(PERIODS, k=-lag), np.linalg.matrix_power(TRANSITION, lag)) for lag in range(PERIODS))
    design = linalg.block_diag(*(X[PANEL.rows(t)] for t in range(PERIODS))) @ lift
    variances = np.concatenate([MODEL.first_variance, np.tile(MODEL.drift[MODEL.group], PERIODS - 1)])
    precision = np.linalg.inv(MODEL.noise * (np.eye(SALES) + design * variances @ design.T))
    errors = PANEL.y - design[:, :STATES] @ MODEL.first_mean
    steps = PANEL.period[:, None] >= np.arange(PERIODS - 6, PERIODS)  # half a year of months
    np.testing.assert_allclose(checkpoint.shifts.score, steps.T @ precision @ errors)
    np.testing.assert_allclose(checkpoint.shifts.information, np.diag(steps.T @ precision @ steps))


def test_resuming_from_a_checkpoint_changes_nothing():
    whole, checkpoint = filtered(keep_at=4)
    resumed, _ = filtered(resume=checkpoint)
    for name, values in vars(resumed).items():
        np.testing.assert_allclose(values, getattr(whole, name), atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("per_year", "asked", "harmonics"), [(365.25 / 7, 3, 3), (12, 2, 2), (12, 6, 5), (4, 3, 1), (1, 2, 0), (12, 0, 0)]
)
def test_joint_carries_a_damped_trend_and_annual_harmonics(per_year, asked, harmonics):
    panel = replace(panel_of([10] * 6), per_year=per_year)
    dynamic = learn_dynamic("joint", panel, burn_in=0, harmonics=asked)
    assert dynamic.parts.get("season", 0) == 2 * harmonics

    # Without sales or drift, a state fixes a house's price in every later period.
    rng = np.random.default_rng(1)
    level, slope = rng.normal(size=2)
    waves = rng.normal(size=(harmonics, 2))
    feature_prices = rng.normal(size=2)
    region_effects = rng.normal(size=3)
    state = np.concatenate([[level, slope], waves.ravel(), feature_prices, region_effects])
    design = dynamic.design(panel, slice(None))
    of_house = panel.features @ feature_prices + region_effects[panel.region]
    damping = 2 ** (-1 / (2 * per_year))  # halves the slope in two years
    for t in range(120):
        trend = level + slope / per_year * (1 - damping**t) / (1 - damping)
        angles = 2 * np.pi * np.arange(1, harmonics + 1) * t / per_year
        season = waves[:, 0] @ np.cos(angles) + waves[:, 1] @ np.sin(angles)
        np.testing.assert_allclose(design @ state, trend + season + of_house, rtol=0, atol=1e-11)
        state, _ = dynamic.model.predict(state, np.eye(len(state)))


def test_joint_carries_the_seasons_that_it_has_seen_through_a_year_without_sales():
    panel = panel_of([40] * 48 + [0] * 12)
    angle = 2 * np.pi * np.arange(60) / 12
    season = 0.04 * np.sin(angle) + 0.02 * np.cos(2 * angle)
    noise = np.random.default_rng(1).normal(0, 0.01, len(panel.y))
    panel = replace(panel, y=season[panel.period] + panel.features @ [0.3, -0.1] + noise)
    dynamic = learn_dynamic("joint", panel, burn_in=0, harmonics=2)
    level = dynamic_index(dynamic, panel, single=False, watched=np.eye(len(dynamic.reference))).estimate.level
    np.testing.assert_allclose(level[48:] - level[47], season[48:] - season[47], atol=0.005)


def test_the_gam_is_mgcvs():
    data = reference("gam_small")
    expected = EXPECTED["gam_small"]
    z = data[["log_area", "log_lot", "grade"]].to_numpy(float)
    xy = data[["sx", "sy"]].to_numpy()
    gam = fit_gam(np.log(data["price"].to_numpy()), z, xy, rank=30, fallback=np.zeros(3))
    np.testing.assert_allclose(gam.columns(z, xy) @ gam.coefficients, data["log_fitted"], atol=1e-3)
    np.testing.assert_allclose(gam.coefficients[1:4], expected["slopes"], atol=1e-4)
    assert gam.smooth_edf == pytest.approx(expected["smooth_edf"], abs=0.01)
    assert gam.variance == pytest.approx(expected["sigma2"], rel=1e-3)


def test_a_period_keeps_the_last_price_of_a_feature_that_it_lacks():
    panel = panel_of([60])
    features = np.column_stack([panel.features, np.full(60, -0.1)])
    gam = fit_gam(panel.y, features, panel.xy, rank=15, fallback=np.array([0, 0, 0.4]))
    assert gam.coefficients[3] == pytest.approx(0.4)


@pytest.mark.parametrize("single", [False, True])
def test_the_gam_index_is_equations_4_to_6_across_a_thin_period(single):
    panel = panel_of([60, 50, 3, 70])
    periods = fit_periods(panel, 12)

    def price(model, houses):
        rows = panel.rows(houses)
        gam = periods.models[model]
        imputed = gam.columns(panel.features[rows], panel.xy[rows]) @ gam.coefficients
        return (panel.y[rows] if single and model == houses else imputed).mean()

    # Period 2 is too thin for a model, so the index stands still there and then links period 3 to period 1.
    laspeyres = np.array([price(1, 0) - price(0, 0), 0, price(3, 1) - price(1, 1)])
    paasche = np.array([price(1, 1) - price(0, 1), 0, price(3, 3) - price(1, 3)])
    estimate = gam_index(panel, periods, single=single)
    np.testing.assert_allclose(np.diff(estimate.formulas["laspeyres"]), laspeyres, atol=1e-12)
    np.testing.assert_allclose(np.diff(estimate.level), (laspeyres + paasche) / 2, atol=1e-12)
    assert estimate.imputed.tolist() == [False, False, True, False]


def test_time_dummies_are_least_squares():
    panel = panel_of([30, 40, 25, 35, 30])

    def fit(first, last):
        rows = (panel.period >= first) & (panel.period <= last)
        x = np.column_stack(
            [np.eye(5)[panel.period][:, first + 1 : last + 1], panel.features, panel.dummies(slice(None))]
        )
        return sm.OLS(panel.y[rows], x[rows]).fit()

    pooled = classical.time_dummy_index(panel, surface=None)
    rolling = classical.time_dummy_index(panel, surface=None, window=3)
    np.testing.assert_allclose(pooled.level[1:] - pooled.level[0], fit(0, 4).params[:4], atol=1e-6)
    contrast = np.array([-1, 0, 0, 0, 1])
    assert np.sqrt(contrast @ pooled.covariance @ contrast) == pytest.approx(fit(0, 4).bse[3], rel=0.01)
    np.testing.assert_allclose(
        np.diff(rolling.level)[2:], [np.diff(fit(t - 2, t).params[:2])[0] for t in (3, 4)], atol=1e-6
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_repeat_sales_are_least_squares(weighted):
    panel = panel_of([40] * 6)
    rng = np.random.default_rng(0)
    panel.y[:] += rng.normal(size=240) * np.isin(panel.period, (0, 5))  # so that long gaps are the noisier
    pairs = np.sort(rng.integers(240, size=(200, 2)), axis=1)
    pairs = pairs[np.diff(panel.period[pairs])[:, 0] > 0]
    bought, sold = panel.period[pairs].T
    x = (np.eye(6)[sold] - np.eye(6)[bought])[:, 1:]
    growth = np.diff(panel.y[pairs])[:, 0]
    fit = sm.OLS(growth, x).fit()
    if weighted:
        variance = sm.OLS(fit.resid**2, sm.add_constant(sold - bought)).fit().fittedvalues
        fit = sm.WLS(growth, x, 1 / variance).fit()
    estimate = classical.repeat_sales_index(replace(panel, pairs=pairs), weighted=weighted)
    np.testing.assert_allclose(estimate.level[1:], fit.params)
    np.testing.assert_allclose(np.diag(estimate.covariance)[1:], fit.bse**2)


def test_quality_measures():
    level = np.cumsum(np.random.default_rng(0).normal(0.01, 0.02, 80))
    _, trend = sm.tsa.filters.hpfilter(level, hp_lambda(12))
    r = np.diff(level)
    np.testing.assert_allclose(hp_trend(level, 129_600), trend, atol=1e-7)
    found = index_quality(
        level, 12, pair_errors=np.array([[0.1, 0], [-0.3, 0.2]]), forecast=np.array([[0.5, 1], [0.5, 3]])
    )
    expected = {
        "vol": r.std(ddof=1),
        "ac1": sm.OLS(r[1:], r[:-1]).fit().params[0],
        "hp": np.sum((r - np.diff(trend)) ** 2),
        "d": 0.05,
        "d_in_sample": 0.02,
        "pairs": 2,
        "forecast_rmse": 0.5,
        "log_growth": level[-1] - level[0],
    }
    assert found == pytest.approx(expected)
