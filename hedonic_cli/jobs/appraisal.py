"""`appraise`: from a sales file to a roll that has tested itself."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.engines.compiled import meanwhile
from hedonic_cli.errors import InputError
from hedonic_cli.explain.comparables import comparables_table
from hedonic_cli.explain.effects import feature_effects
from hedonic_cli.features.records import Properties, concatenate
from hedonic_cli.feedback import collect_warnings, progress, warn
from hedonic_cli.jobs.reporting import add_report
from hedonic_cli.models.contract import IN_REGION
from hedonic_cli.models.registry import SCHEDULE, model_class
from hedonic_cli.pipeline.backdrop import backdrop_table
from hedonic_cli.pipeline.factors import factor_source, office_factors
from hedonic_cli.pipeline.history import HISTORY, history_table
from hedonic_cli.pipeline.job import ConfigLike, as_config, located, run_job
from hedonic_cli.pipeline.land import VacantSales, land_results, with_land
from hedonic_cli.pipeline.level import check_level, trend_table
from hedonic_cli.pipeline.mapping import MapPoints, map_table
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.passthrough import number_types
from hedonic_cli.pipeline.rows import open_rows
from hedonic_cli.pipeline.saved_roll import PROPERTIES, properties_table
from hedonic_cli.pipeline.schedules import LOCATION_FACTORS, cost_of_regions, location_factors
from hedonic_cli.pipeline.screening import DOUBTFUL, Screened, add_workbook
from hedonic_cli.pipeline.self_test import SelfTest, check_own_prices, self_test
from hedonic_cli.pipeline.sites import VACANT_LOT, has_flag
from hedonic_cli.pipeline.tally import RepeatedIds, Tally
from hedonic_cli.pipeline.valuer import Valuer, read_roll
from hedonic_cli.pipeline.valuing import Roll, Valued, in_batches, value_rows, warn_if_undated
from hedonic_cli.report.finishing import finish_roll
from hedonic_cli.report.schedule_book import schedule_workbook
from hedonic_cli.review.desk import OfficeFiles
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned
from hedonic_cli.sales.leaks import warn_of_leaks
from hedonic_cli.scoring.horizontal import Likeness
from hedonic_cli.scoring.twins import twin_gaps
from hedonic_cli.tables.dates import date_of
from hedonic_cli.tables.joins import JOIN_PROBLEMS, Joiner, JoinReport
from hedonic_cli.tables.requests import request_for_other
from hedonic_cli.tables.table import RawTable

FEWEST_SALES = 50
FEW_FOUND = 0.5  # of the sold properties: a whole roll should have nearly all of them


def appraise(
    config: ConfigLike,
    sales: pd.DataFrame | None = None,
    roll: pd.DataFrame | None = None,
    *,
    executor: Executor | None = None,
) -> Result:
    """Fit the model, test it on sales that it has not seen, and value a roll.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        roll: A DataFrame, in place of `appraise.roll`.
        executor: For work in several processes.

    Returns:
        The tables `values` and `comparables`; the test's `holdout`, `ratios` and `levels`; `trend`, `rejected` and the
        others in docs/outputs.md. The report and the workbooks are in `files`. `value`, `review` and `explain` take the
        result.
    """
    config = as_config(config)
    source = config.appraise.roll if roll is None else roll
    with collect_warnings() as roll_warnings:
        rows = None if source is None else open_rows(source, request_for_other(config), config, executor)
        if config.appraise.once and isinstance(rows, RawTable):
            rows = Joiner(config).each_once(rows)
    with collect_warnings() as file_warnings:
        files = OfficeFiles.read(config)
    other_inputs = [source, config.maps.points, factor_source(config.appraise.time_adjustment)]
    result = run_job(config, sales, executor, _appraise, other_inputs, roll=rows)
    if config.sales.market:
        _count_values(result)
    if roll is not None:
        result.arguments["from_frame"] = True
    result.summary["warnings"] += roll_warnings
    add_fit_workbooks(result)
    finish_roll(result, files, file_warnings)
    return add_report(result)


def _count_values(result: Result) -> None:
    """Over all the markets."""
    if "values" in result.tables:
        result.tables["values"] = result["values"].sort_values("row", ignore_index=True)
        properties = len(result["values"])
    else:
        properties = sum(part.rows for part in result.parts["values"])
    result.summary["properties"] = properties
    for name in ("valued", "total_value"):
        result.summary[name] = sum(market[name] for market in result.summary["markets"].values())


def add_fit_workbooks(result: Result) -> None:
    """Those that no review changes."""
    assert result.config
    if DOUBTFUL in result.table_names:
        add_workbook(result)
    if result.config.appraise.model == SCHEDULE:
        result.files["schedule.xlsx"] = schedule_workbook(
            result["schedule"], result.config, result.summary, result[LOCATION_FACTORS]
        )


@dataclass(frozen=True)
class _Inputs:
    """One market's, read and checked."""

    market: Market
    screened: Screened
    vacant: VacantSales | None
    table: RawTable  # the roll's
    roll: Roll
    points: MapPoints


