"""Cells as numbers, whatever their currency signs and marks.

A cell such as 1,234.5 or 82,5 can be read in only one way. 1,234 can be read in two, and is settled by the setting,
else by the rest of its column, else by the other columns. Where nothing settles it the run stops.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.errors import InputError, listing
from hedonic_cli.sales.reading.labels import FLAGS, trimmed
from hedonic_cli.sales.reading.table import RawTable, is_text

_CODES = "USD|EUR|GBP|CHF|CAD|AUD|NZD|SGD|HKD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES}|kr\.?|Fr\.|zł|Kč|Ft|Rs\.?)"
_SPACE = r"[ \x{00a0}\x{202f}\x{2009}]"
_GROUPED = rf"^[-+]?\d{{1,3}}(?:(?:{_SPACE}|['’])\d{{3}})+(?:[.,]\d+)?$"
_FORMS = {  # by decimal mark; the second branch of the first is Indian grouping
    ".": r"^[-+]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?$",
    ",": r"^[-+]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?$",
}
SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Parsed:
    """A column of numbers or day counts."""

    values: np.ndarray  # NaN where blank or unreadable
    unreadable: np.ndarray  # something is written there, but not a value


def parse_numbers(
    column: pa.Array, name: str, decimal: str | None = None, file_mark: Callable[[], str | None] = lambda: None
) -> Parsed:
    """Read a column. `file_mark` is asked for the file's decimal mark only if the column leaves it open."""
    if pa.types.is_temporal(column.type):
        raise InputError(f"Column '{name}' holds dates where numbers are needed. Name another column.")
    if not is_text(column):
        return _finite(column.cast(pa.float64(), safe=False))
    if decimal != "," and (plain := _plain(column, decimal)) is not None:
        return _finite(plain)
    encoded = column.dictionary_encode(null_encoding="encode")
    words = trimmed(encoded.dictionary)
    _refuse_mixed_currencies(words, name)
    text = _bare(words)
    readings = {mark: _read_as(text, mark) for mark in _FORMS}
    point, comma = readings["."], readings[","]
    values = readings[decimal].copy() if decimal else np.where(np.isnan(point), comma, point)
    open_ = np.isfinite(point) & np.isfinite(comma) & (point != comma)
    if open_.any() and not decimal:
        shown = _marks_shown(point, comma)
        mark = shown.pop() if len(shown) == 1 else None if shown else file_mark()
        if mark is None:
            at = int(np.flatnonzero(open_)[0])
            raise InputError(
                f"In column '{name}', '{words[at]}' could be {point[at]:g} or {comma[at]:g}. "
                f'Set sales.decimal to "." or ",", or for this column alone to {{{name}: "."}}.'
            )
        values[open_] = readings[mark][open_]
    flags = pc.index_in(pc.utf8_lower(words), pa.array(list(FLAGS), words.type)).fill_null(-1).to_numpy()
    if np.isin(values[np.isfinite(values)], (0, 1)).all():  # among other numbers, "no" is not a zero
        values[flags >= 0] = np.array(list(FLAGS.values()))[flags[flags >= 0]]
    written = pc.not_equal(pc.utf8_lower(words), "none").fill_null(False).to_numpy(zero_copy_only=False)
    cell = encoded.indices.to_numpy()
    return Parsed(values[cell], (written & np.isnan(values))[cell])


def decimal_mark_of(table: RawTable) -> str | None:
    """The decimal mark that a file's columns agree on. Commas between cells imply a point."""
    shown: set[str] = set()
    for column in filter(is_text, table.cells.slice(0, SAMPLE_ROWS).columns):
        words = trimmed(column.combine_chunks()).drop_null()
        point, comma = (_read_as(_bare(words), mark) for mark in _FORMS)
        if (np.isfinite(point) | np.isfinite(comma)).sum() > 0.8 * len(words):
            shown |= _marks_shown(point, comma)
    if not shown and table.separator == ",":
        return "."
    return shown.pop() if len(shown) == 1 else None


def _finite(column: pa.Array) -> Parsed:
    values = column.to_numpy(zero_copy_only=False)
    infinite = np.isinf(values)
    return Parsed(np.where(infinite, np.nan, values) if infinite.any() else values, infinite)


def _plain(column: pa.Array, decimal: str | None) -> pa.Array | None:
    """The quick way, for a column that Arrow reads and in which a point cannot mark thousands."""
    try:
        head = column[:SAMPLE_ROWS]
        head.cast(pa.float64())
        numbers = column.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if decimal or _marks_shown(_read_as(head, "."), _read_as(head, ",")):
        return numbers
    return None if (np.frombuffer(column.buffers()[2] or b"", np.uint8) == ord(".")).any() else numbers


def _bare(words: pa.Array) -> pa.Array:
    """Digits, marks and a sign, without currency, accountants' brackets, or spaces between thousands."""
    text = pc.replace_substring(words, "−", "-")
    for pattern, replacement in (
        (rf"^([-+(]?){_CURRENCY}{_SPACE}*", r"\1"),
        (rf"{_SPACE}*{_CURRENCY}(\)?)$", r"\1"),
        (r"^\((.+)\)$", r"-\1"),
        (r"[.,][-–]$", ""),
        (r"^([\d.,]+)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    spaced = pc.match_substring_regex(text, _GROUPED)
    return pc.if_else(spaced, pc.replace_substring_regex(text, rf"{_SPACE}|['’]", ""), text)


def _read_as(text: pa.Array, mark: str) -> np.ndarray:
    valid = pc.if_else(pc.match_substring_regex(text, _FORMS[mark]), text, None)
    digits = pc.replace_substring(pc.replace_substring(valid, "," if mark == "." else ".", ""), ",", ".")
    return _finite(digits.cast(pa.float64())).values


def _marks_shown(point: np.ndarray, comma: np.ndarray) -> set[str]:
    """The decimal marks that some cell proves."""
    only = {".": np.isfinite(point) & np.isnan(comma), ",": np.isfinite(comma) & np.isnan(point)}
    return {mark for mark, cells in only.items() if cells.any()}


def _refuse_mixed_currencies(words: pa.Array, name: str) -> None:
    signs = pc.unique(pc.extract_regex(words, r"(?P<sign>\p{Sc})").drop_null().field("sign")).to_pylist()
    if len(signs) > 1:
        raise InputError(f"Column '{name}' mixes currencies ({listing(sorted(signs))}). Convert it to one.")
