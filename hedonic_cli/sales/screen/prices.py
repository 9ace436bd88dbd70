"""The screen by model: prices that no like sale supports. It sees training sales only."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.sales.screen.expected import Expected, expected_prices

UNSUPPORTED = "no like sale supports the price"
DOUBTFUL_SDS = 4.0
LEAST_FACTOR = 1.4  # however uniform a market, a price this near the expected is a bargain or a bidding war
SUPPORTING_SALES = 3  # so many neighbours at about its price make a sale ordinary
FEWEST_SALES = 30  # with fewer, the spread of the errors is not known


@dataclass(frozen=True)
class PriceScreen:
    """Its verdicts on n sales."""

    expected: np.ndarray  # (n,) price
    doubtful: np.ndarray  # (n,)
    left_out: np.ndarray  # (n,) the worst of the doubtful, up to the cap, unless an appraiser has approved them

    @property
    def share(self) -> float:
        """Of the sales, that were left out."""
        return float(self.left_out.mean())


def screen_prices(sales: Sales, config: Config, approved: np.ndarray) -> PriceScreen:
    """Judge each sale by the others. `approved` are row numbers. Nothing is left out unless `sales.screen` is auto."""
    none = np.zeros(len(sales), bool)
    if len(sales) < FEWEST_SALES or config.sales.price is None:
        return PriceScreen(expected=np.full(len(sales), np.nan), doubtful=none, left_out=none)
    expected = expected_prices(sales, config, trusted=~none)
    doubtful = _doubtful(sales, expected)
    left_out = none.copy()
    if config.sales.screen == "auto":
        candidates = np.flatnonzero(doubtful & ~np.isin(sales.row, approved))
        most = int(config.sales.max_screened * len(sales))
        worst_first = candidates[np.argsort(-np.abs(expected.z(sales))[candidates], kind="stable")]
        left_out[worst_first[:most]] = True
        if len(candidates) > most:
            warn(
                f"{len(candidates):,} prices have no support, and sales.max_screened let only the worst {most:,} be "
                "left out. The file may mix markets or hold many transfers: see doubtful_sales.xlsx from `check`."
            )
    return PriceScreen(expected=np.exp(expected.log_price), doubtful=doubtful, left_out=left_out)


def _doubtful(sales: Sales, expected: Expected) -> np.ndarray:
    far = np.abs(sales.log_price - expected.log_price) > np.maximum(DOUBTFUL_SDS * expected.sd, np.log(LEAST_FACTOR))
    return far & (expected.support < SUPPORTING_SALES)
