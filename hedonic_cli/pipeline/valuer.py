"""A fitted model with all that is needed to value a file of properties: what a run saves."""

import datetime
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import P, Properties
from hedonic_cli.models.contract import AppraisalModel, Explanation, Model
from hedonic_cli.models.land.model import Lots
from hedonic_cli.models.predictive import LARGEST_LOG
from hedonic_cli.models.registry import stored_class
from hedonic_cli.pipeline.guard import Guard
from hedonic_cli.pipeline.sites import SavedLand, site_config
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.sales.properties import read_characteristics
from hedonic_cli.tables.cells import Cells, Reasons
from hedonic_cli.tables.composite import read_dates
from hedonic_cli.tables.dates import as_dates, day_of
from hedonic_cli.tables.joins import OWN_DATES, Day
from hedonic_cli.tables.keep import of_unfitted_kinds, vacant_lots, without_records
from hedonic_cli.tables.labels import inverted, with_synonyms
from hedonic_cli.tables.points import locate
from hedonic_cli.tables.project import Projection
from hedonic_cli.tables.table import Codes, RawTable, header_key

When = datetime.date | Literal["own"] | None
FIRST_COLUMN = "valuation_date"  # of ours in `values`, after the roll's own


def read_roll(
    table: RawTable, config: Config, model: type[Model], projection: Projection | None, day: Day
) -> tuple[Properties, Reasons]:
    """A roll as a model needs it, dated on one day or each row on its `own`."""
    source = config.sales
    if not model.uses_regions and not all(map(table.has, config.regions)):
        config = config.model_copy(update={"regions": []})
    cells = Cells(table, source)
    if config.land:
        cells.faults.add(vacant_lots(cells, config)[0], "it is a vacant lot")
    of_unfitted_kinds(cells, source.keep)
    without_records(cells, config.joins, cells.faults)
    properties = read_characteristics(cells, config, model.extra_columns(config, fitting=False), lenient=True)
    if day == OWN_DATES:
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
    model: Model  # of the class that `name` registers
    guard: Guard
    codes: Codes = field(default_factory=dict)  # of the sales' coded columns, which the model knows by their labels
    land: SavedLand | None = None

    @classmethod
    def load(cls, packed: Packed) -> "Valuer":
        """Rebuild from plain data."""
        document = packed.document
        model = unpack(stored_class(document["name"]), replace(packed, document=document["model"]))
        without_model = unpack(cls, replace(packed, document=document | {"model": None}))
        return replace(without_model, model=model)

    @property
    def appraisal(self) -> AppraisalModel:
        """The model of an `appraise` run."""
        assert isinstance(self.model, AppraisalModel)
        return self.model

    @cached_property
    def lots(self) -> "Valuer":
        """The valuer of sites as if they were vacant, for a run with `land`."""
        assert self.land is not None
        model = Lots(rates=self.land.rates, homes=self.appraisal, price_column=self.config.price_column)
        return replace(self, config=site_config(self.config), model=model, guard=self.land.guard, land=None)

    def valuation_day(self, when: datetime.date | None = None) -> float | None:
        """The date asked for, else the config's, else the last sale's. None for a model without dates."""
        days = self.guard.domain.days
        if days is None:
            return None
        when = when or self.config.values_date
        return float(day_of(when)) if when else days[1]

    def day_for(self, when: When) -> Day:
        """The day on which a roll is valued, and of which it is given the joined records."""
        return OWN_DATES if when == "own" else self.valuation_day(when)

    def read(self, table: RawTable, when: When = None) -> tuple[Properties, Reasons]:
        """Every row of a roll at its valuation date, and why any cannot be valued."""
        properties, faults = read_roll(table, self.config, type(self.model), self.projection, self.day_for(when))
        return self._in_known_terms(properties, table), faults

    def _in_known_terms(self, properties: Properties, table: RawTable) -> Properties:
        """One file may have a code where the other has its label."""
        features = {}
        for name, levels in self.guard.domain.levels.items():
            column = header_key(self.config.column_of(name))
            labels = properties.features[name]
            for synonyms in (inverted(self.codes.get(column, {})), table.codes.get(column, {})):
                labels = labels.where(labels.isin(levels), with_synonyms(labels, synonyms, levels))
            features[name] = labels
        regions = {
            name: with_synonyms(labels, inverted(self.codes.get(header_key(name), {})))
            for name, labels in properties.regions.items()
            if header_key(name) not in table.codes
        }
        return replace(
            properties, features=properties.features.assign(**features), regions=properties.regions.assign(**regions)
        )

    def as_seen(self, properties: P) -> P:
        """Sound properties as the model sees them, with their blanks filled."""
        return self.guard.as_seen(properties)

    def predict(self, properties: Properties) -> Explanation:
        """The distribution of each sound property's price, and the parts of its value."""
        return self.guard.explain(self.model, properties)

    def value(self, properties: Properties, faults: Reasons, cautions: Flags | None = None) -> pd.DataFrame:
        """A row for each property. One that cannot be valued has empty figures, and the reason in `flags`.

        `cautions` are the caller's own flags, over all the properties.
        """
        count = len(properties)
        rows = np.flatnonzero(faults.clear)
        usable = properties.take(rows)
        predictive, parts = self.predict(usable)
        figures = predictive.figures(self.config.interval)
        bounds = np.column_stack(predictive.interval(self.config.interval))
        sound = (np.abs(bounds) < LARGEST_LOG).all(axis=1) & np.isfinite(figures["upper"])
        faults.add(np.isin(np.arange(count), rows[~sound]), "its features are absurdly far from any sale's")

        table = pd.DataFrame(figures | parts, index=rows)[sound].reindex(range(count))
        day = np.full(count, np.nan) if properties.day is None else properties.day
        table.insert(0, FIRST_COLUMN, as_dates(day))
        raised = self.guard.flags(self.model, usable)
        raised |= {flag: applies[rows] for flag, applies in (cautions or {}).items()}
        table.insert(len(figures) + 1, "flags", _flag_texts(raised, rows, faults))
        return table


def _flag_texts(raised: Flags, rows: np.ndarray, faults: Reasons) -> pd.Series:
    """Each property's flags as one text. `raised` is about those at `rows`; one with a fault gets its reason alone."""
    texts = np.full(len(faults.clear), "", object)
    for flag, applies in raised.items():
        texts[rows[applies]] += f"; {flag}"
    failed = np.flatnonzero(~faults.clear)
    texts[failed] = [f"not_valued: {reason}" for reason in faults.texts(failed)]
    return pd.Series(texts, dtype="str").str.removeprefix("; ")
