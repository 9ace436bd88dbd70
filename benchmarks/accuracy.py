"""The appraisal model against both LightGBMs on six fixed splits, and Lucas County's own assessments."""

import numpy as np
import pandas as pd

from benchmarks.common import rmse, sales_of, show
from benchmarks.equity import measures
from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.models.contract import Training
from hedonic_cli.models.registry import model_class
from hedonic_cli.pipeline.fitting import Prepared


def _score(task):
    market, split, config, name = task
    train = sales_of(override(config, {f"sales.keep.{split}.in": ["train"]}))
    test = sales_of(override(config, {f"sales.keep.{split}.in": ["test"], "sales.screen": "none"}))
    row = {"market": market, "split": split.removeprefix("split_"), "model": name}
    training = Training(sales=train, config=config, seed=1)
    if name == "tuned":
        from benchmarks.rival import tuned_lightgbm

        guess = tuned_lightgbm(train, test, config, 8 if market == "singapore" else 20)
    elif name == "boosting":
        guess = model_class(name).fit(training).predict(test).location
    else:
        valuer = Prepared.of(train, config, approved=np.empty(0)).fit(name)
        predictive = valuer.predict(test).predictive
        guess = predictive.location
    if name == "appraisal":
        inside = np.abs(2 * predictive.cdf(test.log_price) - 1) <= 0.9
        fifths = [part.mean() for part in np.array_split(inside[np.argsort(guess)], 5)]
        row |= {"coverage": inside.mean(), "least fifth": min(fifths), "most fifth": max(fifths)}
        corrected = measures(
            guess + valuer.appraisal.equity_shift(guess - valuer.appraisal.market_level(test)), test.price
        )
        row |= {f"{statistic} corrected": estimate for statistic, estimate in corrected.items()}
    return row | {"mdape": 100 * np.median(np.abs(np.exp(guess) / test.price - 1)), "rmse": rmse(guess, test.log_price)}


def accuracy(bench):
    """MdAPE and RMSE on the test rows, at default settings."""
    configs = {market: config for market in ("singapore", "seattle", "lucas") if (config := bench.config(market))}
    tasks = [
        (m, s, c, name)
        for m, c in configs.items()
        for name in ("tuned", "appraisal", "boosting")
        for s in ("split_random", "split_forward")
    ]
    with jobs.Executor(2) as executor:
        table = pd.DataFrame(executor.map(_score, tasks, "")).set_index(["market", "split", "model"])
    scores = table[["mdape", "rmse"]].unstack()
    show(scores)
    show(table.xs("appraisal", level="model").drop(columns=["mdape", "rmse"]), 3)
    for rival in ("boosting", "tuned"):
        gain = {
            metric: 100 * (1 - scores[metric, "appraisal"].mean() / scores[metric, rival].mean())
            for metric in ("mdape", "rmse")
        }
        print(f"  against {rival}: mean MdAPE {gain['mdape']:.1f}% lower, mean RMSE {gain['rmse']:.1f}% lower")


def lucas_study(bench):
    """The county's assessments and our values, on the test rows of Lucas's last full year and after."""
    config = bench.config("lucas", {"sales.keep.split_random.in": ["train"], "appraise.vertical_equity": True})
    test = pd.read_parquet(config.sales.path).query("split_random == 'test' and sdate >= 970101")
    model, sales = (
        model_class("appraisal").fit(Training(sales_of(config), config, 1)),
        sales_of(override(config, {"sales.keep": {}}), test),
    )
    predictive, parts = model.explain(sales)
    values = {
        "county": test["avalue"].to_numpy(float)[sales.row - 1],
        "ours": np.exp(predictive.location - parts["log_equity"]),
    }
    studies = {}
    for name, value in (values | {"ours, corrected": np.exp(predictive.location)}).items():
        found = jobs.ratio_study(pd.DataFrame({"value": value, "price": sales.price}), "value", "price")
        studies[name] = found["ratios"].query("group == 'all'").set_index("statistic")[["estimate", "verdict"]]
        print(f"  {name}: {len(sales):,} sales, sales chasing {found.summary['sales_chasing']}")
    show(pd.concat(studies, axis=1), 3)


BENCHMARKS = (accuracy, lucas_study)
