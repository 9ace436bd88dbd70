"""A fitted model with all that is needed to value a file of properties: what a run saves."""

import datetime
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import AppraisalModel, Model
from hedonic_cli.models.guard import Guard
from hedonic_cli.models.predictive import LARGEST_LOG
from hedonic_cli.models.registry import model_class
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.roll.domain import Domain
from hedonic_cli.sales.keep import of_unfitted_kinds
from hedonic_cli.sales.properties import locate, read_characteristics
from hedonic_cli.tables.cells import Cells, Reasons
from hedonic_cli.tables.composite import read_dates
from hedonic_cli.tables.dates import as_dates, day_of
from hedonic_cli.tables.project import Projection
from hedonic_cli.tables.table import RawTable

When = datetime.date | Literal["own"] | None


def read_roll(
    table: RawTable, config: Config, model: type[Model], projection: Projection | None, day: float | str | None
) -> tuple[Properties, Reasons]:
    """A roll as a model needs it, dated on one day or each row on its `own`."""
    source = config.sales
    if not model.uses_regions and not all(map(table.has, config.regions)):
        config = config.model_copy(update={"regions": []})
    cells = Cells(table, source)
    of_unfitted_kinds(cells, source.keep)
    properties = read_characteristics(cells, config, model.extra_columns(config, fitting=False))
    if day == "own":
        days = read_dates(cells, source.date, "sales.date (for --date own)") if source.date else None
    else:
        days = None if day is None else np.full(len(table), day)
    xy = locate(cells, source, projection, needed=source.missing_point == "reject") if projection else None
    return replace(properties, xy=xy, day=days), cells.faults


@dataclass(frozen=True)
class Valuer:
    """The saved model."""

    name: str  # in the registry
    config: Config
    projection: Projection | None
    domain: Domain
    model: Model  # of the class that `name` registers
    guard: Guard | None = None  # a model of format 1 has none

    @classmethod
    def load(cls, packed: Packed) -> "Valuer":
        """Rebuild from plain data."""
        document = packed.document
        model = unpack(model_class(document["name"]), replace(packed, document=document["model"]))
        without_model = unpack(cls, replace(packed, document=document | {"model": None}))
        return replace(without_model, model=model)

    def valuation_day(self, when: datetime.date | None = None) -> float | None:
        """The date asked for, else the config's, else the last sale's. None for a model without dates."""
        if self.domain.days is None:
            return None
        when = when or self.config.values_date
        return float(day_of(when)) if when else self.domain.days[1]

    def read(self, table: RawTable, when: When = None) -> tuple[Properties, Reasons]:
        """Every row of a roll at its valuation date, and why any cannot be valued."""
        day = "own" if when == "own" else self.valuation_day(when)
        return read_roll(table, self.config, type(self.model), self.projection, day)

    def source_points(self, properties: Properties) -> np.ndarray | None:
        """Where the properties are, in the CRS of the sales' file."""
        return self.projection.to_source(properties.points) if self.projection else None

    def as_seen(self, properties: Properties) -> Properties:
        """Sound properties as the model sees them, with their blanks filled."""
        return self.guard.held(properties) if self.guard else properties

    def sold_among(self, properties: Properties, faults: Reasons) -> set[int] | None:
        """The numbers of the sold properties that are among these; None for a model that does not look for them."""
        if not isinstance(self.model, AppraisalModel):
            return None
        numbers = self.model.recognise(self.as_seen(properties.take(faults.clear)))
        return set(numbers[numbers >= 0].tolist())

    def value(self, properties: Properties, faults: Reasons) -> pd.DataFrame:
        """A row for each property. One that cannot be valued has empty figures, and the reason in `flags`."""
        count = len(properties)
        rows = np.flatnonzero(faults.clear)
        usable = properties.take(rows)
        predictive, parts = self.guard.explain(self.model, usable) if self.guard else self.model.explain(usable)
        figures = predictive.figures(self.config.interval)
        bounds = np.column_stack(predictive.interval(self.config.interval))
        sound = (np.abs(bounds) < LARGEST_LOG).all(axis=1) & np.isfinite(figures["upper"])
        faults.add(np.isin(np.arange(count), rows[~sound]), "its features are absurdly far from any sale's")

        table = pd.DataFrame(figures | parts, index=rows)[sound].reindex(range(count))
        day = np.full(count, np.nan) if properties.day is None else properties.day
        table.insert(0, "valuation_date", as_dates(day))
        raised = self.domain.flags(usable) | self.model.flags(self.as_seen(usable))
        for flag, applies in (self.guard.flags(usable) if self.guard else {}).items():
            kind, _, name = flag.partition(":")
            for other in (f"outside_data:{name}", f"unseen_category:{name}"):
                if kind == "imputed" and other in raised:  # a blank is not also an odd value
                    raised[other] = raised[other] & ~applies
            raised[flag] = applies
        table.insert(len(figures) + 1, "flags", _flag_texts(raised, rows, faults))
        return table


def _flag_texts(raised: dict[str, np.ndarray], rows: np.ndarray, faults: Reasons) -> pd.Series:
    """Each property's flags as one text. `raised` is about those at `rows`; one with a fault gets its reason alone."""
    texts = np.full(len(faults.clear), "", object)
    for flag, applies in raised.items():
        texts[rows[applies]] += f"; {flag}"
    failed = np.flatnonzero(~faults.clear)
    texts[failed] = [f"not_valued: {reason}" for reason in faults.texts(failed)]
    return pd.Series(texts, dtype="str").str.removeprefix("; ")
