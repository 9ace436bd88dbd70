"""The spatial stage, trees on its leave-one-out errors, and calibrated intervals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines import neighbourhood
from hedonic_cli.engines.boosting import Forest, Task, forest, grow
from hedonic_cli.engines.equity import Stretch
from hedonic_cli.errors import InputError
from hedonic_cli.models.appraisal.owners import Owners
from hedonic_cli.models.appraisal.spatial import Reading, Spatial, fit_robust
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import Model, Surfaces, Training
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.svc import in_blocks, times
from hedonic_cli.models.tree_inputs import TreeInputs
from hedonic_cli.sales.design import Design
from hedonic_cli.sales.reading.dates import as_dates
from hedonic_cli.sales.records import ExtraColumns, Properties, Sales

FOLDS = 5
FEWEST_PROPERTIES = 20
SECOND_FOREST_SALES = 2000  # with fewer, trees cannot relearn location as well as the process gives it
SPREAD_TREES = {
    "objective": "gamma",
    "num_leaves": 8,
    "min_data_in_leaf": 200,
    "max_bin": 63,
    "learning_rate": 0.1,
    "feature_fraction": 0.5,
}


def _tree_parameters(sales: int) -> dict[str, Any]:
    """For a target in units of its robust sd. A narrow Huber loss aims near the median."""
    return {
        "objective": "huber",
        "alpha": 0.5,
        "learning_rate": 0.07 if sales < 50_000 else 0.1,
        "num_leaves": int(np.clip(np.sqrt(sales) / 5, 4, 127)),
        "min_data_in_leaf": 30,
        "feature_fraction": 0.4,
        "lambda_l2": 5,
        "max_bin": 127,
    }


@dataclass(frozen=True)
class Corrector:
    """Trees that start from the linear fit plus a share of the kriged part. Booster k never saw the k-th fold."""

    share: float
    shift: float
    unit: float
    trees: Forest

    def predict(self, reading: Reading, inputs: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Log prices."""
        return reading.linear + self.share * reading.local + self.shift + self.unit * self.trees.predict(inputs, fold)


