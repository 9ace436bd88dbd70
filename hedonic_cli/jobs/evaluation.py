"""`evaluate`: registered models scored on sales that they did not see.

A setting is one point of `evaluate.grid`; without a grid there is one, with an empty name. Each fold of each setting is
a task, which fits and scores all the models. The tasks' tables are then stacked and summarised.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.grid import grid_settings
from hedonic_cli.errors import InputError
from hedonic_cli.features.blanks import Filler
from hedonic_cli.features.factors import Factors
from hedonic_cli.features.records import ExtraColumns, Sales
from hedonic_cli.feedback import show_progress
from hedonic_cli.models.contract import Model
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.registry import APPRAISAL, SCHEDULE, model_class
from hedonic_cli.models.star.predictions import ResponsePredictive
from hedonic_cli.models.star.response import with_stand_in_prices, without_price
from hedonic_cli.pipeline.factors import factor_source, office_factors
from hedonic_cli.pipeline.fitting import Prepared
from hedonic_cli.pipeline.job import ConfigLike, as_config, located, result_of, run_job
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned, clean
from hedonic_cli.sales.side_tables import read_side_tables
from hedonic_cli.scoring.criteria import criteria, paired_differences
from hedonic_cli.scoring.gates import check_gates, missed_gates
from hedonic_cli.scoring.predictions import prediction_table
from hedonic_cli.scoring.responses import response_criteria, response_differences, response_predictions
from hedonic_cli.scoring.splits import Fold, make_folds
from hedonic_cli.scoring.study import group_columns, ratio_study
from hedonic_cli.tables.table import RawTable

STAR = "star"
IN_SAMPLE = 0  # the number of the fold that is fitted and scored on all the sales; the others count from 1

TableParts = dict[str, list[pd.DataFrame]]  # by the name of the table that they are stacked into
Maps = dict[str, np.ndarray]  # a model's coefficient of each term, at every sale


@dataclass(frozen=True)
class _Plan:
    """One setting, ready to be fitted."""

    config: Config  # with the setting applied
    cleaned: Cleaned  # a setting may change which sales are kept
    folds: dict[int, Fold]  # by number
    side_tables: dict[str, RawTable]  # of the files that the models need; a setting may name others
    factors: Factors | None  # the office's time adjustment


@dataclass(frozen=True)
class _Task:
    """One fold of one setting."""

    setting: str  # its name
    config: Config
    fold: int  # its number
    label: str  # the fold's name
    train: Sales
    test: Sales  # these pass the rules, and their prices are not screened
    approved: np.ndarray  # the rows that people have decided to use
    side_tables: dict[str, RawTable]
    factors: Factors | None


def evaluate(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Score the models in `evaluate.models` on sales that they did not see.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        executor: For work in several processes.

    Returns:
        The tables `scores`, `means`, `predictions`, `differences`, `ratios` and `folds`. Missed gates are in
        `failures`.
    """
    config = as_config(config)
    if config.star.response and (STAR in config.evaluate.models or config.sales.price is None):
        config = _for_a_response(config)
    models = [model_class(name) for name in config.evaluate.models]
    check_gates(config)
    variants = grid_settings(config).values()
    inputs = [path for model in models for variant in variants for path in model.input_files(variant)]
    factor_files = [factor_source(each.appraise.time_adjustment) for each in variants if _appraises(each)]
    return run_job(config, sales, executor, _evaluate, dict.fromkeys([*inputs, *factor_files]))


def _appraises(config: Config) -> bool:
    return bool({APPRAISAL, SCHEDULE} & set(config.evaluate.models))


def _for_a_response(config: Config) -> Config:
    if set(config.evaluate.models) != {STAR}:
        raise InputError(
            f"Only the model `{STAR}` can explain star.response. Set evaluate.models: [{STAR}], and compare its "
            "settings with evaluate.grid."
        )
    return without_price(config)


def _evaluate(market: Market) -> Result:
    config = market.config
    plans = {setting: _plan(market, variant) for setting, variant in grid_settings(config).items()}
    first_plan = next(iter(plans.values()))

    tables = _run_tasks(plans, market.executor)
    by_metric = tables["scores"].groupby(["setting", "model", "metric"], sort=False)["value"]
    means = by_metric.agg(mean="mean", sd="std").reset_index()
    tables["means"] = means
    tables |= _pooled_tables(tables["predictions"], plans, config)
    tables["predictions"] = located(tables["predictions"], first_plan.cleaned.projection)
    if not config.evaluate.grid:
        tables = {name: table.drop(columns="setting") for name, table in tables.items()}

    summary = _summary(tables["scores"], means, config)
    result = result_of("evaluate", first_plan.cleaned, tables, summary)
    result.failures = missed_gates(means, config)
    result.summary["gates_missed"] = result.failures
    return result


