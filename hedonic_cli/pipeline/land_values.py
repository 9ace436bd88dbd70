"""A roll's figures with `land`: a vacant lot's own, and every home's land and building."""

import numpy as np
import pandas as pd

from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import Properties
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.models.land.model import Lots
from hedonic_cli.pipeline.sites import BY_BLANK, BY_SHARE, LAND_COLUMNS, SITE_VALUE, VACANT_LOT, apportioned, with_flag
from hedonic_cli.pipeline.valuer import Valuer, When
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.keep import passing, vacant_lots
from hedonic_cli.tables.table import RawTable


def with_land_values(
    valuer: Valuer, table: RawTable, when: When, figures: pd.DataFrame, cautions: Flags
) -> tuple[Properties, pd.DataFrame]:
    """The rows as sites, and the homes' `figures` with the lots' and with the columns of land."""
    land = valuer.config.land
    assert land is not None
    lots = valuer.lots
    cells = Cells(table, valuer.config.sales)
    is_vacant, by_blank = vacant_lots(cells, valuer.config)
    is_flat = passing(cells, land.flats, "land.flats")
    with collect_warnings():  # those that matter were given for the homes
        sites, faults = lots.read(table, when)
        is_readable = faults.clear & ~is_vacant
        faults.add(~is_vacant, "it is no vacant lot")
        of_lots = lots.value(sites, faults, cautions | {VACANT_LOT: is_vacant, BY_BLANK: by_blank})
        site_value, has_no_lot = _site_values(
            lots, sites.take(is_readable), figures["value"][is_readable], is_flat[is_readable]
        )

    figures = figures.mask(pd.Series(is_vacant), of_lots.reindex(columns=figures.columns), axis=0)
    figures[SITE_VALUE] = figures["value"].where(is_vacant)
    figures.loc[is_readable, SITE_VALUE] = site_value
    is_by_share = np.zeros(len(figures), bool)
    is_by_share[is_readable] = has_no_lot
    figures["flags"] = with_flag(figures["flags"], BY_SHARE, is_by_share & figures["value"].notna().to_numpy())
    figures = apportioned(figures, land.max_share)
    return sites, figures[[*figures.columns.drop(LAND_COLUMNS), *LAND_COLUMNS]]


def _site_values(
    lots: Valuer, sites: Properties, value: pd.Series, is_flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each home's lot would fetch if it were vacant, and whether it has none of its own.

    One with none gets the share of its value that land usually is nearby; or with no value, the typical lot.
    """
    model = lots.model
    assert isinstance(model, Lots)
    has_no_lot = is_flat | lots.guard.filler.blanks(sites)[model.rates.area]
    seen = lots.as_seen(sites)
    site_value = np.zeros(len(sites))
    with_lot = seen.take(~has_no_lot)
    site_value[~has_no_lot] = np.exp(model.log_values(with_lot, with_lot))
    typical_lot, typical_home = np.exp(model.typical_log_values(seen.take(has_no_lot)))
    site_value[has_no_lot] = typical_lot * np.nan_to_num(value.to_numpy()[has_no_lot] / typical_home, nan=1)
    return site_value, has_no_lot
