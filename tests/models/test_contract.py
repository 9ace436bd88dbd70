"""Every registered model, through the same situations."""

import json

import numpy as np
import pandas as pd
import pytest

from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.models.contract import Training
from hedonic_cli.models.registry import MODELS, model_class
from hedonic_cli.plain import Packed, pack, unpack
from tests.support import cleaned, rmse, town

VARIANTS = {  # a model, and settings that give it another engine
    "spde": ("svc", {"svc.solver": "spde", "svc.mesh_nodes": 200}),
    "gamma": ("star", {"star.family": "gamma"}),
}
pytestmark = pytest.mark.parametrize("name", [*MODELS, *VARIANTS])


def fit(name, config, frame):
    name, changes = VARIANTS.get(name, (name, {}))
    config = override(config, changes)
    sales = cleaned(config, frame).sales
    return model_class(name).fit(Training(sales, config, 1)), sales


def sound(model, sales):
    predictive = model.predict(sales)
    return np.isfinite(predictive.location).all() and (predictive.sd > 0).all() and (predictive.sd < 5).all()


def test_it_predicts_new_sales_alike_one_at_a_time_and_after_saving(name):
    config, frame = town(700)
    model = fit(name, config, frame[frame.index % 4 > 0])[0]
    test = cleaned(config, frame[::4]).sales
    predictive = model.predict(test)
    lower, upper = predictive.interval(0.9)
    assert rmse(predictive.location, test.log_price) < (0.24 if name == "constant" else 0.195)
    assert 0.8 < np.mean((lower < test.log_price) & (test.log_price < upper)) < 0.97
    packed = pack(model)
    again = unpack(type(model), Packed(json.loads(json.dumps(packed.document, allow_nan=False)), packed.tables))
    one = again.predict(test.take(slice(5, 6)))
    np.testing.assert_allclose([one.location[0], one.sd[0]], [predictive.location[5], predictive.sd[5]], rtol=1e-9)
    assert len(again.predict(test.take(slice(0))).location) == 0


def test_stacked_sales_far_clusters_and_a_lone_sale(name):
    config, frame = town(300, changes={"svc.solver": "vecchia"})
    frame.loc[:79, ["easting", "northing"]] = frame.loc[0, ["easting", "northing"]].to_numpy()
    frame.loc[200:, "easting"] += 40_000
    frame.loc[299, "northing"] += 90_000
    model, sales = fit(name, config, frame)
    assert len(sales) == 300
    assert sound(model, sales)


def test_every_sale_on_one_point_and_one_day(name):
    config, frame = town(120)
    frame[["easting", "northing", "sold"]] = frame.loc[0, ["easting", "northing", "sold"]].to_list()
    try:
        assert sound(*fit(name, config, frame))
    except InputError as error:
        assert name == "esf"
        assert "too few locations" in str(error)


def test_constant_and_collinear_features_are_named(name):
    extra = {"features.roof": {"varying": True, "smooth": True}, "features.feet": {"transform": "log", "smooth": True}}
    config, frame = town(200, changes=extra)
    with collect_warnings() as heard:
        model, sales = fit(name, config, frame.assign(roof=1.0, feet=frame["floor_area"] * 10.7639))
    assert sound(model, sales)
    assert any("roof is constant" in message for message in heard)
    assert any("feet is collinear with floor_area" in message for message in heard)


def test_a_dummy_in_one_corner_keeps_its_mean_elsewhere(name):
    config, frame = town(400, changes={"features.lake": {"varying": True}})
    corner = (frame["easting"] + frame["northing"]).rank() <= 60
    frame["lake"] = corner & (frame.index % 2 == 0)
    frame["price"] *= np.exp(0.3 * frame["lake"])
    model, sales = fit(name, config, frame)
    far = sales.take(sales.xy.sum(axis=1) > np.median(sales.xy.sum(axis=1)))
    without = model.predict(far).location
    far.features["lake"] = 1.0
    effect = model.predict(far).location - without
    if name in ("boosting", "lasso", "ridge"):  # these shrink an effect that thirty sales show
        assert 0 <= effect.mean() < 0.3
        assert effect.std() < 0.1
    else:
        assert np.abs(effect - 0.3).mean() < 0.2


def test_fewer_sales_than_features(name):
    config, frame = town(400, changes={f"features.z{n}": {} for n in range(12)})
    frame = frame[:12].assign(**{f"z{n}": np.random.default_rng(n).normal(size=12) for n in range(12)})
    if name in ("mixture", "median", "most_probable", "lasso", "ridge", "stepwise"):
        assert np.isfinite(fit(name, config, frame)[0].predict(cleaned(config, frame).sales).location).all()
    else:
        with pytest.raises(InputError, match=r"12 sales are too few for \d+|are of 12 properties"):
            fit(name, config, frame)


def test_an_unseen_category_is_an_average_with_a_wider_interval(name):
    model, sales = fit(name, *town(300))
    three = sales.take(np.zeros(3, int))
    three.features["kind"] = pd.Series(["detached", "terraced", "houseboat"], dtype="str")
    predictive = model.predict(three)
    assert predictive.location[:2].min() - 0.02 <= predictive.location[2] <= predictive.location[:2].max() + 0.02
    assert predictive.sd[2] > 1.05 * predictive.sd[:2].min()


def test_no_features_and_no_dates(name):
    config, frame = town(200, changes={"features": {}, "sales.date": None, "regions": []})
    assert sound(*fit(name, config, frame))
