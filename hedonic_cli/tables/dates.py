"""Cells as dates, counted in days since 1970.

Each way of reading the column is tried on all of its distinct values. The way that reads the most wins;
if two read about equally many and disagree, the run stops. A time of day is dropped, and the date is the local one.

A *word* is the text of one cell. An *order* is that of the year, month and day in it, such as "dmy".
A function that reads a word returns its day count, or NaN if it cannot.
"""

import datetime
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.errors import InputError
from hedonic_cli.tables.labels import parse_labels
from hedonic_cli.tables.numbers import Parsed

EPOCH = datetime.date(1970, 1, 1)
YEARS = range(1800, 2200)  # a date outside them is unreadable
_EXCEL_EPOCH = -25_569  # the day count of Excel's serial number 0
_FIRST_SHORT_YEAR_OF_1900S = 69  # as in strptime: 69 is 1969, and 68 is 2068
_MOST_DAYS_AHEAD = 366  # with two-digit years, a wrong order usually shows by putting sales in the future

# A true order is proved by many values; one or two may be slips of the hand.
_LEAST_PROOFS_PER_CONFLICT = 0.02
_MOST_COUNTEREXAMPLES_PER_PROOF = 0.1

_ORDERS = ("ymd", "dmy", "mdy")
_FORMAT_OF_READING = {
    "ymd": "%y/%m/%d",
    "dmy": "%d/%m/%Y",
    "mdy": "%m/%d/%Y",
    "ym": "%Y%m",
    "excel": "excel",
    "roc": "roc",
    "epoch_ms": "epoch_ms",
}
_TIME_OF_DAY = (
    r"(?i)(?:"
    r"[T_ ,]+\d{1,2}:\d\d.*"  # 9:30, and whatever follows it
    r"|T\d{4,6}(?:[.Z+-].*)?"  # T093000Z
    r"|[ ,]+\d{1,2} ?[ap]m"  # 9 am
    r")$"
)
_TIME_BEFORE_YEAR = r" \d{1,2}:\d\d:\d\d(?: [A-Z]+[-+:\d]*| [-+]\d{4})? (\d{4})$"  # Mon Nov 07 09:30:00 EST 2022
_QUARTER = re.compile(  # which is read as its first day
    r"(?i)(?P<year>\d{4})[-/ ._]?(?:[qtk]|qtr ?|年第)(?P<after>[1-4])(?:四半期|季度?)?"
    r"|(?:(?:[qtk]|qtr ?)(?P<before>[1-4])|(?P<nth>[1-4])(?:q|t|(?:st|nd|rd|th) quarter))[-/ ._]?(?P<last>\d{4})"
)
_REPUBLIC_EPOCH = 1911
_MILLISECONDS_PER_DAY = 86_400_000
_LATE_REPUBLIC_DATE = re.compile(r"1[0-2]\d\D?(0?[1-9]\D|0[1-9]|1[0-2]\D?)[0-3]\d\D?")
_DECIMAL_YEAR = re.compile(r"((?:19|20)\d\d)(?:[.,](\d+))?")
_LEAST_YEAR_SHARE = 0.8  # of the distinct words
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"  # a weekday
    r"|(?<=\d)(?:st|nd|rd|th|er)\b"  # the end of an ordinal
    r"|\b(?:of|de)\b"
)
_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}


def day_of(date: datetime.date) -> int:
    """Days since 1970."""
    return date.toordinal() - EPOCH.toordinal()


def date_of(day: float) -> datetime.date:
    """The date of a day count."""
    return EPOCH + datetime.timedelta(days=int(day))


def as_dates(days: np.ndarray) -> np.ndarray:
    """Day counts as timestamps, with NaT for NaN."""
    return np.asarray(days, float).astype("datetime64[D]").astype("datetime64[us]")


