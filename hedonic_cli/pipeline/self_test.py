"""The self-test of an appraisal: a twin of the model, fitted without some sales, values them on their dates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.equity import VERTICAL, vertical_measures, within_fences
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import collect_warnings, progress, warn
from hedonic_cli.models.contract import IN_REGION, AppraisalModel
from hedonic_cli.models.predictive import NEAR, Predictive
from hedonic_cli.pipeline.fitting import Prepared
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.runs.executor import task_seed
from hedonic_cli.scoring.criteria import criteria
from hedonic_cli.scoring.holding_out import held_out
from hedonic_cli.scoring.predictions import prediction_table
from hedonic_cli.scoring.standing import INCONCLUSIVE, OUTSIDE, in_words
from hedonic_cli.scoring.study import Study, group_columns, ratio_study
from hedonic_cli.tables.dates import date_of

IMAGINED_SAMPLES = 10
CLEAR_SDS = 3
LEAST_SHORTFALL = 0.04  # in coverage: neighbours' errors are alike, so a large test misses by more than chance says
NEARER = 0.75  # the final model has more sales than the twin, which may honestly gain it so much
CONFIDENCE_BAND = 0.1
REPORTED = ("mdape", "ppe10", "ppe20", "rmse", "cod", "prd", "prb")


@dataclass(frozen=True)
class SelfTest:
    """How the twin did."""

    sales: Sales  # those that were held out
    predictions: pd.DataFrame  # a row for each
    study: Study
    confidence: pd.DataFrame  # stated against realised
    summary: dict[str, Any]


def self_test(name: str, screened: Screened) -> SelfTest:
    """Hold out some of the sales that pass the rules, and score a fit of that model to the rest on them.

    The rest are screened by their own prices alone. Sales that the final fit leaves out stay in the test, and a second
    set of figures shows it without them.
    """
    sales = screened.by_rule.sales
    config = screened.prepared.config
    unsupported = screened.prepared.screen.left_out
    is_test = held_out(sales, config.appraise, task_seed(config.seed, 0))
    test = sales.take(is_test)
    # The final fit repeats any warning that matters.
    with progress("Testing on held-out sales"), collect_warnings():
        rest = sales.take(~is_test).canonical()
        twin = Prepared.of(rest, config, screened.by_rule.approved, factors=screened.prepared.training.factors).fit(
            name
        )
        explanation = twin.predict(test)

    predictions = prediction_table(explanation.predictive, test, config.interval).assign(screened=unsupported[is_test])
    uncorrected = explanation.predictive.location - explanation.parts["log_equity"]
    study = ratio_study(
        value=predictions["value"].to_numpy(),
        price=test.price,
        groups=group_columns(test, config.ratio_study),
        xy=twin.as_seen(test).xy,
        settings=config.ratio_study,
        seed=config.seed,
        imagined_prices=_imagined_prices(explanation.predictive, test.log_price - uncorrected, config.seed),
    )
    summary: dict[str, Any] = {"test": config.appraise.test}
    if config.appraise.test == "forward":
        summary["test_from"] = str(date_of(test.days.min()))
    summary |= {
        "holdout": _figures(explanation.predictive, predictions, np.ones(len(test), bool)),
        "holdout_without_screened": _figures(explanation.predictive, predictions, ~unsupported[is_test]),
        "ratio_study": study.summary,
        "vertical_equity": _vertical_equity(twin.appraisal, uncorrected, test, study, config),
    }
    confidence = _confidence(explanation.predictive, test.log_price)
    _warn_of_narrow_intervals(summary["holdout"], config.interval, fitted_sales=len(sales) - len(test))
    return SelfTest(sales=test, predictions=predictions, study=study, confidence=confidence, summary=summary)


def _warn_of_narrow_intervals(holdout: dict[str, Any], level: float, fitted_sales: int) -> None:
    error = np.sqrt(level * (1 - level) * (1 / holdout["sales"] + 1 / fitted_sales))
    if level - holdout["coverage"] > max(CLEAR_SDS * error, LEAST_SHORTFALL):
        warn(
            f"The ranges are too narrow: {level:.0%} of the test's prices should have been inside them, and only "
            f"{holdout['coverage']:.0%} were. The values are less sure than they say. Look in the report for a group "
            "or a period that was missed."
        )


def check_own_prices(valuer: Valuer, tested: SelfTest) -> dict[str, Any]:
    """Warn if the final model values the held-out sales, which it has seen, clearly nearer their prices than the twin.

    Errors are about their median, since the twin of a forward test cannot know the market's level.
    """
    log_price = tested.sales.log_price
    with collect_warnings():
        errors = [
            valuer.predict(tested.sales).predictive.location - log_price,
            tested.predictions["log_mean"] - log_price,
        ]
    seen, unseen = (np.abs(each - np.median(each)) for each in errors)
    gain = unseen - seen
    is_clear = gain.mean() > CLEAR_SDS * gain.std() / np.sqrt(len(gain))
    figures = {"seen": float(100 * np.median(seen)), "unseen": float(100 * np.median(unseen))}
    if is_clear and figures["seen"] < NEARER * figures["unseen"]:
        cause = (
            "Their own prices may be in their values. Check that sales.property_id is set, and that one sale is not "
            "listed under two ids."
        )
        if valuer.model.summary().get("own_sales") == IN_REGION:
            cause = (
                "A home's own sale counts towards its region's factor, and these regions are small. Use larger ones."
            )
        warn(
            f"Homes that sold are valued nearer their prices than others: within {figures['seen']:.1f}% once their "
            f"sales are known, against {figures['unseen']:.1f}%. {cause}"
        )
    return {"own_price_check": figures}


def _imagined_prices(predictive: Predictive, errors: np.ndarray, seed: int) -> list[np.ndarray]:
    """Prices about these values, with the errors' sizes dealt out afresh and no lean to either side."""
    rng = np.random.default_rng(seed)
    sizes = (errors - np.median(errors)) / predictive.scale
    return [
        np.exp(predictive.location + predictive.scale * rng.permutation(sizes) * rng.choice([-1, 1], len(sizes)))
        for _ in range(IMAGINED_SAMPLES)
    ]


