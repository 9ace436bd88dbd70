"""What a statistic and its interval say about a range. Every table, warning and page takes its words from here."""

import numpy as np
import pandas as pd

from hedonic_cli.scoring.ratios import Bounded

WITHIN = "within"
OUTSIDE = "outside"  # the whole interval is
INCONCLUSIVE = "inconclusive"  # the estimate is outside, and its interval reaches the range
LOW = "low"  # a COD under its range, which is a reason to look for sales chasing
TOO_FEW = "too_few"
VERDICTS = {WITHIN: "pass", INCONCLUSIVE: "pass", LOW: "pass", OUTSIDE: "fail", TOO_FEW: TOO_FEW}
NOT_COUNTED = "not_counted"  # shown in place of the standing
WIDEST = 1.5  # times the range's width: an interval that is wider, and reaches the range, says nothing


def standing(statistic: str, found: Bounded, allowed: tuple[float, float]) -> str:
    """One of the keys of `VERDICTS`."""
    least, most = allowed
    if not np.isfinite(found.lower):
        return TOO_FEW
    if statistic == "cod" and found.estimate < least:
        return LOW
    if found.upper < least or found.lower > most:
        return OUTSIDE
    if least <= found.lower and found.upper <= most:
        return WITHIN
    if found.upper - found.lower > WIDEST * (most - least):
        return TOO_FEW
    return WITHIN if least <= found.estimate <= most else INCONCLUSIVE


def in_words(standing: str) -> str:
    """To follow "is"."""
    return {
        WITHIN: "within the standard",
        OUTSIDE: "outside the standard",
        INCONCLUSIVE: "outside the standard, though chance could explain that",
        LOW: "lower than honest studies usually find, so look for sales chasing",
        TOO_FEW: "too uncertain to judge",
    }[standing]


def counted(ratios: pd.DataFrame) -> pd.Series:
    """Which rows of the table `ratios` a roll is judged by. A run before format 3 does not say, and MKI's do not."""
    return ratios["counts"].astype(bool) if "counts" in ratios else ratios["statistic"] != "mki"


def uncounted_in_words(row: pd.Series) -> str:
    """MKI's row, where it does not count."""
    unbiased = row.get("if_unbiased", np.nan)
    beside = f", and values with no bias at all would show {unbiased:.3f}" if pd.notna(unbiased) else ""
    return (
        f"MKI is {row['estimate']:.3f}{beside}. It is not among the IAAO's measures, so the roll is not judged by it."
    )
