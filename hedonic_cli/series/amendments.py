"""How a config may differ from the one that a series was built with: freely, with `--amend`, or not at all."""

import json
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError, listing
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.tables.dates import day_of

MODEL_SECTIONS = {"sales", "features", "regions", "index", "interval"}  # the parts of the config that a series fixes
# These reach only the open periods.
SCREEN_SETTINGS = ("screen", "max_screened", "overrides", "multi_parcel", "missing_point")
FREE_SETTINGS = {"checks", "accept", "gates", "same_as"}
AMENDABLE = ("index.weights", "index.reweights", "index.base", "index.provisional")


@dataclass(frozen=True)
class Amendments:
    """The settings that differ."""

    before: Config
    after: Config
    changes: dict[str, tuple[Any, Any]]  # by dotted key, the old value and the new

    @classmethod
    def between(cls, before: Config, after: Config, unchecked: bool) -> "Amendments":
        """An `unchecked` series had no choice of basket, and takes the config's."""
        old = _model_settings(before)
        new = _model_settings(after)
        if unchecked:
            old["index.basket"] = new["index.basket"]
        changes = {key: (old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)}
        return cls(before=before, after=after, changes=changes)

    def refuse_unless_allowed(self, amend: bool) -> None:
        """A series is one model's. How its file is found, decoded and screened may change, and so may its checks."""
        fixed = [key for key in self.changes if not self._is_amendable(key)]
        if fixed:
            raise InputError(
                f"The config differs from the one that this series was built with, in {listing(fixed)}. "
                "Restore it, start another series with --out, or discard this one with --replace."
            )
        if self.changes and not amend:
            raise InputError(
                f"The config differs from the one that this series was built with, in {listing(self.changes)}. "
                "Restore it, or run once with --amend to change the live series."
            )

    def _is_amendable(self, key: str) -> bool:
        before = self.before
        after = self.after
        match key:
            case "index.methods":
                return set(before.index.methods) <= set(after.index.methods)
            case "index.strata":
                return before.index.strata is None
            case "sales.keep":  # so as to let a further stratum in
                old, new = self.changes[key]
                return all(old.get(column) == new.get(column) for column in old | new if column != after.index.strata)
        return key in AMENDABLE

    def refuse_past_weights(self, calendar: Calendar) -> None:
        """Weights cannot start, stop or change in a period that is final."""
        old = self.before.index.reweights
        new = self.after.index.reweights
        for date in sorted(old | new):
            if old.get(date) != new.get(date) and calendar.period(day_of(date)) < calendar.final:
                raise InputError(
                    f"index.reweights: {date} is in the final periods, whose weights cannot change. "
                    f"Give new weights a date from {calendar.label(calendar.final)} on."
                )

    @property
    def need_a_refit(self) -> bool:
        """Whether there is a method or a stratum that the stored calibrations may lack."""
        named = self.after.index.weighted_strata - self.before.index.weighted_strata
        return bool(named or {"index.methods", "index.strata", "sales.keep"} & set(self.changes))

    def table(self) -> pd.DataFrame:
        """The rows that they add to `amendments`, with values as JSON."""
        rows = [(key, json.dumps(old), json.dumps(new)) for key, (old, new) in self.changes.items()]
        return pd.DataFrame(rows, columns=["setting", "before", "after"], dtype="str")


def _model_settings(config: Config) -> dict[str, Any]:
    """The settings that must stay the same from one update to the next, by dotted key."""
    file_settings = {"path", *FileFormat.model_fields, *SCREEN_SETTINGS}
    free = {"sales": file_settings, "index": FREE_SETTINGS}
    sections = config.model_dump(mode="json", include=MODEL_SECTIONS, exclude=free)
    sections["features"] = {
        name: (feature.sum or config.column_of(name), feature.type, feature.transform)
        for name, feature in config.features.items()
    }
    settings: dict[str, Any] = {}
    for section, value in sections.items():
        if isinstance(value, dict):
            settings |= {f"{section}.{key}": item for key, item in value.items()}
        else:
            settings[section] = value
    return settings
