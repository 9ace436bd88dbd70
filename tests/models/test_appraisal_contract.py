"""`AppraisalModel` says all that is asked of one: a model with nothing more goes through every command."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.features.design import Design
from hedonic_cli.models import appraisal
from hedonic_cli.models.contract import AppraisalModel, Explanation
from hedonic_cli.models.predictive import Predictive
from tests.support import hedonic, on_disk, town


@dataclass(frozen=True)
class LeastSquares(AppraisalModel):
    """It keeps no sales."""

    design: Design
    slopes: np.ndarray
    sd: float

    sold_count = 0
    ranked_features = property(lambda self: [encoder.name for encoder in self.design.encoders])

    @classmethod
    def fit(cls, training):
        design = Design.learn(training.sales, training.config)
        x = design.matrix(training.sales)
        slopes = np.linalg.lstsq(x, training.sales.log_price)[0]
        return cls(design=design, slopes=slopes, sd=float(np.std(training.sales.log_price - x @ slopes)))

    def predict(self, properties):
        return Predictive(location=self.log_values(properties, properties), scale=np.full(len(properties), self.sd))

    def explain(self, properties):
        predictive = self.predict(properties)
        parts = dict.fromkeys(["log_market", "log_location", "log_correction", "log_equity"], np.zeros(len(properties)))
        return Explanation(predictive=predictive, parts=parts | {"log_features": predictive.location})

    def log_values(self, variants, originals):
        return self.design.matrix(variants) @ self.slopes

    def market_level(self, properties):
        return self.design.market_level(properties.days, self.slopes)

    def equity_shift(self, log_value):
        return np.zeros(len(log_value))

    def recognise(self, properties):
        return np.full(len(properties), -1)


def test_a_model_without_sales_or_comparables(tmp_path, monkeypatch):
    monkeypatch.setattr(appraisal, "Appraisal", LeastSquares)
    config, sales = town(300)
    sales = sales.drop_duplicates("parcel", keep="last", ignore_index=True)
    hedonic("appraise", on_disk(tmp_path, config, sales), "--out", "run", "--xlsx")
    assert "What features are worth" in Path("run/report.html").read_text("utf-8")
    assert not Path("run/comparables.parquet").exists()
    hedonic("verify", "run")

    values = jobs.value("run", sales.assign(grade=5))["values"]
    explained = jobs.explain("run", rows=[1], changes=["grade=5"])
    assert explained["pages"]["value_with"][0] == pytest.approx(values["value"][0])
    assert "floor_area" in set(explained["steps"]["line"])
    assert "adjustments" not in explained.tables

    sales.loc[len(sales) - 1, "price"] *= 4
    unscreened = override(config, {"appraise.previous": str(tmp_path / "run"), "sales.screen": "rules"})
    review = jobs.appraise(unscreened, sales)["review"]
    assert "sold recently at +" in review.set_index("row")["reasons"][len(sales)]
