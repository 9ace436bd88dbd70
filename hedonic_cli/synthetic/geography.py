"""A made-up city's streets and river, and what its land is worth."""

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from hedonic_cli.synthetic.city import BASE_LOG_VALUE, TYPICAL_LOT_AREA

STREET_SPACING = 250  # metres
MAIN_EVERY = 4
RIVER_WIDTH = 40
RIVER_CORNERS = 60
RIVER_PREMIUM = 0.15  # in log price, on the bank; it fades over
RIVER_REACH = 150
LAND_SHARE = 0.25  # of the typical house's value
LAND_LEVERAGE = 1.5  # land answers so much more than a house to its place, and to the market
LOT_ELASTICITY = 0.5


def river_through(xy: np.ndarray, rng: np.random.Generator) -> shapely.Polygon:
    """It winds from west to east."""
    low = xy.min(axis=0)
    high = xy.max(axis=0)
    along = np.linspace(0, 1, RIVER_CORNERS)
    across = 0.5 + 0.15 * np.sin(2 * np.pi * (1.3 * along + rng.random())) + 0.2 * (along - 0.5)
    return shapely.LineString(low + np.column_stack([along, across]) * (high - low)).buffer(
        RIVER_WIDTH / 2, quad_segs=2
    )


def river_effect(river: shapely.Polygon, xy: np.ndarray) -> np.ndarray:
    """On each house's log value."""
    return RIVER_PREMIUM * np.exp(-shapely.distance(river, shapely.points(xy)) / RIVER_REACH)


def streets_over(xy: np.ndarray) -> pd.DataFrame:
    """A grid, with the column `class`."""
    west, south = xy.min(axis=0)
    east, north = xy.max(axis=0)
    lines = [[(x, south), (x, north)] for x in np.arange(west, east, STREET_SPACING)]
    lines += [[(west, y), (east, y)] for y in np.arange(south, north, STREET_SPACING)]
    classes = np.where(np.arange(len(lines)) % MAIN_EVERY, "local", "main")
    return layer_table(shapely.linestrings(lines), **{"class": classes})


def layer_table(shapes: np.ndarray | list[shapely.Geometry], **columns: object) -> pd.DataFrame:
    """With the shapes as its `geometry`."""
    geometry = pd.arrays.ArrowExtensionArray(pa.array(shapely.to_wkb(shapes), pa.large_binary()))
    return pd.DataFrame(columns | {"geometry": geometry})


def log_land_value(location: np.ndarray, lot_area: np.ndarray) -> np.ndarray:
    """At a market level of zero."""
    typical = BASE_LOG_VALUE + np.log(LAND_SHARE)
    return typical + LAND_LEVERAGE * location + LOT_ELASTICITY * np.log(lot_area / TYPICAL_LOT_AREA)