def _appraise(market: Market) -> Result:
    inputs = _read(market)
    with meanwhile(partial(_test, inputs.screened)) as test:
        valuer, result = _fit_and_value(inputs)
        tested, warnings = test()
    for warning in warnings:
        warn(warning)
    result.tables |= {
        "ratios": tested.study.table,
        "levels": tested.study.levels,
        "confidence": tested.confidence,
        "holdout": located(tested.predictions, valuer.projection),
    }
    result.summary |= tested.summary | check_own_prices(valuer, tested)
    return result


def _read(market: Market) -> _Inputs:
    """Whatever can be wrong with the sales, the roll or the map is found before the long wait."""
    config = market.config
    screened = Screened.of(market, dict.fromkeys(config.ratio_study.group_by, "label"))
    cleaned = screened.cleaned
    if len(screened.by_rule.sales) < FEWEST_SALES:
        raise InputError(
            f"{len(cleaned.sales)} sales are too few to fit and test; {FEWEST_SALES} is the least. Add years."
        )
    warn_if_undated(config)
    screened = screened.with_factors(office_factors(config, market.name, screened.by_rule.sales.day))
    vacant = VacantSales.of(market, screened) if config.land else None
    table, roll = _roll_of(market, cleaned, vacant)
    read_roll(table, config, model_class(config.appraise.model), cleaned.projection, day=None)
    points = screened.map_points()
    warn_of_leaks(cleaned.sales, config)
    return _Inputs(market=market, screened=screened, vacant=vacant, table=table, roll=roll, points=points)


def _test(screened: Screened) -> tuple[SelfTest, list[str]]:
    """With its warnings, which are kept apart so that their order never depends on timing."""
    name = screened.prepared.config.appraise.model
    with collect_warnings() as warnings:
        tested = self_test(name, screened)
        if name == SCHEDULE:
            tested.summary.update(cost_of_regions(screened))
    return tested, warnings


def _fit_and_value(inputs: _Inputs) -> tuple[Valuer, Result]:
    market = inputs.market
    screened = inputs.screened
    vacant = inputs.vacant
    config = market.config
    name = config.appraise.model
    sales = screened.prepared.for_model(name).training.sales
    with progress("Fitting to all the sales"):
        valuer = screened.fit(name)
        if vacant:
            valuer = with_land(valuer, vacant, sales, market.table)
    day = valuer.valuation_day()
    join_report = JoinReport()
    with progress("Valuing the roll"):
        table = market.joiner.as_of(inputs.table, day, None if market.roll is None else join_report)
        batches = [value_rows(valuer, batch, inputs.roll, row=batch.rows) for batch in in_batches(table)]
        tables = _roll_tables(valuer, batches)
    summary = {"valuation_date": None if day is None else str(date_of(day))} | _roll_summary(valuer, batches)

    blanks = valuer.guard.filler.blanks(screened.prepared.kept)
    tables |= {
        "coefficients": map_table(valuer, inputs.points),
        "feature_effects": feature_effects(valuer.appraisal, sales, blanks, day, config),
        "findings": screened.findings(),
        DOUBTFUL: screened.doubtful_sales(market),
    }
    if day is not None:
        tables["trend"] = trend_table(valuer, sales, day)
        summary |= check_level(valuer, sales, day)
    if vacant:
        land_tables, summary["land"] = land_results(valuer, vacant, sales, tables["values"])
        tables |= land_tables
    if name == SCHEDULE:
        homes = concatenate(*(batch.seen for batch in batches))
        is_home = np.concatenate([batch.is_valued for batch in batches])
        tables[LOCATION_FACTORS] = location_factors(homes, tables["values"]["log_location"].to_numpy()[is_home])
    tables[HISTORY] = history_table(market.table, screened, valuer, vacant, tables.get("land_rejected"))
    tables |= backdrop_table(market.joiner.overlay, valuer.projection, screened.cleaned.sales.xy)
    if join_report.parts:
        tables[JOIN_PROBLEMS] = pd.concat(join_report.parts, ignore_index=True)
    result = screened.result("appraise", market, valuer, tables)
    result.summary |= summary
    if batches[0].crs:
        result.table_crs["values"] = batches[0].crs
    return valuer, result


