"""`init`: a commented config for a sales file."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hedonic_cli.config import Config, override, validate
from hedonic_cli.config.load import parse_settings
from hedonic_cli.config.ratio_study import StudySettings
from hedonic_cli.config.sales import FileFormat
from hedonic_cli.drafting import KEY_SETTINGS, as_given, guess_columns
from hedonic_cli.drafting.joins import describes_buildings, guess_join, has_key_for, sell_as_homes
from hedonic_cli.drafting.layers import guess_layer
from hedonic_cli.drafting.price import guess_price
from hedonic_cli.drafting.sample import Sample, read_sample
from hedonic_cli.drafting.text import DraftedJoin, config_text
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.runs.result import Result
from hedonic_cli.tables.composite import read_key
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.joins import Joiner
from hedonic_cli.tables.project import PLANAR
from hedonic_cli.tables.table import RawTable, Request, header_key

CONFIG = "config.yaml"


def init(
    file: str | Path, folder: str | Path = ".", settings: Iterable[str] = (), others: Iterable[str | Path] = ()
) -> Result:
    """Draft a config from the names and contents of a file's columns.

    Args:
        file: The sales.
        folder: Where the config will be saved, since its paths are relative to that.
        settings: Texts such as "sales.price=PAID". The rest is drafted around them.
        others: Tables to join, such as parcels and buildings, and map layers.

    Returns:
        No table. The config's text is `files["config.yaml"]`, and the summary says what was guessed.
    """
    changes = parse_settings(settings)
    key_columns = {key: changes.pop(key) for key in KEY_SETTINGS if key in changes}
    given = override(StudySettings(), changes)
    joins: list[DraftedJoin] = []
    with collect_warnings() as warnings:
        wanted = tuple(value for key, value in key_columns.items() if isinstance(value, str) and key != "sales.crs")
        table = read_table(file, Request(form=given.sales, wanted=wanted, limits=given.limits, wkt_unless=()))
        rows_read = len(table)
        everything = table  # with the rows that lack a building
        layers = {}
        for other in others:
            form = FileFormat(encoding=given.sales.encoding, decimal=given.sales.decimal)
            theirs = read_sample(read_table(other, Request(form=form, limits=given.limits, wkt_unless=())), form)
            if theirs.table.geometry and not has_key_for(read_sample(table, form), theirs):
                layers[other] = theirs
                continue
            everything, table, join = _joined(everything, table, other, theirs, given, key_columns)
            joins.append(replace(join, settings={"path": _relative(other, folder)} | join.settings))
        has_only_dwellings = any("keep" in join.settings for join in joins)
        guess = guess_columns(table, given.sales, key_columns, has_only_dwellings, everything)
        taken = set(map(header_key, table.cells.column_names))
        for other, layer in layers.items():
            guess_layer(guess, layer, _relative(other, folder), Path(other).name.partition(".")[0], taken)
    sales = {"path": _relative(file, folder)} | guess.sales | given.sales.model_dump(exclude_defaults=True)
    checks = [f"Check sales.{key}. {reason}" for key, reason in guess.to_check.items()]
    checks += [f"Check sales.keep.{column}. {reason}" for column, reason in guess.rule_checks.items()]
    checks += [f"Check the join of {join.settings['path']}. {reason}" for join in joins for reason in join.checks]
    checks += [f"Check features.{name}. {reason}" for name, reason in guess.feature_checks.items()]
    checks += [f"Check land. {guess.land_check}"] if guess.land else []
    summary = {
        "rows_read": rows_read,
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


def _joined(
    everything: RawTable,
    table: RawTable,
    path: str | Path,
    theirs: Sample,
    given: StudySettings,
    key_columns: dict[str, Any],
) -> tuple[RawTable, RawTable, DraftedJoin]:
    """Both tables with another's latest records, the second less any rows that need one and lack it; and the join."""
    form = theirs.form
    other = theirs.whole
    ours = read_sample(table, form)
    settings, checks = guess_join(ours, theirs)
    trial = {
        "sales": {"price": "price", "crs": PLANAR} | form.model_dump(),
        "joins": [{"path": str(path)} | settings | {"required": True}],
        "limits": given.limits.model_dump(),
    }
    config = validate(Config, trial, Path.cwd())
    (join,) = config.joins
    with collect_warnings():  # the draft is not yet whole
        everything = replace(Joiner(config).onto(everything, when=None, side="sales"), joined=0)
    positions = np.flatnonzero(np.isin(everything.rows, table.rows))
    has_record = everything.column(join.record_column, "joins").to_numpy(zero_copy_only=False)[positions]
    everything = replace(everything, cells=everything.cells.drop_columns(join.record_column))
    joined = everything.take(positions)

    is_of_buildings = describes_buildings(theirs) and not describes_buildings(ours)
    if is_of_buildings and "required" not in settings:
        price = guess_price(
            as_given({key: key_columns[key] for key in key_columns if key == "sales.price"}, ours), ours
        )
        if not sell_as_homes(has_record[np.isin(table.rows, ours.table.rows)], price):
            settings["required"] = True
            checks.append("A parcel with no record here is taken to have no home on it, and gets no value.")
    if "required" in settings:
        joined = joined.take(np.flatnonzero(has_record))

    keys = read_key(other, join.their_key or join.key, "joins.key")
    is_plain = not (keys.duplicated().any() or join.their_key or join.keep or join.until)
    return (
        everything,
        joined,
        DraftedJoin(settings=settings, checks=checks, is_of_buildings=is_of_buildings, is_plain=is_plain),
    )
