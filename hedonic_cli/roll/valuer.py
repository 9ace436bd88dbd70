"""A fitted model with all that is needed to value a file of properties: what a run saves."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.models.contract import Model
from hedonic_cli.models.registry import model_class
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.roll.domain import Domain
from hedonic_cli.sales.project import Projection
from hedonic_cli.sales.properties import locate, read_characteristics
from hedonic_cli.sales.reading.cells import Cells, Reasons
from hedonic_cli.sales.reading.dates import as_dates, day_of
from hedonic_cli.sales.reading.table import RawTable
from hedonic_cli.sales.records import Properties

When = datetime.date | Literal["own"] | None
NEAR = 0.1  # `confidence` is the chance of a sale within this share of the value
LARGEST_LOG = 200.0


def read_roll(
    table: RawTable, config: Config, model: type[Model], projection: Projection | None, day: float | str | None
) -> tuple[Properties, Reasons]:
    """A roll as a model needs it, dated on one day or each row on its `own`."""
    source = config.sales
    config = config if model.uses_regions else config.model_copy(update={"regions": []})
    cells = Cells(table, source)
    properties = read_characteristics(cells, config, model.extra_columns(config, fitting=False))
    if day == "own":
        days = cells.dates(source.date, "sales.date (for --date own)") if source.date else None
    else:
        days = None if day is None else np.full(len(table), day)
    return replace(properties, xy=locate(cells, source, projection) if projection else None, day=days), cells.faults


@dataclass(frozen=True)
class Valuer:
    """The saved model."""

    name: str  # in the registry
    config: Config
    projection: Projection | None
    domain: Domain
    model: Any  # of the class that `name` registers

    @classmethod
    def load(cls, packed: Packed) -> "Valuer":
        """Rebuild from plain data."""
        shell = unpack(cls, packed)
        return replace(shell, model=unpack(model_class(shell.name), Packed(shell.model, packed.tables)))

    def valuation_day(self, when: datetime.date | None = None) -> float | None:
        """The date asked for, else the config's, else the last sale's. None for a model without dates."""
        when = when or self.config.values_date
        return None if self.domain.days is None else float(day_of(when)) if when else self.domain.days[1]

    def read(self, table: RawTable, when: When = None) -> tuple[Properties, Reasons]:
        """Every row of a roll at its valuation date, and why any cannot be valued."""
        day = "own" if when == "own" else self.valuation_day(when)
        return read_roll(table, self.config, type(self.model), self.projection, day)

    def source_points(self, properties: Properties) -> np.ndarray | None:
        """Where the properties are, in the CRS of the sales' file."""
        return self.projection.to_source(properties.points) if self.projection else None

    def value(self, properties: Properties, faults: Reasons) -> pd.DataFrame:
        """A row for each property. One that cannot be valued has empty figures, and the reason in `flags`."""
        rows, count = np.flatnonzero(faults.clear), len(properties)
        usable = properties.take(rows)
        predictive, parts = self.model.explain(usable)
        mean, (lower, upper) = predictive.location, predictive.interval(self.config.interval)
        money = {"value": mean, "lower": lower, "upper": upper}
        figures = {name: np.exp(np.minimum(values, LARGEST_LOG)) for name, values in money.items()} | {
            "log_mean": mean,
            "log_sd": predictive.sd,
            "confidence": predictive.cdf(mean + np.log1p(NEAR)) - predictive.cdf(mean + np.log1p(-NEAR)),
        }
        sound = (np.abs(lower) < LARGEST_LOG) & (np.abs(upper) < LARGEST_LOG)
        faults.add(np.isin(np.arange(count), rows[~sound]), "its features are absurdly far from any sale's")
        table = pd.DataFrame(figures | parts, index=rows)[sound].reindex(range(count))
        flags = np.full(count, "", object)
        for flag, raised in (self.domain.flags(usable) | self.model.flags(usable)).items():
            flags[rows[raised]] += f"; {flag}"
        failed = np.flatnonzero(~faults.clear)
        flags[failed] = [f"; not_valued: {reason}" for reason in faults.texts(failed)]
        day = np.full(count, np.nan) if properties.day is None else properties.day
        table.insert(0, "valuation_date", as_dates(day))
        table.insert(len(figures) + 1, "flags", pd.Series(flags, dtype="str").str[2:])
        return table
