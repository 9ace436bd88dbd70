"""The encoding of a text file."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from hedonic_cli.config.yaml_text import marked_encoding
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.tables.kinds import READABLE

BLOCK_BYTES = 1 << 20
QUOTED_CONTEXT = 8  # characters on each side of a garbled piece, in the message

# Western text has a few accented letters in a word. These are signs that Windows-1252 is the wrong reading.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}"  # a run of them
    r"|[a-z][¡-¬®-³¶¸¹¼-¿×÷‚ƒ„†‡ˆ‰‹›™˜¤¢][a-z]"  # a symbol inside a word
    r"|[a-z][ŽŸŠ][a-z]"  # a capital inside a word
    r"|Ã[\x80-\xbf]"  # UTF-8, such as "Ã©", in a file that is not UTF-8 throughout
    r"|\ufffd"  # a byte that Windows-1252 does not have
)


def blocks(path: Path, skip: int = 0) -> Iterator[bytes]:
    """A file's bytes a block at a time, decompressed if its name says so."""
    with pa.input_stream(path) as stream:
        stream.read(skip)
        while block := stream.read(BLOCK_BYTES):
            yield block


def detect_encoding(path: Path, declared: str | None) -> str:
    """What the file marks, else UTF-8 if it is valid, else what the config says, else plausible Windows-1252."""
    head = next(blocks(path), b"")
    marked = marked_encoding(head)
    if marked:
        return marked
    if declared and declared.startswith(("utf-16", "utf-32")):  # their zero bytes could pass for binary, or UTF-8
        return declared
    if _is_binary(head):
        raise InputError(f"{path} is not text, or any other kind of file that hedonic reads. Save it as {READABLE}.")
    block = first_block_not_utf8(path)
    if block is None:
        return "utf-8"
    return declared or assume_western(block, path)


def _is_binary(head: bytes) -> bool:
    """By adjacent control characters, or by being mostly NUL. Fewer NULs may be padding."""
    has_controls = re.search(rb"[\x00-\x06]{2}", head.replace(b"\x00", b"")) is not None
    return has_controls or head.count(0) > len(head) / 2


def first_block_not_utf8(path: Path, skip: int = 0) -> bytes | None:
    """Among the bytes after the first `skip`."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    for block in blocks(path, skip):
        unfinished_character, _ = decoder.getstate()
        if block.isascii() and not unfinished_character:
            continue
        try:
            decoder.decode(block)
        except UnicodeDecodeError:
            return block
    return None


def assume_western(block: bytes, path: Path) -> str:
    """Windows-1252, with a warning, unless the block is garbled when read that way."""
    text = block.decode("cp1252", errors="replace")
    garbled = _NOT_WESTERN.search(text)
    if garbled:
        from charset_normalizer import from_bytes

        guess = from_bytes(block).best()
        hint = f" (perhaps {guess.encoding})" if guess else ""
        around = text[max(0, garbled.start() - QUOTED_CONTEXT) : garbled.end() + QUOTED_CONTEXT]
        raise InputError(
            f"{path} is not UTF-8, and as Windows-1252 it reads {around!r}. "
            f"Name its encoding with sales.encoding{hint}, or save it as UTF-8."
        )
    accented_word = re.search(r"\w*[^\x00-\x7f]\w*", text)
    example = accented_word[0] if accented_word else None
    warn(f"{path.name} was read as Windows-1252. If '{example}' looks wrong, set sales.encoding.")
    return "cp1252"
