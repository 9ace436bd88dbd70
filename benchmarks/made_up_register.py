"""What a real register holds besides market sales, added to a made-up city's."""

import numpy as np
import pandas as pd

from hedonic_cli.synthetic.office import TOKENS

TOKEN_SHARE = 0.2  # as many rows as this share of the sales
SALES_PER_BULK_SALE = 500  # there is one block, one estate and one portfolio for every so many sales
BLOCK_FLATS = (20, 150)
ESTATE_HOUSES = (10, 40)
ESTATE_SPACING = 20  # metres
PORTFOLIO_HOUSES = (4, 25)
BULK_FACTORS = (0.5, 0.9)  # of the market price
BULK_NOISE = 0.03


def with_non_market_sales(sales: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The sales with tokens, blocks and estates sold cheaply in a day, and portfolios at their deed's total."""
    tokens = _some(sales, int(TOKEN_SHARE * len(sales)), rng)
    added = [tokens.assign(price=rng.choice(TOKENS, len(tokens)), sold=rng.permutation(tokens["sold"]))]
    for _ in range(max(1, len(sales) // SALES_PER_BULK_SALE)):
        added.append(_bulk_sale(sales, int(rng.integers(*BLOCK_FLATS)), spacing=rng.choice([0, 0.3]), rng=rng))
        added.append(_bulk_sale(sales, int(rng.integers(*ESTATE_HOUSES)), spacing=ESTATE_SPACING, rng=rng))
        portfolio = _some(sales, int(rng.integers(*PORTFOLIO_HOUSES)), rng)
        added.append(portfolio.assign(price=portfolio["price"].sum(), sold=portfolio["sold"].iloc[0]))
    return pd.concat([sales, *added]).sort_values("sold", kind="stable", ignore_index=True)


def _some(sales: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    return sales.iloc[rng.choice(len(sales), min(count, len(sales)), replace=False)]


def _bulk_sale(sales: pd.DataFrame, units: int, spacing: float, rng: np.random.Generator) -> pd.DataFrame:
    """Like units in a square beside one sale, all sold on its day."""
    like = sales.iloc[np.full(units, rng.integers(len(sales)))]
    row, column = np.divmod(np.arange(units), int(units**0.5))
    factor = rng.uniform(*BULK_FACTORS) * np.exp(rng.normal(0, BULK_NOISE, units))
    return like.assign(
        parcel=[f"{parcel}-{unit + 1}" for unit, parcel in enumerate(like["parcel"])],
        price=(like["price"] * factor).round(-2),
        easting=like["easting"] + spacing * column,
        northing=like["northing"] + spacing * row,
    )
