from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

from hedonic_cli.engines.compiled import decay, thread_limit
from hedonic_cli.engines.svc import cholesky
from hedonic_cli.engines.svc.dense import DenseSolver
from hedonic_cli.engines.svc.neighbours import SiteIndex, each_own, earlier_neighbours, unbarred
from hedonic_cli.engines.svc.optimise import PcPrior, optimise
from hedonic_cli.engines.svc.problem import Parameters, Problem, Targets, predict
from hedonic_cli.engines.svc.tapered import WENDLAND, TaperedSolver
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.errors import InputError
from hedonic_cli.synthetic.designs import RANGES, VARIANCES
from tests.support import EXPECTED, reference, rmse

THETA = Parameters(np.array([0.3, 0.15]), np.array([0.5, 0.2]), 0.1)
SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}


@pytest.fixture(params=["dense", "cholmod", "superlu", "vecchia"])
def make(request, monkeypatch):
    """A solver's constructor, and the taper range that it applies."""
    if request.param == "cholmod":
        pytest.importorskip("sksparse")
    monkeypatch.setenv("HEDONIC_FACTORISATION", request.param)
    if request.param in ("cholmod", "superlu"):
        assert cholesky.backend() == request.param
        return lambda problem: TaperedSolver(problem, 0.35), 0.35
    return (DenseSolver if request.param == "dense" else lambda problem: VecchiaSolver(problem, len(problem.y))), None


def small(covariance="exponential", n=70):
    rng = np.random.default_rng(0)
    xy = rng.random((n, 2))
    xy[:15] = xy[0]
    xy[-1] = 9  # and one sale far from the rest
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    return Problem(xy, x, x[:, :2].copy(), rng.normal(size=n), rng.uniform(0.5, 2, n), rng.random(n), covariance)


def plain_covariance(problem, xy, loadings, taper_range):
    """Equations (4) and (8), written out."""
    nu, d, total = SMOOTHNESS[problem.covariance], cdist(xy, problem.xy), 0
    for j in range(2):
        h = np.sqrt(2 * nu) * np.maximum(d, 1e-14) / THETA.ranges[j]
        matern = 2 ** (1 - nu) / special.gamma(nu) * h**nu * special.kv(nu, h)
        total = total + THETA.variances[j] * matern * np.outer(loadings[:, j], problem.loadings[:, j])
    if taper_range:
        power, polynomial = WENDLAND[problem.covariance]
        total *= np.maximum(1 - d / taper_range, 0) ** power * np.polyval(polynomial, d / taper_range)
    return total


def paper(name, fold="train"):
    data = reference(name).query("fold == @fold")
    x = np.ascontiguousarray(np.column_stack([np.ones(len(data)), data.filter(regex="^x")]))
    return Problem(
        data[["sx", "sy"]].to_numpy(), x, x, np.log(data["price"].to_numpy()), np.ones(len(x)), np.zeros(len(x))
    )


def test_the_compiled_exponential():
    x = np.linspace(0, 50, 2001)
    np.testing.assert_allclose([decay(value) for value in x], np.exp(-x), rtol=2e-14)
    assert 0 <= decay(1e12) < 1e-80


