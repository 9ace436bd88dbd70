"""Read a config, apply `--set`, and turn a failed check into one plain message.

A *document* is a config, or a section of one, as plain dicts, lists and scalars that have not yet been checked.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from hedonic_cli import limits
from hedonic_cli.config import yaml_text
from hedonic_cli.config.schema import Config
from hedonic_cli.config.yaml_text import Key
from hedonic_cli.errors import InputError, suggestion

SectionType = TypeVar("SectionType", bound=BaseModel)

QUOTED_CHARACTERS = 60  # of a wrong value, in its message


def load_config(path: str | Path, settings: Iterable[str] = ()) -> Config:
    """Read a YAML config, whose paths are relative to itself.

    Args:
        path: The file.
        settings: Texts such as "svc.solver=dense", which override it.

    Returns:
        The config, checked and with its defaults.
    """
    path = Path(path)
    document, lines = yaml_text.parse(_read_text(path), str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a config: it needs a `sales:` section. `hedonic init FILE` drafts one.")
    places = {key: f"{path}, line {line}" for key, line in lines.items()}
    places[()] = str(path)
    typed = parse_settings(settings)
    for dotted_key, value in typed.items():
        names = dotted_key.split(".")
        document = _with_value(document, names, value)
        places[tuple(names)] = f"--set {dotted_key}"
    config = validate(Config, document, folder=path.absolute().parent, places=places, typed=typed.values())
    if config.name:
        return config
    return config.model_copy(update={"name": path.stem})


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            raw = stream.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}. `hedonic init FILE` drafts one.") from None
    if len(raw) > limits.CONFIG_BYTES:
        raise InputError(f"{path} is over {limits.CONFIG_BYTES:,} bytes, the limit for a config. Is it the sales file?")
    return yaml_text.decode(raw)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Split each `key.path=value`, reading the value as YAML. Returns the values by dotted key."""
    parsed = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(f"--set {setting}: write it as key.path=value, such as --set svc.solver=dense.")
        parsed[key.strip()] = _setting_value(text, source=f"--set {key}")
    return parsed


def _setting_value(text: str, source: str) -> Any:
    """Date formats, globs and separators need quotes in YAML, but a shell has eaten them, so they are taken as text."""
    if text.startswith(("%", "*")) or text in (",", "|", "\t"):
        return text
    value, _ = yaml_text.parse(text, source)
    return value


def override(config: SectionType, values: Mapping[str, Any]) -> SectionType:
    """A copy of a config, or of a section, with values set by dotted key."""
    document = config.model_dump(by_alias=True)
    for dotted_key, value in values.items():
        document = _with_value(document, dotted_key.split("."), value)
    return validate(type(config), document, folder=Path.cwd())


def _with_value(document: Any, names: list[str], value: Any) -> Any:
    """A copy of a document with a value under these nested names. Groups that it lacks are made."""
    if not names:
        return value
    if isinstance(document, dict):
        group = document
    elif isinstance(document, list) and all(isinstance(item, str) for item in document):
        group = {item: {} for item in document}  # features given as a list of names
    else:
        group = {}
    name, *inner_names = names
    return group | {name: _with_value(group.get(name), inner_names, value)}


def validate(
    section: type[SectionType],
    document: Any,
    folder: Path | None = None,
    places: Mapping[Key, str] | None = None,
    typed: Iterable[Any] = (),
) -> SectionType:
    """Check a document against a section's schema, and return the section or raise an `InputError`.

    Paths are made relative to `folder`, if there is one. `places` says where each key was written, for the message.
    `typed` holds the values that came from `--set`, among which a path may be relative to the shell.
    """
    try:
        return section.model_validate(document, context={"folder": folder, "typed": list(typed)})
    except ValidationError as failure:
        error = _most_telling(failure)
    key = _written_key(document, error)
    raise InputError(f"{_place_of(key, places or {})}: {_describe(error, key, section)}")


def _most_telling(failure: ValidationError) -> Mapping[str, Any]:
    """The one error to report.

    An unknown key comes first, since a misspelt key also makes its right spelling missing. Then the deepest does,
    since in a union it is from the member that the user meant.
    """
    errors = failure.errors()
    unknown_keys = [error for error in errors if error["type"] == "extra_forbidden"]
    return max(unknown_keys or errors, key=lambda error: len(error["loc"]))


def _written_key(document: Any, error: Mapping[str, Any]) -> Key:
    """Pydantic's location of an error, without the names that it adds for the members of a union."""
    key = []
    for part in error["loc"]:
        if isinstance(document, dict) and part in document:
            document = document[part]
            key.append(part)
    if error["type"] == "missing":
        key.append(error["loc"][-1])
    return tuple(key)


def _place_of(key: Key, places: Mapping[Key, str]) -> str:
    """Where a key was written, or else the nearest group around it."""
    while key and key not in places:
        key = key[:-1]
    return places.get(key, "The config")


def _describe(error: Mapping[str, Any], key: Key, section: type[BaseModel]) -> str:
    """One of pydantic's errors in the config's own terms."""
    name = ".".join(map(str, key))
    if error["type"] == "extra_forbidden":
        advice = suggestion(str(key[-1]), _keys_under(section, key[:-1]))
        return f"unknown key '{name}'. {advice}"
    if error["type"] == "missing":
        return f"{name} is required. Add it."
    if error["type"] == "value_error":  # from one of the schema's own validators
        reason = error["msg"].removeprefix("Value error, ")
        return f"{name}: {reason}." if name else f"{reason}."
    if error["type"] == "model_type":
        requirement = "should be a group of `key: value` settings"
    else:
        requirement = error["msg"].removeprefix("Input ")
    given = str(error["input"])[:QUOTED_CHARACTERS]
    return f"{name} {requirement}, but it is {given!r}."


def _keys_under(annotation: Any, key: Key) -> list[str]:
    """The keys that the schema allows in the group at `key`, starting from a section or any type that holds some."""
    is_section = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    if not is_section:  # a union, list or dict
        return [name for argument in get_args(annotation) for name in _keys_under(argument, key)]
    fields = {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
    if not key:
        return list(fields)
    if key[0] in fields:
        return _keys_under(fields[str(key[0])], key[1:])
    return _keys_under(annotation, key[1:])  # a name of the user's own, such as a feature's
