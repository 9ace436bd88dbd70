"""Cells as numbers, whatever their currency signs and marks.

A cell such as 1,234.5 or 82,5 can be read in only one way. 1,234 can be read in two, and is settled by the setting,
else by the rest of its column, else by the other columns. Where nothing settles it the run stops.

Patterns here are in the syntax of RE2, which Arrow uses.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.errors import InputError, listing
from hedonic_cli.tables.labels import FLAGS, trimmed
from hedonic_cli.tables.table import RawTable, is_text

SAMPLE_ROWS = 2000  # searched for a cell that proves a decimal mark
LEAST_NUMERIC_SHARE = 0.8  # of a column's filled cells, for it to have a say in the file's decimal mark

_CURRENCY_CODES = "USD|EUR|GBP|CHF|CAD|AUD|NZD|SGD|HKD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CURRENCY_CODES}|kr\.?|Fr\.|zł|Kč|Ft|Rs\.?)"  # \p{Sc} is any currency sign
_SPACE = r"[ \x{00a0}\x{202f}\x{2009}]"
_GROUP_SPACE = rf"{_SPACE}|['’]"
_GROUPED_BY_SPACES = rf"^[-+]?\d{{1,3}}(?:(?:{_GROUP_SPACE})\d{{3}})+(?:[.,]\d+)?$"  # 1 234,5 or 1'234.5
_DECORATIONS = (  # a pattern and its replacement, applied in this order
    (rf"^([-+(]?){_CURRENCY}{_SPACE}*", r"\1"),  # $5
    (rf"{_SPACE}*{_CURRENCY}(\)?)$", r"\1"),  # 5 €
    (r"^\((.+)\)$", r"-\1"),  # (5) is -5
    (r"(\.\d{3}),[-–]$", r"\1,00"),  # 5.000,- proves its marks
    (r"[.,][-–]$", ""),  # 5,- is 5
    (r"^([\d.,]+)-$", r"-\1"),  # 5- is -5
)

_YEAR_NAME = re.compile(r"(?i)year|yr|built|blt|^[ae]yb$|jahr|jaar|ann[eéo]|a[nñ]o|bygg|constr")
_NOT_A_YEAR = re.compile(r"(?i)area|ratio|factor|index|rate|per|surf|super|years|size")
_GROUPED_YEAR = r"^\s*([12])[.,]([05-9]\d\d)\s*$"  # a spreadsheet may write 1930 as 1.930

_GROUPED_BY_COMMAS = r"[1-9]\d{0,2}(?:,\d{3})+"  # 1,234,567
_GROUPED_IN_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"  # 12,34,567
_GROUPED_BY_POINTS = r"[1-9]\d{0,2}(?:\.\d{3})+"  # 1.234.567
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_NUMBER_WITH_MARK = {
    ".": rf"^[-+]?(?:(?:{_GROUPED_BY_COMMAS}|{_GROUPED_IN_LAKHS}|\d+)(?:\.\d*)?|\.\d+){_EXPONENT}$",
    ",": rf"^[-+]?(?:(?:{_GROUPED_BY_POINTS}|\d+)(?:,\d*)?|,\d+){_EXPONENT}$",
}


@dataclass(frozen=True)
class Parsed:
    """A column of numbers or day counts."""

    values: np.ndarray  # (n,), NaN where blank or unreadable
    unreadable: np.ndarray  # (n,), True where something is written, but not a value


def parse_numbers(
    column: pa.Array, name: str, decimal: str | None = None, file_mark: Callable[[], str | None] = lambda: None
) -> Parsed:
    """Read a column of numbers, text or flags as floats.

    `name` is for messages, and `decimal` is the mark that the config gives.
    `file_mark` is asked for the file's decimal mark only if the column leaves it open.
    """
    if pa.types.is_temporal(column.type):
        raise InputError(f"Column '{name}' holds dates where numbers are needed. Name another column.")
    if not is_text(column):
        return _without_infinities(column.cast(pa.float64(), safe=False))
    if _YEAR_NAME.search(name) and not _NOT_A_YEAR.search(name):
        column = pc.replace_substring_regex(column, _GROUPED_YEAR, r"\1\2")
    plain = _cast_if_plain(column, decimal)
    if plain is not None:
        return _without_infinities(plain)

    encoded = column.dictionary_encode(null_encoding="encode")
    words = trimmed(encoded.dictionary)  # each distinct cell is read once
    _refuse_mixed_currencies(words, name)
    if decimal:
        values = _read_with_mark(_undecorated(words), decimal).copy()  # Arrow's memory is read-only
    else:
        values = _read_with_either_mark(words, name, file_mark)
    lower_case = pc.utf8_lower(words)
    _fill_in_flags(values, lower_case)
    # "None" is a label, but among numbers it is a blank.
    written = pc.not_equal(lower_case, "none").fill_null(False).to_numpy(zero_copy_only=False)
    unreadable = written & np.isnan(values)
    word_of_row = encoded.indices.to_numpy()
    return Parsed(values=values[word_of_row], unreadable=unreadable[word_of_row])


def split_ranges(column: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The two ends of each cell such as 80-95 or 1,100 to 1,250; null for any other."""
    ends = pc.extract_regex(column, r"^\s*(?P<low>\d[\d.,]*)\s*(?:-|–|—|~|to)\s*(?P<high>\d[\d.,]*)\s*$")
    return pc.struct_field(ends, "low"), pc.struct_field(ends, "high")