def parse_dates(column: pa.Array, name: str, date_format: str | None = None, whole_years: bool = False) -> Parsed:
    """Read a column of dates, text or numbers as day counts.

    `name` is for messages. `date_format` is a format for strptime, "excel", "roc", "epoch_ms" or "decimal_year";
    without it the cells must show theirs. A column of nothing but `whole_years` is dates only if that is asked for.
    """
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return _from_typed_dates(column)
    if pa.types.is_floating(column.type) and date_format == "%Y.%m":  # as a number, October has lost its zero
        column = pc.round(pc.multiply(column, 100))
        date_format = "%Y%m"
    format_has_time = re.search("%[HIMSTXc]", date_format or "") is not None
    words, word_of_row = _distinct_words(column, keep_time=format_has_time)
    if not date_format and _are_decimal_years(words, whole_years):
        date_format = "decimal_year"
    days = _by_format(words, date_format, name) if date_format else _by_trial(words, name)
    written = np.array([word != "" for word in words], bool)
    unreadable = np.isnan(days) & written
    return Parsed(values=days[word_of_row], unreadable=unreadable[word_of_row])


def parse_period_starts(column: pa.Array, name: str, if_in_doubt: str | None) -> np.ndarray:
    """The dates or years of a table beside the sales. The sales' format is used only if its own cannot be told."""
    try:
        return parse_dates(column, name, whole_years=True).values
    except InputError:
        if not if_in_doubt:
            raise
        return parse_dates(column, name, if_in_doubt).values


