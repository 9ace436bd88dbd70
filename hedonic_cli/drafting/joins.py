"""Guess how another table joins onto the sales: its key, and what to do with several records of one key."""

import numpy as np
import pandas as pd

from hedonic_cli.config.sales import FileFormat
from hedonic_cli.drafting import names
from hedonic_cli.drafting.sample import RECORD_YEARS, SETTING, Sample, read_sample
from hedonic_cli.errors import InputError
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import RawTable, header_key

LEAST_MATCHED = 0.3  # of the sales
WELL_MATCHED = 0.95
LEAST_KEYS_PER_ROW = 0.05  # in the other table, which may hold every year's record of each parcel
PROBED_ROWS = 2000


def guess_join(sales: RawTable, other: RawTable, form: FileFormat) -> tuple[dict[str, object], list[str]]:
    """The settings of a join, without its path, and what the user should check about them."""
    ours = read_sample(sales, form)
    theirs = read_sample(other, form)
    key, their_key, matched = _best_key(ours, theirs)
    settings: dict[str, object] = {"key": key[0] if len(key) == 1 else key}
    if list(map(header_key, key)) != list(map(header_key, their_key)):
        settings["their_key"] = their_key[0] if len(their_key) == 1 else their_key
    checks = [] if matched >= WELL_MATCHED else [f"Only {matched:.0%} of the sales have a record in it."]
    records = pd.DataFrame({"key": read_key(other, their_key, SETTING)})
    columns = [name for name in theirs.labels if name not in their_key]
    as_of = _as_of(theirs, columns) if records.dropna().duplicated().any() else None
    if as_of:
        settings["as_of"] = as_of
        records["as_of"] = theirs.all_labels(as_of)
        checks.append(f"Each record is taken to be in force from its {as_of}.")
    if records.dropna().duplicated().any():
        settings["combine"] = _combination(theirs, [name for name in columns if name != as_of])
        checks.append("Some keys have several records, which are taken to be parts of one property.")
    return settings, checks


def _best_key(ours: Sample, theirs: Sample) -> tuple[list[str], list[str], float]:
    """Our columns, theirs, and the share of our rows that find a record by them."""
    shared = {name: other for name in ours.labels for other in theirs.labels if header_key(name) == header_key(other)}
    options = [([name], [other]) for name, other in shared.items() if _could_be_key(other, theirs, named=True)]
    parts = [names.likeliest(part, list(shared)) for part in (names.BOROUGH, names.BLOCK, names.LOT, names.UNIT)]
    if sum(part is not None for part in parts) > 1:
        options.insert(0, ([part for part in parts if part], [shared[part] for part in parts if part]))
    our_keys = [name for name in ours.labels if _could_be_key(name, ours, named=False)]
    their_keys = [name for name in theirs.labels if _could_be_key(name, theirs, named=False)]
    options += [([name], [other]) for name in our_keys for other in their_keys if shared.get(name) != other]
    probed = ours.table.take(np.arange(0, len(ours), max(1, len(ours) // PROBED_ROWS)))
    found = []
    for key, their_key in options:
        known = pd.Index(read_key(theirs.whole, their_key, SETTING).dropna().unique())
        matched = float(np.mean(match_labels(read_key(probed, key, SETTING), known) >= 0))
        if matched >= LEAST_MATCHED:
            named = len(key) > 1 or bool(names.by_likelihood(names.PROPERTY_ID, key))
            by_accident = ours.is_counter(key[0])  # small numbers are in many a table
            rank = (named, not by_accident, round(matched, 1), len(known))
            found.append((rank, key, their_key, matched))
    if not found:
        raise InputError(
            f"No column of {theirs.table.source} matches one of {ours.table.source}. "
            "Draft a config without it, and add it under `joins` with its key."
        )
    return max(found, key=lambda option: option[0])[1:]


def _could_be_key(name: str, sample: Sample, named: bool) -> bool:
    """`named` says that both tables have a column of this name, which then needs less to recommend it."""
    labels = sample.labels[name]
    if name in sample.dates or labels.nunique() < max(2, LEAST_KEYS_PER_ROW * len(sample)):
        return False
    if name not in sample.numbers or names.named_like(names.ID, name):
        return True
    measure = any(names.named_like(kind, name) for kind in (names.SIZE, names.MONEY, names.AGE))
    return sample.is_whole(name) and not measure and (named or labels.nunique() > len(sample) / 5)


def _as_of(sample: Sample, columns: list[str]) -> str | None:
    dated = [name for name in columns if name in sample.dates or sample.within(name, *RECORD_YEARS)]
    dated = [name for name in dated if sample.labels[name].nunique() > 1 and not names.named_like(names.BUILT, name)]
    return names.likeliest(names.AS_OF, dated)


def _combination(sample: Sample, columns: list[str]) -> dict[str, str]:
    """Floor areas and rooms add up. The rest are the largest record's, which `first` says if nothing does."""
    numbers = [name for name in columns if name in sample.numbers and not names.named_like(names.LOT_AREA, name)]
    sizes = [name for name in numbers if names.named_like(names.SIZE, name)]
    rooms = [name for name in numbers if names.named_like(names.ROOMS, name)]
    return dict.fromkeys(sizes + rooms, "sum") or dict.fromkeys(columns[:1], "first")
