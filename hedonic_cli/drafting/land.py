"""Guess the section `land`: the lot's area, and a class that marks enough sales of vacant house lots."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.kinds import MOST_CLASSES, Building
from hedonic_cli.drafting.sample import Guess, Sample

FEWEST_SALES = 30
BARE_SHARE = 0.8  # of a class's rows have no building
MOST_PRICE = 1.5  # times the homes' median; dearer land is for something else
TOKEN_SHARE = 0.01


class _Vacant(NamedTuple):
    """A class that marks vacant lots. Of two, the greater is the likelier."""

    sales: float
    column: str
    levels: list[str]


def vacant_rows(guess: Guess, sample: Sample, with_lots: Sample) -> np.ndarray:
    """A mask of the sample's vacant lots. `with_lots` has the rows that lack a building record too."""
    found = _likeliest(guess, with_lots)
    return sample.labels[found.column].isin(found.levels).to_numpy() if found else np.zeros(len(sample), bool)


def guess_land(guess: Guess, with_lots: Sample) -> None:
    """Set `land` if enough vacant sales pass the draft's rules; and if not, keep the lots from the homes."""
    found = _likeliest(guess, with_lots)
    if found is None:
        return
    column = found.column
    if found.sales >= FEWEST_SALES:
        guess.land = {"area": _lot_area(with_lots), "vacant": {column: {"in": found.levels}}}
        guess.land_check = f"About {found.sales:,.0f} sales are taken to be of vacant house lots."
    elif column not in guess.keep:
        guess.keep[column] = {"not_in": found.levels, "roll": True}
        guess.rule_checks[column] = "These seem to be vacant lots, and are too few to value. `land.share` would."


def _likeliest(guess: Guess, sample: Sample) -> _Vacant | None:
    area = _lot_area(sample)
    (price_column,) = guess.columns("price")
    if area is None or price_column not in sample.numbers:
        return None
    price = sample.numbers[price_column]
    is_bare = Building.of(sample, [name for name in sample.labels if name != price_column]).is_bare
    floors = [name for name in sample.numbers if names.named_like(names.FLOOR_AREA, name) and name != area]
    if floors and not is_bare.any():
        is_bare = ~np.any([sample.numbers[name] > 0 for name in floors], axis=0)
    home_price = pd.Series(price[~is_bare & (price > 0)]).median()
    is_sale = (sample.numbers[area] > 0) & (price > TOKEN_SHARE * home_price) & _passes_verdicts(guess, sample)
    found = []
    for name, labels in sample.labels.items():
        if not 1 < labels.nunique() <= MOST_CLASSES or names.named_like(names.PLACE, name):
            continue
        levels = _vacant_levels(name, labels, is_bare)
        levels = [
            each for each in levels if pd.Series(price[is_sale & (labels == each)]).median() < MOST_PRICE * home_price
        ]
        sales = (is_sale & labels.isin(levels)).sum() * len(sample.whole) / len(sample)
        if sales:
            found.append(_Vacant(sales=sales, column=name, levels=levels))
    return max(found, default=None)


def _lot_area(sample: Sample) -> str | None:
    """Of several, the one that most rows have."""
    sizes = [name for name in sample.numbers if names.named_like(names.SIZE, name)]
    sizes = [
        name for name in sizes if names.named_like(names.LOT_AREA, name) and not names.named_like(names.MONEY, name)
    ]
    sizes = [name for name in sizes if not names.named_like(names.PER_UNIT, name)]
    return max(sizes, key=lambda name: np.sum(sample.numbers[name] > 0), default=None)


def _says_vacant(words: str) -> bool:
    return names.named_like(names.VACANT, words) or names.named_like(names.LAND, words)


def _vacant_levels(name: str, labels: pd.Series, is_bare: np.ndarray) -> list[str]:
    """Those whose rows have no building, and whose words say land. A flag needs a name that says so."""
    bare_shares = pd.Series(is_bare).groupby(labels).mean()
    levels = [str(level) for level in bare_shares.index[bare_shares >= BARE_SHARE]]
    if len(levels) == len(bare_shares):
        return []
    if names.named_like(names.VACANT, name):
        return levels
    return [level for level in levels if _says_vacant(level) and not names.named_like(names.NOT_FOR_HOMES, level)]


def _passes_verdicts(guess: Guess, sample: Sample) -> np.ndarray:
    passes = np.ones(len(sample), bool)
    for name, rule in guess.keep.items():
        labels = sample.labels.get(name, pd.Series("", range(len(sample)))).fillna("")
        if isinstance(codes := rule.get("not_in"), list):
            passes &= ~labels.isin(codes).to_numpy()
        if isinstance(codes := rule.get("in"), list) and not rule.get("roll"):
            passes &= labels.isin(codes).to_numpy()
    return passes
