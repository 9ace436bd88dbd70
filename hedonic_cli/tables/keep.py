"""The config's own rules about which rows to use."""

import datetime
from pathlib import PurePath

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.joins import Join
from hedonic_cli.config.sales import Rule
from hedonic_cli.errors import listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.tables.cells import Cells, Reasons
from hedonic_cli.tables.dates import day_of
from hedonic_cli.tables.labels import BLANK_LEVEL, loose, loose_code
from hedonic_cli.tables.table import header_key

LISTED_VALUES = 6


def apply_keep_rules(
    cells: Cells, rules: dict[str, Rule], section: str = "sales.keep", excluded: Reasons | None = None
) -> Reasons:
    """The first rule that each row fails, after any reasons for which rows are already `excluded`."""
    excluded = excluded or Reasons(len(cells.table))
    for column, rule in rules.items():
        setting = f"{section}.{column}"
        if rule.min is not None:
            values, bound, text = _against(cells, column, rule.min, setting)
            excluded.add(values < bound, f"keep: {column} is below {text}")
        if rule.max is not None:
            values, bound, text = _against(cells, column, rule.max, setting)
            excluded.add(values > bound, f"keep: {column} is above {text}")
        if rule.one_of is not None:
            reason = f"keep: {column} is not in [{_listed(rule.one_of)}]"
            excluded.add(~_is_among(cells, column, rule.one_of, setting), reason)
        if rule.not_in is not None:
            reason = f"keep: {column} is in [{_listed(rule.not_in)}]"
            excluded.add(_is_among(cells, column, rule.not_in, setting), reason)
    return excluded


def passing(cells: Cells, rules: dict[str, Rule], section: str) -> np.ndarray:
    """A mask of the rows of a kind: those that pass all these rules, of which there must be one.

    A blank passes only a rule that lists it.
    """
    passes, blanks = _passing_but_for_blanks(cells, rules, section)
    return passes & ~blanks.any(axis=1).to_numpy()


def vacant_lots(cells: Cells, config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that `land.vacant` takes, and of those among them that it takes on a blank.

    A lot has no floor area, whether that is written as zero or left blank. But so may a house with a gap in its record.
    So a blank passes as a zero only where most of the building's numbers are blank or zero too.
    """
    assert config.land
    rules = config.land.vacant
    passes, blanks = _passing_but_for_blanks(cells, rules, "land.vacant")
    takes_zero = [column for column, rule in rules.items() if _takes_zero(rule)]
    passes &= ~blanks.drop(columns=takes_zero).any(axis=1).to_numpy()
    by_blank = passes & blanks.any(axis=1).to_numpy()
    if by_blank.any():
        passes &= ~(by_blank & _has_building(cells, config))
    return passes, passes & by_blank


def _passing_but_for_blanks(cells: Cells, rules: dict[str, Rule], section: str) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows that no rule fails, and for each rule those that it could not judge."""
    own = Cells(cells.table, cells.form)  # such a blank is no fault
    with collect_warnings():  # a file need not hold every kind that the rules name
        passes = apply_keep_rules(own, rules, section).clear & bool(rules)
    blanks = pd.DataFrame(False, range(len(passes)), list(rules))
    for column, rule in rules.items():
        bound = rule.min if rule.min is not None else rule.max
        if bound is not None:
            blanks[column] = np.isnan(_against(own, column, bound, section)[0])
        elif rule.one_of is None:
            blanks[column] = own.labels(column, section, needed=False).isna()
    return passes, blanks


def _takes_zero(rule: Rule) -> bool:
    bounds = [bound for bound in (rule.min, rule.max) if bound is not None]
    is_of_numbers = bool(bounds) and all(isinstance(bound, float) for bound in bounds)
    return is_of_numbers and (rule.min or 0) <= 0 <= (rule.max or 0)  # type: ignore[operator]


def _has_building(cells: Cells, config: Config) -> np.ndarray:
    assert config.land
    of_site = {header_key(name) for name in (config.land.area, *config.land.features, *config.map_columns)}
    columns = [config.column_of(name) for name, feature in config.features.items() if feature.type == "number"]
    columns = [column for column in columns if header_key(column) not in of_site and cells.table.has(column)]
    recorded = sum(cells.parse_numbers(column, "features").values > 0 for column in columns)
    return np.broadcast_to(2 * recorded >= max(len(columns), 1), len(cells.table))


def of_unfitted_kinds(cells: Cells, rules: dict[str, Rule]) -> None:
    """Give a fault to each row of a roll that fails a rule about the kind of property."""
    for column, rule in rules.items():
        if rule.roll:
            with collect_warnings():  # a roll need not hold every kind that the rule names
                failing = ~apply_keep_rules(cells, {column: rule}).clear
            reason = f"no sale of its {column} was fitted"
            cells.faults.add(failing, reason, cells.table.column(column, f"sales.keep.{column}"))


def without_records(cells: Cells, joins: list[Join], reasons: Reasons) -> None:
    """Give a reason to each row that a required join found nothing for."""
    for join in joins:
        if join.required and cells.table.has(join.record_column):
            has_record = cells.parse_numbers(join.record_column, "joins.required").values
            reasons.add(has_record == 0, f"it has no record in {PurePath(join.path).name}")


def _against(cells: Cells, column: str, bound: float | datetime.date, setting: str) -> tuple[np.ndarray, float, str]:
    """The column and the bound as numbers that can be compared, and the bound as text."""
    if isinstance(bound, datetime.date):
        return cells.dates(column, setting), day_of(bound), str(bound)
    return cells.numbers(column, setting), bound, f"{bound:.15g}"


def _listed(values: list[str]) -> str:
    return listing([value or BLANK_LEVEL for value in values], LISTED_VALUES)


def _is_among(cells: Cells, column: str, values: list[str], setting: str) -> np.ndarray:
    values = cells.table.as_labels(column, values)
    label_of_row, distinct = pd.factorize(cells.labels(column, setting, needed=False))
    present = [*distinct, ""]  # a blank is last, where its code of −1 finds it
    spelt = [loose(label) for label in present]
    absent = [value for value in values if loose(value) not in spelt]
    if absent:
        warn(f"{setting} names {listing(absent)}, which the column never holds. Check the spelling.")
    # F may mean false or be a code of its own, so a word for yes or no that is there stands for itself alone.
    plain = [loose_code(label) for label in present]
    is_own_code = [loose(value) in ("0", "1") and loose_code(value) in plain for value in values]
    named = np.isin(plain, [loose_code(value) for value in values])
    named |= np.isin(spelt, [loose(value) for value, own in zip(values, is_own_code) if not own])
    return named[label_of_row]
