"""The adjustment for time in `ratio-study`: by the ratios' own trend, an index run, or a table of factors."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config.ratio_study import StudySettings
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.trend import YEAR
from hedonic_cli.feedback import warn
from hedonic_cli.pipeline.factors import ALL, FactorFile
from hedonic_cli.runs.manifest import is_run
from hedonic_cli.scoring.time_adjustment import by_ratios, by_ratios_in_groups, drifting_groups, ratio_trend
from hedonic_cli.tables.dates import date_of
from hedonic_cli.tables.labels import match_labels

BY_RATIOS = "ratios"
SURE_DAYS = YEAR / 2  # beyond the sales


@dataclass(frozen=True)
class Adjustment:
    """What the options ask for."""

    source: Path | None  # None for the ratios' own trend
    to_day: float | None  # by default the last sale's, or for a table whatever day it brings prices to
    by: str | None  # the column whose groups have their own trends

    def factors(
        self, ratio: np.ndarray, day: np.ndarray, group: pd.Series | None, settings: StudySettings
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Each sale's factor, or NaN if there is none; and lines for the summary."""
        is_table = self.source is not None and not is_run(self.source)
        to_day = float(day.max()) if self.to_day is None and not is_table else self.to_day
        if self.source:
            file = FactorFile.read(self.source, "--adjust", settings.sales, settings.limits, self.by).of_market(None)
            factor = file.series(to_day).on(day) if group is None else _by_strata(file, day, to_day, group)
        else:
            assert to_day is not None
            factor = by_ratios(ratio, day, to_day) if group is None else by_ratios_in_groups(ratio, day, to_day, group)
            if not day.min() - SURE_DAYS <= to_day <= day.max() + SURE_DAYS:
                warn("The valuation date is over six months from any sale, so the ratios' trend is a guess there.")
        summary = {
            "adjusted_by": self.source.name if self.source else BY_RATIOS,
            "valuation_date": None if to_day is None else str(date_of(to_day)),
        }
        return factor, summary | ({"trends_by": self.by} if self.by else {})

    def warn_of_misfit(self, ratio: np.ndarray, day: np.ndarray, groups: pd.DataFrame) -> None:
        """`ratio` is of the adjusted prices, and should have no trend left."""
        relative = ratio
        if self.source:
            yearly, matters = ratio_trend(ratio, day)
            if matters:
                warn(
                    f"The factors in {self.source.name} do not fit these sales: once adjusted, the ratios still trend "
                    f"by {yearly:+.1%} a year. Check them, or use `--adjust ratios`."
                )
                relative = ratio * (1 + yearly) ** ((day.mean() - day) / YEAR)
        for by, drifts in drifting_groups(relative, day, groups).items():
            named = listing(f"{label} ({yearly:+.1%} a year)" for label, yearly in drifts.items())
            remedy = "Check their factors." if by == self.by else f"Give each its own with `--adjust-by {by}`."
            warn(
                f"One trend does not fit every {by}. Once adjusted, the ratios still trend in {named}, so those "
                f"groups' levels are not the valuation date's. {remedy}"
            )


def _by_strata(file: FactorFile, day: np.ndarray, to_day: float | None, group: pd.Series) -> np.ndarray:
    """A group that has no series of its own takes that of `all`, if there is one."""
    strata = [name for name in file.strata if name != ALL]
    stratum = match_labels(group, strata)
    if (stratum < 0).all():
        raise InputError(
            f"--adjust-by: {file.path} has no factors for any {group.name}; it has them for {listing(file.strata)}. "
            f"Give an index with those strata, or a table with the column {group.name}."
        )
    factor = np.full(len(day), np.nan)
    for number in np.unique(stratum[stratum >= 0]):
        factor[stratum == number] = file.series(to_day, strata[number]).on(day[stratum == number])
    others = stratum < 0
    if others.any() and ALL in file.strata:
        warn(
            f"{listing(group[others].fillna('(blank)').unique())} had no factors in {file.path.name}, so took `all`'s."
        )
        factor[others] = file.series(to_day).on(day[others])
    return factor
