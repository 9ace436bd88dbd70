import numpy as np
import pytest

from hedonic_cli.engines.land import LandFit, Local, Prior


@pytest.mark.parametrize("range_", [0.3, None])
def test_the_local_correction_is_kriging_without_a_propertys_own_sales(range_):
    random = np.random.default_rng(0)
    places = random.random((30, 2)) if range_ else random.integers(4, size=(30, 2)).astype(float)
    sold = np.arange(30) // 2
    weights = random.uniform(0.2, 1, 30)
    local = Local(places=places, range_=range_, share=0.6, residuals=random.normal(size=30), weights=weights, sold=sold)
    own = np.array([-1, 0, 7])
    mean, explained = local.at(places[[3, 0, 5]], own, with_variance=True)
    for n, place in enumerate(places[[3, 0, 5]]):
        others = sold != own[n]
        covariance = (local.covariance(places) + np.diag(0.4 / weights))[np.ix_(others, others)]
        cross = local.covariance(place[None])[0, others]
        assert mean[n] == pytest.approx(cross @ np.linalg.solve(covariance, local.residuals[others]))
        assert explained[n] == pytest.approx(cross @ np.linalg.solve(covariance, cross))


def test_coefficients_keep_their_bounds_with_any_sale_left_out():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), random.normal(size=40)])
    prior = Prior(
        mean=np.zeros(2),
        sd=np.full(2, 10.0),
        low=np.array([-np.inf, 0.1]),
        high=np.full(2, np.inf),
        has_long_tails=np.zeros(2, bool),
    )
    fit = LandFit.of(x, x @ [3, -1] + random.normal(0, 0.1, 40), prior, np.arange(40), np.ones(40, bool))
    np.testing.assert_allclose(fit.coefficients[:, 1], 0.1)
