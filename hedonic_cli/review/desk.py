"""What follows the model: appraisers' own values, rounding, the changes, and the review."""

from dataclasses import dataclass
from pathlib import Path

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.pipeline.job import digests
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.sites import land_shares
from hedonic_cli.review.changes import NEW_PARCELS, REMOVED_PARCELS
from hedonic_cli.review.final_roll import OVERRIDE_REASON, UNROUNDED, final_values
from hedonic_cli.review.office_values import OfficeValues
from hedonic_cli.review.ranking import Ranking
from hedonic_cli.runs.manifest import is_run
from hedonic_cli.runs.names import MARKET
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result

# What desk review adds to a run:
REVIEW_TABLES = ("review", "changes", NEW_PARCELS, REMOVED_PARCELS, UNROUNDED)
REVIEW_FIGURES = (
    "overridden",
    "to_review",
    "in_workbook",
    "median_change",
    "total_change",
    NEW_PARCELS,
    REMOVED_PARCELS,
)


@dataclass(frozen=True)
class OfficeFiles:
    """Overrides and previous values. They are read before the long wait, so that a mistake in one costs none."""

    overrides: OfficeValues | None
    previous: OfficeValues | None
    inputs: dict[Path, str]

    @classmethod
    def read(cls, config: Config) -> "OfficeFiles":
        """As `appraise.overrides` and `appraise.previous` name them."""
        settings = config.appraise
        overrides = OfficeValues.overrides(settings.overrides, config) if settings.overrides else None
        inputs = digests(settings.overrides)
        if not settings.previous:
            return cls(overrides=overrides, previous=None, inputs=inputs)
        if not config.sales.property_id:
            raise InputError("appraise.previous needs sales.property_id, by which to find each property's old value.")
        if not is_run(settings.previous):
            previous = OfficeValues.previous(settings.previous, config)
            return cls(overrides, previous, inputs=inputs | digests(settings.previous))
        run = StoredRun(settings.previous)
        roll = SavedRoll.of(run)
        if roll.ids is None:
            raise InputError(f"appraise.previous: {run.path} has no property ids. Give a file of ids and values.")
        previous = OfficeValues.of_run(roll, roll.ids)
        return cls(overrides, previous, inputs=inputs | digests(run.path / "values.parquet"))

    def apply(self, result: Result) -> None:
        """Round the result's values and put in the overrides, if its config asks for either."""
        assert result.config
        result.inputs |= self.inputs
        step = result.config.appraise.round_to
        if not self.overrides and not step:
            return
        roll = SavedRoll.of(result)
        if step and result.command == "appraise":
            result.tables[UNROUNDED] = roll.values[["row", "lower", "upper"]]
        result.tables["values"] = final_values(roll, self.overrides)
        count_values(result)
        if self.overrides:
            result.summary["overridden"] = int(result["values"][OVERRIDE_REASON].notna().sum())

    def review(self, result: Result) -> Ranking | None:
        """Add the table `review`, and those of the changes, if the result's config calls for a review."""
        assert result.config
        settings = result.config.appraise
        if not (self.previous or self.overrides or settings.review_rows or "xlsx" in settings.formats):
            return None
        ranking = Ranking.of(SavedRoll.of(result), self.previous)
        result.tables |= ranking.tables
        result.summary |= ranking.summary
        return ranking


def count_values(result: Result) -> None:
    """Bring the summary into line with the values. Rounding and overrides move the cap on land too."""
    values = result["values"]
    summaries = [(values, result.summary)]
    summaries += [(values[values[MARKET] == name], own) for name, own in result.summary.get("markets", {}).items()]
    for rows, summary in summaries:
        summary |= {"valued": int(rows["value"].notna().sum()), "total_value": float(rows["value"].sum())}
        if "land" in summary:
            summary["land"] |= land_shares(rows)