def decimal_mark_of(table: RawTable) -> str | None:
    """The decimal mark that a file's columns agree on. If they show none, commas between cells imply a point."""
    proved: set[str] = set()
    for column in table.cells.slice(0, SAMPLE_ROWS).columns:
        if not is_text(column):
            continue
        text = _undecorated(trimmed(column.combine_chunks()).drop_null())
        with_point = _read_with_mark(text, ".")
        with_comma = _read_with_mark(text, ",")
        numeric = np.isfinite(with_point) | np.isfinite(with_comma)
        if numeric.sum() > LEAST_NUMERIC_SHARE * len(text):
            proved |= _marks_proved(with_point, with_comma)
    if not proved and table.separator == ",":
        return "."
    return proved.pop() if len(proved) == 1 else None


def _without_infinities(column: pa.Array) -> Parsed:
    values = column.to_numpy(zero_copy_only=False)
    infinite = np.isinf(values)
    if infinite.any():
        values = np.where(infinite, np.nan, values)
    return Parsed(values=values, unreadable=infinite)


def _cast_if_plain(column: pa.Array, decimal: str | None) -> pa.Array | None:
    """The quick way, for text that Arrow reads and in which a point cannot mark thousands. None for any other."""
    if decimal == ",":
        return None
    head = column[:SAMPLE_ROWS]
    try:
        head.cast(pa.float64())  # to fail early, without a pass over the whole column
        numbers = column.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if decimal or _marks_proved(_read_with_mark(head, "."), _read_with_mark(head, ",")):
        return numbers
    characters = np.frombuffer(column.buffers()[2] or b"", np.uint8)  # of all the cells, end to end
    has_a_point = (characters == ord(".")).any()
    return None if has_a_point else numbers


def _undecorated(words: pa.Array) -> pa.Array:
    """Digits, marks and a sign, without currency, accountants' brackets, or spaces between thousands."""
    text = pc.replace_substring(words, "−", "-")
    for pattern, replacement in _DECORATIONS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    spaced = pc.match_substring_regex(text, _GROUPED_BY_SPACES)
    return pc.if_else(spaced, pc.replace_substring_regex(text, _GROUP_SPACE, ""), text)


def _read_with_mark(text: pa.Array, mark: str) -> np.ndarray:
    """Undecorated text as numbers with this decimal mark; NaN where it is not such a number."""
    thousands_mark = "," if mark == "." else "."
    valid = pc.if_else(pc.match_substring_regex(text, _NUMBER_WITH_MARK[mark]), text, None)
    ungrouped = pc.replace_substring(valid, thousands_mark, "")
    with_point = pc.replace_substring(ungrouped, ",", ".")
    return _without_infinities(with_point.cast(pa.float64())).values


def _read_with_either_mark(words: pa.Array, name: str, file_mark: Callable[[], str | None]) -> np.ndarray:
    """Each word in the one way that it can be read, or if there are two, by the mark of its column or file."""
    text = _undecorated(words)
    with_point = _read_with_mark(text, ".")
    with_comma = _read_with_mark(text, ",")
    values = np.where(np.isnan(with_point), with_comma, with_point)
    ambiguous = np.isfinite(with_point) & np.isfinite(with_comma) & (with_point != with_comma)
    if not ambiguous.any():
        return values
    proved = _marks_proved(with_point, with_comma)
    mark = None  # a column that proves both marks settles nothing
    if not proved:
        mark = file_mark()
    elif len(proved) == 1:
        mark = proved.pop()
    if mark is None:
        example = int(np.flatnonzero(ambiguous)[0])
        raise InputError(
            f"In column '{name}', '{words[example]}' could be {with_point[example]:g} or {with_comma[example]:g}. "
            f'Set sales.decimal to "." or ",", or for this column alone to {{{name}: "."}}.'
        )
    settled = with_point if mark == "." else with_comma
    values[ambiguous] = settled[ambiguous]
    return values


def _marks_proved(with_point: np.ndarray, with_comma: np.ndarray) -> set[str]:
    """The decimal marks that some cell proves, by being a number with that mark and not with the other."""
    proved = set()
    if (np.isfinite(with_point) & np.isnan(with_comma)).any():
        proved.add(".")
    if (np.isfinite(with_comma) & np.isnan(with_point)).any():
        proved.add(",")
    return proved


def _fill_in_flags(values: np.ndarray, lower_case_words: pa.Array) -> None:
    """Write 1 for "yes" and 0 for "no" into `values`, unless it has other numbers: among them "no" is not a zero."""
    if not np.isin(values[np.isfinite(values)], (0, 1)).all():
        return
    spellings = pa.array(list(FLAGS), lower_case_words.type)
    meanings = np.array(list(FLAGS.values()))
    spelling_of_word = pc.index_in(lower_case_words, spellings).fill_null(-1).to_numpy()
    is_flag = spelling_of_word >= 0
    values[is_flag] = meanings[spelling_of_word[is_flag]]


def _refuse_mixed_currencies(words: pa.Array, name: str) -> None:
    found = pc.extract_regex(words, r"(?P<sign>\p{Sc})").drop_null()
    signs = pc.unique(found.field("sign")).to_pylist()
    if len(signs) > 1:
        raise InputError(f"Column '{name}' mixes currencies ({listing(sorted(signs))}). Convert it to one.")
