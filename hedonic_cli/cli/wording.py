"""Reasons and flags in a reader's words, and lines that break between words."""

import os
import re
import shutil
import textwrap
from collections import Counter
from typing import TextIO

MOST_NAMED = 3
LONGEST_LIST = 30  # characters, of the values of a rule
FLAG_WORDS = {
    "imputed": "a blank {}",
    "outside_data": "{} beyond any sale's",
    "implausible": "an implausible {}",
    "unseen_category": "a {} that no sale has",
    "unseen_region": "a {} without sales",
    "unseen_parcel_number": "a parcel number like no sale's",
    "far_from_sales": "no sale nearby",
    "looks_sold": "the look of a sold home",
    "repeated_id": "a repeated id",
    "land_capped": "capped land",
    "land_by_share": "no lot of their own",
}


def wrapped(text: str, stream: TextIO | None) -> str:
    """To the terminal's width. For a file or a pipe a line stays whole, unless `COLUMNS` gives a width."""
    if "COLUMNS" not in os.environ and not (stream and stream.isatty()):
        return text
    width = shutil.get_terminal_size().columns
    options = {"subsequent_indent": "  ", "break_long_words": False, "break_on_hyphens": False}
    return "\n".join(textwrap.fill(line, width, **options) for line in text.splitlines())  # type: ignore[arg-type]


def left_out_line(rows_read: int, by_reason: Counter[str]) -> str:
    """The commonest reasons."""
    named = [f"{_reason(reason)} ({count:,})" for reason, count in by_reason.most_common(MOST_NAMED)]
    others = sum(count for _, count in by_reason.most_common()[MOST_NAMED:])
    rest = f"; and {others:,} for other reasons" if others else ""
    return f"Left out {by_reason.total():,} of {rows_read:,} rows: {'; '.join(named)}{rest}."


def _reason(reason: str) -> str:
    rule = re.fullmatch(r"keep: (.*) is (not )?in \[(.*)\]", reason)
    if not rule:
        reason = re.sub(r"is below (?=\d{4}-)", "is before ", re.sub(r"is above (?=\d{4}-)", "is after ", reason))
        return reason.removeprefix("keep: ").removesuffix(", which is for `land`")
    column, negation, values = rule.groups()
    if len(values) > LONGEST_LIST:
        return f"its {column} is not among those kept"
    return f"{column} is {negation or ''}{values.replace(', ', ' or ')}"


def flags_line(flags: Counter[str]) -> str | None:
    """The commonest that call for care. The others are told of elsewhere."""
    named = []
    for flag, count in flags.most_common():
        kind, _, feature = flag.partition(":")
        if kind in FLAG_WORDS:
            named.append(f"{FLAG_WORDS[kind].format(feature.replace('_', ' '))} ({count:,})")
    rest = ", among others" if len(named) > MOST_NAMED else ""
    return f"Some values are flagged, for {'; '.join(named[:MOST_NAMED])}{rest}." if named else None
