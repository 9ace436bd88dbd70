"""The files that leave the office: copies of tables, a roll that a person can read, and one for a system to load."""

import pandas as pd

from hedonic_cli.config.sales import columns_of
from hedonic_cli.errors import suggestion
from hedonic_cli.feedback import warn
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.valuer import FIRST_COLUMN
from hedonic_cli.report import words
from hedonic_cli.report.sheets import apart_from, formats_of, side_by_side
from hedonic_cli.runs import copies
from hedonic_cli.runs.names import MARKET
from hedonic_cli.runs.result import Result
from hedonic_cli.tables.table import header_key

COPIED = ("values", "comparables", "ratios")  # the tables that `appraise.formats` applies to
ROLL_HEADERS = {
    "value": "Value",
    "land_value": "Land",
    "building_value": "Building",
    "lower": "Range from",
    "upper": "Range to",
    "confidence": "Chance of a sale within 10%",
    "fsd": "Forecast standard deviation",
    "previous_value": "Previous value",
    "change": "Change",
    FIRST_COLUMN: "Valuation date",
    "override_reason": "Appraiser's reason",
}
EXPORT_NUMBER = "{:.15g}"  # which writes a whole number without decimals
MONEY_DECIMALS = 2


def add_roll_files(result: Result) -> None:
    """Those that the config of an `appraise` or `value` result asks for."""
    assert result.config
    settings = result.config.appraise
    for name in [name for name in COPIED if name in result.table_names]:
        if "csv" in settings.formats:
            result.files[f"{name}.csv"] = copies.as_csv(result[name])
        if "xlsx" in settings.formats:
            result.files[f"{name}.xlsx"] = copies.as_xlsx(result[name], name, formats=formats_of(result[name]))
    if settings.show:
        _warn_of_absent(settings.show, result.table("values", most_rows=1).columns)
    if "xlsx" in settings.formats and "log_sd" in result["values"]:
        result.files["roll.xlsx"] = _readable(SavedRoll.of(result))
    if settings.export:
        _add_export(result, SavedRoll.of(result))


def _warn_of_absent(shown: list[str], columns: pd.Index) -> None:
    own = columns[: columns.get_loc(FIRST_COLUMN)]
    known = {header_key(name).removesuffix("_input") for name in own}
    for name in shown:
        if header_key(name) not in known:
            warn(f"The roll has no column '{name}', which appraise.show names. {suggestion(name, own)}")


def _further_figures(roll: SavedRoll) -> pd.DataFrame:
    """What the office may ask for beside the columns of `values`."""
    further = pd.DataFrame({"row": roll.rows, "fsd": roll.values.get("log_sd")})
    if roll.ids is not None:
        further["property_id"] = roll.ids
    if "changes" in roll.run.table_names:
        further[["previous_value", "change"]] = roll.run.table("changes")[["previous_value", "change"]]
    return further


def _readable(roll: SavedRoll) -> bytes:
    config = roll.config
    further = _further_figures(roll)
    ours = roll.values.loc[:, FIRST_COLUMN:]
    figures = side_by_side(ours, further.drop(columns="row")).filter(list(ROLL_HEADERS))
    formats = {ROLL_HEADERS.get(name, name): code for name, code in formats_of(figures).items()}
    flags = ours["flags"].fillna("")
    notes = {text: " ".join(words.flag_sentences(text, config)) for text in flags.unique()}
    figures = figures.rename(columns=ROLL_HEADERS).assign(Notes=flags.map(notes))

    identity = pd.DataFrame({"Row": roll.rows} if roll.ids is None else {"Property": roll.ids})
    if config.sales.market:
        identity["Market"] = ours[MARKET]
    parts_of_id = columns_of(config.sales.property_id)  # as they are written, zeros and all
    named = [*(parts_of_id if len(parts_of_id) > 1 else []), *config.regions]
    places = {name: labels for name in named if (labels := roll.labels(name)) is not None}
    worded = {name: words.in_office_words(name, labels, config) for name, labels in places.items()}
    described = roll.shown.assign(**worded).rename(columns=lambda name: words.capitalised(words.label_of(name, config)))
    table = side_by_side(identity, apart_from(described, [*identity, *figures]), figures)
    frozen = 1 + min(1, len(roll.shown.columns))
    return copies.workbook([copies.Sheet(name="roll", table=table, formats=formats, frozen_columns=frozen)])


def _add_export(result: Result, roll: SavedRoll) -> None:
    """A column that is not there fails the run, which is written all the same."""
    available = dict(_further_figures(roll).items()) | dict(
        roll.values.drop(columns="geometry", errors="ignore").items()
    )
    by_key = {header_key(name): name for name in available}
    columns = {}
    for header, asked in roll.config.appraise.export.items():
        if header_key(asked) not in by_key:
            result.failures.append(
                f"export.csv was not written: the values have no column '{asked}'. {suggestion(asked, available)}"
            )
            return
        name = by_key[header_key(asked)]
        column = available[name]
        if column.dtype.kind == "f":
            is_money = name in roll.values.loc[:, FIRST_COLUMN:] and formats_of(roll.values).get(name) == "#,##0"
            rounded = column.round(MONEY_DECIMALS) if is_money else column
            column = rounded.astype(float).map(EXPORT_NUMBER.format, na_action="ignore")
        columns[header] = column
    result.files["export.csv"] = copies.as_csv(pd.DataFrame(columns)).removeprefix("\ufeff".encode())
