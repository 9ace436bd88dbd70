"""The solvers and the optimiser, against plain algebra and R's varycoef."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

from hedonic_cli.engines.compiled import decay, thread_limit
from hedonic_cli.engines.covariance import FAMILIES
from hedonic_cli.engines.svc import cholesky, neighbours, vecchia
from hedonic_cli.engines.svc.dense import DenseSolver
from hedonic_cli.engines.svc.neighbours import Exclusion, SiteIndex, earlier_neighbours, exclude_nothing, exclude_self
from hedonic_cli.engines.svc.optimise import PcPrior, optimise, penalty
from hedonic_cli.engines.svc.problem import Parameters, Problem, Targets, predict
from hedonic_cli.engines.svc.tapered import TaperedSolver
from hedonic_cli.engines.svc.vecchia import VecchiaSolver
from hedonic_cli.errors import InputError
from hedonic_cli.limits import memory_allowance_gb
from hedonic_cli.synthetic.designs import RANGES, VARIANCES
from tests.support import EXPECTED, reference, rmse

THETA = Parameters(ranges=np.array([0.3, 0.15]), variances=np.array([0.5, 0.2]), nugget=0.1)
SMOOTHNESS = {"exponential": 0.5, "matern1": 1.0, "matern32": 1.5, "matern52": 2.5}


class Method(NamedTuple):
    solver_for: Callable
    taper_range: float | None = None


@pytest.fixture(params=["dense", "cholmod", "superlu", "vecchia", "vecchia in numpy"])
def method(request, monkeypatch):
    """Each solver, set up so that it is exact for its covariance."""
    if request.param == "dense":
        return Method(DenseSolver)
    if request.param == "vecchia":
        monkeypatch.setattr(vecchia, "SMALL_MARKET", 0)
    if request.param.startswith("vecchia"):
        return Method(lambda problem: VecchiaSolver(problem, neighbours=len(problem.y)))
    if request.param == "cholmod":
        pytest.importorskip("sksparse")
    monkeypatch.setenv("HEDONIC_FACTORISATION", request.param)
    assert cholesky.backend() == request.param
    return Method(partial(TaperedSolver, taper_range=0.35), taper_range=0.35)


def small(covariance="exponential", n=70):
    rng = np.random.default_rng(0)
    xy = rng.random((n, 2))
    xy[:15] = xy[0]  # one building
    xy[-1] = 9  # and one sale far from the rest
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    return Problem(
        xy=xy,
        design=x,
        loadings=x[:, :2].copy(),
        y=rng.normal(size=n),
        noise=rng.uniform(0.5, 2, n),
        time=rng.random(n),
        covariance=covariance,
    )


def simulated(name, fold="train"):
    """A stored draw from a simulation design of Dambon, Sigrist and Furrer (2021), in which every term varies."""
    data = reference(name).query("fold == @fold")
    x = np.ascontiguousarray(np.column_stack([np.ones(len(data)), data.filter(regex="^x")]))
    return Problem(
        xy=data[["sx", "sy"]].to_numpy(),
        design=x,
        loadings=x,
        y=np.log(data["price"].to_numpy()),
        noise=np.ones(len(x)),
        time=np.zeros(len(x)),
    )


def true_parameters(terms):
    """Those of the simulation designs with so many terms."""
    return Parameters(ranges=RANGES[:terms], variances=VARIANCES[:terms], nugget=0.03 if terms == 3 else 0.1)


def plain_covariance(problem, xy, loadings, taper_range):
    """Of points with the sales, at THETA: equations (4) and (8) of Dambon, Sigrist and Furrer (2021), written out."""
    nu = SMOOTHNESS[problem.covariance]
    distance = cdist(xy, problem.xy)
    total = np.zeros_like(distance)
    for j in range(2):
        h = np.sqrt(2 * nu) * np.maximum(distance, 1e-14) / THETA.ranges[j]
        matern = 2 ** (1 - nu) / special.gamma(nu) * h**nu * special.kv(nu, h)
        total += THETA.variances[j] * matern * np.outer(loadings[:, j], problem.loadings[:, j])
    if taper_range:
        taper = FAMILIES[problem.covariance].taper
        u = distance / taper_range
        total *= np.maximum(1 - u, 0) ** taper.power * np.polyval(taper.polynomial, u)
    return total


class PlainFit(NamedTuple):
    inverse: np.ndarray  # Σ⁻¹
    mean: np.ndarray
    mean_covariance: np.ndarray
    residuals: np.ndarray
    deviance: float


def plain_fit(problem, taper_range):
    """Generalised least squares at THETA, with a dense inverse."""
    x = problem.design
    sigma = plain_covariance(problem, problem.xy, problem.loadings, taper_range) + np.diag(THETA.nugget * problem.noise)
    inverse = np.linalg.inv(sigma)
    mean_covariance = np.linalg.inv(x.T @ inverse @ x)
    mean = mean_covariance @ x.T @ inverse @ problem.y
    residuals = problem.y - x @ mean
    deviance = len(x) * np.log(2 * np.pi) + np.linalg.slogdet(sigma).logabsdet + residuals @ inverse @ residuals
    return PlainFit(inverse=inverse, mean=mean, mean_covariance=mean_covariance, residuals=residuals, deviance=deviance)


def central_differences(solver, step=1e-5):
    """The deviance's gradient at THETA."""
    gradient = []
    for move in step * np.eye(len(THETA.log)):
        above = solver.evaluate(Parameters.from_log(THETA.log + move)).deviance
        below = solver.evaluate(Parameters.from_log(THETA.log - move)).deviance
        gradient.append((above - below) / (2 * step))
    return gradient


