"""The typical one of some properties."""

import pandas as pd


def typical_features(features: pd.DataFrame) -> pd.DataFrame:
    """One row: the middle value of each number, and the commonest of each category."""
    return pd.DataFrame(
        {
            name: [values.quantile(0.5, interpolation="lower") if values.dtype.kind == "f" else values.mode()[0]]
            for name, values in features.items()
        },
        index=[0],
    )
