"""`evaluate`: registered models scored on sales that they did not see."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config, override
from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.feedback import show_progress
from hedonic_cli.jobs.common import ConfigLike, as_config, located, result_of, run_job
from hedonic_cli.jobs.markets import Market
from hedonic_cli.models.contract import Training
from hedonic_cli.models.registry import model_class
from hedonic_cli.runs.executor import Executor, task_seed
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned, clean
from hedonic_cli.sales.records import ExtraColumns, Sales
from hedonic_cli.scoring.criteria import METRICS, criteria, paired_differences
from hedonic_cli.scoring.predictions import prediction_table
from hedonic_cli.scoring.splits import Fold, make_folds
from hedonic_cli.scoring.study import group_columns, ratio_study

MOST_SETTINGS = 1000
Tables = dict[str, list[pd.DataFrame]]


@dataclass(frozen=True)
class _Task:
    setting: str
    config: Config
    number: int  # of the fold; 0 for the fit on all the sales
    label: str
    train: Sales
    test: Sales


def evaluate(config: ConfigLike, sales: pd.DataFrame | None = None, *, executor: Executor | None = None) -> Result:
    """Tables: `scores`, `means`, `predictions`, `differences`, `ratios`, `folds`. Missed gates are in `failures`."""
    config = as_config(config)
    for name in config.evaluate.models:
        model_class(name)
    for gate in config.evaluate.gates:
        model, _, metric = gate.rpartition(".")
        if metric not in METRICS or model not in ("", *config.evaluate.models):
            known = [f"{name}.{m}" for name in config.evaluate.models for m in METRICS] if model else METRICS
            raise InputError(f"evaluate.gates: '{gate}' names nothing that is scored. {suggestion(gate, known)}")
    inputs = [path for name in config.evaluate.models for path in model_class(name).input_files(config)]
    return run_job(config, sales, executor, _evaluate, inputs)


def _settings(config: Config) -> dict[str, Config]:
    grids = config.evaluate.grid or [{}]
    if (
        count := sum(np.prod([len(values) for values in grid.values()], dtype=float) for grid in grids)
    ) > MOST_SETTINGS:
        raise InputError(f"evaluate.grid has {count:,.0f} combinations, over the limit of {MOST_SETTINGS:,}. Cut it.")
    if fixed := [
        key
        for grid in grids
        for key in grid
        if key.startswith(("sales.path", "sales.market", "evaluate", "ratio_study"))
    ]:
        raise InputError(f"evaluate.grid cannot vary {fixed[0]}. Run evaluate once for each value, with --set.")
    points = [dict(zip(grid, values)) for grid in grids for values in itertools.product(*grid.values())]
    return {
        ", ".join(
            f"{key}={value if isinstance(value, str) else json.dumps(value, default=str)}"
            for key, value in point.items()
        ): override(config, point)
        for point in points
    }


def _clean(market: Market, config: Config) -> Cleaned:
    extras: ExtraColumns = dict.fromkeys(config.ratio_study.by, "label")
    if config.evaluate.split.kind == "column" and config.evaluate.split.column:
        extras[config.evaluate.split.column] = "label"
    for name in config.evaluate.models:
        extras |= model_class(name).extra_columns(config)
    return clean(market.table, config, extras)


def _evaluate(market: Market) -> Result:
    config = market.config
    plans = {}
    for setting, variant in _settings(config).items():
        cleaned = _clean(market, variant)
        folds = dict(enumerate(make_folds(cleaned.sales, config.evaluate.split, config.seed), 1))
        if config.evaluate.in_sample:
            folds[0] = Fold("in sample", *np.ones((2, len(cleaned.sales)), bool))
        plans[setting] = variant, cleaned, folds

    def tasks() -> Iterator[_Task]:
        for setting, (variant, cleaned, folds) in plans.items():
            for number, fold in folds.items():
                yield _Task(setting, variant, number, fold.label, *map(cleaned.sales.take, (fold.train, fold.test)))

    parts: Tables = {}
    for found in market.executor.map(_score, tasks(), "Validating", sum(len(plan[2]) for plan in plans.values())):
        for name, frames in found.items():
            parts.setdefault(name, []).extend(frames)
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items() if frames}
    by_model = tables["scores"].groupby(["setting", "model", "metric"], sort=False)["value"]
    tables["means"] = means = by_model.agg(mean="mean", sd="std").reset_index()
    tables |= _pooled(tables["predictions"], {setting: plan[1].sales for setting, plan in plans.items()}, config)
    cleaned = next(iter(plans.values()))[1]
    tables["predictions"] = located(tables["predictions"], cleaned.projection)
    best = means.loc[means.loc[means["metric"] == "rmse", "mean"].idxmin()]
    summary: dict[str, Any] = {"split": config.evaluate.split.kind, "folds": int(tables["scores"]["fold"].max())}
    summary |= {"best_model": best["model"]} | ({"best_setting": best["setting"]} if config.evaluate.grid else {})
    if not config.evaluate.grid:
        tables = {name: table.drop(columns="setting") for name, table in tables.items()}
    result = result_of("evaluate", cleaned, tables, summary)
    result.failures = result.summary["gates_missed"] = _missed_gates(means, config)
    return result


def _score(task: _Task) -> Tables:
    config, test = task.config, task.test
    training = Training(task.train, config, task_seed(config.seed, task.number))
    scores, predictions, maps = [], [], {}
    for name in dict.fromkeys(config.evaluate.models):
        with show_progress(None):
            try:
                model = model_class(name).fit(training)
            except InputError as error:
                raise InputError(f"{name}, {task.label}: {error}") from None
            predictive = model.predict(test)
        found, key = criteria(predictive, test.price), {"setting": task.setting, "model": name, "fold": task.number}
        if (joint := model.joint_log_density(test)) is not None:
            found["lpred"] = joint
        scores.append(pd.DataFrame(key | {"metric": list(found), "value": list(found.values())}))
        predictions.append(pd.DataFrame(key | dict(prediction_table(predictive, test, config.interval).items())))
        if not task.number and test.xy is not None:
            maps[name] = {term: found[0] for term, found in model.coefficients(test.xy).items() if np.ptp(found[0]) > 0}
    if task.number:
        sizes = {
            "setting": task.setting,
            "fold": task.number,
            "label": task.label,
            "n_train": len(task.train),
            "n_test": len(test),
        }
        return {"scores": scores, "predictions": predictions, "folds": [pd.DataFrame([sizes])]}
    pairs = [
        {
            "setting": task.setting,
            "term": term,
            "model": a,
            "other": b,
            "correlation": np.corrcoef(maps[a][term], maps[b][term])[0, 1],
        }
        for a, b in itertools.combinations(maps, 2)
        for term in maps[a]
        if term in maps[b]
    ]
    return {
        "in_sample": [table.drop(columns="fold") for table in scores],
        "correlations": [pd.DataFrame(pairs)] if pairs else [],
    }


def _pooled(predictions: pd.DataFrame, sales: dict[str, Sales], config: Config) -> dict[str, pd.DataFrame]:
    """Paired differences from the first model, and a ratio study of each sale's first validation."""
    parts: Tables = {"differences": [], "ratios": []}
    first = None
    for (setting, name), rows in predictions.groupby(["setting", "model"], sort=False):
        key = {"setting": setting, "model": name}
        if first is None:
            first = rows
        elif np.array_equal(rows["row"], first["row"]):  # a grid over `keep` rules leaves nothing to pair
            found = paired_differences(first, rows, config.seed, config.interval)
            parts["differences"].append(pd.DataFrame(key | {"baseline": first["model"].iloc[0]} | dict(found.items())))
        once = rows.drop_duplicates("row")
        tested = sales[setting].take(pd.Index(sales[setting].row).get_indexer(once["row"]))
        study = ratio_study(
            once["value"].to_numpy(),
            tested.price,
            group_columns(tested, config.ratio_study),
            None,
            config.ratio_study,
            config.seed,
        )
        parts["ratios"].append(pd.DataFrame(key | dict(study.table.items())))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items() if frames}


def _missed_gates(means: pd.DataFrame, config: Config) -> list[str]:
    missed = []
    for gate, bounds in config.evaluate.gates.items():
        only, _, metric = gate.rpartition(".")
        low, high = -np.inf if bounds.min is None else bounds.min, np.inf if bounds.max is None else bounds.max
        for (setting, model), rows in means.groupby(["setting", "model"], sort=False):
            mean = rows.loc[
                rows["metric"] == metric, "mean"
            ].mean()  # NaN, and so a miss, if the model has no such score
            if only in ("", model) and not low <= mean <= high:
                missed.append(
                    f"Gate missed: {metric} of {model}{setting and f' ({setting})'} is {mean:.4g}, "
                    f"outside [{low:g}, {high:g}]."
                )
    return missed
