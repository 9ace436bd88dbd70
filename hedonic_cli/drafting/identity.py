"""Guess the property's id. The best evidence is that rows which share one describe the same property."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.sample import SETTING, Guess, Sample
from hedonic_cli.errors import listing
from hedonic_cli.tables.composite import read_key

LEAST_IDS_PER_ROW = 0.3  # distinct values; far below 1 because a property may have sold several times
NEARLY_UNIQUE = 0.9
FEWEST_REPEATS = 5
LEAST_AGREEMENT = 0.7  # the share of repeats in which a measure is the same as before
LEAST_ID_NUMBER = 1_000_000  # a number without an id's name must have so many digits
MANY_VALUES = 20


def guess_property_id(guess: Guess, sample: Sample) -> None:
    """Set `sales.property_id`: a column so named, one whose repeats agree, a block and lot, or a code of each row's."""
    unused = guess.unused(sample)
    varied = [name for name in unused if sample.labels[name].nunique() > LEAST_IDS_PER_ROW * len(sample)]
    varied = [name for name in varied if not names.named_like(names.OTHER_ID, name)]
    codes = [name for name in varied if _is_a_code(name, sample)]
    named = names.by_likelihood(names.PROPERTY_ID, varied)
    repeating = [name for name in codes if _repeats_agree(sample.labels[name], sample, unused, besides=[name])]
    pair = _block_and_lot(sample, unused)
    distinct = [name for name in codes if sample.labels[name].nunique() > NEARLY_UNIQUE * len(sample)]
    distinct = [name for name in distinct if name not in sample.numbers or names.named_like(names.ID, name)]
    distinct = [name for name in distinct if not sample.is_counter(name)]
    if named:
        guess.sales["property_id"] = named[0]
    elif repeating:
        guess.sales["property_id"] = repeating[0]
        if len(repeating) > 1:
            guess.to_check["property_id"] = f"It could also be {listing(repeating[1:])}."
    elif pair:
        guess.sales["property_id"] = pair
    elif distinct:
        guess.sales["property_id"] = distinct[0]
        guess.to_check["property_id"] = "It hardly repeats. If it numbers sales and not properties, remove this line."
    if "property_id" in guess.sales:
        guess.one_row_each = read_key(sample.whole, guess.columns("property_id"), SETTING).duplicated().mean() < 0.01


def _is_a_code(name: str, sample: Sample) -> bool:
    """Whether a column's values could name things, and do not measure them."""
    if name in sample.dates:
        return False
    if name not in sample.numbers:
        return bool(sample.labels[name].str.contains(r"\d").mean() > NEARLY_UNIQUE)
    if not sample.is_whole(name):
        return False
    if names.named_like(names.ID, name):
        return True
    is_measure = names.named_like(names.SIZE, name) or names.named_like(names.MONEY, name)
    return not is_measure and bool(np.nanquantile(sample.numbers[name], 0.05) >= LEAST_ID_NUMBER)


def _repeats_agree(ids: pd.Series, sample: Sample, columns: list[str], besides: list[str]) -> bool:
    """Whether the floor area, or failing that the other measures, stay the same when an id comes again."""
    measures = [name for name in columns if name in sample.measures and name not in besides]
    measures = [name for name in measures if sample.labels[name].nunique() > MANY_VALUES]
    measures = [name for name in measures if names.named_like(names.SIZE, name)] or measures
    measures = [name for name in measures if names.named_like(names.FLOOR_AREA, name)][:1] or measures
    agreements = []
    for name in measures:
        values = pd.Series(sample.numbers[name])
        before = values.groupby(ids).shift()
        compared = before.notna() & values.notna()
        if compared.sum() >= FEWEST_REPEATS:
            agreements.append((values == before)[compared].mean())
    return bool(agreements) and bool(np.median(agreements) >= LEAST_AGREEMENT)


def _block_and_lot(sample: Sample, columns: list[str]) -> list[str] | None:
    """The columns that together number a parcel, the largest division first."""
    block = names.likeliest(names.BLOCK, columns)
    lot = names.likeliest(names.LOT, columns)
    if block is None or lot is None:
        return None
    borough = names.likeliest(names.BOROUGH, [name for name in columns if sample.labels[name].nunique() > 1])
    unit = names.likeliest(names.UNIT, columns)
    parts = [name for name in (borough, block, lot, unit) if name]
    return parts if read_key(sample.table, parts, SETTING).nunique() > LEAST_IDS_PER_ROW * len(sample) else None