def test_the_compiled_exponential():
    x = np.linspace(0, 50, 2001)
    np.testing.assert_allclose([decay(value) for value in x], np.exp(-x), rtol=2e-14)
    assert 0 <= decay(1e12) < 1e-80


@pytest.mark.parametrize("covariance", SMOOTHNESS)
def test_each_solvers_likelihood_matches_plain_algebra(method, covariance):
    problem = small(covariance)
    plain = plain_fit(problem, method.taper_range)
    solver = method.solver_for(problem)

    at = solver.evaluate(THETA)
    assert at.deviance == pytest.approx(plain.deviance, rel=1e-10)
    np.testing.assert_allclose(at.mean, plain.mean, atol=1e-9)

    gradient, information = solver.derivatives()
    np.testing.assert_allclose(gradient, central_differences(solver), atol=1e-5)
    assert np.linalg.eigvalsh(information).min() > 0


@pytest.mark.parametrize("covariance", SMOOTHNESS)
def test_each_solvers_predictions_match_plain_algebra(method, covariance):
    problem = small(covariance)
    plain = plain_fit(problem, method.taper_range)
    solver = method.solver_for(problem)
    at = solver.evaluate(THETA)
    solver.evaluate(Parameters.from_log(THETA.log + 0.1))  # which `condition` must forget
    solver.condition(THETA, plain.mean)

    rng = np.random.default_rng(1)
    xy = np.vstack([rng.random((40, 2)), problem.xy[:1], [[-5, -5]]])  # the last two: on the building, and far away
    design = rng.normal(size=(42, 3))
    loadings = design[:, :2]
    targets = Targets(xy=xy, loadings=loadings[:, None], time=np.zeros(42))
    mean, variance = predict(solver, at, targets, design=design[:, None], mean_uncertainty=True)

    c = plain_covariance(problem, xy, loadings, method.taper_range)
    weights = c @ plain.inverse
    gap = design - weights @ problem.design
    kriging_variance = loadings**2 @ THETA.variances - np.sum(weights * c, axis=1)
    mean_variance = np.sum(gap @ plain.mean_covariance * gap, axis=1)
    np.testing.assert_allclose(mean[:, 0], design @ plain.mean + weights @ plain.residuals, atol=1e-8)
    np.testing.assert_allclose(variance[:, 0], kriging_variance + mean_variance, atol=1e-8)

    errors, error_variances = solver.leave_one_out()
    np.testing.assert_allclose(errors, plain.inverse @ plain.residuals / np.diag(plain.inverse), atol=1e-8)
    np.testing.assert_allclose(error_variances, 1 / np.diag(plain.inverse), atol=1e-8)


