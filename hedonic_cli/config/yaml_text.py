"""YAML text to plain values, with the line of every key and bounds on size."""

import codecs
import re
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from hedonic_cli import limits
from hedonic_cli.errors import InputError

Key = tuple[str | int, ...]

_QUOTED_PATH = re.compile(r'\b((?:path|roll|table|adjacency|points|basis)"?\s*:\s*)"([^"\n]*\\[^"\n]*)"')
_TAB_OUTSIDE_QUOTES = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\t\u00a0]""")
_CURLY_QUOTED = re.compile(r"([:\[,]\s*)[“”„‘]([^“”‘’\n]*)[“”’](?=\s*(?:$|[,\]}#]))", re.MULTILINE)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes show, by a byte-order mark or by UTF-16's zero bytes."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start:400:2].count(0) > 0.3 * len(head[:400]) > 0:
            return name
    return None


def decode(raw: bytes) -> str:
    """The text of a config as an editor saved it."""
    try:
        return raw.decode(marked_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _tidy(text: str, source: str) -> str:
    """Undo what Windows and editors do to YAML, where the meaning is not in doubt."""
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a\x00"))
    indents = [(n, line[: len(line) - len(line.lstrip(" \t"))]) for n, line in enumerate(lines, 1) if line.strip()]
    tabbed = [number for number, indent in indents if "\t" in indent]
    if tabbed and any(indent.startswith(" ") for _, indent in indents):
        raise InputError(f"{source}, line {tabbed[0]}: indented with a tab where other lines use spaces. Use spaces.")
    text = _CURLY_QUOTED.sub(r'\1"\2"', "\n".join(lines))
    text = _TAB_OUTSIDE_QUOTES.sub(lambda found: found[1] or "  ", text)
    return _QUOTED_PATH.sub(lambda found: found[1] + '"' + re.sub(r"\\+", "/", found[2]) + '"', text)


def parse(text: str, source: str) -> tuple[Any, dict[Key, int]]:
    """The document, and the line on which each key path stands."""
    reader = YAML(typ="safe", pure=True)
    lines: dict[Key, int] = {}
    budget = limits.CONFIG_VALUES
    too_deep = f"{source} is nested more than {limits.CONFIG_DEPTH} deep. Flatten it, and check its aliases."

    def build(node: Node, key: Key) -> Any:
        nonlocal budget
        budget -= 1
        if len(key) > limits.CONFIG_DEPTH:
            raise InputError(too_deep)
        if budget < 0:
            raise InputError(f"{source} has over {limits.CONFIG_VALUES:,} values with its aliases expanded. Cut it.")
        where = f"{source}, line {node.start_mark.line + 1}"
        if not str(node.tag).startswith("tag:yaml.org,2002:") or "python" in str(node.tag):
            raise InputError(f"{where}: the tag {node.tag} is not allowed. Remove it, or put the value in quotes.")
        if isinstance(node, SequenceNode):
            return [build(item, (*key, position)) for position, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            return mapping(node, key)
        if re.fullmatch(r"0\d+", node.value):  # a code, whose zeros matter
            return node.value
        try:
            return reader.constructor.construct_object(node)
        except ValueError as error:
            raise InputError(f"{where}: '{node.value}' cannot be read ({error}). Correct it.") from None

    def mapping(node: MappingNode, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name_node, item in node.value:
            name, line = name_node.value, name_node.start_mark.line + 1
            if not isinstance(name, str):
                raise InputError(f"{source}, line {line}: a key must be a word. Check the braces and colons.")
            if name in own:
                first = lines[*key, name]
                raise InputError(f"{source}, line {line}: the key '{name}' is repeated from line {first}. Keep one.")
            lines[*key, name] = line
            value = build(item, (*key, name))
            if name != "<<":
                own[name] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise InputError(f"{source}, line {line}: '<<' can only merge a group of keys.")
                merged = part | merged
        return merged | own

    text = _tidy(text, source)
    if re.search(rf"(?:[\[{{][^\[\]{{}}\n]{{0,40}}){{{limits.CONFIG_DEPTH + 1}}}", text):  # the parser is slow on these
        raise InputError(too_deep)
    try:
        root = reader.compose(text)
        return (None if root is None else build(root, ())), lines
    except RecursionError:
        raise InputError(too_deep) from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(
            f"{where}: not valid YAML ({problem}). Check the indentation and brackets there, "
            "and put quotes around a value that starts with % or * or holds a colon."
        ) from None
