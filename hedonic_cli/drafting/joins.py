"""Guess how another table joins onto the sales: its key, and what to do with several records of one key."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.kinds import guess_class_rule
from hedonic_cli.drafting.sample import RECORD_YEARS, SETTING, Guess, Sample
from hedonic_cli.errors import InputError
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.dates import parse_period_starts
from hedonic_cli.tables.histories import exact_copies, gone_from_snapshots, part_column
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import header_key

LEAST_MATCHED = 0.3  # of the sales
WELL_MATCHED = 0.95
LEAST_KEYS_PER_ROW = 0.05  # in the other table, which may hold every year's record of each parcel
PROBED_ROWS = 2000
MOSTLY_OPEN = 0.5  # of the records have no end, if a column of dates is their ends
FEWEST_UNRECORDED = 5
LIKE_A_HOME = 0.7


def guess_join(ours: Sample, theirs: Sample) -> tuple[dict[str, object], list[str]]:
    """The settings of a join, without its path, and what the user should check about them."""
    key, their_key, matched = _best_key(ours, theirs)
    settings: dict[str, object] = {"key": key[0] if len(key) == 1 else key}
    if list(map(header_key, key)) != list(map(header_key, their_key)):
        settings["their_key"] = their_key[0] if len(their_key) == 1 else their_key
    checks = [] if matched >= WELL_MATCHED else [f"Only {matched:.0%} of the sales have a record in it."]
    for more_settings, check in _about_records(theirs, their_key, ours):
        settings |= more_settings
        checks.append(check)
    return settings, checks


def _about_records(theirs: Sample, key_columns: list[str], ours: Sample) -> Iterator[tuple[dict[str, object], str]]:
    """Settings for a table with several rows to a key, each with what to check."""
    table = theirs.whole
    keys = read_key(table, key_columns, SETTING)
    columns = [name for name in theirs.labels if name not in key_columns]
    copies = exact_copies(table)
    records = pd.DataFrame({"key": keys})[keys.notna() & ~copies]
    has_several = records.duplicated().any()
    until = _dated_column(theirs, columns, names.UNTIL)
    as_of = _dated_column(theirs, [name for name in columns if name != until], names.AS_OF) if has_several else None
    part = None
    if as_of:
        yield {"as_of": as_of}, f"Each record is taken to be in force from its {as_of}."
        records["start"] = parse_period_starts(table.column(as_of, SETTING), as_of, None)[records.index]
        dated = records.dropna()
        key, start = pd.factorize(dated["key"])[0], dated["start"].to_numpy()
        gone = gone_from_snapshots(key, start)
        if gone is not None:
            yield {"snapshots": True}, f"Each {as_of} is taken to list every record; the last lacks {gone:,} keys."
        elif part := part_column(table.take(dated.index.to_numpy()), key, start):
            yield {"part": part}, f"Each {part} of a property is taken to have a history of its own."
    if until and (as_of or theirs.labels[until].isna().mean() > MOSTLY_OPEN):
        yield {"until": until}, f"A record is taken to end at its {until}."
    if part or records.duplicated().any():
        combination = _combination(theirs, [name for name in columns if name not in (as_of, until, part)])
        yield {"combine": combination}, "Some keys have several records, which are taken to be parts of one property."
    if copies.any():
        yield {"distinct": True}, f"{copies.sum():,} rows are exact copies of others, and are counted once."
    classes = Guess(left_out=dict.fromkeys(key_columns, ""))
    guess_class_rule(classes, theirs)
    for column, rule in classes.keep.items():
        if describes_buildings(theirs) and (has_several or ours.table.has(column)):  # or a rule on the sales will do
            yield {"keep": {column: {"in": rule["in"]}}, "required": True}, classes.rule_checks[column]


def describes_buildings(table: Sample) -> bool:
    """Whether it has a floor area."""
    sizes = [name for name in table.measures if names.named_like(names.FLOOR_AREA, name)]
    return any(not names.named_like(names.LOT_AREA, name) for name in sizes)


def sell_as_homes(has_record: np.ndarray, price: np.ndarray) -> bool:
    """Whether enough of the sales with no building record fetched a home's price, so that records are only missing."""
    without, with_record = (price[(price > 0) & rows] for rows in (~has_record, has_record))
    if len(without) < FEWEST_UNRECORDED or not len(with_record):
        return False
    return bool(np.quantile(without, 0.75) > LIKE_A_HOME * np.quantile(with_record, 0.75))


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


def _dated_column(sample: Sample, columns: list[str], patterns: tuple[str, ...]) -> str | None:
    dated = [name for name in columns if name in sample.dates or sample.within(name, *RECORD_YEARS)]
    dated = [name for name in dated if sample.labels[name].nunique(dropna=False) > 1]
    return names.likeliest(patterns, [name for name in dated if not names.named_like(names.BUILT, name)])


def _combination(sample: Sample, columns: list[str]) -> dict[str, str]:
    """Floor areas and rooms add up. The rest are the largest record's, which `first` says if nothing does."""
    numbers = [name for name in columns if name in sample.numbers and not names.named_like(names.LOT_AREA, name)]
    sizes = [name for name in numbers if names.named_like(names.SIZE, name)]
    rooms = [name for name in numbers if names.named_like(names.ROOMS, name)]
    sizes.sort(key=lambda name: not names.named_like(names.FLOOR_AREA, name))  # the first says which is the largest
    return dict.fromkeys(sizes + rooms, "sum") or dict.fromkeys(columns[:1], "first")
