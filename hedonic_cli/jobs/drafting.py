"""`init`: a commented config for a sales file."""

import datetime
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from hedonic_cli.config import Config, override, validate
from hedonic_cli.config.load import parse_settings
from hedonic_cli.config.ratio_study import StudySettings
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.config.schema import RESERVED
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.guess import Guess, guess_columns
from hedonic_cli.sales.guess.joins import guess_join
from hedonic_cli.sales.joins import Joiner
from hedonic_cli.sales.project import PLANAR
from hedonic_cli.sales.reading.composite import read_key
from hedonic_cli.sales.reading.files import read_table
from hedonic_cli.sales.reading.table import RawTable, Request

CONFIG = "config.yaml"
_COMMENT_COLUMN = 32  # the width to which a line is padded before its comment
_COMMENTS = {  # by key of `sales`
    "path": "relative to this file",
    "property_id": "finds repeat sales, and keeps a house's own sale out of its value",
    "crs": "distances are worked in metres",
}
_NEEDS_NO_QUOTES = re.compile(
    r"(?!(?i:true|false|null)$)"  # not a word that YAML gives a meaning
    r"(\.\./)*[^\W\d][\w./-]*"  # a name or a relative path
    r"(:\d+)?"  # or a code such as EPSG:4326
)


@dataclass(frozen=True)
class _DraftedJoin:
    settings: dict[str, object]
    checks: list[str]
    is_roll: bool  # whether it has one row for each property, and more of them than sold


def init(
    file: str | Path, folder: str | Path = ".", settings: Iterable[str] = (), others: Iterable[str | Path] = ()
) -> Result:
    """Draft a config that is to be saved in `folder`. Its text is `files["config.yaml"]`.

    `others` are tables to join onto the sales, such as parcels and buildings.
    """
    given = override(StudySettings(), parse_settings(settings))
    joins = []
    with collect_warnings() as warnings:
        table = read_table(file, Request(form=given.sales, limits=given.limits, wkt_unless=()))
        for other in others:
            table, join = _joined(table, other, given)
            joins.append(replace(join, settings={"path": _relative(other, folder)} | join.settings))
        guess = guess_columns(table, given.sales)
    sales = {"path": _relative(file, folder)} | guess.sales | given.sales.model_dump(exclude_defaults=True)
    checks = [f"Check sales.{key}. {reason}" for key, reason in guess.to_check.items()]
    checks += [f"Check sales.keep.{column}. {reason}" for column, reason in guess.rule_checks.items()]
    checks += [f"Check the join of {join.settings['path']}. {reason}" for join in joins for reason in join.checks]
    checks += [f"Check features.{name}. {reason}" for name, reason in guess.feature_checks.items()]
    summary = {
        "rows_read": len(table),
        "guessed": guess.sales,
        "features": list(guess.features),
        "regions": guess.regions,
        "left_out": guess.left_out,
        "warnings": warnings + checks,
    }
    return Result("init", summary=summary, files={CONFIG: _render(guess, sales, joins).encode()})


def _relative(file: str | Path, folder: str | Path) -> str:
    path = Path(file).resolve()
    try:
        return Path(os.path.relpath(path, Path(folder).resolve())).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return path.as_posix()


def _joined(table: RawTable, path: str | Path, given: StudySettings) -> tuple[RawTable, _DraftedJoin]:
    """The table with another's latest records, and how they were joined."""
    form = FileFormat(encoding=given.sales.encoding, decimal=given.sales.decimal)
    other = read_table(path, Request(form=form, limits=given.limits, wkt_unless=()))
    settings, checks = guess_join(table, other, form)
    trial = {
        "sales": {"price": "price", "crs": PLANAR} | form.model_dump(),
        "joins": [{"path": str(path)} | settings],
        "limits": given.limits.model_dump(),
    }
    config = validate(Config, trial, Path.cwd())
    (join,) = config.joins
    joined = Joiner(config).onto(table, when=None, side="sales")
    has_unsold = len(other) > read_key(table, join.key, "joins.key").nunique()
    is_roll = has_unsold and not (join.as_of or join.combine or join.their_key)
    return replace(joined, joined=0), _DraftedJoin(settings=settings, checks=checks, is_roll=is_roll)