# Planning


def _plan(market: Market, config: Config) -> _Plan:
    """Clean and split the market's sales under one setting's config. The split and its seed are the market's own."""
    cleaned = clean(market.table, config, _extra_columns(config), review=market.review)
    if config.sales.price is None:
        cleaned = replace(cleaned, sales=with_stand_in_prices(cleaned.sales, config.star))
    validation = market.config.evaluate
    folds = dict(enumerate(make_folds(_placed(cleaned.sales, config), validation.split, market.config.seed), start=1))
    if validation.in_sample:
        every_sale = np.ones(len(cleaned.sales), bool)
        folds[IN_SAMPLE] = Fold(label="in sample", train=every_sale, test=every_sale)
    paths = [path for name in config.evaluate.models for path in model_class(name).input_files(config)]
    factors = office_factors(config, market.name, cleaned.sales.day) if _appraises(config) else None
    return _Plan(
        config=config, cleaned=cleaned, folds=folds, side_tables=read_side_tables(paths, config), factors=factors
    )


def _placed(sales: Sales, config: Config) -> Sales:
    """The sales with a point each, so that a split by place can put them somewhere."""
    if sales.xy is None or np.isfinite(sales.xy).all():
        return sales
    return Filler.learn(sales, config).fill(sales)


def _extra_columns(config: Config) -> ExtraColumns:
    """What the ratio study, the split and the models read, beyond features and regions."""
    extras: ExtraColumns = dict.fromkeys(config.ratio_study.group_by, "label")
    split = config.evaluate.split
    if split.kind == "column" and split.column:
        extras[split.column] = "label"
    for name in config.evaluate.models:
        extras |= model_class(name).extra_columns(config)
    return extras


def _tasks(plans: dict[str, _Plan]) -> Iterator[_Task]:
    """A stream, so that only the tasks under way hold copies of the sales."""
    for setting, plan in plans.items():
        sales = plan.cleaned.sales
        for number, fold in plan.folds.items():
            yield _Task(
                setting=setting,
                config=plan.config,
                fold=number,
                label=fold.label,
                train=sales.take(fold.train).canonical(),
                test=sales.take(fold.test),
                approved=plan.cleaned.approved,
                side_tables=plan.side_tables,
                factors=plan.factors,
            )


# Fitting and scoring


def _run_tasks(plans: dict[str, _Plan], executor: Executor) -> dict[str, pd.DataFrame]:
    count = sum(len(plan.folds) for plan in plans.values())
    parts: TableParts = {}
    for task_parts in executor.map(_run_task, _tasks(plans), "Validating", count):
        for name, frames in task_parts.items():
            parts.setdefault(name, []).extend(frames)
    return _stacked(parts)


def _stacked(parts: TableParts) -> dict[str, pd.DataFrame]:
    """The tables that have any parts."""
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items() if frames}


def _run_task(task: _Task) -> TableParts:
    return _score_in_sample(task) if task.fold == IN_SAMPLE else _score_fold(task)


def _score_fold(task: _Task) -> TableParts:
    scores = []
    predictions = []
    for name, model, predictive, seen in _fitted_models(task):
        labels = {"setting": task.setting, "model": name, "fold": task.fold}
        scores.append(_labelled(labels, _score_table(model, predictive, seen, task.config)))
        predictions.append(_labelled(labels, _prediction_table(predictive, task.test, task.config)))
    fold = {
        "setting": task.setting,
        "fold": task.fold,
        "label": task.label,
        "n_train": len(task.train),
        "n_test": len(task.test),
    }
    return {"scores": scores, "predictions": predictions, "folds": [pd.DataFrame([fold])]}


def _score_in_sample(task: _Task) -> TableParts:
    scores = []
    maps = {}
    for name, model, predictive, seen in _fitted_models(task):
        labels = {"setting": task.setting, "model": name}
        scores.append(_labelled(labels, _score_table(model, predictive, seen, task.config)))
        if seen.xy is not None:
            maps[name] = _varying_maps(model, seen.xy)
    correlations = _map_correlations(maps, task.setting)
    return {"in_sample": scores, "correlations": [pd.DataFrame(correlations)] if correlations else []}


