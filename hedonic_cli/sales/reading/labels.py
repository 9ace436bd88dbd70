"""Cells as labels: categories, regions and ids."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.sales.reading.table import is_text

# "none" is absent because it is a real answer to "what kind of garage?".
MISSING = ["", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", "\\n", "-", "--", "–", "—", "?", ".", "#value!"]
MISSING += ["#ref!", "#div/0!", "#null!", "#num!", "#name?", "missing", "(null)", "(blank)"]
FLAGS = dict.fromkeys(["yes", "y", "true", "t", "ja", "oui", "si", "sí", "wahr", "vrai", "on"], 1)
FLAGS |= dict.fromkeys(["no", "n", "false", "f", "nein", "non", "nee", "falsch", "faux", "off"], 0)


def trimmed(column: pa.Array) -> pa.Array:
    """Text without padding or a spreadsheet's text markers, and null where a word says that the value is missing."""
    text = pc.utf8_trim(column, " \t\r\n\x00\u00a0\u202f\u200b\ufeff")
    if pc.any(pc.or_(pc.starts_with(text, '="'), pc.starts_with(text, "'"))).as_py():
        text = pc.replace_substring_regex(text, r"""^(?:="(.*)"|'([^A-Za-z].*))$""", r"\1\2")
    missing = pc.is_in(pc.ascii_lower(text), pa.array(MISSING, text.type))
    return pc.if_else(missing, None, text) if missing.true_count else text


def parse_labels(column: pa.Array) -> pd.Series:
    """Labels as text, with 79.0 as "79" and accents in one Unicode form."""
    if pa.types.is_floating(column.type):
        whole = pc.all(pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2**53))).as_py()
        column = column.cast(pa.int64()) if whole else column
    elif pa.types.is_timestamp(column.type):
        column = pc.strftime(column, "%Y-%m-%d")
    text = trimmed(column if is_text(column) else column.cast(pa.large_string()))
    if pc.string_is_ascii(text).false_count:
        encoded = text.dictionary_encode()
        tidy = [unicodedata.normalize("NFC", v).replace("\u00a0", " ") for v in encoded.dictionary.to_pylist()]
        text = pa.array(tidy, text.type).take(encoded.indices)
    return pd.Series(text, dtype="str")


def loose(label: str) -> str:
    """A label without what changes between exports: case, spacing, zeros around a number, the spelling of a flag."""
    label = " ".join(label.casefold().split())
    number = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", label)
    return number[1] if number else str(FLAGS.get(label, label))


def match_labels(labels: pd.Series, known: Sequence[str] | pd.Index) -> np.ndarray:
    """The position of each label among the distinct known ones, or -1. A loose match counts where it is unique."""
    known = pd.Index(known, dtype="str")
    codes = known.get_indexer(labels)
    if len(lost := np.flatnonzero((codes < 0) & labels.notna().to_numpy())):
        keys = pd.Series(range(len(known)), index=[loose(label) for label in known.tolist()])
        unique = keys[~keys.index.duplicated(keep=False)].to_dict()
        which, distinct = pd.factorize(labels.iloc[lost])
        codes[lost] = np.array([unique.get(loose(label), -1) for label in distinct.tolist()])[which]
    return codes