def _render(guess: Guess, sales: dict[str, object], joins: list[_DraftedJoin]) -> str:
    """The text of the config. `sales` is that section in full: the path, the guesses and what the user set."""
    sections = [_sales_lines(sales, guess.to_check) + _keep_lines(guess), _join_lines(joins), _feature_lines(guess)]
    if guess.regions:
        sections.append([_commented(f"regions: {_yaml(guess.regions)}", "coarsest first")])
    rolls = [join.settings["path"] for join in joins if join.is_roll]
    if guess.one_row_each and not all(rule.get("roll") for rule in guess.keep.values()):
        rolls.append(sales["path"])
    appraise = [
        "appraise:",
        _commented("  vertical_equity: true", "cheap and dear homes alike; the run states its cost"),
    ]
    if guess.forward_test:
        appraise.append(_commented("  test: forward", "on the last months' sales, since a roll is for a later date"))
    if rolls:
        appraise.append(_commented(f"  roll: {_yaml(rolls[0])}", "it lists the properties to value"))
    sections += [appraise, ["ratio_study:", _commented("  trim: 3", "extreme ratios; untrimmed figures stand beside")]]
    heading = "# Drafted by `hedonic init` from the file's names and numbers. Read it, above all any line marked CHECK."
    return heading + "\n" + "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _sales_lines(sales: dict[str, object], to_check: dict[str, str]) -> list[str]:
    """A key that needs checking but has no guess is written as a comment, for the user to fill in."""
    lines = ["sales:"]
    for key in sales | to_check:
        line = f"  {key}: {_yaml(sales[key])}" if key in sales else f"  # {key}:"
        if key in to_check:
            line = _commented(line, f"CHECK: {to_check[key]}")
        elif key in _COMMENTS:
            line = _commented(line, _COMMENTS[key])
        lines.append(line)
    return lines


def _keep_lines(guess: Guess) -> list[str]:
    if not guess.keep:
        example = f"  #   {_yaml(guess.sales['price'])}: {{min: 10000}}"
        return [_commented("  # keep:", "leave out sales that were not at arm's length"), example]
    lines = ["  keep:"]
    for column, rule in guess.keep.items():
        lines.append(f"    # CHECK: {_on_one_line(guess.rule_checks[column])}")
        lines.append(f"    {_yaml(column)}: {_yaml(rule)}")
    return lines


def _join_lines(joins: list[_DraftedJoin]) -> list[str]:
    lines = ["joins:"] if joins else []
    for join in joins:
        lines += [f"  # CHECK: {_on_one_line(check)}" for check in join.checks]
        lines.append(f"  - {_yaml(join.settings)}")
    return lines


def _feature_lines(guess: Guess) -> list[str]:
    lines = [_commented("features:", "varying: over space. smooth: a curve")]
    for column, settings in guess.features.items():
        name = column
        if column in RESERVED:
            name = f"{column}_1"
            settings = {"column": column} | settings
        line = f"  {_yaml(name)}: {_yaml(settings)}"
        check = guess.feature_checks.get(column)
        lines.append(_commented(line, f"CHECK: {check}") if check else line)
    for column, reason in guess.left_out.items():
        lines.append(f"  # {_yaml(column)} was left out: {_on_one_line(reason)}")
    return lines


def _commented(line: str, comment: str) -> str:
    return f"{line.ljust(_COMMENT_COLUMN)} # {_on_one_line(comment)}"


def _on_one_line(text: str) -> str:
    """A message may quote a cell with a line break, which would end the comment."""
    return " ".join(text.split())


def _yaml(value: object) -> str:
    """A value as YAML on one line."""
    if isinstance(value, dict):
        pairs = [f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()]
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, datetime.date):
        return str(value)
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, str) and _NEEDS_NO_QUOTES.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=False)
