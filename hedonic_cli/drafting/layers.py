"""Guess what to do with a map layer that has no key in common with the sales."""

import re

from hedonic_cli.drafting.sample import Guess, Sample
from hedonic_cli.tables.table import header_key

LEAST_COVERED = 0.3  # of the box round them, by polygons that are zones
MOST_LEVELS = 60  # of a column that is taken from polygons


def guess_layer(guess: Guess, layer: Sample, path: str, name: str, taken: set[str]) -> None:
    """Zones give their columns of few values as features. Other shapes give a distance, and are drawn.

    `taken` are the `header_key`s of the columns so far, to which the new ones are added.
    """
    import shapely

    def fresh(column: str) -> str:
        while header_key(column) in taken:
            column += "_map"
        taken.add(header_key(column))
        return column

    shapes = shapely.from_wkb(layer.table.cells[layer.table.geometry].to_numpy(), on_invalid="ignore")
    shapes = shapes[~shapely.is_missing(shapes)]
    covered = shapely.area(shapes).sum() / max(shapely.area(shapely.box(*shapely.total_bounds(shapes))), 1e-12)
    columns = [column for column, labels in layer.labels.items() if 1 < labels.nunique() <= MOST_LEVELS]
    if covered > LEAST_COVERED and columns:
        take = {fresh(column): column for column in columns}
        guess.layers.append({"path": path, "take": take if list(take) != columns else columns})
        guess.features |= {column: {"type": "category"} for column in take}
    else:
        distance = fresh("to_" + re.sub(r"\W+", "_", name).lower())
        guess.layers.append({"path": path, "distance": distance, "draw": True})
        guess.features[distance] = {"transform": "log1p"}
