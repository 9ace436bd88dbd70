"""`explain`: a page for each of some properties, from the run folder alone."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError, listing
from hedonic_cli.explain.what_if import parse_changes
from hedonic_cli.feedback import collect_warnings, progress, warn
from hedonic_cli.pipeline.job import digests
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.report.cases import cases_of
from hedonic_cli.report.property_page import render_case
from hedonic_cli.runs.read import open_run
from hedonic_cli.runs.result import Result
from hedonic_cli.tables.composite import has_columns, read_key
from hedonic_cli.tables.encoding import detect_encoding
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.requests import request_for_other

LONGEST_NAME = 60
RESERVED_NAMES = re.compile(r"(?i)con|prn|aux|nul|com\d|lpt\d|report|(.*-)?row-\d+")


def explain(
    run: str | Path | Result,
    ids: Iterable[str] = (),
    *,
    rows: Iterable[int] = (),
    id_file: str | Path | None = None,
    changes: Iterable[str] = (),
) -> Result:
    """Write a page that defends each of some values.

    Args:
        run: A run of `appraise`, or of `value` with its model, as a folder or a result.
        ids: The properties.
        rows: Or their rows of the roll, from 1.
        id_file: Or a file of their ids.
        changes: Facts to try, such as "beds=4".

    Returns:
        The tables `pages`, `adjustments` and `steps`. The pages are in `files`.
    """
    ids = [str(each) for each in ([ids] if isinstance(ids, str) else ids)]
    rows = [int(row) for row in rows]
    changes = list(changes)
    stored = open_run(run)
    roll = SavedRoll.of(stored)
    if roll.fitted.command != "appraise":
        raise InputError(
            f"These values are from a run of `{roll.fitted.command}`. Only those of `appraise` have pages."
        )
    config = roll.config
    parsed_changes = parse_changes(changes, config)
    inputs = digests(id_file) | roll.fitted.files_of("model")
    result = Result("explain", config=config, name=config.name or "hedonic", inputs=inputs)
    with collect_warnings() as warnings:
        positions = _positions(roll, ids + (_read_ids(id_file, roll) if id_file else []), rows)
        cases = cases_of(roll, positions, parsed_changes)
        pages = pd.DataFrame({"row": roll.rows[positions]})
        if roll.ids is not None:
            pages["property_id"] = roll.ids.array[positions]
        pages["page"] = _file_names(pages)
        pages["value"] = roll.values["value"].to_numpy()[positions]
        if changes:
            pages["value_with"] = [case.value_with for case in cases.values()]
        summary = roll.fitted.summary
        with progress("Writing pages", len(pages)) as advance:
            for page, case in zip(pages.to_dict("records"), cases.values()):
                title = page.get("property_id")
                title = f"Property {title}" if isinstance(title, str) else f"Row {page['row']}"
                result.files[page["page"]] = render_case(title, case, config, summary, parsed_changes).encode()
                advance(1)
        unvalued = int(pages["value"].isna().sum())
        if unvalued:
            warn(f"{unvalued:,} of these properties have no value. Their pages say why.")
    result.tables["pages"] = pages
    for name in ("adjustments", "steps"):
        parts = [part for case in cases.values() if "line" in (part := getattr(case, name))]
        if parts:
            result.tables[name] = pd.concat(parts, ignore_index=True)
    result.summary = {"pages": len(pages), "first_page": pages["page"][0], "warnings": warnings}
    result.arguments = {
        "run": stored.path and str(stored.path),
        "ids": ids,
        "rows": rows,
        "id_file": id_file and str(Path(id_file).absolute()),
        "changes": changes,
    }
    return result


def _read_ids(path: str | Path, roll: SavedRoll) -> list[str]:
    """From a table that has the config's id columns or `property_id`, or from text with an id on each line."""
    path = Path(path)
    columns = roll.config.sales.property_id
    if path.suffix.lower() in ("", ".txt", ".csv"):
        text = path.read_text(detect_encoding(path, roll.config.sales.encoding), errors="replace").lstrip("\ufeff")
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        if not lines or not re.search(r"[,;\t|]", lines[0]):
            headed = lines and lines[0].casefold() in ("id", "property_id", str(columns).casefold())
            return [line.strip('"') for line in (lines[1:] if headed else lines)]
    table = read_table(path, request_for_other(roll.config))
    key = columns if columns and has_columns(table, columns) else "property_id"
    return read_key(table, key, "--ids").dropna().tolist()


def _positions(roll: SavedRoll, ids: list[str], rows: list[int]) -> np.ndarray:
    """Where the asked properties are on the roll, each once and in the order asked."""
    if not ids and not rows:
        raise InputError("Say which properties to explain, with --id, --ids or --row.")
    found = pd.Index(roll.rows).get_indexer(rows).tolist()
    if -1 in found:
        raise InputError(f"The roll has no row {rows[found.index(-1)]}. Rows are as in the column `row` of its values.")
    if ids:
        if roll.ids is None:
            raise InputError("This run has no property ids. Use --row, with the column `row` of its values.")
        code, distinct = pd.factorize(roll.ids)
        asked = match_labels(pd.Series(ids, dtype="str").str.strip(), distinct)
        if (asked < 0).any():
            unknown = [each for each, position in zip(ids, asked) if position < 0]
            raise InputError(
                f"The roll has no property {listing(unknown)}. Its ids are such as {listing(distinct[:2])}."
            )
        rows_of = pd.Series(code).groupby(code).indices
        found += [position for each in asked for position in rows_of[each]]
    return np.array(list(dict.fromkeys(found)))


def _file_names(pages: pd.DataFrame) -> list[str]:
    """An id is a file's name only if it is plain, and safe on any system. Otherwise the row tells pages apart."""
    ids = pages["property_id"].fillna("") if "property_id" in pages else pd.Series("", pages.index)
    names = []
    for own_id, row, shared in zip(ids, pages["row"], ids.str.casefold().duplicated(keep=False)):
        plain = re.sub(r"[^A-Za-z0-9-]+", "_", own_id)[:LONGEST_NAME].strip("_-")
        safe = plain and plain == own_id and not shared and not RESERVED_NAMES.fullmatch(plain)
        names.append(f"{plain}.html" if safe else f"{plain}-row-{row}.html".lstrip("-"))
    return names
