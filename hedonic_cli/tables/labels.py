"""Cells as labels: categories, regions and ids."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.tables.table import is_text

# In lower case. "none" is absent because it is a real answer to "what kind of garage?".
MISSING = [
    "", "-", "--", "–", "—", "?", ".",
    "na", "n/a", "n.a.", "nan", "null", "<na>", "\\n", "missing", "(null)", "(blank)",
    "#n/a", "#value!", "#ref!", "#div/0!", "#null!", "#num!", "#name?",
    "#spill!", "#calc!", "#field!", "#blocked!", "#connect!", "#busy!", "#unknown!", "#getting_data",
]  # fmt: skip
BLANK_LEVEL = "(blank)"  # of a category; no cell can be read as it, since it is among the words for a blank
_YES = ["yes", "y", "true", "t", "ja", "oui", "si", "sí", "wahr", "vrai", "on"]
_NO = ["no", "n", "false", "f", "nein", "non", "nee", "falsch", "faux", "off"]
FLAGS = dict.fromkeys(_YES, 1) | dict.fromkeys(_NO, 0)

EXACT_INTEGERS = 2**53  # below this a float holds every whole number
_PADDING = " \t\r\n\x00\u00a0\u202f\u200b\ufeff"
_PLAIN_ID = r"^[!-~]*[0-9][!-~]*$"  # ASCII with a digit and no space, and so no word for yes or no
_DECIMAL = r"^[0-9]+([.,]0+)?$"
_GROUP_START = re.compile(r"(?<!\\)\((?!\?)")
_MARKED_AS_TEXT = r"""^(?:="(.*)"|'([^A-Za-z].*))$"""  # ="007" or '007, by which a spreadsheet keeps the zeros


def trimmed(column: pa.Array) -> pa.Array:
    """Text without padding or a spreadsheet's text markers, and null where a word says that the value is missing."""
    text = pc.utf8_trim(column, _PADDING)
    maybe_marked = pc.or_(pc.starts_with(text, '="'), pc.starts_with(text, "'"))
    if pc.any(maybe_marked).as_py():
        text = pc.replace_substring_regex(text, _MARKED_AS_TEXT, r"\1\2")
    missing = pc.is_in(pc.ascii_lower(text), pa.array(MISSING, text.type))
    return pc.if_else(missing, None, text) if missing.true_count else text


def parse_labels(column: pa.Array) -> pd.Series:
    """A column of any type as text, with 79.0 as "79" and accents in one Unicode form."""
    text = trimmed(_as_text(column))
    if pc.string_is_ascii(text).false_count:
        text = _normalized(text)
    return pd.Series(text, dtype="str")


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type) and _all_whole(column):
        column = column.cast(pa.int64())
    elif pa.types.is_timestamp(column.type):
        column = pc.strftime(column, "%Y-%m-%d")
    return column if is_text(column) else column.cast(pa.large_string())


def _all_whole(numbers: pa.Array) -> bool:
    whole = pc.equal(pc.floor(numbers), numbers)
    exact = pc.less(pc.abs(numbers), EXACT_INTEGERS)
    return bool(pc.all(pc.and_(whole, exact)).as_py())


def _normalized(text: pa.Array) -> pa.Array:
    """Text with composed accents, and plain spaces for no-break ones."""
    encoded = text.dictionary_encode()
    labels = [unicodedata.normalize("NFC", label).replace("\u00a0", " ") for label in encoded.dictionary.to_pylist()]
    return pa.array(labels, text.type).take(encoded.indices)


def loose(label: str) -> str:
    """A label without what changes between exports: case, spacing, zeros around a number, the spelling of a flag."""
    label = " ".join(label.casefold().split())
    whole_number = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", label)
    if whole_number:
        return whole_number[1]
    return str(FLAGS.get(label, label))


def loose_code(label: str) -> str:
    """As `loose`, but a single letter is a code of its own: F need not mean false."""
    return label.casefold() if _is_letter(label) else loose(label)


