"""Whether a file describes the past sales otherwise than the ledger does.

If grades are renumbered or areas change their unit, new sales look better than the ledger's did, and the index takes
that for a fall in prices. The sales that both have show it.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.geometry import width
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.records import HASHED_DECIMALS, Sales, row_hashes

FEWEST_CHANGED = 10  # sales; fewer are corrections
LEAST_BEND = 0.02  # in logs, of the mean price that a column's change would explain
LEAST_SHARE = 0.1  # of the past sales, for a change that has no such measure
LEAST_SCATTER = 0.05  # in logs: the same as the bend, sale by sale
LEAST_MOVE = 0.02  # of the market's width
LEAST_DAYS = 7


@dataclass(frozen=True)
class _Column:
    """One column of the sales that both have."""

    name: str
    old: pd.Series
    new: pd.Series

    @property
    def changed(self) -> np.ndarray:
        return row_hashes(self.old.to_frame()) != row_hashes(self.new.to_frame())

    def describe(self) -> str:
        old, new = (_spelt(values[self.changed].iloc[0]) for values in (self.old, self.new))
        return f"{self.name} differs in {self.changed.mean():.0%} of the past sales (such as {old}, now {new})"


@dataclass(frozen=True)
class Recoding:
    """What differs."""

    columns: list[str] = field(default_factory=list)  # all in which some sale does, prices aside
    harmful: list[str] = field(default_factory=list)  # a description of each change that would bend the index

    @classmethod
    def between(cls, ledger: Sales, sales: Sales, config: Config) -> "Recoding":
        """Sales are matched by day and price; and, to compare either of those, by all else."""
        old, new = _pairs(ledger, sales, "day", "price")
        features = [_Column(name, old.features[name], new.features[name]) for name in old.features]
        regions = [_Column(name, old.regions[name], new.regions[name]) for name in old.regions]
        strata = config.index.strata
        groups = regions[:1]
        if strata and old.extras[strata].notna().any():
            groups.append(_Column(strata, old.extras[strata], new.extras[strata]))
        ids = [_Column(name, old.ids[name], new.ids[name]) for name in old.ids]
        columns = [column.name for column in features + regions + groups + ids if column.changed.any()]
        harmful = [column.describe() for column in features if _bends(column, old.log_price)]
        harmful += [column.describe() for column in groups if _is_common(column.changed)]
        if old.xy is not None and new.xy is not None and len(old):
            moves = np.hypot(*(new.xy - old.xy).T)
            columns += ["the points"] if (moves > 10.0**-HASHED_DECIMALS).any() else []
            if _is_common(moves > LEAST_MOVE * width(old.xy[np.isfinite(old.xy).all(axis=1)])):
                harmful.append(f"many past sales have moved, by up to {np.nanmax(moves):,.0f} m")

        old, new = _pairs(ledger, sales, "price", "rest")
        columns += ["the dates"] if _is_common(old.days != new.days) else []
        if _is_common(np.abs(new.days - old.days) > LEAST_DAYS):
            harmful.append(f"many past sales have other dates, by up to {np.abs(new.days - old.days).max():,.0f} days")
        old, new = _pairs(ledger, sales, "day", "rest")
        ratios = new.log_price - old.log_price
        if _is_common(ratios != 0) and abs(ratios.mean()) > LEAST_BEND:
            harmful.append(_Column("the price", pd.Series(old.price), pd.Series(new.price)).describe())
        return cls(columns=list(dict.fromkeys(columns)), harmful=list(dict.fromkeys(harmful)))

    def refuse(self, *, refit: bool, is_whole: bool) -> None:
        """Only a refit on a file that `is_whole`, with every final period, leaves none of the old coding behind."""
        if not self.harmful or (refit and is_whole):
            return
        needed = "run once with --refit" if is_whole else "export all the past sales, and run once with --refit"
        raise InputError(
            f"The export seems to have been recoded, which would bend the index: {'; '.join(self.harmful[:3])}. "
            f"If the file is wrong, mend it. If it is right, {needed}. A renamed stratum needs only index.same_as."
        )

    def as_reread(self) -> str:
        """The one warning of a series whose past was read by an earlier release."""
        return (
            f"Some past sales differ in {listing(self.columns)} from those that this series stored: the export was "
            "changed, or this release reads it better. The series was refitted on the file. Final values stay."
        )


def _pairs(ledger: Sales, sales: Sales, *by: str) -> tuple[Sales, Sales]:
    """The sales that these keys single out in both, in step."""
    keys = []
    for each in (ledger, sales):
        rest = row_hashes(pd.concat([each.description(), each.regions, each.ids], axis=1))
        key = pd.Series(row_hashes(pd.DataFrame({"day": each.days, "price": each.price, "rest": rest})[list(by)]))
        keys.append(key.drop_duplicates(keep=False).rename("key").reset_index())
    both = keys[0].merge(keys[1], on="key")
    return ledger.take(both["index_x"].to_numpy()), sales.take(both["index_y"].to_numpy())


def _is_common(changed: np.ndarray) -> bool:
    return bool(changed.sum() >= max(FEWEST_CHANGED, LEAST_SHARE * len(changed)))


def _bends(column: _Column, log_price: np.ndarray) -> bool:
    """By how prices vary with this column alone, which errs towards saying yes."""
    if column.changed.sum() < FEWEST_CHANGED:
        return False
    old = column.old
    new = column.new
    prices = pd.Series(log_price)
    if old.dtype.kind == "f":
        if (old.dropna() > 0).all() and (new.dropna() > 0).all():
            old = old.apply(np.log)
            new = new.apply(np.log)
        slope = prices.cov(old) / old.var() if old.var() > 0 else 0.0
        effects = slope * (new - old)
    else:
        means = prices.groupby(old).mean()
        effects = new.map(means).astype(float) - old.map(means).astype(float)
    is_unknown = (effects.isna() & old.notna()).to_numpy()  # a new label, or a new blank
    is_scattered = column.changed.mean() > 0.5 and effects.std() > LEAST_SCATTER
    return bool(_is_common(is_unknown) or is_scattered or abs(effects.mean()) > LEAST_BEND)


def _spelt(cell: object) -> str:
    if cell is None or cell != cell:
        return "blank"
    return f"{cell:,.10g}" if isinstance(cell, float) else str(cell)
