"""Writes commands.md and config.md from the code. `make docs` runs it, and a test fails when they are stale."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer.main
from pydantic import BaseModel

from hedonic_cli.cli.app import app
from hedonic_cli.config import Config

COMMANDS = """# Commands

<!-- Written by `make docs` from the commands' own help. -->

`hedonic --version` prints the version, and `hedonic --install-completion` sets up completion in your shell.
Progress goes to standard error, on a terminal only. [Cron and CI](cron-and-ci.md) has the exit codes.
"""
CONFIG = """# Config

<!-- Written by `make docs` from the schema. -->

One YAML file serves every command. Only `sales` is required, and an unknown key is an error that suggests the nearest
one. `--set key.path=value` overrides any key; the value is read as YAML. Paths are relative to the config; one given by
`--set` that is not found there is looked for from the working folder. Distances are in metres, or in the file's own
units with `crs: planar`.
`hedonic schema` prints the JSON Schema. Below, `NAME` stands for a name of your choice, and a blank default means
unset or chosen from the data.
"""


def commands_page():
    lines = [COMMANDS]
    for name, command in typer.main.get_command(app).commands.items():
        about, example = (" ".join(part.split()) for part in command.help.split("Example:"))
        arguments = [(p.metavar or f"[{p.name.upper()}]") for p in command.params if p.param_type_name == "argument"]
        lines += [f"## {' '.join([name, *arguments])}", "", about, "", f"    {example}", ""]
        rows = []
        for p in command.params:
            written = p.metavar or p.name.upper()
            if p.param_type_name == "option":
                written = p.opts[0] if p.is_flag else f"{p.opts[0]} {written}"
            rows.append(f"| `{written}` | {(p.help or '').replace('<', '&lt;')} |")
        lines += ["| Option | Meaning |", "|---|---|", *rows, ""] if rows else []
    return "\n".join(lines)


def _inside(hint):
    """The sections that a type holds, each with the path to it."""
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        return [("", hint)]
    step = ".NAME" if get_origin(hint) is dict else ""
    return [(step + path, section) for argument in get_args(hint) for path, section in _inside(argument)]


def _choices(hint):
    if get_origin(hint) is Literal:
        return [f"`{choice}`" for choice in get_args(hint)]
    return [choice for argument in get_args(hint) for choice in _choices(argument)]


def _section(path, section):
    rows, nested = [], []
    for name, field in section.model_fields.items():
        key = field.alias or name
        nested += [(f"{path}.{key}{step}".lstrip("."), inner) for step, inner in _inside(field.annotation)]
        if field.description:
            default = field.default if isinstance(field.default, str | int | float | list) else None
            shown = "" if default is None else f"`{json.dumps(default).replace(chr(34), '')}`"
            choices = [
                choice for choice in dict.fromkeys(_choices(field.annotation)) if choice not in field.description
            ]
            also = f" Choices: {', '.join(dict.fromkeys(_choices(field.annotation)))}." if choices else ""
            rows.append(f"| `{key}` | {'required' if field.is_required() else shown} | {field.description}{also} |")
    head = [f"## {path or 'Top level'}", "", section.__doc__, "", "| Key | Default | Meaning |", "|---|---|---|"]
    return [*head, *rows, "", *(line for inner in nested for line in _section(*inner))]


def pages():
    return {"commands.md": commands_page(), "config.md": "\n".join([CONFIG, *_section("", Config)])}


if __name__ == "__main__":
    for name, text in pages().items():
        (Path(__file__).parent / name).write_text(text, "utf-8")
