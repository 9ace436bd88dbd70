"""With a complete record, a step in a feature's direction never lowers the value."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.laws.markets import DIRECTIONS, FINISHES, make

ORDER = ["D", *FINISHES, "A+"]  # no home that sold has the first or the last
ROUNDING = 1e-12


def ladder(homes, name):
    """The homes at each of many rising values of one feature, from far below the sales to far above."""
    if name == "finish":
        return [homes.assign(finish=level) for level in ORDER]
    factors = [0.05, 0.4, 0.8, 0.97, 1, 1.0001, 1.05, 1.3, 2, 30]
    return [homes.assign(**{name: factor * homes[name]}) for factor in factors]


@pytest.mark.parametrize("name", DIRECTIONS)
def test_in_value(case, name):
    homes = case.market.whole_records().dropna().sample(120, random_state=0)
    rungs = ladder(homes, name)
    log_values = jobs.value(case.result, pd.concat(rungs))["values"]["log_mean"].to_numpy().reshape(len(rungs), -1)
    assert np.diff(log_values, axis=0).min() >= -ROUNDING
    assert np.median(log_values[-1] - log_values[0]) > 0.02


def test_in_each_line_of_the_grid(case):
    records = case.market.whole_records()
    complete = records.dropna()
    lines = jobs.explain(case.run, rows=complete.index[:12] + 1)["adjustments"]
    sold = case.market.sales[case.market.keys].merge(records, how="left")
    for name in DIRECTIONS:
        own = lines[lines["line"] == name]
        subject, sale = (
            (table[name].map(ORDER.index) if name == "finish" else table[name]).to_numpy()[own[row] - 1]
            for table, row in ((records, "row"), (sold, "sale_row"))
        )
        known = np.isfinite(sale)
        assert known.sum() > 10
        assert (np.sign(subject - sale) * own["amount"])[known].min() >= 0


@pytest.mark.parametrize("name", ["150 sales", "regions"])
@pytest.mark.parametrize("property_id", ["parcel", None])
def test_every_feature_may_have_a_direction(name, property_id, tmp_path):
    market = make(name)
    features = {"area": {"direction": "up"}, "grade": {"direction": "up"}}
    config = override(market.config(tmp_path), {"features": features, "sales.property_id": property_id})
    result = jobs.appraise(config, market.sales[:150], market.roll[:40])
    assert result["values"]["value"].notna().all()
    gave_way = any("against a `direction`" in text for text in result.summary["warnings"])
    assert gave_way == (name == "regions" and property_id is None)
