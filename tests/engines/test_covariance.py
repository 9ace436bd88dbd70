"""The Matérn against its definition by SciPy's Bessel function."""

from typing import get_args

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

from hedonic_cli.config import spatial
from hedonic_cli.engines.covariance import FAMILIES, Covariance, correlation, correlation_and_derivative, correlations
from hedonic_cli.engines.surface import Surface

NU = {"exponential": 0.5, "matern1": 1.0, "matern32": 1.5, "matern52": 2.5}
RANGE = 0.7
DISTANCES = np.geomspace(1e-2, 12, 200)


def matern(nu, h):
    return 2 ** (1 - nu) / special.gamma(nu) * h**nu * special.kv(nu, h)


def matern_by_log_range(nu, h):
    """−h R′(h), from (h^ν K_ν)′ = −h^ν K_(ν−1)."""
    return 2 ** (1 - nu) / special.gamma(nu) * h ** (nu + 1) * special.kv(nu - 1, h)


def test_every_covariance_of_the_config_is_defined_and_tested():
    assert set(get_args(spatial.Svc.model_fields["covariance"].annotation)) == {"auto", *FAMILIES}
    assert set(NU) == set(FAMILIES)


@pytest.mark.parametrize(("family", "nu"), NU.items())
def test_the_correlation_and_its_derivative_are_the_bessel_forms(family, nu):
    covariance = Covariance.of(family, ranges=np.array([RANGE]), variances=np.ones(1))
    smoothness = covariance.smoothness
    arguments = covariance.rates[0] * DISTANCES
    expected = matern(nu, np.sqrt(2 * nu) * DISTANCES / RANGE)
    expected_derivative = matern_by_log_range(nu, np.sqrt(2 * nu) * DISTANCES / RANGE)

    np.testing.assert_allclose(correlations(smoothness, arguments), expected, rtol=1e-12)
    np.testing.assert_allclose([correlation(smoothness, h, -3.0) for h in arguments], -3 * expected, rtol=1e-12)
    values, derivatives = np.transpose([correlation_and_derivative(smoothness, h, -3.0) for h in arguments])
    np.testing.assert_allclose(values, -3 * expected, rtol=1e-12)
    np.testing.assert_allclose(derivatives, -3 * expected_derivative, rtol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_point_is_perfectly_correlated_with_itself_at_any_range(family):
    smoothness = FAMILIES[family].smoothness
    assert correlations(smoothness, np.zeros(1)).tolist() == [1]
    assert correlation(smoothness, 0.0, 1.0) == 1
    assert correlation_and_derivative(smoothness, 0.0, 1.0) == (1, 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_taper_is_a_valid_correlation(family):
    points = np.random.default_rng(0).random((300, 2))
    tapered = FAMILIES[family].taper.at(np.minimum(cdist(points, points) / 0.5, 1))
    assert (np.diag(tapered) == 1).all()
    assert np.linalg.eigvalsh(tapered).min() > -1e-12


def test_a_surface_has_the_matern_32_covariance_at_its_knots():
    surface = Surface.learn(np.random.default_rng(0).random((500, 2)), most_knots=12)
    uncentred = surface.at(surface.knots) + surface.centre @ surface.whiten
    h = np.maximum(cdist(surface.knots, surface.knots) / surface.reach, 1e-14)
    np.testing.assert_allclose(uncentred @ uncentred.T, matern(1.5, h), atol=1e-7)
