import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal, special, stats

from hedonic_cli.engines import convergence
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.filtering import averaging, sampler, scan
from hedonic_cli.engines.filtering.normaliser import log_normaliser
from hedonic_cli.engines.filtering.problem import Prior, Problem, condition
from hedonic_cli.engines.filtering.sampler import Settings, sample_models
from hedonic_cli.engines.filtering.shrinkage import Hyperprior, gibbs
from hedonic_cli.engines.filtering.stepwise import least_squares, stepwise
from hedonic_cli.engines.filtering.sweep import settle, sweep, swept_matrix
from hedonic_cli.errors import InputError
from tests.support import EXPECTED, reference, rmse


@pytest.fixture(params=["ADMH-LR", "blocks"])
def either_sampler(request, monkeypatch):
    if request.param == "blocks":
        in_blocks(monkeypatch, terms=3)


def in_blocks(monkeypatch, terms):
    """Have a small problem sampled as one with hundreds of candidates is."""
    monkeypatch.setattr(sampler, "FEWEST_SCANNED_TERMS", 1)
    monkeypatch.setattr(scan, "BLOCK_TERMS", terms)


def problem_of(z, y, starts=None):
    both = np.column_stack([np.ones(len(y)), z, y])
    starts = np.arange(z.shape[1] + 1) if starts is None else np.array(starts)
    return Problem(gram=both.T @ both, fixed=1, starts=starts, rows=len(y))


def simulated(n, slopes, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, len(slopes))) + 0.5 * rng.normal(size=(n, 1))
    return z, 3 + z @ slopes + rng.normal(size=n)


def enumerate_models(problem, prior, log_prior=lambda models: 0.0):
    models = np.array(list(itertools.product([False, True], repeat=problem.terms)))
    scores = np.array([condition(problem, prior, problem.columns(model)).log_marginal for model in models])
    return models, special.softmax(scores + log_prior(models))


@pytest.mark.parametrize(("prior", "key"), [(Prior("ridge", 100), "ridge"), (Prior("g", 254), "g")])
def test_both_priors_match_the_exact_answers(either_sampler, prior, key):
    data = reference("select_small")
    expected = EXPECTED[f"select_small_{key}_prior"]
    problem = problem_of(data.filter(regex="^z").to_numpy(), np.log(data["price"]))
    models, weights = enumerate_models(problem, prior)
    np.testing.assert_allclose(weights @ models, expected["inclusion"], atol=2e-6)
    sample = sample_models(problem, prior, np.zeros(12, bool), Settings(), 1)
    np.testing.assert_allclose(sample.inclusion, expected["inclusion"], atol=0.02)
    assert sample.error.max() <= 0.005
    assert not sample.capped
    assert (sample.best[0] == models[weights.argmax()]).all()
    np.testing.assert_allclose(
        np.exp(sample.best_log_posterior[:9] - sample.log_total), -np.sort(-weights)[:9], rtol=0.05
    )
    if key == "g":
        mixed = averaging.mix(problem, prior, models, weights)
        np.testing.assert_allclose(mixed.mean[1:], expected["posterior_mean"], rtol=1e-5, atol=1e-8)
        sd = np.sqrt(np.diag(mixed.covariance)[1:] * mixed.df / (mixed.df - 2))
        np.testing.assert_allclose(sd, expected["posterior_sd"], rtol=1e-4)


def test_the_marginal_likelihood_is_equation_11():
    z, y = simulated(40, [0.5, 0, 0.2])
    zc = z - z.mean(axis=0)
    yc = y - y.mean()
    inner = zc.T @ zc + np.eye(3) / 100
    squares = yc @ yc - yc @ zc @ np.linalg.solve(inner, zc.T @ yc)
    expected = -np.linalg.slogdet(inner * 100)[1] / 2 - 39 / 2 * np.log(squares)
    assert condition(problem_of(z, y), Prior("ridge", 100), np.arange(3)).log_marginal == pytest.approx(expected)


