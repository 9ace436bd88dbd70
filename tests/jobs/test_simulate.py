import numpy as np
import pytest

from hedonic_cli import jobs
from hedonic_cli.synthetic.city import surface
from tests.support import hedonic, rmse


@pytest.mark.parametrize(("design", "terms", "nugget"), [("sim1", 3, 0.03), ("sim3", 10, 0.1)])
def test_the_papers_designs(design, terms, nugget):
    result = jobs.simulate(design, sales=900)
    sales, truth = result["sales"], result["truth"].drop(columns="id")
    assert (
        sales["fold"].value_counts().to_dict() == {"train": 450, "interpolate": 225, "extrapolate": 225}
        and truth.shape[1] == terms
    )
    assert (sales.query("fold == 'extrapolate'").eval("sx > 0.5 and sy < 0.5")).all()
    signal = (sales.assign(intercept=1)[truth.columns] * truth).sum(axis=1)
    assert rmse(np.log(sales["price"]), signal) ** 2 == pytest.approx(nugget, rel=0.15)


def test_a_surface_has_an_exponential_covariance():
    rng, xy = np.random.default_rng(0), np.array([[0.0, 0], [100, 0], [0, 200]])
    draws = np.array([surface(xy, 100, 2, rng) for _ in range(1200)])
    np.testing.assert_allclose(np.cov(draws.T)[0], 4 * np.exp([0, -1, -2]), atol=0.4)


def test_a_citys_truth_explains_its_prices_and_its_config_runs():
    result = jobs.simulate(sales=1000, years=2)
    sales, index = result["sales"], result["true_index"].set_index("period")["index"]
    worth = (
        result["truth"].set_index("parcel")["value"][sales["parcel"]].to_numpy()
        * index.asof(sales["sold"]).to_numpy()
        / index.iloc[-1]
    )
    assert (
        rmse(np.log(sales["price"] / worth)) == pytest.approx(0.1, rel=0.1) and sales["parcel"].duplicated().sum() > 100
    )
    hedonic("simulate", "sim1", "--sales", 100, "--out", "paper")
    assert jobs.fit_svc("paper/config.yaml").summary["rows_used"] == 50
