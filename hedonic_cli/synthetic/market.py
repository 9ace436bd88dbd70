"""What a simulation returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class SyntheticMarket:
    """Tables, of which `sales` is one, and a config that fits them once it is given their path."""

    tables: dict[str, pd.DataFrame]
    config: dict[str, Any]
