"""The failures that a user is told about, each with its exit code."""

from collections.abc import Iterable
from difflib import get_close_matches


class HedonicError(Exception):
    """The run failed. The message names the cause and the remedy."""

    exit_code = 1


class InputError(HedonicError):
    """A file, the config or an option cannot be used as it is."""

    exit_code = 2


class BusyError(HedonicError):
    """Another run holds the output folder."""

    exit_code = 3


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them when none is near."""
    choices = {choice.casefold(): choice for choice in known}
    near = get_close_matches(word.casefold(), choices, n=1)
    return f"Did you mean '{choices[near[0]]}'?" if near else f"The choices are: {listing(choices.values(), 30)}."
