"""Guess how another table joins onto the sales: its key, and what to do with several records of one key."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.kinds import guess_class_rule
from hedonic_cli.drafting.sample import RECORD_YEARS, SETTING, Guess, Sample
from hedonic_cli.errors import InputError, listing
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
MOST_KINDS = 50
REPEATED = 0.8  # of the keys with several records have one size in them all, if the records are no parts
ANY_NAME = (".*",)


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


def has_key_for(ours: Sample, theirs: Sample) -> bool:
    """Whether a table can be joined. A layer's own row numbers are no key."""
    try:
        key, their_key, _ = _best_key(ours, theirs)
    except InputError:
        return False
    return bool(names.by_likelihood(names.PROPERTY_ID, key + their_key)) or not theirs.is_counter(their_key[0])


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
    if has_several and not as_of and not _varies(theirs, _sizes(theirs, columns), key_columns):
        as_of = _dated_column(theirs, [name for name in columns if name != until], ANY_NAME)
    part = None
    if as_of:
        yield {"as_of": as_of}, f"Each record is taken to be in force from its {as_of}."
        records["start"] = parse_period_starts(table.column(as_of, SETTING), as_of, None)[records.index]
        dated = records.dropna()
        key = pd.factorize(dated["key"])[0]
        start = dated["start"].to_numpy()
        gone = gone_from_snapshots(key, start)
        if gone is not None:
            yield {"snapshots": True}, f"Each {as_of} is taken to list every record; the last lacks {gone:,} keys."
        elif part := part_column(table.take(dated.index.to_numpy()), key, start):
            yield {"part": part}, f"Each {part} of a property is taken to have a history of its own."
    if until and (as_of or theirs.labels[until].isna().mean() > MOSTLY_OPEN):
        yield {"until": until}, f"A record is taken to end at its {until}."
    if part or records.duplicated().any():
        facts = [name for name in columns if name not in (as_of, until, part)]
        combination = _combination(theirs, facts, key_columns + ([as_of] if as_of and not part else []))
        are_parts = "sum" in combination.values()
        meaning = "are taken to be parts of one property" if are_parts else "repeat its sizes, so one of them is taken"
        yield {"combine": combination}, f"Some keys have several records, which {meaning}."
    if copies.any():
        yield {"distinct": True}, f"{copies.sum():,} rows are exact copies of others, and are counted once."
    classes = Guess(left_out=dict.fromkeys(key_columns, ""))
    guess_class_rule(classes, theirs)
    keep: dict[str, object] = {}
    for column, rule in classes.keep.items():
        if describes_buildings(theirs) and (has_several or ours.table.has(column)):  # or a rule on the sales will do
            keep[column] = {"in": rule["in"]}
            yield {"keep": keep, "required": True}, classes.rule_checks[column]
    if has_several and not as_of:
        for column in [name for name in columns if name not in keep]:
            if spare := _spare_records(theirs, column, keys):
                keep[column] = {"not_in": spare}
                yield {"keep": keep}, f"Records whose {column} is {listing(spare)} are taken to be no part of the home."


def _spare_records(table: Sample, column: str, keys: pd.Series) -> list[str]:
    """The labels of old records and of outbuildings, which nearly always stand beside another record of their key."""
    if table.labels[column].nunique() > MOST_KINDS or names.named_like(names.NOT_A_CLASS, column):
        return []
    labels = table.all_labels(column)
    kinds = (names.OUTBUILDING, names.SUPERSEDED)
    spare = [label for label in sorted(labels.dropna().unique()) if any(names.named_like(k, label) for k in kinds)]
    spare = [label for label in spare if not names.named_like(names.WITH, label)]
    is_spare = labels.isin(spare)
    return spare if spare and keys[is_spare].isin(keys[~is_spare]).mean() > WELL_MATCHED else []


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


def _sizes(sample: Sample, columns: list[str]) -> list[str]:
    """The sizes of a building, with floor areas first."""
    sizes = [name for name in columns if name in sample.numbers and names.named_like(names.SIZE, name)]
    sizes = [name for name in sizes if not names.named_like(names.LOT_AREA, name)]
    return sorted(sizes, key=lambda name: not names.named_like(names.FLOOR_AREA, name))


def _varies(sample: Sample, columns: list[str], record_columns: list[str]) -> bool:
    """Whether any of these differs between the rows of one record, as the sizes of parts do. If in doubt, it does."""
    distinct = ~exact_copies(sample.whole)
    record = read_key(sample.whole, record_columns, SETTING)[distinct]
    for name in columns:
        labels = sample.all_labels(name)[distinct]
        by_record = labels.mask(labels == "0").groupby(record).agg(["nunique", "count", "size"])
        several = by_record[(by_record["size"] > 1) & (by_record["count"] > 0)]
        is_repeated = (several["nunique"] == 1) & (several["count"] == several["size"])
        if len(several) < FEWEST_UNRECORDED or is_repeated.mean() < REPEATED:
            return True
    return not columns


def _combination(sample: Sample, columns: list[str], record_columns: list[str]) -> dict[str, str]:
    """Sizes and rooms add up, unless each row repeats the total. The rest are the largest record's.

    The first sum says which is the largest, and `first` stands in if there is none.
    """
    rooms = [name for name in columns if name in sample.numbers and names.named_like(names.ROOMS, name)]
    sizes = _sizes(sample, columns)
    summed = [name for name in sizes if _varies(sample, [name], record_columns)]
    summed += [name for name in rooms if sizes[:1] == summed[:1] or _varies(sample, [name], record_columns)]
    return dict.fromkeys(summed, "sum") or dict.fromkeys(columns[:1], "first")