@pytest.mark.parametrize("slopes", [[0.0] * 4, [0.35] * 4, [0.2]], ids=["empty", "full", "single"])
@pytest.mark.parametrize("prior", [Prior("ridge", 1), Prior("g", 60)])
def test_visits_are_right_at_the_boundaries(slopes, prior):
    problem = problem_of(*simulated(60, slopes))
    models, weights = enumerate_models(problem, prior)
    sample = sample_models(problem, prior, np.zeros(len(slopes), bool), Settings(chains=32, iterations=10_000), 2)
    sizes = np.bincount(sample.trace.sum(axis=2).ravel(), minlength=len(slopes) + 1) / sample.trace[..., 0].size
    np.testing.assert_allclose(sizes, np.bincount(models.sum(axis=1), weights), atol=0.025)
    np.testing.assert_allclose(sample.inclusion, weights @ models, atol=0.01)


def test_groups_forced_terms_and_the_beta_binomial_prior(either_sampler):
    problem = problem_of(*simulated(80, [0.3, 0.2, 0.2, 0, 0, 0.1, 0, 0.3]), starts=[0, 1, 4, 5, 7, 8])
    prior = Prior("g", 80)

    def log_prior(models):
        size = models.sum(axis=1) - 1
        return np.where(models[:, 2], special.betaln(1 + size.clip(0), 3 + 4 - size), -np.inf)

    models, weights = enumerate_models(problem, prior, log_prior)
    settings = Settings(beta_binomial=True, expected_size=1)
    sample = sample_models(problem, prior, np.arange(5) == 2, settings, 1)
    np.testing.assert_allclose(sample.inclusion, weights @ models, atol=0.02)
    fresh = [condition(problem, prior, problem.columns(model)).log_marginal for model in sample.best]
    np.testing.assert_allclose(sample.best_log_marginal, fresh, atol=1e-7)


def test_among_hundreds_of_terms_the_best_model_found_beats_the_median_and_every_flip():
    problem = problem_of(*simulated(500, np.full(320, 0.06)))
    prior = Prior("ridge", 0.01)
    sample = sample_models(problem, prior, np.zeros(320, bool), Settings(chains=2, tolerance=0.1), 1)

    def score(model):
        return condition(problem, prior, problem.columns(model)).log_marginal

    assert sample.sampler == "blocks"
    assert (sample.best == (sample.inclusion >= 0.5)).all(axis=1).sum() == 1
    np.testing.assert_allclose(sample.best_log_marginal[::100], list(map(score, sample.best[::100])), atol=1e-6)
    assert max(map(score, sample.best[0] ^ np.eye(320, dtype=bool))) < sample.best_log_marginal[0]
    assert sample.best_log_posterior[0] - sample.log_total < -20


