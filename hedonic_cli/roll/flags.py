"""Rows that get no value."""

import pandas as pd

NO_MODEL = "its market has no model"


def without_value(like: pd.DataFrame, count: int, reason: str) -> pd.DataFrame:
    """Rows with the columns of `like` that no model could take."""
    return like[:0].reindex(range(count)).assign(flags=pd.Series([f"not_valued: {reason}"] * count, dtype="str"))
