"""The SPDE solver and its mesh, against dense algebra on its own covariance and against the Matérn."""

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial import Delaunay

from hedonic_cli.engines.svc.dense import DenseSolver
from hedonic_cli.engines.svc.mesh import Mesh
from hedonic_cli.engines.svc.problem import Parameters, Problem, Targets, predict
from hedonic_cli.engines.svc.spde import SpdeSolver
from hedonic_cli.errors import InputError
from hedonic_cli.limits import memory_allowance_gb
from tests.engines.test_svc import THETA, central_differences, small


@pytest.fixture(params=["cholmod", "superlu"])
def factorisation(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("sksparse")
    monkeypatch.setenv("HEDONIC_FACTORISATION", request.param)


def plain_elements(mesh):
    """The lumped mass and the stiffness, a triangle at a time from the gradients of its three linear functions."""
    mass = np.zeros(len(mesh.nodes))
    stiffness = np.zeros((len(mass), len(mass)))
    for corners in Delaunay(mesh.nodes).simplices:
        plane = np.column_stack([np.ones(3), mesh.nodes[corners]])
        area = abs(np.linalg.det(plane)) / 2
        if area > 1e-10:
            gradients = np.linalg.inv(plane)[1:]
            mass[corners] += area / 3
            stiffness[np.ix_(corners, corners)] += area * gradients.T @ gradients
    return mass, stiffness


def plain_node_covariance(mesh):
    """Q⁻¹ at THETA, one term after the other."""
    mass, stiffness = plain_elements(mesh)
    blocks = []
    for range_, variance in zip(THETA.ranges, THETA.variances):
        kappa_squared = 2 / range_**2
        inverse = np.linalg.inv(kappa_squared * np.diag(mass) + stiffness)
        blocks.append(4 * np.pi * kappa_squared * variance * inverse @ np.diag(mass) @ inverse)
    return linalg.block_diag(*blocks)


def plain_basis(mesh, xy, loadings):
    location = mesh.locate(xy)
    psi = np.zeros((len(xy), len(mesh.nodes)))
    np.put_along_axis(psi, location.corners, location.weights, axis=1)
    return np.hstack([psi * column[:, None] for column in loadings.T])


def test_the_likelihood_and_predictions_match_dense_algebra(factorisation):
    problem = small("matern1")
    mesh = Mesh.around(problem.xy, 500)
    covariance = plain_node_covariance(mesh)
    basis = plain_basis(mesh, problem.xy, problem.loadings)
    sigma = basis @ covariance @ basis.T + np.diag(THETA.nugget * problem.noise)
    inverse = np.linalg.inv(sigma)
    x = problem.design
    mean = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ problem.y)
    residuals = problem.y - x @ mean
    deviance = len(x) * np.log(2 * np.pi) + np.linalg.slogdet(sigma).logabsdet + residuals @ inverse @ residuals

    solver = SpdeSolver(problem, mesh)
    at = solver.evaluate(THETA)
    assert at.deviance == pytest.approx(deviance, rel=1e-9)
    np.testing.assert_allclose(at.mean, mean, atol=1e-9)
    gradient, information = solver.derivatives()
    np.testing.assert_allclose(gradient, central_differences(solver), atol=1e-5)
    assert np.linalg.eigvalsh(information).min() > 0

    solver.condition(THETA, mean)
    xy = problem.xy[10:50]  # where the mesh is finest, so that nothing is added for coarse triangles
    design = np.random.default_rng(1).normal(size=(40, 3))
    targets = Targets(xy=xy, loadings=design[:, None, :2], time=np.zeros(40))
    found, variance = predict(solver, at, targets, design=design[:, None], mean_uncertainty=False)
    target_basis = plain_basis(mesh, xy, design[:, :2])
    c = target_basis @ covariance @ basis.T
    plain_variance = np.diag(target_basis @ covariance @ target_basis.T - c @ inverse @ c.T)
    np.testing.assert_allclose(found[:, 0], design @ mean + c @ inverse @ residuals, atol=1e-8)
    np.testing.assert_allclose(variance[:, 0], plain_variance, atol=1e-8)

    errors, error_variances = solver.leave_one_out()
    np.testing.assert_allclose(errors, inverse @ residuals / np.diag(inverse), atol=1e-8)
    np.testing.assert_allclose(error_variances, 1 / np.diag(inverse), atol=1e-8)


def town(n=150):
    rng = np.random.default_rng(3)
    xy = rng.random((n, 2))
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = np.sin(5 * xy[:, 0]) + x[:, 1] * xy[:, 1] + rng.normal(0, 0.3, n)
    return Problem(xy=xy, design=x, loadings=x, y=y, noise=np.ones(n), time=np.zeros(n), covariance="matern1")


def test_a_finer_mesh_comes_closer_to_the_dense_matern():
    problem = town()
    exact = DenseSolver(problem).evaluate(THETA).deviance
    gaps = [SpdeSolver(problem, Mesh.around(problem.xy, nodes)).evaluate(THETA).deviance for nodes in (300, 1500, 9000)]
    coarse, middle, fine = np.abs(np.array(gaps) - exact)
    assert coarse > middle > fine
    assert fine < 0.01 * exact


def test_a_place_far_from_the_sales_is_as_uncertain_as_the_field():
    problem = town()
    short = Parameters(ranges=np.array([0.08, 0.08]), variances=THETA.variances, nugget=0.1)
    solver = SpdeSolver(problem, Mesh.around(problem.xy, 3000))
    at = solver.evaluate(short)
    solver.condition(short, at.mean)
    xy = np.array([[1.5, 0.5], [2.0, 2.0], [1e6, 0]])  # in the margin, further out, and off the mesh
    intercept = np.tile([[[1.0, 0.0]]], (3, 1, 1))
    targets = Targets(xy=xy, loadings=intercept, time=np.zeros(3))
    mean, variance = predict(solver, at, targets, design=intercept, mean_uncertainty=False)
    np.testing.assert_allclose(mean[:, 0], at.mean[0], atol=0.01)
    np.testing.assert_allclose(variance[:, 0], short.variances[0], rtol=0.2)


@pytest.mark.parametrize("shape", ["square", "line", "one point", "two towns"])
def test_a_mesh_keeps_to_its_limit_holds_every_sale_and_has_a_margin(shape):
    xy = 5e6 + 1000 * np.random.default_rng(0).random((400, 2))
    if shape == "line":
        xy[:, 1] = xy[0, 1]
    elif shape == "one point":
        xy[:] = xy[0]
    elif shape == "two towns":
        xy[:200] += 80_000
    mesh = Mesh.around(xy, 800)
    assert len(mesh.nodes) <= 800
    assert (mesh.mass() > 0).all()
    location = mesh.locate(xy)
    rebuilt = np.einsum("nc,ncd->nd", location.weights, mesh.nodes[location.corners]) + mesh.origin
    np.testing.assert_allclose(rebuilt, xy, atol=1e-6)
    sides = np.linalg.norm(np.diff(mesh.nodes[location.corners], axis=1), axis=2)
    np.testing.assert_allclose(sides, mesh.spacing, rtol=0.01)
    beyond = xy + 0.99 * np.ptp(xy, axis=0)
    np.testing.assert_allclose(mesh.locate(beyond).weights.sum(axis=1), 1)


def test_a_mesh_too_large_for_memory_is_refused():
    problem = town()
    memory_allowance_gb.set(0.01)
    with pytest.raises(InputError, match=r"SPDE solver with .* nodes.*svc\.mesh_nodes"):
        SpdeSolver(problem, Mesh.around(problem.xy, 2000))