def _from_typed_dates(column: pa.Array) -> Parsed:
    if getattr(column.type, "tz", None):
        column = pc.local_timestamp(column)
    dates = column.cast(pa.date32(), safe=False)
    days = dates.cast(pa.int32()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    too_early = days < day_of(datetime.date(YEARS[0], 1, 1))
    too_late = days >= day_of(datetime.date(YEARS.stop, 1, 1))
    absurd = too_early | too_late
    return Parsed(values=np.where(absurd, np.nan, days), unreadable=absurd)


def _distinct_words(column: pa.Array, keep_time: bool) -> tuple[list[str], np.ndarray]:
    """A column's distinct words, with "" for a blank, and the position among them of each row's, (n,)."""
    cells = column.dictionary_encode(null_encoding="encode")
    text = pa.array(parse_labels(cells.dictionary), pa.large_string())
    if not keep_time:
        text = pc.replace_substring_regex(text, _TIME_BEFORE_YEAR, r" \1")
        text = pc.replace_substring_regex(text, _TIME_OF_DAY, "")
    distinct = text.dictionary_encode(null_encoding="encode")  # again: cells that differed by their times are now alike
    words = [word or "" for word in distinct.dictionary.to_pylist()]
    return words, distinct.indices.to_numpy()[cells.indices.to_numpy()]


def _by_format(words: list[str], date_format: str, name: str) -> np.ndarray:
    """The day count of each word, under the format that the config gives."""
    if date_format == "excel":
        return np.array([_read_excel_serial(word) for word in words], float)
    if date_format == "epoch_ms":
        return np.array([_read_milliseconds(word) for word in words], float)
    if date_format == "roc":
        return np.array([_read_republic_date(word) for word in words], float)
    if date_format == "decimal_year":
        return np.array([_read_decimal_year(word) for word in words], float)
    numeric_format = re.sub("%[bB]", "%m", date_format).replace("%Y", "%y")
    order = "".join(re.findall("%-?([ymd])", numeric_format))
    days = np.array([_read_formatted(word, date_format, order) for word in words], float)
    if np.isnan(days).all() and any(words):
        raise InputError(f"sales.date_format is {date_format!r}, but '{name}' has '{max(words)}'. Correct the format.")
    return days


def _by_trial(words: list[str], name: str) -> np.ndarray:
    """The day count of each word, under the reading that gives the most plausible dates."""
    readings = {order: np.array([_read_in_order(word, order) for word in words], float) for order in _ORDERS}
    readings["ym"] = np.array([_read_year_month(word) for word in words], float)
    readings["excel"] = np.array([_read_excel_serial(word) for word in words], float)
    if any(_LATE_REPUBLIC_DATE.fullmatch(word) for word in words):  # an earlier one looks like yymmdd
        readings["roc"] = np.array([_read_republic_date(word) for word in words], float)
    if any(re.fullmatch(r"1\d{12}", word) for word in words):  # one from before 2001 looks like yyyymmddhhmm
        readings["epoch_ms"] = np.array([_read_milliseconds(word) for word in words], float)
    latest = day_of(datetime.date.today()) + _MOST_DAYS_AHEAD
    valid = {reading: days <= latest for reading, days in readings.items()}
    best = max(readings, key=lambda reading: valid[reading].sum())
    for rival in readings:
        conflicts = valid[best] & valid[rival] & (readings[best] != readings[rival])
        if conflicts.any() and not _is_proved(best, rival, valid, conflicts=conflicts.sum()):
            example = int(np.flatnonzero(conflicts)[0])
            formats = [f'"{_FORMAT_OF_READING[reading]}"' for reading in readings if valid[reading][example]]
            raise InputError(
                f"In column '{name}', '{words[example]}' could be {date_of(readings[best][example])} or "
                f"{date_of(readings[rival][example])}. Set sales.date_format, such as {' or '.join(formats)}."
            )
    return readings[best]


def _is_proved(best: str, rival: str, valid: dict[str, np.ndarray], conflicts: int) -> bool:
    """Whether the words that only one of two readings can read settle the `conflicts`, which they read differently."""
    proofs = (valid[best] & ~valid[rival]).sum()
    counterexamples = (valid[rival] & ~valid[best]).sum()
    if proofs <= _LEAST_PROOFS_PER_CONFLICT * conflicts:
        return False
    return "ymd" in (best, rival) or counterexamples <= _MOST_COUNTEREXAMPLES_PER_PROOF * proofs


def _read_formatted(word: str, date_format: str, order: str) -> float:
    """The order of day and month is what a format is given for, so a word may stray from it in other ways."""
    try:
        padded = word
        if word.isdigit():  # a number loses its leading zero
            full_width = len(datetime.date(2000, 10, 10).strftime(date_format))
            padded = word.zfill(full_width)
        date = datetime.datetime.strptime(padded, date_format).date()
    except (ValueError, re.error):
        return _read_in_order(word, order) if order in _ORDERS else np.nan
    return day_of(date) if date.year in YEARS else np.nan


def _read_excel_serial(word: str) -> float:
    """45292, or 45292.5 with a time. Only the serial numbers of 1927 to 2119 are taken for dates."""
    found = re.fullmatch(r"([1-7]\d{4})(?:[.,]\d+)?", word)
    return int(found[1]) + _EXCEL_EPOCH if found else np.nan


def _read_milliseconds(word: str) -> float:
    """Since 1970, as ArcGIS writes them. The date is that in UTC."""
    return int(word) // _MILLISECONDS_PER_DAY if re.fullmatch(r"-?\d{9,12}|1\d{12}", word) else np.nan


def _read_republic_date(word: str) -> float:
    """1090721 or 109/07/21, in Taiwan's calendar."""
    found = re.fullmatch(r"(\d{2,3})(\d\d)(\d\d)", word) or re.fullmatch(r"(\d{2,3})\D(\d\d?)\D(\d\d?)\D?", word)
    if not found:
        return np.nan
    return _day_count(year=str(int(found[1]) + _REPUBLIC_EPOCH), month=found[2], day=found[3])


def _are_decimal_years(words: list[str], whole_years: bool) -> bool:
    """Whether the words are such as 2013.25. If every fraction could be a month, they are left unread."""
    years = [found for found in map(_DECIMAL_YEAR.fullmatch, words) if found]
    if not years or len(years) < _LEAST_YEAR_SHARE * sum(map(bool, words)):
        return False
    fractions = [float(f"0.{found[2] or 0}") for found in years]
    could_be_months = all(re.fullmatch(r"0?[1-9]|1[0-2]", found[2]) for found in years if found[2])
    return whole_years if not any(fractions) else not could_be_months


def _read_decimal_year(word: str) -> float:
    """2013.5, as the day halfway through that year."""
    found = _DECIMAL_YEAR.fullmatch(word)
    if not found:
        return np.nan
    start, end = (day_of(datetime.date(int(found[1]) + n, 1, 1)) for n in (0, 1))
    return start + int(float(f"0.{found[2] or 0}") * (end - start))


def _read_year_month(word: str) -> float:
    """202403, as the first of that month."""
    if not re.fullmatch(r"(19|20)\d{4}", word):
        return np.nan
    return _day_count(year=word[:4], month=word[4:], day="1")


def _read_in_order(word: str, order: str) -> float:
    """A word whose numbers stand in this order. A four-digit year in front overrules the order."""
    quarter = _QUARTER.fullmatch(word)
    if quarter:
        number = int(quarter["after"] or quarter["before"] or quarter["nth"])
        return _day_count(year=quarter["year"] or quarter["last"], month=str(3 * number - 2), day="1")
    parts = _parts_of(word)
    names = [part for part in parts if not part.isdigit()]
    if len(names) > 1:
        return np.nan
    if names:
        return _read_with_month_name(parts, names[0], order)
    if len(parts) == 1:
        return _read_unseparated(parts[0], order)
    if len(parts) == 2:
        month, year = sorted(parts, key=len)
        if len(month) > 2 or len(year) != 4 or re.fullmatch(r"\d{4}[.,]\d+", word):  # 2015.5 may be mid-year
            return np.nan
        return _day_count(year=year, month=month, day="1")
    if len(parts) == 3:
        fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts))
        return _day_count(year=fields["y"], month=fields["m"], day=fields["d"])
    return np.nan


