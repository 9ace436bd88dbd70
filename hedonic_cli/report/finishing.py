"""The last steps of a roll, which `appraise`, `review` and `value` share."""

from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.report.review_book import review_workbook
from hedonic_cli.report.roll_files import add_roll_files
from hedonic_cli.review.desk import OfficeFiles
from hedonic_cli.runs.result import Result

FINAL_WARNINGS = "final_roll_warnings"  # in a summary: those of its warnings that another review would replace


def finish_roll(result: Result, files: OfficeFiles, earlier_warnings: list[str]) -> None:
    """Round and override a result's values, review them, and add the office's files."""
    with collect_warnings() as warnings, serial_blas():
        files.apply(result)
        ranking = files.review(result) if result.command == "appraise" else None
        if ranking:
            book, listed = review_workbook(SavedRoll.of(result), ranking, files)
            result.files["review.xlsx"] = book
            result.summary["in_workbook"] = listed
        add_roll_files(result)
    if warnings := earlier_warnings + warnings:
        result.summary["warnings"] += warnings
        result.summary[FINAL_WARNINGS] = warnings
