"""Guess the property's id. The best evidence is that rows which share one describe the same property."""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.sample import SETTING, Guess, Sample, log_of_positive
from hedonic_cli.errors import listing
from hedonic_cli.features.parcel_order import sort_keys
from hedonic_cli.tables.composite import read_key

LEAST_IDS_PER_ROW = 0.3  # distinct values; far below 1 because a property may have sold several times
NEARLY_UNIQUE = 0.9
FEWEST_REPEATS = 5
LEAST_AGREEMENT = 0.7  # the share of repeats in which a measure is the same as before
LEAST_ID_NUMBER = 1_000_000  # a number without an id's name must have so many digits
MANY_VALUES = 20
LEAST_NAMED_IDS_PER_ROW = 0.1
FIRST_LOT_NUMBER = 10  # some block starts counting by then
CLEARLY_MORE = 0.2  # correlation
_POSTCODE = r"(?i)[a-z]{1,2}\d[a-z\d]? \d[a-z]{2}|\d{4} ?[a-z]{2}|[a-z]\d[a-z] ?\d[a-z]\d"  # British, Dutch, Canadian


def guess_property_id(guess: Guess, sample: Sample, price: np.ndarray) -> None:
    """Set `sales.property_id`, unless it is given."""
    if "property_id" not in guess.given:
        _choose(guess, sample, price)
    if "property_id" in guess.sales:
        guess.one_row_each = read_key(sample.whole, guess.columns("property_id"), SETTING).duplicated().mean() < 0.01


def _choose(guess: Guess, sample: Sample, price: np.ndarray) -> None:
    """A column so named, one whose repeats agree, a block and lot, or a code of each row's.

    Of several, the one along which prices cluster was handed out over the map, and so gives a location too.
    """
    unused = guess.unused(sample)
    varied = [name for name in unused if sample.labels[name].nunique() > _fewest_ids(sample, name)]
    varied = [name for name in varied if not names.named_like(names.OTHER_ID, name) and not _is_a_place(name, sample)]
    agreement = {name: _agreement_of_repeats(sample.labels[name], sample, unused, besides=[name]) for name in varied}
    codes = [name for name in varied if _is_a_code(name, sample) and not agreement[name] < LEAST_AGREEMENT]
    named = names.by_likelihood(names.PROPERTY_ID, varied)
    repeating = [name for name in codes if agreement[name] >= LEAST_AGREEMENT]
    pair = _block_and_lot(sample, unused)
    distinct = [name for name in codes if sample.labels[name].nunique() > NEARLY_UNIQUE * len(sample)]
    distinct = [name for name in distinct if name not in sample.numbers or names.named_like(names.ID, name)]
    distinct = [name for name in distinct if not sample.is_counter(name)]

    def along_the_map_first(columns: list[str]) -> list[str]:
        clustering = {name: _clustering(sample.labels[name], price) for name in columns}
        least = max(clustering.values()) - CLEARLY_MORE
        return sorted(columns, key=lambda name: (clustering[name] < least, _is_a_serial(name, sample)))

    if named:
        guess.sales["property_id"] = _with_unit(along_the_map_first(named)[0], sample, unused)
    elif repeating:
        guess.sales["property_id"], *others = along_the_map_first(repeating)
        if others:
            guess.to_check["property_id"] = f"It could also be {listing(others)}."
    elif pair:
        guess.sales["property_id"] = pair
    elif distinct:
        guess.sales["property_id"] = along_the_map_first(distinct)[0]
        guess.to_check["property_id"] = "It hardly repeats. If it numbers sales and not properties, remove this line."


def _with_unit(name: str, sample: Sample, columns: list[str]) -> str | list[str]:
    """The id of a building needs the number of the flat beside it."""
    unit = names.likeliest(names.UNIT, columns)
    if unit is None:
        return name
    units = sample.labels[unit].groupby(sample.labels[name]).nunique()
    return [name, unit] if (units > 1).sum() >= max(FEWEST_REPEATS, (units > 0).sum() / MANY_VALUES) else name


def _fewest_ids(sample: Sample, name: str) -> float:
    """A register of many years has several rows for each parcel, so a name for one needs less to recommend it."""
    is_named = bool(names.by_likelihood(names.PROPERTY_ID[:1], [name]))
    return (LEAST_NAMED_IDS_PER_ROW if is_named else LEAST_IDS_PER_ROW) * len(sample)


def _is_a_serial(name: str, sample: Sample) -> bool:
    """A database counts its rows, where an office's numbers have parts, and so leave wide gaps."""
    return sample.is_whole(name) and np.nanmax(sample.numbers[name]) < LEAST_ID_NUMBER


def _is_a_place(name: str, sample: Sample) -> bool:
    return names.named_like(names.POSTCODE, name) or sample.labels[name].str.fullmatch(_POSTCODE).mean() > NEARLY_UNIQUE


def _clustering(ids: pd.Series, price: np.ndarray) -> float:
    """The rank correlation of the prices of parcels whose ids follow each other."""
    by_parcel = pd.Series(log_of_positive(price)).groupby(sort_keys(ids).where(ids.notna())).mean().dropna().rank()
    return float(by_parcel.autocorr()) if by_parcel.nunique() > MANY_VALUES else 0.0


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


def _agreement_of_repeats(ids: pd.Series, sample: Sample, columns: list[str], besides: list[str]) -> float:
    """How often the floor area, or else another measure, is the same when an id comes again. NaN if too seldom seen."""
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
    return float(np.median(agreements)) if agreements else np.nan


def _block_and_lot(sample: Sample, columns: list[str]) -> list[str] | None:
    """The columns that together number a parcel, the largest division first."""
    block = names.likeliest(names.BLOCK, columns)
    lot = names.likeliest(names.LOT, columns)
    if block is None or lot is None:
        return None
    if lot in sample.measures and np.nanmin(sample.numbers[lot]) > FIRST_LOT_NUMBER:  # then it is the lot's size
        return None
    borough = names.likeliest(names.BOROUGH, [name for name in columns if sample.labels[name].nunique() > 1])
    unit = names.likeliest(names.UNIT, columns)
    parts = [name for name in (borough, block, lot, unit) if name]
    return parts if read_key(sample.table, parts, SETTING).nunique() > LEAST_IDS_PER_ROW * len(sample) else None
