"""`appraise`: from a sales file to a roll that has tested itself."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.compiled import blocks, serial_blas
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Properties
from hedonic_cli.feedback import collect_warnings, progress, warn
from hedonic_cli.jobs.common import ConfigLike, as_config, located, run_job, with_geometry
from hedonic_cli.jobs.desk_review import Desk
from hedonic_cli.jobs.fitting import model_result, valuer_of
from hedonic_cli.jobs.mapping import map_points, map_table
from hedonic_cli.jobs.markets import Market
from hedonic_cli.jobs.reporting import REPORT, page_of
from hedonic_cli.jobs.rows import open_rows
from hedonic_cli.jobs.screening import DOUBTFUL, Screened, add_workbook
from hedonic_cli.jobs.valuation import BATCH_ROWS, UNDATED
from hedonic_cli.models.contract import AppraisalModel
from hedonic_cli.models.registry import APPRAISAL, appraisal_class
from hedonic_cli.models.training import Training
from hedonic_cli.roll.comparables import comparables_table
from hedonic_cli.roll.effects import feature_effects
from hedonic_cli.roll.passthrough import beside_input, number_types
from hedonic_cli.roll.tally import RepeatedIds, Tally
from hedonic_cli.roll.valuer import Valuer, read_roll
from hedonic_cli.runs import copies
from hedonic_cli.runs.executor import Executor, task_seed
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned
from hedonic_cli.sales.leaks import warn_of_leaks
from hedonic_cli.scoring.horizontal import Likeness, leading_features
from hedonic_cli.scoring.self_test import self_test
from hedonic_cli.tables.dates import date_of
from hedonic_cli.tables.layer_crs import layer_crs
from hedonic_cli.tables.project import PLANAR
from hedonic_cli.tables.requests import request_for_other
from hedonic_cli.tables.table import RawTable

FEWEST_SALES = 50
FEW_FOUND = 0.5  # of the sold properties: a whole roll should have nearly all of them
COPIED = ("values", "comparables", "ratios")  # the tables that `appraise.formats` applies to


def appraise(
    config: ConfigLike,
    sales: pd.DataFrame | None = None,
    roll: pd.DataFrame | None = None,
    *,
    executor: Executor | None = None,
) -> Result:
    """Tables: `values`, `comparables`, `ratios`, `holdout`, `doubtful_sales` and more. The report is in `files`."""
    config = as_config(config)
    source = config.appraise.roll if roll is None else roll
    with collect_warnings() as roll_warnings:
        rows = None if source is None else open_rows(source, request_for_other(config), config, executor)
        desk = Desk.read(config)
    result = run_job(config, sales, executor, _appraise, [source, config.maps.points], roll=rows)
    if config.sales.market:
        _count_values(result)
    if roll is not None:
        result.arguments["from_frame"] = True
    with collect_warnings() as desk_warnings, serial_blas():
        desk.finish(result)
        _add_copies(result, config)
    result.summary["warnings"] += roll_warnings + desk_warnings
    with progress("Stage 4 of 4: writing the report"):
        result.files[REPORT] = page_of(result)
    return result


def _count_values(result: Result) -> None:
    """Over all the markets."""
    if "values" in result.tables:
        result.tables["values"] = result["values"].sort_values("row", ignore_index=True)
        properties = len(result["values"])
    else:
        properties = sum(part.rows for part in result.parts["values"])
    valued = sum(market["valued"] for market in result.summary["markets"].values())
    result.summary |= {"properties": properties, "valued": valued}


def _add_copies(result: Result, config: Config) -> None:
    add_workbook(result)
    for name in COPIED:
        if "csv" in config.appraise.formats:
            result.files[f"{name}.csv"] = copies.as_csv(result[name])
        if "xlsx" in config.appraise.formats:
            result.files[f"{name}.xlsx"] = copies.as_xlsx(result[name], name)


def _appraise(market: Market) -> Result:
    config = market.config
    model_class = appraisal_class()
    screened = Screened.of(market, dict.fromkeys(config.ratio_study.group_by, "label"))
    cleaned = screened.cleaned
    if len(screened.by_rule.sales) < FEWEST_SALES:
        raise InputError(
            f"{len(cleaned.sales)} sales are too few to fit and test; {FEWEST_SALES} is the least. Add years."
        )
    if config.values_date and config.sales.date is None:
        warn(UNDATED)
    roll, types = _roll_of(market, cleaned)
    # Whatever can be wrong with the roll or the map is found before the long wait.
    read_roll(roll, config, model_class, cleaned.projection, day=None)
    training, guard = screened.training(config)
    filled = replace(cleaned, sales=training.sales)
    points = map_points(config, filled)
    warn_of_leaks(cleaned.sales, config)

    tested = self_test(
        model_class,
        Training(sales=screened.by_rule.sales, config=config, seed=task_seed(config.seed, 1)),
        split_seed=task_seed(config.seed, 0),
        unsupported=screened.prices.left_out,
        vouched=cleaned.vouched,
    )
    with progress("Stage 2 of 4: fitting to all the sales"):
        model = model_class.fit(training)
    valuer = valuer_of(APPRAISAL, model, guard, market, screened)
    day = valuer.valuation_day()
    if market.joiner.dated:  # the records in force on that day, which may only now be known
        roll = market.joiner.onto(roll, day, "roll")
    with progress("Stage 3 of 4: valuing the roll"):
        roll_tables, roll_summary = _value_roll(valuer, model, roll, types, is_roll=market.roll is not None)
    tables = {
        "ratios": tested.study.table,
        "levels": tested.study.levels,
        "confidence": tested.confidence,
        "holdout": located(tested.predictions, cleaned.projection),
        **roll_tables,
        "coefficients": map_table(model, points, config, filled),
        "feature_effects": feature_effects(model, model.tables()["importance"]["feature"].tolist(), config, day),
        "findings": screened.findings(),
        DOUBTFUL: screened.doubtful_sales(market),
    }
    result = model_result("appraise", market, screened, valuer, tables)
    result.summary["valuation_date"] = None if day is None else str(date_of(day))
    result.summary |= roll_summary | tested.summary
    if roll.geometry:
        result.table_crs["values"] = layer_crs(roll, config.sales, cleaned.projection) or PLANAR
    return result


def _roll_of(market: Market, cleaned: Cleaned) -> tuple[RawTable, dict[int, str]]:
    """The properties to value, with their columns' types: the roll, or else every row that `keep` lets through."""
    if market.roll is not None:
        return market.roll, market.roll_types
    unwanted = cleaned.rejected.query("kind == 'keep'")["row"]
    wanted = np.flatnonzero(~np.isin(market.table.rows, unwanted))
    return market.table.take(wanted), number_types([market.table], market.config)


