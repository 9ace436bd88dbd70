"""What is counted over a whole roll, a batch at a time."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.domain import Flags
from hedonic_cli.feedback import warn
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.table import RawTable

REPEATED_ID = "repeated_id"
MUCH_OUTSIDE = 0.2  # of a roll: an ordinary one has a few per cent beyond the sales in any feature
FEWEST_TO_JUDGE = 20


def _id_hashes(table: RawTable, config: Config) -> pd.Series:
    """A hash of each row's id and market, indexed by position, for the rows that have an id."""
    source = config.sales
    if not source.property_id or not has_columns(table, source.property_id):
        return pd.Series([], dtype="uint64")
    keys = [read_key(table, columns, "the config") for columns in (source.property_id, source.market) if columns]
    labels = pd.concat(keys, axis=1, ignore_index=True)
    return pd.util.hash_pandas_object(labels[labels[0].notna()], index=False)


@dataclass(frozen=True)
class RepeatedIds:
    """The ids that a roll has more than once. Such a property would be taxed twice."""

    hashes: np.ndarray
    config: Config

    @classmethod
    def among(cls, batches: Iterable[RawTable], config: Config) -> "RepeatedIds":
        """From the whole roll."""
        hashes = [_id_hashes(table, config).to_numpy() for table in batches] if config.sales.property_id else []
        distinct, counts = np.unique(np.concatenate([np.empty(0, np.uint64), *hashes]), return_counts=True)
        return cls(hashes=distinct[counts > 1], config=config)

    def flags(self, table: RawTable) -> Flags:
        """For a batch."""
        if not len(self.hashes):
            return {}
        hashes = _id_hashes(table, self.config)
        return {REPEATED_ID: np.isin(np.arange(len(table)), hashes.index[hashes.isin(self.hashes)])}


@dataclass
class Tally:
    """The rows, values and flags so far."""

    rows: int = 0
    valued: int = 0
    total: float = 0
    flags: Counter[str] = field(default_factory=Counter)

    def add(self, values: pd.DataFrame) -> None:
        """Count a batch."""
        self.rows += len(values)
        self.valued += int(values["value"].notna().sum())
        self.total += float(values["value"].sum())
        for flags, count in values["flags"].value_counts().items():
            if flags.startswith("not_valued"):
                self.flags["not_valued"] += count
            elif flags:
                self.flags.update(dict.fromkeys(flags.split("; "), count))

    def summary(self) -> dict[str, Any]:
        """The counts, with warnings about what they show."""
        if self.valued < self.rows:
            warn(f"{self.rows - self.valued:,} of {self.rows:,} properties could not be valued; their `flags` say why.")
        if self.flags[REPEATED_ID]:
            warn(
                f"{self.flags[REPEATED_ID]:,} rows share their id with another, and are flagged `{REPEATED_ID}`. Each "
                "is valued alone. If they are parts of one property, list each id once, and let a join combine them."
            )
        for flag, count in self.flags.items():
            kind, _, feature = flag.partition(":")
            if count <= MUCH_OUTSIDE * self.valued or self.valued < FEWEST_TO_JUDGE:
                continue
            share = f"{count / self.valued:.0%} of the properties"
            if kind == "outside_data":
                warn(f"{share} have a {feature} outside the sales' range. Check that both files use the same units.")
            elif kind == "unseen_category":
                warn(f"{share} have a {feature} that no sale has. Check that both files use the same codes.")
            elif kind == "far_from_sales":
                warn(f"{share} are far from any sale. Check that both files have the same area and CRS.")
        return {
            "properties": self.rows,
            "valued": self.valued,
            "total_value": self.total,
            "flags": dict(sorted(self.flags.items())),
        }
