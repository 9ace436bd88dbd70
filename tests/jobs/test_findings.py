"""The sentences with which the research commands end are true of a market whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import Config
from hedonic_cli.report.findings import findings
from hedonic_cli.report.words import coefficient_effect

ELASTICITY = 0.8
COLUMNS = {"price": "price", "x": "x", "y": "y", "crs": "planar"}


def market(count=400):
    """Area has one price. A grade is worth nothing in the west and a third in the east. Age is worth nothing."""
    rng = np.random.default_rng(7)
    sales = pd.DataFrame(
        {
            "x": rng.uniform(0, 5000, count),
            "y": rng.uniform(0, 5000, count),
            "area": rng.lognormal(4.7, 0.35, count),
            "grade": rng.integers(1, 6, count),
            "age": rng.integers(0, 80, count),
        }
    )
    of_grade = 0.3 * (sales["x"] > 2500) * (sales["grade"] - 3)
    return sales.assign(price=np.exp(8 + ELASTICITY * np.log(sales["area"]) + of_grade + rng.normal(0, 0.08, count)))


def said(job, sales, **features):
    features = {"area": {"transform": "log"}, "grade": {}, "age": {"smooth": True}} | features
    result = job({"sales": COLUMNS, "features": features}, sales)
    return "\n".join(findings(result.tables, result.summary, result.config))


def test_select_says_one_price_only_of_what_was_allowed_to_vary():
    untested = said(jobs.select, market())
    assert "one price" not in untested
    assert re.search("not allowed to vary.*grade", untested)
    assert "only as straight lines: age." in untested
    assert "probably varies across the map: grade." in said(jobs.select, market(), grade={"varying": True})


def test_fit_star_ranks_linear_features_with_the_curves():
    sales = market()
    span = re.search(r"the most: area \(× ([\d.]+)\)", said(jobs.fit_star, sales))
    assert float(span[1]) == pytest.approx((sales["area"].max() / sales["area"].min()) ** ELASTICITY, rel=0.15)


def test_a_log1p_coefficient_is_not_read_as_a_logs():
    config = Config.model_validate({"sales": COLUMNS, "features": {"porch": {"transform": "log1p"}}})
    meaning, effect = coefficient_effect("porch", np.array([0.5]), config)
    assert meaning == "What 10% more (1 + porch) adds"
    assert effect == pytest.approx(1.1**0.5 - 1)
