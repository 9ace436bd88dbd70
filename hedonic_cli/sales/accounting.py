"""Rows read equal rows used plus rows rejected, and each of those has one reason."""

from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.tables.cells import Reasons
from hedonic_cli.tables.table import RawTable

LISTED_REASONS = 4


def account_for_rows(
    table: RawTable, faults: Reasons, excluded: Reasons, max_rejected: float, screened: Reasons | None = None
) -> tuple[np.ndarray, pd.DataFrame, dict[str, Any]]:
    """The rows to use, the table of the others, and their counts.

    A row that a `keep` rule excludes is not screened, and one that is screened has no fault: it is not a sale.
    """
    screened = screened or Reasons(len(table))
    screened.forget(~excluded.clear)
    wanted = excluded.clear & screened.clear
    faults.forget(~wanted)
    if not wanted.any():
        reasons = _counted(excluded.counts() | screened.counts())
        remedy = "Loosen the rule." if screened.clear.all() else "Check the file, or set sales.screen: none."
        raise InputError(f"No row of {table.source} passes the rules: {reasons}. {remedy}")
    _refuse_many_faults(table, faults, int(wanted.sum()), max_rejected)
    faulty = int((~faults.clear).sum())
    if faulty:
        warn(f"{faulty:,} of {len(table):,} rows have faults and were left out; rejected.parquet lists them.")
    parts = []
    for kind, reasons_of_kind in {"fault": faults, "keep": excluded, "screen": screened}.items():
        positions = np.flatnonzero(~reasons_of_kind.clear)
        parts.append(rejections(table.rows[positions], reasons_of_kind.texts(positions), kind))
    rejected = pd.concat(parts).sort_values("row", ignore_index=True)
    by_reason = excluded.counts() | screened.counts() | faults.counts()
    return wanted & faults.clear, rejected, row_counts(len(table), by_reason)


def rejections(rows: np.ndarray, reason: str | list[str], kind: str) -> pd.DataFrame:
    """Rows of the table `rejected`."""
    return pd.DataFrame({"row": rows, "reason": reason, "kind": kind}).astype({"reason": "str", "kind": "str"})


def row_counts(rows_read: int, by_reason: dict[str, int]) -> dict[str, Any]:
    """A summary's account of the rows."""
    rejected = sum(by_reason.values())
    return {
        "rows_read": rows_read,
        "rows_used": rows_read - rejected,
        "rows_rejected": rejected,
        "rejected_by_reason": by_reason,
    }


def _counted(counts: dict[str, int]) -> str:
    commonest_first = sorted(counts.items(), key=lambda item: -item[1])
    return listing((f"{reason} ({count:,})" for reason, count in commonest_first), LISTED_REASONS)


def _refuse_many_faults(table: RawTable, faults: Reasons, wanted: int, max_rejected: float) -> None:
    faulty = np.flatnonzero(~faults.clear)
    if len(faulty) > max_rejected * wanted or len(faulty) == wanted:
        raise InputError(
            f"{len(faulty):,} of {wanted:,} rows of {table.source} have faults ({len(faulty) / wanted:.0%}): "
            f"{_counted(faults.counts())}. The first is row {table.rows[faulty[0]]}, where "
            f"{faults.texts(faulty[:1])[0]}. Mend the file or the config, or raise sales.max_rejected from "
            f"{max_rejected:g}."
        )
