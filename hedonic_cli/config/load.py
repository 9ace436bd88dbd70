"""Read a config, apply `--set`, and turn a failed check into one plain message."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from hedonic_cli import limits
from hedonic_cli.config import yaml_text
from hedonic_cli.config.schema import Config
from hedonic_cli.errors import InputError, suggestion

S = TypeVar("S", bound=BaseModel)


def load_config(path: str | Path, settings: Iterable[str] = ()) -> Config:
    """Read a YAML config. Each setting is `key.path=value`; paths are relative to the config."""
    path = Path(path)
    try:
        with path.open("rb") as stream:
            raw = stream.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}. `hedonic init FILE` drafts one.") from None
    if len(raw) > limits.CONFIG_BYTES:
        raise InputError(f"{path} is over {limits.CONFIG_BYTES:,} bytes, the limit for a config. Is it the sales file?")
    document, lines = yaml_text.parse(yaml_text.decode(raw), str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a config: it needs a `sales:` section. `hedonic init FILE` drafts one.")
    places = {key: f"{path}, line {line}" for key, line in lines.items()}
    typed = parse_settings(settings)
    for key, value in typed.items():
        document = _assign(document, key.split("."), value)
        places[tuple(key.split("."))] = f"--set {key}"
    config = validate(Config, document, path.absolute().parent, places | {(): str(path)}, typed.values())
    return config if config.name else config.model_copy(update={"name": path.stem})


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Split each `key.path=value`, reading the value as YAML."""
    parsed = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(f"--set {setting}: write it as key.path=value, such as --set svc.solver=dense.")
        literal = text.startswith(("%", "*")) or text in (",", "|", "\t")  # shells have eaten the quotes by now
        parsed[key.strip()] = text if literal else yaml_text.parse(text, f"--set {key}")[0]
    return parsed


def override(config: S, values: Mapping[str, Any]) -> S:
    """A copy of a config, or of a section, with values set by dotted key."""
    document = config.model_dump(by_alias=True)
    for key, value in values.items():
        document = _assign(document, key.split("."), value)
    return validate(type(config), document, Path.cwd())


def validate(
    section: type[S],
    document: Any,
    folder: Path | None = None,
    places: Mapping[yaml_text.Key, str] | None = None,
    typed: Iterable[Any] = (),
) -> S:
    """Check plain values against the schema. `places` says where each key was written; `typed` came from `--set`."""
    try:
        return section.model_validate(document, context={"folder": folder, "typed": list(typed)})
    except ValidationError as failure:
        # A misspelt key also makes its right spelling missing, and in a union the deepest failure is the telling one.
        error = min(failure.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"])))
    key = _written_key(document, error["loc"], error["type"] == "missing")
    known = places or {}
    place = next((known[key[:n]] for n in range(len(key), -1, -1) if key[:n] in known), "The config")
    name = ".".join(map(str, key))
    if error["type"] == "extra_forbidden":
        advice = suggestion(str(key[-1]), _keys_under(section, key[:-1]))
        raise InputError(f"{place}: unknown key '{name}'. {advice}")
    if error["type"] == "missing":
        raise InputError(f"{place}: {name} is required. Add it.")
    if error["type"] == "value_error":
        raise InputError(f"{place}: {name + ': ' if name else ''}{error['msg'].removeprefix('Value error, ')}.")
    wanted = "should be a group of `key: value` settings" if error["type"] == "model_type" else error["msg"]
    raise InputError(f"{place}: {name} {wanted.removeprefix('Input ')}, but it is {str(error['input'])[:60]!r}.")


def _assign(document: Any, key: list[str], value: Any) -> Any:
    if not key:
        return value
    group = document if isinstance(document, dict) else {}
    if isinstance(document, list) and all(isinstance(name, str) for name in document):
        group = {name: {} for name in document}  # features given as a list of names
    return group | {key[0]: _assign(group.get(key[0]), key[1:], value)}


def _written_key(document: Any, location: yaml_text.Key, missing: bool) -> yaml_text.Key:
    """Pydantic's location without the names that it adds for the members of a union."""
    key = []
    for part in location:
        if isinstance(document, dict) and part in document:
            document = document[part]
            key.append(part)
    return (*key, location[-1]) if missing else tuple(key)


def _keys_under(hint: Any, key: yaml_text.Key) -> list[str]:
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        fields = {field.alias or name: field.annotation for name, field in hint.model_fields.items()}
        if not key:
            return list(fields)
        return _keys_under(fields[str(key[0])], key[1:]) if key[0] in fields else _keys_under(hint, key[1:])
    return [name for argument in get_args(hint) for name in _keys_under(argument, key)]