def _roll_of(market: Market, cleaned: Cleaned, vacant: VacantSales | None) -> tuple[RawTable, Roll]:
    """The properties to value: the roll, or else every row that `keep` lets through, whose ids may well repeat."""
    config = market.config
    if market.roll is not None:
        return market.roll, Roll(types=market.roll_types, repeated=RepeatedIds.among([market.roll], config))
    unwanted = cleaned.rejected.query("kind == 'keep'")["row"]
    if vacant:
        unwanted = unwanted[~unwanted.isin(vacant.rows)]
    wanted = market.table.take(np.flatnonzero(~np.isin(market.table.rows, unwanted)))
    if config.appraise.once:
        wanted = market.joiner.each_once(wanted)
    return wanted, Roll(types=number_types([market.table], config), repeated=RepeatedIds.among([], config))


def _roll_tables(valuer: Valuer, batches: list[Valued]) -> dict[str, pd.DataFrame]:
    """`values`, `properties`, and `comparables` if the model has any."""
    properties = concatenate(*(batch.properties for batch in batches))
    values = pd.concat([batch.values for batch in batches], ignore_index=True)
    is_vacant = has_flag(values, VACANT_LOT)
    tables = {"values": values, PROPERTIES: properties_table(properties)}
    comparables = [_comparables(valuer, batch.seen, batch.log_value) for batch in batches]
    if is_vacant.any():
        lots = concatenate(*(batch.sites for batch in batches if batch.sites)).take(is_vacant)
        comparables.append(
            _comparables(valuer.lots, valuer.lots.as_seen(lots), values["log_mean"].to_numpy()[is_vacant])
        )
    found = [table for table in comparables if table is not None]
    if not found:
        return tables
    return tables | {"comparables": pd.concat(found).sort_values("row", kind="stable", ignore_index=True)}


def _comparables(valuer: Valuer, seen: Properties, log_value: np.ndarray) -> pd.DataFrame | None:
    found = valuer.appraisal.comparables(seen, log_value, valuer.config.appraise.comparables)
    return None if found is None else comparables_table(seen, found)


def _roll_summary(valuer: Valuer, batches: list[Valued]) -> dict[str, Any]:
    model = valuer.appraisal
    tally = Tally()
    for batch in batches:
        tally.add(batch.values)
    found = len(set().union(*(batch.sold_properties for batch in batches)))
    is_whole_roll = tally.rows >= model.sold_count
    leaves_own_sales_out = model.summary().get("own_sales") != IN_REGION
    if leaves_own_sales_out and is_whole_roll and found < FEW_FOUND * model.sold_count:
        warn(
            f"Only {found:,} of the {model.sold_count:,} properties that sold were found on the roll. If the "
            "others are on it, their own prices are in their values: give both files the same sales.property_id."
        )
    log_value = np.concatenate([batch.log_value for batch in batches])
    seen = concatenate(*(batch.seen for batch in batches))
    likeness = Likeness.among(np.exp(log_value), seen, model.ranked_features)
    is_sold = np.concatenate([batch.sold for batch in batches]) >= 0
    sold = {"sold_properties": model.sold_count, "sold_on_roll": found}
    ids = pd.concat([batch.properties.ids for batch in batches]).dropna()
    sold["repeated_rows"] = int(ids.duplicated().sum())
    recorded = concatenate(*(batch.properties.take(batch.is_valued) for batch in batches))
    twins = twin_gaps(recorded, log_value)
    return tally.summary() | sold | {"horizontal_equity": likeness.summary(is_sold), "identical_neighbours": twins}