@pytest.mark.parametrize("covariance", SMOOTHNESS)
def test_each_solver_matches_plain_algebra(make, covariance):
    problem, rng = small(covariance), np.random.default_rng(1)
    solver, x, y = make[0](problem), problem.design, problem.y
    sigma = plain_covariance(problem, problem.xy, problem.loadings, make[1]) + np.diag(THETA.nugget * problem.noise)
    inverse = np.linalg.inv(sigma)
    mean_covariance = np.linalg.inv(x.T @ inverse @ x)
    mean = mean_covariance @ x.T @ inverse @ y
    r, at = y - x @ mean, solver.evaluate(THETA)
    assert at.deviance == pytest.approx(
        70 * np.log(2 * np.pi) + np.linalg.slogdet(sigma)[1] + r @ inverse @ r, rel=1e-10
    )
    np.testing.assert_allclose(at.mean, mean, atol=1e-9)

    gradient, information = solver.derivatives()
    steps = [[solver.evaluate(Parameters.from_log(THETA.log + h)).deviance for h in (e, -e)] for e in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(gradient, -np.diff(steps)[:, 0] / 2e-5, atol=1e-5)
    assert np.linalg.eigvalsh(information).min() > 0

    solver.condition(THETA, mean)
    xy, new = np.vstack([rng.random((40, 2)), problem.xy[:1], [[-5, -5]]]), rng.normal(size=(42, 3))
    c = plain_covariance(problem, xy, new, make[1])
    gap = new - c @ inverse @ x
    variance = (
        new[:, :2] ** 2 @ THETA.variances
        - np.sum(c @ inverse * c, axis=1)
        + np.sum(gap @ mean_covariance * gap, axis=1)
    )
    found = predict(solver, at, Targets(xy, new[:, None, :2], np.zeros(42)), new[:, None], True)
    np.testing.assert_allclose(np.squeeze(found), [new @ mean + c @ inverse @ r, variance], atol=1e-8)
    np.testing.assert_allclose(
        solver.leave_one_out(), [inverse @ r / np.diag(inverse), 1 / np.diag(inverse)], atol=1e-8
    )


@pytest.mark.parametrize("covariance", SMOOTHNESS)
def test_a_taper_is_a_valid_correlation_and_vanishes_in_its_limit(covariance):
    problem, (power, polynomial) = small(covariance), WENDLAND[covariance]
    h = cdist(*[np.random.default_rng(0).random((300, 2))] * 2) / 0.5
    assert np.linalg.eigvalsh(np.maximum(1 - h, 0) ** power * np.polyval(polynomial, h)).min() > -1e-12
    assert TaperedSolver(problem, 1e6).evaluate(THETA).deviance == pytest.approx(
        DenseSolver(problem).evaluate(THETA).deviance
    )


def test_a_true_vecchia_approximation_has_its_exact_gradient_on_any_threads():
    solver = VecchiaSolver(small(n=2500), 10)
    with thread_limit(1):
        deviance, gradient = solver.evaluate(THETA).deviance, solver.derivatives()[0]
    with thread_limit(2):
        assert solver.evaluate(THETA).deviance == deviance
        steps = [
            [solver.evaluate(Parameters.from_log(THETA.log + h)).deviance for h in (e, -e)] for e in 1e-5 * np.eye(5)
        ]
    np.testing.assert_allclose(gradient, -np.diff(steps)[:, 0] / 2e-5, rtol=1e-6)


def test_one_building_cannot_supply_every_neighbour():
    xy, time = np.repeat(np.random.default_rng(0).random((20, 2)), 160, axis=0), np.tile(np.arange(160.0), 20)
    found = SiteIndex.build(xy, time).nearest(xy[:1], np.array([80.0]), 30, each_own(3200), unbarred(1))[0]
    assert np.bincount(found // 160).max() == 15 and len(set(found // 160)) == 4
    assert set(found[:15]) == set(range(73, 88))
    earlier = earlier_neighbours(xy, time, 30)
    assert np.sort((earlier >= 0).sum(axis=1))[:32].tolist() == [*range(31), 30]
    assert not (earlier == np.arange(3200)[:, None]).any()


@pytest.mark.parametrize("key", [key for key in EXPECTED if key.startswith("svc_")])
def test_the_deviance_is_varycoefs(key):
    expected, problem = EXPECTED[key], paper(key[:8])
    p = problem.design.shape[1]
    solver = TaperedSolver(problem, expected["taper_range"]) if expected["taper_range"] else DenseSolver(problem)
    at = solver.evaluate(Parameters(RANGES[:p], VARIANCES[:p], 0.03 if p == 3 else 0.1))
    assert at.deviance == pytest.approx(expected["n2ll_at_true_parameters"], rel=1e-8)


@pytest.mark.parametrize("kind", ["dense", "tapered"])
def test_the_optimum_and_predictions_are_varycoefs(kind):
    expected, problem, new = EXPECTED[f"svc_sim1_{kind}"], paper("svc_sim1"), paper("svc_sim1", "interpolate")
    solver = TaperedSolver(problem, 0.2) if kind == "tapered" else DenseSolver(problem)
    fit = optimise(solver, PcPrior.from_tails(0.075, 0.05, np.full(3, 0.25), 0.05))
    assert fit.converged and fit.factorisations < 25
    assert fit.objective == pytest.approx(expected["penalised_optimum"], abs=0.01)

    theirs, table = (
        Parameters(*(np.array(expected[k]) for k in ("range", "variance")), expected["nugget"]),
        reference(f"svc_sim1_{kind}_predictions"),
    )
    at = solver.evaluate(theirs)
    solver.condition(theirs, at.mean)
    loadings = np.concatenate([new.loadings[:, None], np.tile(np.eye(3), (625, 1, 1))], axis=1)
    mean, variance = predict(solver, at, Targets(new.xy, loadings, new.time), loadings, False)
    np.testing.assert_allclose(mean, table[["log_mean", "beta1", "beta2", "beta3"]], atol=1e-8)
    np.testing.assert_allclose(variance[:, 0] + theirs.nugget, table["log_variance"], atol=1e-8)
    assert rmse(mean[:, 0], new.y) == pytest.approx(expected["rmse_interpolate"], rel=1e-7)


def test_vecchia_recovers_the_truth_within_its_standard_errors():
    fit = optimise(VecchiaSolver(paper("svc_sim2"), 30), None)
    z = (fit.at.parameters.log - Parameters(RANGES[:3], VARIANCES[:3], 0.03).log) / fit.log_se
    assert fit.converged and np.abs(z).max() < 3 and fit.log_se.max() < 0.6


def test_converged_is_false_when_steps_run_out():
    assert not optimise(VecchiaSolver(paper("svc_sim1"), 10), None, most_steps=1).converged


def test_the_dense_solver_refuses_a_city_at_once():
    with pytest.raises(InputError, match=r"60,000 sales would need about 144 GB.*vecchia"):
        from hedonic_cli.limits import memory_allowance_gb

        memory_allowance_gb.set(64)
        DenseSolver(replace(small(), y=np.zeros(60_000)))