@pytest.mark.parametrize("covariance", SMOOTHNESS)
def test_a_taper_vanishes_in_its_limit(covariance):
    problem = small(covariance)
    tapered = TaperedSolver(problem, taper_range=1e6).evaluate(THETA)
    assert tapered.deviance == pytest.approx(DenseSolver(problem).evaluate(THETA).deviance)


def test_a_true_vecchia_approximation_has_its_exact_gradient_on_any_threads():
    solver = VecchiaSolver(small(n=2500), neighbours=10)
    with thread_limit(1):
        deviance = solver.evaluate(THETA).deviance
        gradient, _ = solver.derivatives()
    with thread_limit(2):
        assert solver.evaluate(THETA).deviance == deviance
        np.testing.assert_allclose(gradient, central_differences(solver), rtol=1e-6)


@pytest.mark.parametrize("count", [5, 30])
def test_numpy_and_the_kernels_agree_on_a_true_approximation(monkeypatch, count):
    def derivatives_if_small_is(sales):
        monkeypatch.setattr(vecchia, "SMALL_MARKET", sales)
        solver = VecchiaSolver(small(n=400), neighbours=count)
        return solver.evaluate(THETA).deviance, *solver.derivatives()

    for compiled, plain in zip(derivatives_if_small_is(0), derivatives_if_small_is(400)):
        np.testing.assert_allclose(compiled, plain, rtol=1e-9)


def test_a_sample_of_the_likelihoods_terms_has_its_own_exact_gradient():
    solver = VecchiaSolver(small(n=600), neighbours=10, every=3)
    whole = VecchiaSolver(small(n=600), neighbours=10).evaluate(THETA).deviance
    assert solver.evaluate(THETA).deviance == pytest.approx(whole / 3, rel=0.25)
    gradient, _ = solver.derivatives()
    np.testing.assert_allclose(gradient, central_differences(solver), rtol=1e-6)


@pytest.mark.parametrize("sites", [1, 3, 40, 400])
def test_numpy_and_the_kernel_pick_the_same_neighbours(monkeypatch, sites):
    rng = np.random.default_rng(sites)
    xy = rng.random((sites, 2))[rng.zipf(1.3, 600) % sites]
    day = rng.integers(40, size=600).astype(float)  # with many ties
    sales = Exclusion(group=rng.integers(100, size=600), day=day)
    queries = Exclusion(group=sales.group, day=rng.choice([-np.inf, 20.0], 600))

    def found_if_few_is(count):
        monkeypatch.setattr(neighbours, "FEW_SALES", count)
        return SiteIndex.build(xy, day).nearest(xy, day[::-1].copy(), 30, sales=sales, queries=queries)

    np.testing.assert_array_equal(found_if_few_is(0), found_if_few_is(600))


def test_one_building_cannot_supply_every_neighbour():
    flats = 160  # in each of 20 buildings, sold one a day
    xy = np.repeat(np.random.default_rng(0).random((20, 2)), flats, axis=0)
    time = np.tile(np.arange(float(flats)), 20)
    index = SiteIndex.build(xy, time)
    found = index.nearest(xy[:1], np.array([80.0]), 30, sales=exclude_self(len(xy)), queries=exclude_nothing(1))[0]
    buildings = found // flats
    assert np.bincount(buildings).max() == 15
    assert len(set(buildings)) == 4
    assert set(found[:15]) == set(range(73, 88))

    earlier = earlier_neighbours(xy, time, 30)
    set_sizes = (earlier >= 0).sum(axis=1)
    assert np.sort(set_sizes)[:32].tolist() == [*range(31), 30]
    assert not (earlier == np.arange(len(xy))[:, None]).any()


@pytest.mark.parametrize(
    ("day", "expected"), [(-np.inf, [3, -1, -1, -1]), (20.0, [0, 3, -1, -1]), (31.0, [0, 1, 2, 3])]
)
def test_a_query_may_use_only_the_earlier_sales_of_its_own_group(day, expected):
    xy = np.column_stack([np.arange(4.0), np.zeros(4)])
    sales = Exclusion(group=np.array([7, 7, 7, 8]), day=np.array([10.0, 20.0, 30.0, 40.0]))
    query = Exclusion(group=np.array([7]), day=np.array([day]))
    found = SiteIndex.build(xy, sales.day).nearest(xy[:1], np.zeros(1), 4, sales=sales, queries=query)
    assert found[0].tolist() == expected