def loose_id(label: str) -> str:
    """As `loose`, but unit F is not unit N, nor is NO a no. Only what a typed flag is read as stands for a number."""
    word = label.strip().casefold()
    return word if word in FLAGS and word not in ("true", "false") else loose(label)


def spelling_among(levels: Iterable[str]) -> Callable[[str], str]:
    """`loose_code` if some of these levels are letters that cannot be flags, as in A to F; otherwise `loose`."""
    has_codes = any(_is_letter(level) and level.casefold() not in FLAGS for level in levels)
    return loose_code if has_codes else loose


def _is_letter(label: str) -> bool:
    return len(label) == 1 and label.isalpha()


def match_labels(labels: pd.Series, known: Sequence[str] | pd.Index) -> np.ndarray:
    """The position of each label among the distinct known ones, or -1. A loose match counts where it is unique."""
    known = pd.Index(known, dtype="str")
    codes = known.get_indexer(labels)
    unmatched = np.flatnonzero((codes < 0) & labels.notna().to_numpy())
    if len(unmatched):
        codes[unmatched] = _match_loosely(labels.iloc[unmatched], known)
    return codes


def _match_loosely(labels: pd.Series, known: pd.Index) -> np.ndarray:
    spelling = spelling_among(known[known.str.len() == 1])
    positions = pd.Series(range(len(known)), index=_respelt(known, spelling))
    unambiguous = positions[~positions.index.duplicated(keep=False)]
    label_of_row, distinct = pd.factorize(labels)
    found = unambiguous.index.get_indexer(_respelt(pd.Index(distinct, dtype="str"), spelling))
    return np.append(unambiguous.to_numpy(), -1)[found][label_of_row]


def _respelt(labels: pd.Index, spelling: Callable[[str], str]) -> pd.Index:
    """Each by `loose` or `loose_code`. Most ids need only lower case or fewer zeros, which Arrow does at once."""
    text = pa.array(labels.array, pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    is_number = pc.ascii_is_decimal(text)
    plain = pc.if_else(is_number, pc.ascii_ltrim(text, "0"), pc.ascii_lower(text))
    is_plain = pc.or_(
        pc.and_(is_number, pc.not_equal(plain, "")),
        pc.and_(pc.match_substring_regex(text, _PLAIN_ID), pc.invert(pc.match_substring_regex(text, _DECIMAL))),
    )
    others = pc.invert(is_plain)
    respelt = [spelling(label) for label in text.filter(others).to_pylist()]
    return pd.Index(pc.replace_with_mask(plain, others, pa.array(respelt, pa.large_string())), dtype="str")


def with_synonyms(labels: pd.Series, synonyms: Mapping[str, str], among: Sequence[str] | None = None) -> pd.Series:
    """Each label's synonym, where it has one, and that is `among` these if they are given."""
    usable = {label: other for label, other in synonyms.items() if among is None or other in among}
    if not usable:
        return labels
    position = match_labels(labels, list(usable))
    return labels.mask(position >= 0, pd.Series(np.array(list(usable.values()), object)[position], labels.index, "str"))


def inverted(codes: Mapping[str, str]) -> dict[str, str]:
    """Each code's label, from each label's code."""
    return {code: label for label, code in codes.items()}


def is_code(labels: pd.Series, codes: list[str]) -> np.ndarray:
    """Which labels are among these, however they are spelt."""
    if not codes:
        return np.zeros(len(labels), bool)
    meant = {loose(code) for code in codes}
    spellings = [label for label in labels.dropna().unique() if loose(label) in meant]
    return labels.isin(spellings).to_numpy()


def extracted(labels: pd.Series, pattern: str) -> pd.Series:
    """Of each label, the pattern's first group, or else all that it matches. Arrow's matching cannot run away."""
    named, groups = _GROUP_START.subn("(?P<part>", pattern, count=1)
    named = _GROUP_START.sub("(?:", named) if groups else f"(?P<part>{pattern})"  # Arrow takes named groups alone
    parts = pc.struct_field(pc.extract_regex(pa.array(labels, pa.large_string()), named), "part")
    return pd.Series(trimmed(parts), labels.index, "str")
