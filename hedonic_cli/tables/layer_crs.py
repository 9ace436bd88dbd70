"""The CRS of a table's geometry, where the file and the config may each name one."""

import numpy as np

from hedonic_cli.config.sales import SalesSource
from hedonic_cli.feedback import warn
from hedonic_cli.tables.geometry import geometry_points
from hedonic_cli.tables.project import PLANAR, Projection, crs_of, fits, same_crs
from hedonic_cli.tables.table import RawTable

JUDGED_ROWS = 200


def configured_crs(source: SalesSource) -> str | None:
    """`sales.crs`, with `planar` in any case."""
    return PLANAR if str(source.crs).lower() == PLANAR else source.crs


def layer_crs(table: RawTable, source: SalesSource, sales: Projection | None = None) -> str | None:
    """The CRS in which to take a table's geometry. `sales` is the projection of a model or series, if there is one yet.

    `sales.crs` overrules what the file says wherever the points fit it and not the file's. Where they fit both, it
    overrules the sales' own layer. A roll may well be in another CRS, and is overruled only if it has the same label.
    """
    own = table.crs
    given = configured_crs(source) or (sales.source if sales else None)
    if own is None or given is None or own == given:
        return own or given
    judged = table.take(np.arange(0, len(table), max(1, len(table) // JUDGED_ROWS)))
    points = geometry_points(judged)
    if not fits(own, points):
        return given if fits(given, points) else own
    if given == PLANAR or same_crs(own, given):
        return own
    if sales:
        return given if same_crs(own, sales.overruled) else own
    if not fits(given, points):
        warn(f"The points cannot be in sales.crs, so the layer's own {crs_of(own).name} was used. Remove sales.crs.")
        return own
    warn(f"The layer says that it is in {crs_of(own).name}, and was taken to be in {crs_of(given).name}, by sales.crs.")
    return given
