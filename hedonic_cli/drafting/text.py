"""A drafted config as commented YAML."""

import datetime
import json
import re
from dataclasses import dataclass

from hedonic_cli.config.schema import RESERVED
from hedonic_cli.drafting import Guess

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
class DraftedJoin:
    """A join's settings, and what to check of them."""

    settings: dict[str, object]
    checks: list[str]
    is_of_buildings: bool  # and so may lack some parcels
    is_plain: bool  # whether it has one row for each, under the sales' own key


def config_text(guess: Guess, sales: dict[str, object], joins: list[DraftedJoin]) -> str:
    """The text of the config. `sales` is that section in full: the path, the guesses and what the user set."""
    sections = [_sales_lines(sales, guess.to_check) + _keep_lines(guess), _join_lines(joins)]
    sections += [_layer_lines(guess), _extract_lines(guess), _feature_lines(guess)]
    if guess.regions:
        sections.append([_commented(f"regions: {_yaml(guess.regions)}", "coarsest first")])
    if guess.land:
        lines = [f"  {key}: {_yaml(value)}" for key, value in guess.land.items()]
        sections.append([_commented("land:", f"CHECK: {guess.land_check}"), *lines])
    listings = [join for join in joins if join.settings["key"] == guess.sales.get("property_id")]
    listings.sort(key=lambda join: join.is_of_buildings)
    rolls = [join.settings["path"] for join in listings]
    if guess.one_row_each and not all(rule.get("roll") for rule in guess.keep.values()):
        rolls.append(sales["path"])
    appraise = [
        "appraise:",
        _commented("  # model: schedule", "for tables of rates to publish or load; a little less accurate"),
        _commented("  vertical_equity: true", "cheap and dear homes alike; the run states its cost"),
    ]
    if guess.forward_test:
        appraise.append(_commented("  test: forward", "on the last months' sales, since a roll is for a later date"))
    if rolls:
        appraise.append(_commented(f"  roll: {_yaml(rolls[0])}", "it lists the properties to value"))
    if listings and not listings[0].is_plain:
        appraise.append(_commented("  once: true", "each of them once, however many rows it has"))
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


def _join_lines(joins: list[DraftedJoin]) -> list[str]:
    lines = ["joins:"] if joins else []
    for join in joins:
        lines += [f"  # CHECK: {_on_one_line(check)}" for check in join.checks]
        lines.append(f"  - {_yaml(join.settings)}")
    return lines


def _layer_lines(guess: Guess) -> list[str]:
    lines = [f"  - {_yaml(layer)}" for layer in guess.layers]
    return [_commented("layers:", "add `keep` to measure to some shapes only"), *lines] if lines else []


def _extract_lines(guess: Guess) -> list[str]:
    lines = [f"  {_yaml(name)}: {_yaml(extract)}" for name, extract in guess.extract.items()]
    return [_commented("extract:", "new columns, from parts of these"), *lines] if lines else []


def _feature_lines(guess: Guess) -> list[str]:
    lines = [_commented("features:", "varying: over space. smooth: a curve. direction: more never lowers a value")]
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
    if isinstance(value, str) and "\\" in value and value.isprintable():  # a pattern, which reads best unescaped
        return "'" + value.replace("'", "''") + "'"
    return json.dumps(value, ensure_ascii=False)
