"""The table `backdrop`: the layers that are drawn, cut to the market, so that a map needs only the run's folder."""

import re
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.config.land import Layer
from hedonic_cli.tables.overlay import Overlay
from hedonic_cli.tables.project import Projection

BACKDROP = "backdrop"
WATER = re.compile(r"(?i)river|water|lake|shore|coast|sea\b|canal|stream|creek|hydro")
MARGIN = 0.05  # of the market's width
LEAST_MARGIN = 500  # metres
TOLERANCE = 2  # metres


def backdrop_table(overlay: Overlay, projection: Projection | None, xy: np.ndarray | None) -> dict[str, pd.DataFrame]:
    """With the columns `style` (`water` or `line`) and `shape`, as WKB in the run's metres. Or no table."""
    drawn = {number: layer for number, layer in enumerate(overlay.config.layers) if layer.draw}
    if not drawn or projection is None or xy is None or not np.isfinite(xy).any():
        return {}
    import shapely

    low = np.nanmin(xy, axis=0)
    high = np.nanmax(xy, axis=0)
    margin = max(MARGIN * (high - low).max(), LEAST_MARGIN)
    parts = []
    for number, layer in drawn.items():
        shapes = overlay.shapes(number).in_crs(projection.working, projection.source)
        style = _style(layer)
        if style != "water":
            shapes = np.where(shapely.get_dimensions(shapes) == 2, shapely.boundary(shapes), shapes)
        pieces = shapely.get_parts(shapely.clip_by_rect(shapes, *(low - margin), *(high + margin)))
        is_line = shapely.get_dimensions(pieces) == 1
        merged = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(pieces[is_line])))
        pieces = shapely.simplify(np.concatenate([pieces[~is_line], merged]), TOLERANCE)
        wkb = pa.array(shapely.to_wkb(pieces[~shapely.is_empty(pieces)]), pa.large_binary())
        parts.append(
            pd.DataFrame({"style": pd.array([style] * len(wkb), "str"), "shape": pd.arrays.ArrowExtensionArray(wkb)})
        )
    return {BACKDROP: pd.concat(parts, ignore_index=True)}


def _style(layer: Layer) -> str:
    if isinstance(layer.draw, str):
        return layer.draw
    names = " ".join([layer.sheet or PurePath(layer.path).stem, layer.distance or ""])
    return "water" if WATER.search(names) else "line"
