"""The folders of a run's markets, named as Hive partitions are: `market=` and the name, percent-encoded.

In memory, and to whoever reads a run, a market's folder is always `record_folder`'s. On disk more of its characters may
be encoded, so that it is safe on Windows and macOS. It decodes to the same name either way.
"""

import re
from collections import Counter
from collections.abc import Iterable
from urllib.parse import quote, unquote

from hedonic_cli.errors import InputError

MARKET = "market"
NO_MARKET = "(none)"  # in a table that is partitioned, for rows that have none
STATE = "state"  # the record of the series as it now stands, which the next update reads
PREVIOUS = "previous"  # the record of the series that this run started from, so that `verify` can repeat the run
LONGEST_NAME = 240  # bytes; a file system allows 255, with the prefix


def record_folder(kind: str, market: str | None) -> str:
    """Where in a run a market's model, series or part of a table is."""
    return kind if market is None else f"{kind}/{MARKET}={quote(market, safe='')}"


def market_of(folder: str) -> str | None:
    """The market that `record_folder` was given."""
    return unquote(folder.partition(f"/{MARKET}=")[2]) or None


def names_on_disk(markets: Iterable[str]) -> dict[str, str]:
    """Each market's own folder. No two differ only in case, and none ends in a dot, which Windows would drop.

    The prefix keeps a name such as CON from being a device's.
    """
    encoded = {market: _short_enough(market) for market in markets}
    spellings = Counter(name.casefold() for name in encoded.values())
    names = {}
    for market, name in encoded.items():
        if spellings[name.casefold()] > 1:
            name = re.sub(r"%[0-9A-F]{2}|[^%a-z0-9_.~-]", _escaped, name)
        name = re.sub(r"\.$", _escaped, name)
        if len(name.encode()) > LONGEST_NAME:
            raise InputError(f"The market '{market[:40]}…' has too long a name for a folder. Use a column of codes.")
        names[market] = f"{MARKET}={name}"
    return names


def _short_enough(market: str) -> str:
    """Percent-encoded. Where that would be too long, letters outside ASCII stay as they are."""
    name = quote(market, safe="")
    if len(name) <= LONGEST_NAME:
        return name
    return "".join(quote(character, safe="") if character.isascii() else character for character in market)


def _escaped(match: re.Match[str]) -> str:
    text = match[0]
    return text if text.startswith("%") else "".join(f"%{byte:02X}" for byte in text.encode())