def _fitted_models(task: _Task) -> Iterator[tuple[str, Model, Predictive, Sales]]:
    """Each model in turn: its name, its fit, its prediction of the test sales, and those sales as it saw them.

    They are all fitted on one `Training`, so the filtering models share a basis and a run of the sampler.
    """
    prepared = Prepared.of(task.train, task.config, task.approved, task.side_tables, task.factors)
    seen = prepared.guard.as_seen(task.test)
    for name in dict.fromkeys(task.config.evaluate.models):
        with show_progress(None):
            try:
                valuer = prepared.fit(name)
            except InputError as error:
                raise InputError(f"{name}, {task.label}: {error}") from None
            predictive = valuer.predict(task.test).predictive
        yield name, valuer.model, predictive, seen


def _prediction_table(predictive: Predictive, test: Sales, config: Config) -> pd.DataFrame:
    if isinstance(predictive, ResponsePredictive):
        return response_predictions(predictive, test, test.extras[config.star.response].to_numpy(), config.interval)
    return prediction_table(predictive, test, config.interval)


def _score_table(model: Model, predictive: Predictive, test: Sales, config: Config) -> pd.DataFrame:
    """A row for each criterion."""
    if isinstance(predictive, ResponsePredictive):
        scores = response_criteria(predictive, test.extras[config.star.response].to_numpy())
    else:
        scores = criteria(predictive, test.price)
    joint_log_density = model.joint_log_density(test)
    if joint_log_density is not None:
        scores["lpred"] = joint_log_density
    return pd.DataFrame({"metric": list(scores), "value": list(scores.values())})


def _labelled(labels: dict[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    """The table, with a constant column in front for each label."""
    return pd.DataFrame(labels | dict(table.items()))


def _varying_maps(model: Model, xy: np.ndarray) -> Maps:
    """The coefficients that are not the same everywhere; a constant has no correlation."""
    return {term: estimate for term, (estimate, _) in model.coefficients(xy).items() if np.ptp(estimate) > 0}


def _map_correlations(maps: dict[str, Maps], setting: str) -> list[dict[str, Any]]:
    """A row for each pair of models and each term that varies in both."""
    rows = []
    for model, other in itertools.combinations(maps, 2):
        for term, estimate in maps[model].items():
            if term not in maps[other]:
                continue
            correlation = np.corrcoef(estimate, maps[other][term])[0, 1]
            rows.append({"setting": setting, "term": term, "model": model, "other": other, "correlation": correlation})
    return rows


# Summarising


def _pooled_tables(predictions: pd.DataFrame, plans: dict[str, _Plan], config: Config) -> dict[str, pd.DataFrame]:
    """Over all the folds: each model's paired differences from the first, and its ratio study."""
    differences = []
    ratios = []
    baseline = None
    of_prices = config.sales.price is not None
    compare = paired_differences if of_prices else response_differences
    for (setting, model), rows in predictions.groupby(["setting", "model"], sort=False):
        labels = {"setting": setting, "model": model}
        if baseline is None:
            baseline = rows
        elif np.array_equal(rows["row"], baseline["row"]):  # a grid over `keep` rules leaves nothing to pair
            paired = compare(baseline, rows, config.seed, config.interval)
            differences.append(_labelled(labels | {"baseline": baseline["model"].iloc[0]}, paired))
        if of_prices:
            ratios.append(_labelled(labels, _ratio_table(rows, plans[setting].cleaned.sales, config)))
    return _stacked({"differences": differences, "ratios": ratios})


def _ratio_table(predictions: pd.DataFrame, sales: Sales, config: Config) -> pd.DataFrame:
    """The ratio study of one model. A sale that several folds test counts once, with its first value."""
    first_values = predictions.drop_duplicates("row")
    tested = sales.take(pd.Index(sales.row).get_indexer(first_values["row"]))
    study = ratio_study(
        value=first_values["value"].to_numpy(),
        price=tested.price,
        groups=group_columns(tested, config.ratio_study),
        xy=None,
        settings=config.ratio_study,
        seed=config.seed,
    )
    return study.table


def _summary(scores: pd.DataFrame, means: pd.DataFrame, config: Config) -> dict[str, Any]:
    """The best model and setting are those with the lowest mean RMSE."""
    rmse = means.loc[means["metric"] == "rmse", "mean"]
    best = means.loc[rmse.idxmin()]
    summary = {"split": config.evaluate.split.kind, "folds": int(scores["fold"].max()), "best_model": best["model"]}
    if config.evaluate.grid:
        summary["best_setting"] = best["setting"]
    return summary
