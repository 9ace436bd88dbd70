"""Rows of a roll, from their cells to their rows of the table `values`. `appraise` and `value` both come this way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.features.records import Properties
from hedonic_cli.feedback import warn
from hedonic_cli.models.contract import AppraisalModel
from hedonic_cli.pipeline.land_values import with_land_values
from hedonic_cli.pipeline.passthrough import beside_input
from hedonic_cli.pipeline.tally import RepeatedIds
from hedonic_cli.pipeline.valuer import Valuer, When
from hedonic_cli.tables.layer_crs import layer_crs
from hedonic_cli.tables.project import PLANAR
from hedonic_cli.tables.table import RawTable

BATCH_ROWS = 100_000
NO_MODEL = "not_valued: its market has no model"


@dataclass(frozen=True)
class Roll:
    """What is settled for a whole file before any of its rows is valued."""

    types: dict[int, str]  # of its columns that are numbers
    repeated: RepeatedIds
    when: When = None


@dataclass(frozen=True)
class Valued:
    """Some rows of one market."""

    values: pd.DataFrame
    crs: str | None  # of its geometry
    properties: Properties  # every row, as it was parsed
    is_valued: np.ndarray  # a mask of the n that the model valued, which are no vacant lots
    seen: Properties  # those, as the model saw them
    sold: np.ndarray  # (n,) each one's number among the sold properties; −1 if it is none, or the model cannot say
    sites: Properties | None = None  # with `land`: every row, parsed as a site

    @property
    def log_value(self) -> np.ndarray:
        """(n,), from a model of prices."""
        return self.values["log_mean"].to_numpy()[self.is_valued]

    @property
    def sold_properties(self) -> set[int]:
        """The numbers of those that sold."""
        return set(self.sold[self.sold >= 0].tolist())


def value_rows(valuer: Valuer, table: RawTable, roll: Roll, **labels: Any) -> Valued:
    """`table` has been joined as of the valuer's day. `labels` are further columns, to follow the figures."""
    properties, faults = valuer.read(table, roll.when)
    cautions = roll.repeated.flags(table)
    figures = valuer.value(properties, faults, cautions)
    sites = None
    if valuer.land:
        sites, figures = with_land_values(valuer, table, roll.when, figures, cautions)
    seen = valuer.as_seen(properties.take(faults.clear))
    projection = valuer.projection
    crs = projection.source if projection else None
    if table.geometry:
        crs = layer_crs(table, valuer.config.sales, projection) or PLANAR
    points = projection.to_source(properties.points) if projection else None
    return Valued(
        values=beside_input(table, figures.assign(**labels), roll.types, points),
        crs=crs,
        properties=properties,
        is_valued=faults.clear,
        seen=seen,
        sold=valuer.model.recognise(seen) if isinstance(valuer.model, AppraisalModel) else np.full(len(seen), -1),
        sites=sites,
    )


def unvalued_rows(table: RawTable, like: pd.DataFrame, types: dict[int, str]) -> pd.DataFrame:
    """The same for rows whose market has no model. `like` has our columns."""
    blank = like[:0].reindex(range(len(table))).assign(flags=pd.Series([NO_MODEL] * len(table), dtype="str"))
    return beside_input(table, blank, types, points=None)


def in_batches(table: RawTable) -> list[RawTable]:
    """A table in parts that are small enough to value at once. An empty one is one part, which has the columns."""
    if len(table) < 2 * BATCH_ROWS:
        return [table]
    return [table.take(np.arange(part.start, part.stop)) for part in blocks(len(table), BATCH_ROWS)]


def warn_if_undated(config: Config, when: When = None) -> None:
    """Say so if a date is asked for, and can make no difference."""
    if (when or config.values_date) and config.sales.date is None:
        warn("There is no sales.date, so the values are for no particular day and the valuation date is ignored.")
