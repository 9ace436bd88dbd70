"""`init`: a commented config for a sales file."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from hedonic_cli.config import Config, override, validate
from hedonic_cli.config.load import parse_settings
from hedonic_cli.config.ratio_study import StudySettings
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.drafting import guess_columns
from hedonic_cli.drafting.joins import guess_join
from hedonic_cli.drafting.text import DraftedJoin, config_text
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.runs.result import Result
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.joins import Joiner
from hedonic_cli.tables.project import PLANAR
from hedonic_cli.tables.table import RawTable, Request

CONFIG = "config.yaml"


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
    return Result("init", summary=summary, files={CONFIG: config_text(guess, sales, joins).encode()})


def _relative(file: str | Path, folder: str | Path) -> str:
    path = Path(file).resolve()
    try:
        return Path(os.path.relpath(path, Path(folder).resolve())).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return path.as_posix()


def _joined(table: RawTable, path: str | Path, given: StudySettings) -> tuple[RawTable, DraftedJoin]:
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
    return replace(joined, joined=0), DraftedJoin(settings=settings, checks=checks, is_roll=is_roll)