def _confidence(predictive: Predictive, log_price: np.ndarray) -> pd.DataFrame:
    """In bands of the stated chance of a sale near the value, how often one was."""
    stated = predictive.confidence
    near = np.abs(np.expm1(log_price - predictive.location)) <= NEAR
    band = np.minimum(stated // CONFIDENCE_BAND, 1 / CONFIDENCE_BAND - 1)
    sales = pd.DataFrame({"band_min": (band * CONFIDENCE_BAND).round(2), "stated": stated, "near": near})
    by_band = sales.groupby("band_min", as_index=False)
    table = by_band.agg(n_sales=("near", "size"), stated=("stated", "mean"), realised=("near", "mean"))
    table.insert(1, "band_max", (table["band_min"] + CONFIDENCE_BAND).round(2))
    return table


def _figures(predictive: Predictive, predictions: pd.DataFrame, rows: np.ndarray) -> dict[str, Any]:
    """The headline figures for the held-out sales in a mask."""
    chosen = predictions[rows]
    predictive = replace(predictive, location=predictive.location[rows], scale=predictive.scale[rows])
    scores = criteria(predictive, chosen["price"].to_numpy())
    inside = chosen["price"].between(chosen["lower"], chosen["upper"])
    return {"sales": len(chosen)} | {name: scores[name] for name in REPORTED} | {"coverage": float(inside.mean())}


def _vertical_equity(
    twin: AppraisalModel, uncorrected: np.ndarray, test: Sales, study: Study, config: Config
) -> dict[str, Any]:
    """The measures, trimmed as the study is, and the median error, with the correction and without it.

    If it is off, and would mend a measure that the study does not find within range, there is a warning.
    """
    settings = config.ratio_study
    shift = twin.equity_shift(uncorrected - twin.market_level(test))
    found = {}
    for state, log_value in {"without": uncorrected, "with": uncorrected + shift}.items():
        value = np.exp(log_value)
        kept = within_fences(value / test.price, settings.trim, settings.max_trimmed)
        found[state] = vertical_measures(value[kept], test.price[kept])
        found[state]["mdape"] = float(100 * np.median(np.abs(value / test.price - 1)))
    allowed = VERTICAL | settings.ranges_of("all", "all")

    def beyond(name: str, state: str) -> float:
        return max(allowed[name][0] - found[state][name], found[state][name] - allowed[name][1], 0)

    helped = [name for name in VERTICAL if settings.counts(name) and beyond(name, "with") < beyond(name, "without")]
    applied = config.appraise.vertical_equity
    standings = study.overall()["standing"]
    worrying = [name for name in helped if not applied and standings[name] in (OUTSIDE, INCONCLUSIVE)]
    if worrying:
        name = min(worrying, key=lambda name: standings[name] != OUTSIDE)
        warn(
            f"{name.upper()} is {found['without'][name]:.3f}, which is {in_words(standings[name])}. "
            f"appraise.vertical_equity: true would make it {found['with'][name]:.3f}, and the median error "
            f"{found['with']['mdape']:.2f}% in place of {found['without']['mdape']:.2f}%."
        )
    figures = {f"{name}_{state}": found[state][name] for name in found["with"] for state in found}
    return {"needed": bool(helped), "applied": applied} | figures