@pytest.mark.parametrize("key", [key for key in EXPECTED if key.startswith("svc_")])
def test_the_deviance_is_varycoefs(key):
    expected = EXPECTED[key]
    problem = simulated(key[: len("svc_sim1")])
    solver = TaperedSolver(problem, expected["taper_range"]) if expected["taper_range"] else DenseSolver(problem)
    at = solver.evaluate(true_parameters(terms=problem.loadings.shape[1]))
    assert at.deviance == pytest.approx(expected["n2ll_at_true_parameters"], rel=1e-8)


@pytest.mark.parametrize("kind", ["dense", "tapered"])
def test_the_optimum_and_predictions_are_varycoefs(kind):
    expected = EXPECTED[f"svc_sim1_{kind}"]
    problem = simulated("svc_sim1")
    solver = TaperedSolver(problem, taper_range=0.2) if kind == "tapered" else DenseSolver(problem)
    fit = optimise(solver, PcPrior.from_tails(range_=0.075, range_chance=0.05, sd=np.full(3, 0.25), sd_chance=0.05))
    assert fit.converged
    assert fit.factorisations < 25
    assert fit.objective == pytest.approx(expected["penalised_optimum"], abs=0.01)

    theirs = Parameters(
        ranges=np.array(expected["range"]), variances=np.array(expected["variance"]), nugget=expected["nugget"]
    )
    at = solver.evaluate(theirs)
    solver.condition(theirs, at.mean)
    new = simulated("svc_sim1", "interpolate")
    # Four targets at each point: the log price, and then each coefficient.
    loadings = np.concatenate([new.loadings[:, None], np.tile(np.eye(3), (len(new.y), 1, 1))], axis=1)
    targets = Targets(xy=new.xy, loadings=loadings, time=new.time)
    mean, variance = predict(solver, at, targets, design=loadings, mean_uncertainty=False)
    table = reference(f"svc_sim1_{kind}_predictions")
    np.testing.assert_allclose(mean, table[["log_mean", "beta1", "beta2", "beta3"]], atol=1e-8)
    np.testing.assert_allclose(variance[:, 0] + theirs.nugget, table["log_variance"], atol=1e-8)
    assert rmse(mean[:, 0], new.y) == pytest.approx(expected["rmse_interpolate"], rel=1e-7)


def test_vecchia_recovers_the_truth_within_its_standard_errors():
    fit = optimise(VecchiaSolver(simulated("svc_sim2"), neighbours=30), prior=None)
    z = (fit.at.parameters.log - true_parameters(terms=3).log) / fit.log_se
    assert fit.converged
    assert np.abs(z).max() < 3
    assert fit.log_se.max() < 0.6


def test_the_tapered_standard_errors_are_those_of_the_objectives_own_curvature():
    """Two of the three ranges come out beyond the taper's."""
    solver = TaperedSolver(simulated("svc_sim1"), taper_range=0.15)
    prior = PcPrior.from_tails(0.075, 0.05, np.full(3, 0.25), 0.05)
    fit = optimise(solver, prior)

    def gradient(step):
        parameters = Parameters.from_log(fit.at.parameters.log + step)
        solver.evaluate(parameters)
        return solver.derivatives()[0] + penalty(prior, parameters).gradient

    hessian = np.array([(gradient(step) - gradient(-step)) / 2e-3 for step in 1e-3 * np.eye(7)])
    np.testing.assert_allclose(fit.log_se, np.sqrt(2 * np.diag(np.linalg.inv(hessian))), rtol=0.1)


def test_converged_is_false_when_steps_run_out():
    fit = optimise(VecchiaSolver(simulated("svc_sim1"), neighbours=10), prior=None, most_steps=1)
    assert not fit.converged


def test_the_dense_solver_refuses_a_city_at_once():
    memory_allowance_gb.set(64)
    city = replace(small(), y=np.zeros(60_000))
    with pytest.raises(InputError, match=r"60,000 sales would need about 144 GB.*vecchia"):
        DenseSolver(city)