@dataclass(frozen=True)
class Appraisal(Model):
    """A sold property is valued by the coefficients and trees that never saw it, and an unsold one by them all."""

    spatial: Spatial
    owners: Owners
    folds: np.ndarray  # each owner's, then −1 for the unsold
    inputs: TreeInputs
    correctors: list[Corrector]
    spread: Forest
    stretch: Stretch
    stretched: bool
    calibration: Calibration
    usual_variance: float  # of the kriged part: what 99 sales in 100 stay under
    fitted: np.ndarray  # each sale's log value on its own date
    price_column: str

    uses_regions = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        return {} if fitting else {config.sales.price: "optional number"}  # only to recognise a sale that has no id

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales, config, y = training.sales, training.config, training.sales.log_price
        Design.learn(sales, config)  # too few sales for the features is the plainer thing to be told
        owners, inputs = Owners.learn(sales), TreeInputs.learn(sales)
        if (count := owners.of_sale.max() + 1) < FEWEST_PROPERTIES:
            raise InputError(
                f"The sales are of {count} properties, and `appraisal` needs {FEWEST_PROPERTIES}. "
                "Check sales.property_id, or use fit-svc."
            )
        folds = np.append(np.random.default_rng(training.seed).permutation(count) % FOLDS, -1)
        fold = folds[owners.of_sale]
        svc, mean_changes, noises = fit_robust(sales, config, fold)
        spatial = Spatial(svc, owners.of_sale, mean_changes, noises, config.appraise.own_sales == "earlier")
        reading = spatial.read(sales, owners.of_sale, fold)
        x = np.hstack([inputs.matrix(sales), reading.inputs])
        correctors = _grow_correctors(reading, x, inputs.categorical, y, fold)
        fitted = np.mean([corrector.predict(reading, x, fold) for corrector in correctors], axis=0)
        stretch = Stretch.learn(fitted, y, config.ratio_study.ranges.get("prb", (-0.05, 0.05)))
        errors = y - fitted - config.appraise.vertical_equity * stretch.shift(fitted)
        usual = max(float(np.median(np.abs(errors))), 1e-9)
        sizes = np.clip(np.abs(errors) / usual, 0.03, 10)
        spread = forest(grow(x, inputs.categorical, [Task(sizes, fold == k, SPREAD_TREES, 150) for k in range(FOLDS)]))
        calibration = Calibration.learn(errors / spread.predict(x, fold), config.interval)
        stretched = config.appraise.vertical_equity
        return cls(
            spatial,
            owners,
            folds,
            inputs,
            correctors,
            spread,
            stretch,
            stretched,
            calibration,
            float(np.quantile(reading.variance, 0.99)),
            y - errors,
            config.sales.price,
        )

    def _owner(self, properties: Properties) -> np.ndarray:
        price = properties.price if isinstance(properties, Sales) else properties.extras.get(self.price_column, np.nan)
        return self.owners.find(
            self.spatial.svc.sales, properties, np.broadcast_to(np.asarray(price, float), len(properties))
        )

    def predict(self, properties: Properties) -> Predictive:
        return self.explain(properties)[0]

    def explain(self, properties: Properties) -> tuple[Predictive, dict[str, np.ndarray]]:
        svc, owner = self.spatial.svc, self._owner(properties)
        reading = self.spatial.read(properties, owner, self.folds[owner])
        x = np.hstack([self.inputs.matrix(properties), reading.inputs])
        mean = np.mean([corrector.predict(reading, x, self.folds[owner]) for corrector in self.correctors], axis=0)
        market, location, *features = reading.parts.values()
        parts = {
            "market": market,
            "location": location,
            "features": sum(features, np.zeros(len(x))),
            "correction": mean - sum(reading.parts.values()),
            "equity": self.stretched * self.stretch.shift(mean),
        }
        extra = svc.terms.design.extra_variance(properties, svc.optimum.at.mean)
        # Trees cannot widen an interval beyond the places that they saw, so the process's own doubt does.
        extra += np.maximum(reading.variance - self.usual_variance, 0)
        predictive = self.calibration.predictive(
            mean + parts["equity"], self.spread.predict(x, self.folds[owner]), extra
        )
        return predictive, {f"log_{name}": values for name, values in (parts | reading.parts).items()}

    def comparables(self, properties: Properties, log_value: np.ndarray, count: int) -> pd.DataFrame:
        """For each property the most comparable sales of other properties, with their prices adjusted to it."""
        spatial, sales, day, owner = self.spatial, self.spatial.svc.sales, times(properties), self._owner(properties)
        houses, picks = spatial.houses(properties), np.empty((len(properties), count), int)

        def block(rows: np.ndarray) -> None:
            members, _, gaps = spatial.neighbours(houses.take(rows), day[rows], owner[rows], False)
            places = neighbourhood.most_comparable(gaps, spatial.owner[members], count)
            picks[rows] = np.where(places < 0, -1, np.take_along_axis(members, places, axis=1))

        in_blocks(properties.points, 1024, block, "Finding comparable sales")
        subject, rank = np.nonzero(picks >= 0)
        sale, design = picks[subject, rank], spatial.svc.terms.design
        now, then = (design.market_level(days, spatial.svc.optimum.at.mean) for days in (day, times(sales)))
        table = {"row": properties.row[subject]} | {
            name: ids.array.take(subject) for name, ids in properties.ids.items()
        }
        table |= {"rank": rank + 1, "sale_row": sales.row[sale]}
        table |= {f"sale_{name}": ids.array.take(sale) for name, ids in sales.ids.items()}
        table |= {
            "distance": np.hypot(*(sales.points[sale] - properties.points[subject]).T),
            "date": as_dates(np.full(len(sale), np.nan) if sales.day is None else sales.day[sale]),
            "price": sales.price[sale],
            "time_adjusted_price": sales.price[sale] * np.exp(now[subject] - then[sale]),
            "adjusted_price": sales.price[sale] * np.exp(log_value[subject] - self.fitted[sale]),
        }
        return pd.DataFrame(table)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        return self.spatial.svc.coefficients(xy)

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.spatial.svc.tables()

    def summary(self) -> dict[str, Any]:
        return {
            "varying": self.spatial.svc.terms.varying,
            "converged": self.spatial.svc.optimum.converged,
            "own_sales": "earlier" if self.spatial.earlier else "never",
        }


def _grow_correctors(
    reading: Reading, x: np.ndarray, categorical: list[int], y: np.ndarray, fold: np.ndarray
) -> list[Corrector]:
    errors = y - reading.linear - reading.local
    unit = max(float(np.median(np.abs(errors - np.median(errors)))) / 0.6745, 1e-9)
    targets = {
        share: y - reading.linear - share * reading.local for share in (1.0, 0.0)[: 1 + (len(y) >= SECOND_FOREST_SALES)]
    }
    shifts = {share: float(np.median(target)) for share, target in targets.items()}
    parameters = _tree_parameters(len(y)) | {"boost_from_average": False}
    tasks = [
        Task((target - shifts[share]) / unit, fold == k, parameters | {"seed": k + FOLDS * n})
        for n, (share, target) in enumerate(targets.items())
        for k in range(FOLDS)
    ]
    texts = grow(x, categorical, tasks)
    return [
        Corrector(share, shifts[share], unit, forest(texts[FOLDS * n : FOLDS * (n + 1)]))
        for n, share in enumerate(targets)
    ]
