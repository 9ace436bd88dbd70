"""`init`: a commented config for a sales file."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

from hedonic_cli.config import override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.config.ratio_study import StudySettings
from hedonic_cli.config.schema import RESERVED
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.guess import Guess, guess_columns
from hedonic_cli.sales.reading.files import read_table
from hedonic_cli.sales.reading.table import Request

CONFIG = "config.yaml"
_COMMENTS = {
    "path": "relative to this file",
    "property_id": "finds repeat sales, and keeps a house's own sale out of its value",
    "crs": "distances are worked in metres",
}


def init(file: str | Path, folder: str | Path = ".", settings: Iterable[str] = ()) -> Result:
    """Draft a config that is to be saved in `folder`. Its text is `files["config.yaml"]`."""
    given = override(StudySettings(), parse_settings(settings))
    with collect_warnings() as heard:
        table = read_table(file, Request(given.sales, limits=given.limits))
        guess = guess_columns(table, given.sales)
    path = Path(os.path.relpath(Path(file).resolve(), Path(folder).resolve())).as_posix()
    text = _render(guess, {"path": path} | guess.sales | given.sales.model_dump(exclude_defaults=True))
    summary = {
        "rows_read": len(table),
        "guessed": guess.sales,
        "features": list(guess.features),
        "regions": guess.regions,
        "left_out": guess.left_out,
        "warnings": heard + [f"Check sales.{key}. {doubt}" for key, doubt in guess.doubts.items()],
    }
    return Result("init", summary=summary, files={CONFIG: text.encode()})


def _yaml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    bare = isinstance(value, str) and re.fullmatch(r"(?!(?i:true|false|null)$)(\.\./)*[^\W\d][\w./-]*(:\d+)?", value)
    return str(value) if bare else json.dumps(value, ensure_ascii=False)


def _render(guess: Guess, sales: dict[str, object]) -> str:
    lines = [
        "# Drafted by `hedonic init` from the file's names and numbers. Read it, above all any line marked CHECK.",
        "sales:",
    ]
    for key in sales | guess.doubts:
        comment = f"CHECK: {guess.doubts[key]}" if key in guess.doubts else _COMMENTS.get(key)
        line = f"  {key}: {_yaml(sales[key])}" if key in sales else f"  # {key}:"
        lines.append(f"{line:<32} # {' '.join(comment.split())}" if comment else line)
    lines += ["  # keep:                        # leave out sales that were not at arm's length"]
    lines += [f"  #   {_yaml(sales['price'])}: {{min: 10000}}", ""]
    lines.append("features:                        # varying: over space. smooth: a curve")
    for name, settings in guess.features.items():
        key, own = (f"{name}_1", {"column": name}) if name in RESERVED else (name, {})
        lines.append(f"  {_yaml(key)}: {_yaml(own | settings)}")
    lines += [f"  # {_yaml(name)} was left out: {' '.join(why.split())}" for name, why in guess.left_out.items()]
    if guess.regions:
        lines += ["", f"{'regions: ' + _yaml(guess.regions):<32} # coarsest first"]
    return "\n".join(lines) + "\n"
