"""Cells as dates, counted in days since 1970.

Each way of reading the column is tried on all of its distinct values. The way that reads the most wins;
if two read equally many and disagree, the run stops. A time of day is dropped, and the date is the local one.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.errors import InputError
from hedonic_cli.sales.reading.labels import parse_labels
from hedonic_cli.sales.reading.numbers import Parsed

EPOCH = datetime.date(1970, 1, 1)
YEARS = range(1800, 2200)
_EXCEL_EPOCH = -25_569
_TIME = r"(?i)(?:[T_ ,]+\d{1,2}:\d\d.*|T\d{4,6}(?:[.Z+-].*)?|[ ,]+\d{1,2} ?[ap]m)$"
_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")
_SPELLINGS = {"ymd": "%y/%m/%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ym": "%Y%m", "excel": "excel"}


def day_of(date: datetime.date) -> int:
    """Days since 1970."""
    return date.toordinal() - EPOCH.toordinal()


def date_of(day: float) -> datetime.date:
    """The date of a day count."""
    return EPOCH + datetime.timedelta(days=int(day))


def as_dates(days: np.ndarray) -> np.ndarray:
    """Day counts as timestamps, with NaT for NaN."""
    return np.asarray(days, float).astype("datetime64[D]").astype("datetime64[us]")


def parse_dates(column: pa.Array, name: str, date_format: str | None = None) -> Parsed:
    """Read a column of dates."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        local = pc.local_timestamp(column) if getattr(column.type, "tz", None) else column
        days = local.cast(pa.date32(), safe=False).cast(pa.int32()).cast(pa.float64()).to_numpy(zero_copy_only=False)
        absurd = (days < day_of(datetime.date(YEARS[0], 1, 1))) | (days >= day_of(datetime.date(YEARS[-1], 1, 1)))
        return Parsed(np.where(absurd, np.nan, days), absurd)
    if pa.types.is_floating(column.type) and date_format == "%Y.%m":  # as a number, October has lost its zero
        column, date_format = pc.round(pc.multiply(column, 100)), "%Y%m"
    written = column.dictionary_encode(null_encoding="encode")
    text = pa.array(parse_labels(written.dictionary), pa.large_string())
    if not re.search("%[HIMSTXc]", date_format or ""):
        text = pc.replace_substring_regex(text, _TIME, "")
    distinct = text.dictionary_encode(null_encoding="encode")
    words = [word or "" for word in distinct.dictionary.to_pylist()]
    cell = distinct.indices.to_numpy()[written.indices.to_numpy()]
    days = _by_format(words, date_format, name) if date_format else _by_trial(words, name)
    return Parsed(days[cell], (np.isnan(days) & np.array([word != "" for word in words], bool))[cell])


def _apply(read: Callable[[str], float], words: list[str]) -> np.ndarray:
    return np.array([read(word) for word in words], float)


def _by_format(words: list[str], date_format: str, name: str) -> np.ndarray:
    if date_format == "excel":
        return _apply(_serial, words)
    order = "".join(re.findall("%-?([ymd])", re.sub("%[bB]", "%m", date_format).replace("%Y", "%y")))

    def read(word: str) -> float:
        try:
            padded = word.zfill(len(datetime.date(2000, 10, 10).strftime(date_format))) if word.isdigit() else word
            date = datetime.datetime.strptime(padded, date_format).date()
            return day_of(date) if date.year in YEARS else np.nan
        except (ValueError, re.error):  # the order of day and month is what the setting is for; let the rest vary
            return _in_order(word, order) if order in ("ymd", "dmy", "mdy") else np.nan

    days = _apply(read, words)
    if np.isnan(days).all() and any(words):
        raise InputError(f"sales.date_format is {date_format!r}, but '{name}' has '{max(words)}'. Correct the format.")
    return days


def _by_trial(words: list[str], name: str) -> np.ndarray:
    readings = {order: _apply(partial(_in_order, order=order), words) for order in ("ymd", "dmy", "mdy")}
    readings |= {"ym": _apply(_year_month, words), "excel": _apply(_serial, words)}
    # With two-digit years a wrong order usually shows by putting sales in the future.
    latest = day_of(datetime.date.today()) + 366
    valid = {order: days <= latest for order, days in readings.items()}
    best = max(readings, key=lambda order: valid[order].sum())
    for other in readings:
        differ = valid[best] & valid[other] & (readings[best] != readings[other])
        lead, against = (valid[best] & ~valid[other]).sum(), (valid[other] & ~valid[best]).sum()
        # A true order is proved by many values; one or two may be slips of the hand.
        doubtful = lead <= 0.02 * differ.sum() or (against > 0.1 * lead and "ymd" not in (best, other))
        if differ.any() and doubtful:
            at = int(np.flatnonzero(differ)[0])
            first, second = (date_of(readings[order][at]) for order in (best, other))
            formats = " or ".join(f'"{_SPELLINGS[order]}"' for order in readings if valid[order][at])
            raise InputError(
                f"In column '{name}', '{words[at]}' could be {first} or {second}. "
                f"Set sales.date_format, such as {formats}."
            )
    return readings[best]


def _serial(word: str) -> float:
    found = re.fullmatch(r"([1-7]\d{4})(?:[.,]\d+)?", word)
    return int(found[1]) + _EXCEL_EPOCH if found else np.nan


def _year_month(word: str) -> float:
    return _day(word[:4], word[4:], "1") if re.fullmatch(r"(19|20)\d{4}", word) else np.nan


def _in_order(word: str, order: str) -> float:
    """A word's day count if its numbers stand in this order. A four-digit year in front overrules the order."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", word.lower()) if not unicodedata.combining(c))
    parts = re.findall(r"[0-9]+|[a-z]+", _FILLER.sub(" ", plain))
    numbers = [part for part in parts if part.isdigit()]
    if len(parts) == 1 and numbers:
        return _compact(numbers[0], order)
    if len(parts) - len(numbers) == 1:
        name = next(part for part in parts if not part.isdigit())
        month = str(_MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0))
        if len(numbers) == 1 and len(numbers[0]) == 4:
            return _day(numbers[0], month, "1")
        if len(numbers) == 2:
            year_first = len(numbers[0]) == 4 or (
                order == "ymd" and parts[1] == name and len(numbers[0] + numbers[1]) == 4
            )
            return _day(numbers[0], month, numbers[1]) if year_first else _day(numbers[1], month, numbers[0])
    elif (
        len(parts) == len(numbers) == 2
        and sorted(map(len, numbers)) in ([1, 4], [2, 4])
        and not re.fullmatch(r"\d{4}[.,]\d+", word)
    ):
        return _day(max(numbers, key=len), min(numbers, key=len), "1")
    elif len(parts) == len(numbers) == 3:
        field = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers))
        return _day(field["y"], field["m"], field["d"])
    return np.nan


def _compact(digits: str, order: str) -> float:
    if len(digits) == 14:
        return _compact(digits[:8], "ymd")
    if len(digits) not in (5, 6, 7, 8):
        return np.nan
    digits = digits.zfill(len(digits) + len(digits) % 2)  # a number loses its leading zero
    field: dict[str, str] = {}
    for letter in order:
        width = len(digits) - 4 if letter == "y" else 2
        start = sum(map(len, field.values()))
        field[letter] = digits[start : start + width]
    return _day(field["y"], field["m"], field["d"])


def _day(year: str, month: str, day: str) -> float:
    number = int(year) + (0 if len(year) != 2 else 1900 if int(year) >= 69 else 2000)
    try:
        return day_of(datetime.date(number, int(month), int(day))) if number in YEARS else np.nan
    except (ValueError, OverflowError):
        return np.nan