def _value_roll(
    valuer: Valuer, model: AppraisalModel, roll: RawTable, types: dict[int, str], is_roll: bool
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables `values` and `comparables`, a batch at a time, and their summary. Only a roll's ids are unique."""
    repeated = RepeatedIds.among([roll] if is_roll else [], valuer.config)
    tally = Tally()
    sold: set[int] = set()
    values = []
    comparables = []
    valued_parts = []
    for batch in blocks(len(roll), BATCH_ROWS) or [slice(0, 0)]:  # an empty roll still has the columns
        table = roll.take(np.arange(batch.start, batch.stop))
        properties, faults = valuer.read(table)
        figures = repeated.flag(table, valuer.value(properties, faults)).assign(row=table.rows)
        tally.add(figures)
        sold |= valuer.sold_among(properties, faults) or set()
        values.append(beside_input(table, with_geometry(figures, table, valuer.source_points(properties)), types))
        valued = valuer.as_seen(properties.take(faults.clear))
        log_value = figures["log_mean"].to_numpy()[faults.clear]
        found = model.comparables(valued, log_value, valuer.config.appraise.comparables)
        comparables.append(comparables_table(valued, found))
        valued_parts.append((valued, np.exp(log_value)))
    if len(sold) < FEW_FOUND * model.sold_count <= FEW_FOUND * len(roll):
        warn(
            f"Only {len(sold):,} of the {model.sold_count:,} properties that sold were found on the roll. If the "
            "others are on it, their own prices are in their values: give both files the same sales.property_id."
        )
    tables = {"values": pd.concat(values, ignore_index=True), "comparables": pd.concat(comparables, ignore_index=True)}
    summary = tally.summary() | {"sold_properties": model.sold_count, "sold_on_roll": len(sold)}
    return tables, summary | {"horizontal_equity": _horizontal_equity(model, valued_parts)}


def _horizontal_equity(model: AppraisalModel, parts: list[tuple[Properties, np.ndarray]]) -> dict[str, Any]:
    """Among the valued properties, which come in batches with their values. Like means so in the leading features."""
    leading = leading_features(model)
    batches = [properties for properties, _ in parts]
    traits = pd.concat([batch.features[leading] for batch in batches], ignore_index=True)
    regions = pd.concat([batch.regions for batch in batches], ignore_index=True)
    group = regions.iloc[:, -1] if len(regions.columns) else pd.Series("", traits.index)
    xy = None if batches[0].xy is None else np.concatenate([batch.points for batch in batches])
    sold = np.concatenate([model.recognise(batch) >= 0 for batch in batches])
    return Likeness.of(np.concatenate([value for _, value in parts]), traits, xy, group).summary(sold)
