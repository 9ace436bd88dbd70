"""`publish`: a schedule that values a roll, and holds no sale."""

from pathlib import Path

from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.pipeline.schedules import published_config, without_sales
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.report.schedule_book import schedule_workbook
from hedonic_cli.runs.read import open_run
from hedonic_cli.runs.result import Result

FEW_SALES = 3  # in a region or a level, whose factor then hints at their prices


def publish(run: str | Path | Result) -> Result:
    """Copy a schedule with regions' factors, without its sales, for another office or the public.

    Args:
        run: A run of `appraise` with `appraise.model: schedule`, as a folder or a result.

    Returns:
        The table `schedule`, the file `schedule.xlsx`, and a model that `value` takes.
    """
    stored = open_run(run)
    if stored.command != "appraise" or stored.config is None:
        raise InputError(f"This is a run of `{stored.command}`. Give one of `appraise`.")
    models = {folder: without_sales(Valuer.load(stored.saved(folder))) for folder in stored.record_folders("model")}
    config = published_config(stored.config)
    schedule = stored.table("schedule")
    with collect_warnings() as warnings:
        thin = schedule[
            schedule["level"].notna() & schedule["by"].isna() & schedule["n_sales"].between(1, FEW_SALES - 1)
        ]
        if len(thin):
            examples = listing(thin["feature"] + " " + thin["level"], 3)
            warn(
                f"{len(thin):,} regions or levels have fewer than {FEW_SALES} sales, such as {examples}. Their factors "
                "hint at those prices. If that may not be, merge them with others."
            )
        if stored.config.land:
            warn("The land model holds sales, and is left out. The published schedule values no land or lot.")
    return Result(
        "publish",
        tables={"schedule": schedule},
        summary={"factors": len(schedule), "warnings": warnings},
        config=config,
        arguments={"run": stored.path and str(stored.path)},
        name=stored.name,
        inputs=stored.files_of("model"),
        partitioned=bool(config.sales.market),
        records=models,
        files={"schedule.xlsx": schedule_workbook(schedule, config, stored.summary)},
    )
