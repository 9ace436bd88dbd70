"""What a vintage is computed from.

| Run     | Sales                                     | Calibration and weights | Level                 |
| start   | the file                                  | learned                 | based at 100          |
| update  | the ledger, and the file's open periods   | kept                    | linked onto the final |
| refit   | the file, and the ledger where it is thin | learned                 | linked onto the final |

A series that has no final period yet has nothing to keep, and starts afresh each time. One of format 1 is refitted at
its first update, since its filters and variances have seen sales that the screen would have left out. So is one whose
past sales today's reader takes otherwise.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Sales
from hedonic_cli.feedback import warn
from hedonic_cli.series.amendments import Amendments
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.clusters import ClusterRule
from hedonic_cli.series.ledger import Discrepancies, Ledger
from hedonic_cli.series.recoding import Recoding
from hedonic_cli.series.state import Series


@dataclass(frozen=True)
class Plan:
    """The periods, the sales and what is kept."""

    calendar: Calendar
    sales: Sales
    was_final: np.ndarray  # (T,) the periods that an earlier vintage published for good
    discrepancies: Discrepancies = field(default_factory=Discrepancies)
    earlier_tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # those to link onto; none at a start
    kept: Series | None = None  # the series whose calibrations and weights stay; None if they are to be learned
    averaged_from: int = 0  # as in `Series`
    is_rebased: bool = False
    notices: list[str] = field(default_factory=list)


def plan_start(sales: Sales, config: Config, as_of: int) -> Plan:
    """For a new series, or a rebuild."""
    counted = ClusterRule.learn(sales).representatives(sales)  # one block of flats does not end the burn-in
    calendar = Calendar.learn(sales.days[counted], as_of, config)
    return Plan(calendar=calendar, sales=sales, was_final=np.zeros(calendar.count, bool))


def plan_continuation(
    series: Series, sales: Sales, hashes: np.ndarray, amendments: Amendments, *, as_of: int, refit: bool
) -> Plan:
    """For a series that has final periods. `hashes` are those of the file's `sales`."""
    config = amendments.after
    amendments.refuse_past_weights(series.calendar)
    is_rebased = "index.base" in amendments.changes and config.index.base is not None
    calendar = series.calendar.continued(as_of, config, rebase=is_rebased)
    was_final = series.calendar.is_final(np.arange(calendar.count))
    if is_rebased and not was_final[calendar.base].all():
        raise InputError("A new index.base must be wholly final. Choose an earlier one, or amend it in a later update.")

    ledger = Ledger(sales=_with_columns_of(sales, series.ledger), calendar=series.calendar)
    discrepancies = ledger.compare(sales, hashes)
    recoding = Recoding.between(ledger.sales, sales, config) if discrepancies.changed else Recoding()
    is_reread = series.earlier_reader and bool(recoding.columns)
    if not refit:
        ledger.refuse_short_file(sales, series.tables["index"])
    as_in_format_1 = config.index.basket == "chained" and config.sales.screen == "none"
    refit = refit or is_reread or amendments.need_a_refit or (series.unchecked and not as_in_format_1)
    if not is_reread:
        recoding.refuse(refit=refit, is_whole=ledger.has_all_periods(sales))
    notices = [recoding.as_reread()] if is_reread else []
    if discrepancies.late and not is_reread and "index.strata" not in amendments.changes:
        warn(f"{discrepancies.late:,} late or corrected sales fall in final periods, whose values stay as they are.")
    return Plan(
        calendar=calendar,
        sales=ledger.sales_for_refit(sales) if refit else ledger.sales_for_update(sales),
        was_final=was_final,
        discrepancies=discrepancies,
        earlier_tables=series.tables,
        kept=None if refit else series,
        averaged_from=series.calendar.final if series.averaged_from is None else series.averaged_from,
        is_rebased=is_rebased,
        notices=notices,
    )


def _with_columns_of(sales: Sales, ledger: Sales) -> Sales:
    """The ledger, with a blank column of strata if the series is only now being given some."""
    return replace(ledger, extras=ledger.extras.reindex(columns=sales.extras.columns).astype(sales.extras.dtypes))
