"""`review`: an appraisal's final roll made again, without a new fit."""

from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path

from hedonic_cli import __version__
from hedonic_cli.config import Config, override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.jobs.appraisal import add_fit_workbooks
from hedonic_cli.jobs.reporting import add_report
from hedonic_cli.pipeline.saved_models import is_of_final_roll
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.report.finishing import FINAL_WARNINGS, finish_roll
from hedonic_cli.report.review_book import REVIEW_ROWS
from hedonic_cli.review.desk import REVIEW_FIGURES, REVIEW_TABLES, OfficeFiles, count_values
from hedonic_cli.review.final_roll import OVERRIDE_REASON, model_figures
from hedonic_cli.runs.manifest import FITTED_BY
from hedonic_cli.runs.read import StoredRun, open_run
from hedonic_cli.runs.result import Result

_OF_THE_REVIEW = ("appraise.previous", "appraise.review_rows")


def review(run: str | Path | Result, *, settings: Iterable[str] = ()) -> Result:
    """Apply overrides or rounding to an appraisal, and rank its properties for review. Nothing is fitted.

    Args:
        run: A run of `appraise`, as a folder or a result. It is not changed.
        settings: Texts such as `appraise.overrides=review.xlsx`. They may set what follows the model: overrides,
            rounding, previous values, files to write, and the office's words. The run's own hold for the rest.

    Returns:
        What `appraise` would have given with those settings, with `review.xlsx` among its files.
    """
    stored = open_run(run)
    if stored.command != "appraise":
        raise InputError(f"This is a run of `{stored.command}`. Give one of `appraise`.")
    roll = SavedRoll.of(stored)
    config = _with_changes(roll.config, settings)
    with collect_warnings() as file_warnings:
        files = OfficeFiles.read(config)
        _warn_of_dropped_overrides(roll, files)
    result = _before_review(roll, config)
    add_fit_workbooks(result)
    finish_roll(result, files, file_warnings)
    return add_report(result)


def _with_changes(config: Config, settings: Iterable[str]) -> Config:
    changes = parse_settings(settings)
    for key in changes:
        if not is_of_final_roll(key) and not key.startswith(_OF_THE_REVIEW):
            raise InputError(f"--set {key} would change the model's figures. Run `appraise` again with that setting.")
    return override(config, {"appraise.review_rows": config.appraise.review_rows or REVIEW_ROWS} | changes)


def _warn_of_dropped_overrides(roll: SavedRoll, files: OfficeFiles) -> None:
    """The new file takes the place of the run's own."""
    if not roll.config.appraise.overrides:
        return
    is_dropped = roll.values[OVERRIDE_REASON].notna()
    if files.overrides:
        with collect_warnings():
            is_dropped &= files.overrides.positions_for(roll) < 0
    if is_dropped.any():
        names = roll.rows[is_dropped] if roll.ids is None else roll.ids[is_dropped].unique()
        warn(f"These had overrides that the new file lacks, and go back to the model's values: {listing(names)}.")


def _before_review(roll: SavedRoll, config: Config) -> Result:
    """The run as its model left it, under the new config."""
    run = roll.run
    names = [name for name in run.table_names if name not in REVIEW_TABLES]
    summary = {key: figure for key, figure in deepcopy(run.summary).items() if key not in REVIEW_FIGURES}
    outdated = summary.pop(FINAL_WARNINGS, [])
    summary["warnings"] = [warning for warning in summary["warnings"] if warning not in outdated]
    arguments = dict(run.arguments)
    if isinstance(run, StoredRun) and run.manifest.release != __version__:
        arguments[FITTED_BY] = run.manifest.release
    replaced = {Path(path) for path in (roll.config.appraise.overrides, roll.config.appraise.previous) if path}
    result = Result(
        "appraise",
        tables={name: model_figures(roll) if name == "values" else run.table(name) for name in names},
        summary=summary,
        config=config,
        arguments=arguments,
        name=run.name,
        inputs={path: digest for path, digest in run.inputs.items() if not replaced & {path, path.parent}},
        table_crs={name: crs for name in names if (crs := run.crs_of(name))},
        partitioned=bool(config.sales.market),
        records={folder: run.saved(folder) for folder in run.record_folders("model")},
        failures=[f"The market {name} failed. {why}" for name, why in summary.get("failed_markets", {}).items()],
    )
    count_values(result)
    return result
