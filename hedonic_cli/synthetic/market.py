"""What a simulation returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class SyntheticMarket:
    """A made-up market."""

    tables: dict[str, pd.DataFrame]  # `sales` and `truth`, and any others that its design has
    config: dict[str, Any]  # a config that fits the sales, once it is given their path
    crs: str | None = None  # of any table with a geometry