def _parts_of(word: str) -> list[str]:
    """The runs of digits and of letters, in lower case, without accents or filler."""
    decomposed = unicodedata.normalize("NFKD", word.lower())
    unaccented = "".join(character for character in decomposed if not unicodedata.combining(character))
    return re.findall(r"[0-9]+|[a-z]+", _FILLER.sub(" ", unaccented))


def _read_with_month_name(parts: list[str], name: str, order: str) -> float:
    """March 2024, 5 March 2024 or 24-Mar-05. `name` is the one part that is not a number."""
    month_number = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])  # juin and juillet differ only in the fourth letter
    if month_number is None:
        return np.nan
    month = str(month_number)
    numbers = [part for part in parts if part != name]
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return _day_count(year=numbers[0], month=month, day="1")
    if len(numbers) != 2:
        return np.nan
    first, last = numbers
    short_year_first = order == "ymd" and parts[1] == name and len(first) + len(last) == 4
    if len(first) == 4 or short_year_first:
        return _day_count(year=first, month=month, day=last)
    return _day_count(year=last, month=month, day=first)


def _read_unseparated(digits: str, order: str) -> float:
    """240305 or 20240305, or 20240305093000 with a time."""
    if len(digits) == 14:
        return _read_unseparated(digits[:8], "ymd")
    if len(digits) in (5, 7):  # a number loses its leading zero
        digits = "0" + digits
    if len(digits) not in (6, 8):
        return np.nan
    if order == "ymd":
        return _day_count(year=digits[:-4], month=digits[-4:-2], day=digits[-2:])
    if order == "dmy":
        return _day_count(day=digits[:2], month=digits[2:4], year=digits[4:])
    return _day_count(month=digits[:2], day=digits[2:4], year=digits[4:])


def _day_count(year: str, month: str, day: str) -> float:
    """Days since 1970, or NaN if there is no such date within `YEARS`."""
    full_year = int(year)
    if len(year) == 2:
        full_year += 1900 if full_year >= _FIRST_SHORT_YEAR_OF_1900S else 2000
    if full_year not in YEARS:
        return np.nan
    try:
        return day_of(datetime.date(full_year, int(month), int(day)))
    except (ValueError, OverflowError):
        return np.nan