def test_the_sum_over_models_is_found_where_no_model_is_visited_twice():
    """Each of 150 pairs of terms has its own four weights, so the sum is known."""
    rng = np.random.default_rng(0)
    log_weights = rng.normal(size=(150, 4))
    chances = special.softmax(log_weights, axis=1)
    states = (rng.random((4, 256, 150, 1)) > chances.cumsum(axis=1)).sum(axis=3)
    trace = np.concatenate([states % 2, states // 2], axis=2) > 0

    def log_posterior(models):
        return log_weights[np.arange(150), models[..., :150] + 2 * models[..., 150:]].sum(axis=-1)

    inclusion = np.append(chances[:, [1, 3]].sum(axis=1), chances[:, 2:].sum(axis=1))
    estimate, error = log_normaliser(trace, log_posterior(trace), inclusion, log_posterior, seed=1)
    assert error < 0.2
    assert estimate == pytest.approx(special.logsumexp(log_weights, axis=1).sum(), abs=3 * error)


@pytest.mark.parametrize(
    ("settings", "used", "burn_in"),
    [
        (Settings(sampler="admh", max_iterations=100_000), "admh", 20_000),
        (Settings(max_iterations=100_000), "blocks", 6000),
        (Settings(max_iterations=50_000), "admh", 10_000),
        (Settings(sampler="blocks", iterations=100_000), "blocks", 6000),
    ],
)
def test_the_sampler_is_the_one_asked_for_and_has_its_own_burn_in(settings, used, burn_in):
    problem = problem_of(*simulated(400, np.zeros(300)))
    sample = sample_models(problem, Prior("ridge", 100), np.zeros(300, bool), replace(settings, chains=1), 1)
    assert (sample.sampler, sample.burn_in) == (used, burn_in)
    assert 0 < sample.inclusion.mean() < 0.05


def test_blocks_are_refused_a_run_that_is_too_short():
    problem = problem_of(*simulated(50, np.zeros(5)))
    with pytest.raises(InputError, match="needs 1,280 iterations"):
        sample_models(problem, Prior("ridge", 100), np.zeros(5, bool), Settings(sampler="blocks", iterations=1000), 1)


def test_the_g_prior_never_takes_two_copies_of_a_column(either_sampler):
    z, y = simulated(50, [1.0, 0.5])
    problem = problem_of(np.column_stack([z, 3 * z[:, 0]]), y)
    sample = sample_models(problem, Prior("g", 50), np.zeros(3, bool), Settings(), 1)
    assert not (sample.trace[..., 0] & sample.trace[..., 2]).any()
    np.testing.assert_allclose(sample.inclusion[[0, 2]], 0.5, atol=0.02)


def test_control_variates_cut_the_error_and_the_reported_error_is_honest(monkeypatch):
    rng = np.random.default_rng(0)
    z = np.repeat(rng.normal(size=(100, 5)), 2, axis=1) + 0.3 * rng.normal(size=(100, 10))  # five pairs of twins
    problem = problem_of(z, 0.7 * z @ np.resize([1, -1], 10) + rng.normal(size=100))  # neither is of use alone
    prior = Prior("g", 100)
    models, weights = enumerate_models(problem, prior)
    in_blocks(monkeypatch, terms=10)

    def true_and_reported_error():
        settings = Settings(tolerance=1, burn_in=200)
        samples = [sample_models(problem, prior, np.zeros(10, bool), settings, seed) for seed in range(8)]
        misses = [sample.inclusion - weights @ models for sample in samples]
        return rmse(misses), rmse([sample.error for sample in samples])

    true, reported = true_and_reported_error()
    assert reported == pytest.approx(true, rel=0.35)
    monkeypatch.setattr(sampler, "control_weights", lambda models, variance: np.zeros((10, 10)))
    without, _ = true_and_reported_error()
    assert true < 0.7 * without


def test_threads_do_not_change_the_draws_in_blocks(monkeypatch):
    problem = problem_of(*simulated(100, [0.1] * 20))
    in_blocks(monkeypatch, terms=6)

    def inclusion_on(threads):
        with thread_limit(threads):
            return sample_models(problem, Prior("ridge", 1), np.zeros(20, bool), Settings(), 1).inclusion

    np.testing.assert_array_equal(inclusion_on(threads=1), inclusion_on(threads=2))


def test_threads_do_not_change_the_draws_and_the_cap_is_reported():
    problem = problem_of(*simulated(300, [0.1] * 260))
    prior = Prior("ridge", 0.1)

    def sample_on(threads):
        with thread_limit(threads):
            return sample_models(problem, prior, np.zeros(260, bool), Settings(max_iterations=3000), 1)

    sample = sample_on(threads=1)
    np.testing.assert_array_equal(sample.inclusion, sample_on(threads=2).inclusion)
    assert sample.capped
    assert sample.iterations == 3000
    fresh = condition(problem, prior, problem.columns(sample.best[0])).log_marginal
    assert sample.best_log_marginal[0] == pytest.approx(fresh, abs=1e-6)


@pytest.mark.parametrize("size", [20, 300])
def test_sweeping_in_and_out_inverts_the_block_that_is_in(size):
    x = np.random.default_rng(0).normal(size=(900, size))
    gram = x.T @ x
    matrix = swept_matrix(gram.copy())
    inside = np.zeros(size, bool)
    for column in np.random.default_rng(1).integers(size - 1, size=150):
        sweep(matrix, column)
        inside[column] ^= True
    settle(matrix)
    inverse = np.linalg.inv(gram[np.ix_(inside, inside)])
    lower = matrix.lower
    np.testing.assert_allclose(np.tril(lower[np.ix_(inside, inside)]), -np.tril(inverse), atol=1e-12)
    np.testing.assert_allclose(lower[-1, inside], inverse @ gram[inside, -1], atol=1e-10)


def test_the_joint_density_is_the_multivariate_t():
    z, y = simulated(50, [0.5, 0, 0.2])
    problem = problem_of(z[:40], y[:40])
    new = problem_of(z[40:], y[40:])
    prior = Prior("ridge", 2)
    models = np.array([[1, 0, 1], [1, 1, 0], [0, 0, 0]], bool)
    weights = np.array([0.5, 0.3, 0.2])
    densities = []
    for model in models:
        x = np.column_stack([np.ones(50), z[:, model]])
        inverse = np.linalg.inv(x[:40].T @ x[:40] + np.diag([0] + [0.5] * model.sum()))
        mean = inverse @ x[:40].T @ y[:40]
        shape = (y[:40] @ y[:40] - y[:40] @ x[:40] @ mean) / 39 * (np.eye(10) + x[40:] @ inverse @ x[40:].T)
        densities.append(stats.multivariate_t(x[40:] @ mean, shape, df=39).pdf(y[40:]))
    found = averaging.mixture_log_density(problem, prior, models, weights, gram=new.gram, rows=10)
    assert found == pytest.approx(np.log(weights @ densities))


def test_stepwise_stops_where_its_thresholds_say():
    z, y = simulated(200, [0.5, 0.3, 0.16, 0.1, 0, 0, 0, 0])
    chosen = stepwise(problem_of(z, y), np.zeros(8, bool))
    fit = sm.OLS(y, sm.add_constant(z[:, chosen])).fit()
    assert chosen[:2].all()
    assert fit.pvalues[1:].max() <= 0.10
    for term in np.flatnonzero(~chosen):
        assert sm.OLS(y, sm.add_constant(np.column_stack([z[:, chosen], z[:, term]]))).fit().pvalues[-1] >= 0.05
    posterior = least_squares(problem_of(z, y), chosen)
    used = np.append(True, chosen)
    np.testing.assert_allclose(posterior.mean[used], fit.params)
    np.testing.assert_allclose(posterior.covariance[np.ix_(used, used)], fit.cov_params(), rtol=1e-7)


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_the_gibbs_samplers_pass_simulation_based_calibration(penalty):
    rng = np.random.default_rng(5)
    prior = Hyperprior(shape=3, rate=2, noise_shape=4, noise_rate=3)
    z = rng.normal(size=(8, 3)) / 2
    ranks = []
    for seed in range(400):
        variance = prior.noise_rate / rng.gamma(prior.noise_shape)
        strength = rng.gamma(prior.shape) / prior.rate
        standard = rng.normal(size=3)
        tau_squared = rng.exponential(2 / strength, 3) if penalty == "lasso" else 1 / strength
        b = standard * np.sqrt(variance * tau_squared)
        both = np.column_stack([z, z @ b + np.sqrt(variance) * rng.normal(size=8)])
        drawn = gibbs(
            both.T @ both, dof=8, penalty=penalty, unshrunk=np.zeros(3, bool), draws=45, seed=seed, prior=prior
        )
        thinned = drawn.coefficients[::5]
        ranks.append(
            [
                np.sum(thinned[:, 0] < b[0]),
                np.sum(np.abs(thinned).sum(axis=1) < np.abs(b).sum()),
                np.sum(drawn.variances[::5] < variance),
            ]
        )
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column, minlength=10)).pvalue > 0.002


def test_convergence_figures_on_chains_with_a_known_autocorrelation():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 10_000, 1)), axis=1)
    assert convergence.effective_size(draws)[0] == pytest.approx(40_000 * 0.2 / 1.8, rel=0.15)
    assert convergence.r_hat(draws)[0] < 1.01
    draws[0] += 3
    assert convergence.r_hat(draws)[0] > 1.2
