"""The columns that describe a property, read alike from a sales file and from a roll."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import SalesSource
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.sales.features import transformed
from hedonic_cli.sales.project import LATITUDE, LONGITUDE, PLANAR, Projection, check_crs, in_degree_range
from hedonic_cli.sales.reading.cells import Cells
from hedonic_cli.sales.reading.geographic import geometry_points
from hedonic_cli.sales.reading.table import Request
from hedonic_cli.sales.records import ExtraColumns, Properties


def request_for(config: Config, batch_rows: int | None = None) -> Request:
    """What a config wants of a file."""
    source = config.sales
    named = [source.price, source.date, source.property_id, source.x, source.y, source.market, *config.regions]
    wanted = (*filter(None, named), *map(config.column_of, config.features))
    return Request(source, wanted, config.limits, batch_rows)


def request_for_other(config: Config, batch_rows: int | None = None) -> Request:
    """The same of a roll or a file of points, whose sheet and separator need not be the sales'."""
    request = request_for(config, batch_rows)
    return replace(request, form=config.sales.model_copy(update={"sheet": None, "separator": None}))


def read_points(cells: Cells, source: SalesSource, known_crs: str | None = None) -> tuple[np.ndarray, str] | None:
    """Coordinates as the file has them, with their CRS; None if there are none."""
    table = cells.table
    crs = PLANAR if str(source.crs).lower() == PLANAR else source.crs
    if source.x and source.y and (table.geometry is None or (table.has(source.x) and table.has(source.y))):
        names = (source.x, source.y)
        points = np.column_stack([cells.numbers(source.x, "sales.x"), cells.numbers(source.y, "sales.y")])
        crs = crs or known_crs or table.crs
    elif table.geometry is not None:
        names = ("The geometry's x", "y")
        points = geometry_points(table)
        cells.faults.add(np.isnan(points[:, 0]), "the geometry is missing")
        crs = table.crs or crs or known_crs
    else:
        return None
    degrees = LONGITUDE.fullmatch(names[0]) and LATITUDE.fullmatch(names[1]) and in_degree_range(points).mean() > 0.5
    if degrees and crs == PLANAR:
        warn(f"{names[0]} and {names[1]} look like degrees, which `crs: planar` distorts. Set sales.crs: EPSG:4326.")
    if crs is None and not degrees:
        raise InputError(
            "The coordinates' CRS is not known. Set sales.crs: EPSG:4326 for degrees, an EPSG code for a map grid, "
            "or `planar` to use them as they are."
        )
    return points, crs or "EPSG:4326"


def read_characteristics(cells: Cells, config: Config, extras: ExtraColumns) -> Properties:
    """Everything but the place and the date."""
    table = cells.table
    features = {}
    for name, feature in config.features.items():
        column, setting = config.column_of(name), f"features.{name}"
        if feature.type == "category":
            features[name] = cells.labels(column, setting)
        else:
            features[name] = values = cells.numbers(column, setting, advice="If it is one, add `type: category`.")
            undefined = ~np.isfinite(transformed(values, feature.transform))
            cells.faults.add(undefined, f"{column} has no {feature.transform}", table.column(column, setting))
    regions = {name: cells.labels(name, "regions", needed=False) for name in config.regions}
    readers: dict[str, Callable[[str, str], object]] = {
        "number": cells.numbers,
        "label": cells.labels,
        "date": cells.dates,
        "optional number": cells.optional_numbers,
    }
    others = {name: readers[kind](name, "the config") for name, kind in extras.items()}
    id_column = config.sales.property_id
    ids = {"property_id": cells.labels(id_column, "", needed=False)} if id_column and table.has(id_column) else {}
    frames = (pd.DataFrame(columns, index=range(len(table))) for columns in (features, regions, others, ids))
    return Properties(table.rows, next(frames), next(frames), next(frames), next(frames), None, None)


def locate(cells: Cells, source: SalesSource, projection: Projection) -> np.ndarray:
    """Project another file's points as the sales were."""
    found = read_points(cells, source, projection.source)
    if found is None:
        raise InputError(f"{cells.table.source} has no geometry, and the model needs it. Give a file like the sales.")
    points, crs = found
    names = (source.x or "x", source.y or "y")
    if crs != PLANAR:
        cells.faults.add(np.count_nonzero(points, axis=1) == 0, "the point is (0, 0)")
    if len(points) >= 20:
        check_crs(crs, points, names)
    else:  # among a few rows, a bad point is that row's fault
        for n in range(len(points)):
            try:
                check_crs(crs, points[n : n + 1], names)
            except InputError as error:
                cells.faults.add(np.arange(len(points)) == n, str(error))
    xy = projection.to_metres(points, crs)
    cells.faults.add(np.isnan(xy).any(axis=1), "the point is not on the map")
    return xy
