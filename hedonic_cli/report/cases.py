"""From a saved roll to what its properties' pages say."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError, listing
from hedonic_cli.explain import grids
from hedonic_cli.explain.comparables import comparables_table
from hedonic_cli.explain.what_if import Changes, WhatIf
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.records import Properties
from hedonic_cli.features.typical import typical_features
from hedonic_cli.feedback import progress
from hedonic_cli.pipeline.backdrop import BACKDROP
from hedonic_cli.pipeline.history import HISTORY, NO_HISTORY, SHOWN, own_sales
from hedonic_cli.pipeline.level import Carried
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.valuer import FIRST_COLUMN, Valuer
from hedonic_cli.report.backdrop import Backdrop
from hedonic_cli.report.case import Case, MarketFacts
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.project import PLANAR

NO_ROWS = pd.DataFrame({"row": []})
SAME_LOG_VALUE = 1e-6


def cases_of(roll: SavedRoll, positions: np.ndarray, changes: Changes) -> dict[int, Case]:
    """By their positions on the roll, in the order given."""
    run = roll.run
    by_row = run.table("changes").set_index("row") if "changes" in run.table_names else None
    cases = {
        position: Case(
            figures=roll.values.iloc[position],
            shown=roll.shown.iloc[position],
            change=None if by_row is None else by_row.loc[roll.rows[position]],
        )
        for position in positions
    }
    stored_comparables = run.table("comparables") if "comparables" in run.table_names else None
    for valuer, valued in roll.by_market(positions):
        if lacking := [name for name in changes if name not in valuer.config.features]:
            raise InputError(f"--with: a vacant lot has no {listing(lacking)}. Explain it in a run of its own.")
        for _, of_one_date in roll.values.iloc[valued].groupby(FIRST_COLUMN, dropna=False):
            own = {position: cases[position] for position in of_one_date.index}
            with progress("Working out the adjustments"):
                cases |= _explained(own, roll, valuer, stored_comparables, changes)
    return cases


def _explained(
    cases: dict[int, Case], roll: SavedRoll, valuer: Valuer, comparables: pd.DataFrame | None, changes: Changes
) -> dict[int, Case]:
    """Valued properties of one market and one date."""
    model = valuer.appraisal
    positions = np.array(list(cases))
    as_read, _ = roll.properties(valuer, positions)
    subjects = valuer.as_seen(as_read)
    log_value = roll.values["log_mean"].to_numpy()[positions]
    if roll.run.command == "value":
        _check_same_values(valuer, as_read, log_value)
        found = model.comparables(subjects, log_value, valuer.config.appraise.comparables)
        comparables = None if found is None else comparables_table(subjects, found)
    market = _market_facts(roll, valuer, positions[0], subjects)
    market_name = roll.markets.iloc[positions[0]]
    history = roll.fitted_table(HISTORY, market_name)
    history = NO_HISTORY if history is None else history
    is_blank = pd.DataFrame(valuer.guard.filler.blanks(as_read), columns=as_read.features.columns)
    recorded = as_read.features.mask(is_blank)

    adjustments = NO_ROWS
    if comparables is None or model.sales is None:
        comparables = NO_ROWS
    else:
        comparables = comparables[comparables["row"].isin(subjects.row)]
        comparables = _described(comparables, roll.of_fit, market_name, history, model.sales)
        of_subject = {row: set(is_blank.columns[own]) for row, own in zip(subjects.row, is_blank.to_numpy(bool))}
        blanks = [of_subject[row] | own for row, own in zip(comparables["row"], comparables["blanks"])]
        if history is NO_HISTORY:  # a run before format 3 keeps the lines that it gave
            blanks = [set() for _ in blanks]
        adjustments = grids.adjustments(model, subjects, comparables, blanks)
    steps = grids.steps(model, market.homes, subjects, log_value)
    what_if = WhatIf.of(valuer, as_read, changes) if changes else None
    factors = model.factors(subjects)
    sales = own_sales(history, valuer, subjects)
    sales_of = sales.groupby("subject").indices
    comparables_of, adjustments_of, steps_of = (
        each.groupby("row").indices for each in (comparables, adjustments, steps)
    )
    return {
        position: replace(
            cases[position],
            market=market,
            recorded=recorded.iloc[n],
            seen=subjects.features.iloc[n],
            regions=subjects.regions.iloc[n],
            xy=None if subjects.xy is None else subjects.xy[n],
            own_sales=sales.iloc[sales_of.get(n, [])],
            comparables=comparables.iloc[comparables_of.get(row, [])],
            adjustments=adjustments.iloc[adjustments_of.get(row, [])],
            steps=steps.iloc[steps_of[row]],
            value_with=float(what_if.value[n]) if what_if else np.nan,
            supported=bool(what_if.supported[n]) if what_if else True,
            factors=[replace(factor, of_each=factor.of_each[[n]]) for factor in factors],
        )
        for n, (position, row) in enumerate(zip(positions, subjects.row))
    }


def _check_same_values(valuer: Valuer, as_read: Properties, log_value: np.ndarray) -> None:
    """A `value` run keeps its cells and not what it made of them, so a page must not rest on another reading."""
    if not np.allclose(valuer.predict(as_read).predictive.location, log_value, rtol=0, atol=SAME_LOG_VALUE):
        raise InputError(
            "The cells of this run no longer give its values, so no page can be made from it. Run `appraise` with that "
            "file as appraise.roll, and explain that."
        )


def _market_facts(roll: SavedRoll, valuer: Valuer, position: int, subjects: Properties) -> MarketFacts:
    name = roll.markets.iloc[position]
    homes: Properties | None = valuer.appraisal.sales
    if homes is None:  # the typical home is then the roll's
        is_alike = (roll.markets == name) & (roll.is_vacant == roll.is_vacant[position])
        homes = valuer.as_seen(roll.properties(valuer, np.flatnonzero(roll.is_valued & is_alike))[0])
    drawn = roll.fitted_table(BACKDROP, name)
    return MarketFacts(
        homes=homes,
        typical=typical_features(homes.features).iloc[0],
        domain=valuer.guard.domain,
        in_metres=valuer.projection is not None and valuer.projection.source != PLANAR,
        carried=Carried.of(valuer, homes, None if subjects.day is None else float(subjects.day[0])),
        config=valuer.config,
        backdrop=None if drawn is None else Backdrop.of(drawn),
    )


def _described(
    comparables: pd.DataFrame, whole: SavedRoll, market: str, history: pd.DataFrame, sales: Properties
) -> pd.DataFrame:
    """With each sale's `name`, from the sales file or else from the roll, and the set of its `blanks`."""
    comparables = comparables.reset_index(drop=True)
    of_sale = history.set_index("sale_row").reindex(comparables["sale_row"]).reset_index(drop=True)
    shown = pd.DataFrame(index=comparables.index)
    for name in whole.config.appraise.show:
        shown[name] = of_sale.get(SHOWN + name, pd.Series(index=shown.index, dtype="str"))
        if name in whole.shown and whole.ids is not None and "sale_property_id" in comparables:
            by_id = whole.shown[name][whole.markets == market].groupby(whole.ids).first()
            found = match_labels(comparables["sale_property_id"], by_id.index)
            shown[name] = shown[name].fillna(pd.Series(by_id.array.take(found, allow_fill=True)))
    marks = sales.features.filter(regex=f"{re.escape(INDICATOR)}$")  # all that a run without a history knows of blanks
    marked = marks.to_numpy(bool)[pd.Index(sales.row).get_indexer(comparables["sale_row"])]
    blanks = [
        set(listed.split("; ")) | {name.removesuffix(INDICATOR) for name in marks.columns[own]}
        for listed, own in zip(of_sale["not_recorded"].fillna(""), marked)
    ]
    names = [", ".join(cell for cell in cells if isinstance(cell, str)) for cells in shown.to_numpy(object)]
    return comparables.assign(name=names, blanks=blanks)
