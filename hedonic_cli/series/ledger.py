"""The sales that an update runs on.

A series keeps a ledger: the sales of each final period as they were known when it closed. An update runs on the ledger
plus the file's sales in the open periods, so a late or corrected sale cannot change a final period. A refit takes the
file's sales for the final periods too.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales, concatenate, row_hashes
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.tables.composite import with_flags_as_numbers
from hedonic_cli.tables.labels import match_labels

LEAST_SHARE_KEPT = 0.5  # a file with a smaller share of the sales that some periods had is taken to have lost them
STRAY_SHARE = 0.02  # of the ledger
CUT_SHORT_SALES = 20  # provisional periods that had fewer sales are not checked for that


@dataclass(frozen=True)
class Discrepancies:
    """How a file differs from the ledger in the final periods. A corrected sale counts as one of each."""

    late: int = 0  # sales in the file only
    withdrawn: int = 0  # sales in the ledger only

    @property
    def changed(self) -> int:
        """The most that can have been corrected."""
        return min(self.late, self.withdrawn)


def respell(sales: Sales, ledger: Sales) -> Sales:
    """The sales with their labels as the ledger spells them, since an export may change their case or their zeros."""
    return replace(
        sales,
        features=_respell_columns(sales.features, ledger.features),
        regions=_respell_columns(sales.regions, ledger.regions),
        extras=_respell_columns(sales.extras, ledger.extras),
        ids=_respell_ids(sales, ledger),
    )


def _respell_ids(sales: Sales, ledger: Sales) -> pd.DataFrame:
    """A sale that a ledger of an earlier format holds under that format's spelling keeps it, and so is not late."""
    if sales.property_id is None or ledger.property_id is None:
        return sales.ids
    unknown = pd.Index(ledger.property_id.unique()).get_indexer(sales.property_id) < 0
    earlier = sales.property_id.mask(unknown, with_flags_as_numbers(sales.property_id[unknown]))
    if earlier.equals(sales.property_id):
        return sales.ids
    ours, theirs = (
        row_hashes(pd.DataFrame({"id": ids, "price": each.price, "day": each.day}))
        for ids, each in ((earlier, sales), (ledger.property_id, ledger))
    )
    return sales.ids.assign(property_id=sales.property_id.mask(np.isin(ours, theirs), earlier))


def _respell_columns(frame: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy()
    for name in frame.select_dtypes("str").columns.intersection(stored.columns):
        spellings = pd.Index(stored[name].dropna().unique(), dtype="str")
        codes = match_labels(frame[name], spellings)
        known = codes >= 0
        if known.any():
            frame[name] = frame[name].mask(known, pd.Series(spellings.take(codes)))
    return frame


def sale_hashes(sales: Sales) -> np.ndarray:
    """(n,) a hash of each sale, different for each of two that look alike."""
    price_and_day = pd.DataFrame({0: sales.price, 1: sales.day})
    columns = [sales.description(), sales.regions, sales.extras, sales.ids, price_and_day]
    hashes = row_hashes(pd.concat(columns, axis=1, ignore_index=True))
    earlier_twins = pd.Series(hashes).groupby(hashes, sort=False).cumcount()
    return hashes + earlier_twins.to_numpy(np.uint64)


def series_order(sales: Sales) -> np.ndarray:
    """An order by date, and then by a digest of all else. It picks the sale that stands for a block, so it is fixed."""
    content = pd.concat([sales.description(), sales.regions, sales.ids, pd.Series(sales.price)], axis=1)
    return np.lexsort([row_hashes(sales.extras), row_hashes(content), sales.days])


def digest_of(hashes: np.ndarray, as_of: int) -> str:
    """One digest of the sales with these hashes, in any order, and the as-of day."""
    return hashlib.sha256(np.sort(hashes).tobytes() + str(as_of).encode()).hexdigest()


@dataclass(frozen=True)
class Ledger:
    """The last vintage's final sales, to be set beside those of a new file."""

    sales: Sales
    calendar: Calendar  # the last vintage's

    def compare(self, sales: Sales, hashes: np.ndarray) -> Discrepancies:
        """Count the differences from a file's sales, given their hashes."""
        in_final_period = self.calendar.is_final(self.calendar.period(sales.days))
        matched = int(pd.Index(hashes[in_final_period]).isin(sale_hashes(self.sales)).sum())
        late = int(in_final_period.sum()) - matched
        return Discrepancies(late=late, withdrawn=len(self.sales) - matched)

    def refuse_short_file(self, sales: Sales, index: pd.DataFrame) -> None:
        """Refuse a file that has lost most of the sales of the provisional periods in the last vintage's `index`."""
        counts = index[index["stratum"] == "all"].drop_duplicates("period").sort_values("period")["n_sales"]
        before = counts.iloc[self.calendar.final :].sum()
        period = self.calendar.period(sales.days)
        now = np.sum((period >= self.calendar.final) & (period < self.calendar.count))
        if before >= CUT_SHORT_SALES and now < LEAST_SHARE_KEPT * before:
            raise InputError(
                f"The provisional periods had {before:,} sales and the file now has {now:,}, so it may be cut short. "
                "Check the export; if it is right, run once with --refit."
            )

    def sales_for_update(self, sales: Sales) -> Sales:
        """The ledger, and the file's sales in the periods that are open or held, in order of date."""
        joined = concatenate(self.sales, sales.take(~self.calendar.is_final(self.calendar.period(sales.days))))
        return joined.take(np.argsort(joined.days, kind="stable")) if self.calendar.held else joined

    def dropped_periods(self, sales: Sales) -> np.ndarray:
        """A mask of the periods old enough to be final that a file has mostly dropped, as a rolling export does."""
        final = self.calendar.final
        file_period = self.calendar.period(sales.days)
        ledger_counts = np.bincount(self.calendar.period(self.sales.days), minlength=final)
        file_counts = np.bincount(file_period[(file_period >= 0) & (file_period < final)], minlength=final)
        return file_counts < LEAST_SHARE_KEPT * ledger_counts

    def has_all_periods(self, sales: Sales) -> bool:
        """Whether a refit on this file would take next to nothing from the ledger."""
        return bool(self.dropped_periods(sales)[self.calendar.period(self.sales.days)].mean() < STRAY_SHARE)

    def sales_for_refit(self, sales: Sales) -> Sales:
        """The file, which is the better record, but the ledger for periods that the file has dropped.

        Sales from before the series' first period are left out.
        """
        dropped = self.dropped_periods(sales)
        file_period = self.calendar.period(sales.days)
        from_ledger = self.sales.take(dropped[self.calendar.period(self.sales.days)])
        from_file = sales.take((file_period >= 0) & ~np.isin(file_period, np.flatnonzero(dropped)))
        joined = concatenate(from_ledger, from_file)
        return joined.take(series_order(joined))
