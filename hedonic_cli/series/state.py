"""What an update stores for the next."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.records import Sales
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.calibration import Calibration
from hedonic_cli.tables.project import Projection


@dataclass(frozen=True)
class Series:
    """A series as of its last vintage."""

    config: Config
    projection: Projection | None  # of the first vintage's locations, which every later one uses
    calendar: Calendar
    vintage: int  # counted from 1
    digest: str  # of the file's sales and the as-of date
    calibrated_on: str  # the digest when the variances were last estimated
    calibrations: dict[str, Calibration]  # by stratum
    weights: dict[str, float]  # by stratum; they sum to 1
    ledger: Sales  # the sales of the final periods
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    unchecked: bool = False  # its last vintage is of format 1: chained, with no screen and no checks
    earlier_reader: bool = True  # its last vintage is of format 1 or 2, whose readers took some cells otherwise
    changed_in: int = 1  # the last vintage that was refitted or amended
    averaged_from: int | None = None  # the first period whose link is on a year's average; None before format 3
