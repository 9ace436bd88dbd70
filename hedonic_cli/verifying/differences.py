"""How a table that was made again differs from the stored one."""

import numpy as np
import pandas as pd

ROUNDING = 1e-12  # allowed besides the tolerance, for a column of zeros


def differences(stored: pd.DataFrame, again: pd.DataFrame, tolerance: float) -> list[str]:
    """A phrase for each column that differs. A later version may add columns; it may not lose or change one."""
    if len(stored) != len(again):
        return [f"it has {len(stored):,} rows, and now {len(again):,}"]
    found = []
    for name, old in stored.items():
        if name not in again:
            found.append(f"column '{name}' is no longer made")
            continue
        if name == "geometry":  # it follows from x and y, or from the input, and its last bits follow PROJ's version
            continue
        new = again[name]
        rows = np.flatnonzero(~_agree(old, new, tolerance))
        if len(rows):
            first = rows[0]
            example = f"from row {first + 1} ({old[first]} against {new[first]})"
            found.append(f"column '{name}' in {len(rows):,} rows, {example}")
    return found


def _agree(old: pd.Series, new: pd.Series, tolerance: float) -> pd.Series:
    if old.dtype.kind == "f" and new.dtype.kind in "fi":
        size = np.maximum(old.abs(), old[np.isfinite(old)].abs().mean())
        same = ((old - new).abs() <= tolerance * size + ROUNDING) | (old == new)
    elif old.dtype == object:
        same = old.map(_as_text) == new.map(_as_text)
    else:
        same = old.astype("str") == new.astype("str")
    return same | (old.isna() & new.isna())


def _as_text(cell: object) -> str:
    """A list is read back from Parquet as an array."""
    return repr(cell.tolist() if isinstance(cell, np.ndarray) else cell)
