"""The encoding of a text file."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from hedonic_cli.config.yaml_text import marked_encoding
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn

# Western text has a few accented letters in a word. Another code page read as Windows-1252 gives runs of them,
# or symbols inside words; and "Ã©" is UTF-8 in a file that is not UTF-8 throughout.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[a-z][¡-¬®-³¶¸¹¼-¿×÷‚ƒ„†‡ˆ‰‹›™˜¤¢][a-z]|[a-z][ŽŸŠ][a-z]|Ã[\x80-\xbf]|\ufffd"
)


def blocks(path: Path) -> Iterator[bytes]:
    """A file's bytes a block at a time, decompressed if its name says so."""
    with pa.input_stream(path) as stream:
        while block := stream.read(1 << 20):
            yield block


def detect_encoding(path: Path, declared: str | None) -> str:
    """What the file marks, else UTF-8 if it is valid, else what the config says, else plausible Windows-1252."""
    head = next(blocks(path), b"")
    if known := marked_encoding(head) or (declared if str(declared).startswith(("utf-16", "utf-32")) else None):
        return known
    if (
        re.search(rb"[\x00-\x06]{2}", head.replace(b"\x00", b"")) or head.count(0) > len(head) / 2
    ):  # NUL alone may be padding
        raise InputError(f"{path} is not text, Parquet, a workbook, a GeoPackage or a shapefile. Export it as CSV.")
    decoder = codecs.getincrementaldecoder("utf-8")()
    for block in blocks(path):
        try:
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        except UnicodeDecodeError:
            return declared or _legacy(block, path)
    return "utf-8"


def _legacy(block: bytes, path: Path) -> str:
    text = block.decode("cp1252", errors="replace")
    if odd := _NOT_WESTERN.search(text):
        from charset_normalizer import from_bytes

        guess = from_bytes(block).best()
        around = text[max(0, odd.start() - 8) : odd.end() + 8]
        raise InputError(
            f"{path} is not UTF-8, and as Windows-1252 it reads {around!r}. Name its encoding with sales.encoding"
            + (f" (perhaps {guess.encoding})" if guess else "")
            + ", or save it as UTF-8."
        )
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(f"{path.name} was read as Windows-1252. If '{example and example[0]}' looks wrong, set sales.encoding.")
    return "cp1252"
