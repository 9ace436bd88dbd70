"""Guess the coordinates, their CRS, and whether they are of one market."""

import itertools

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, determines
from hedonic_cli.drafting.sample import Guess, Sample
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.geometry import geometry_points
from hedonic_cli.tables.points import origin_is_far
from hedonic_cli.tables.project import DEGREES, PLANAR, crs_of, fits, in_degree_range, unwrapped

LEAST_DEGREE_SHARE = 0.8  # of the points, within the range of longitudes and latitudes
LEAST_OFFSET_FROM_ORIGIN = 2  # standard deviations; small numbers near the origin may be a local grid
MANY_VALUES = 20
MOST_DEGREES_WIDE = 2.0  # between the deciles of an unnamed coordinate
LEAST_DEGREES_OUT = 5  # one of an unnamed pair must be so far from zero, which shares and scores are not
MOST_LATITUDE = 72  # hardly a house is nearer a pole
CITY_GAP_DEGREES = 0.7  # about 75 km without a sale
LEAST_CITY_SHARE = 0.05
FEWEST_MARKET_SALES = 200
SEPARATES = 0.995


def guess_place(guess: Guess, sample: Sample) -> np.ndarray | None:
    """Set `sales.x`, `y` and `crs` as far as the file needs them, and return the points (n, 2) in its own units."""
    table = sample.table
    numbers = [name for name in guess.unused(sample) if name in sample.numbers]
    axes = (guess.columns("x")[0], guess.columns("y")[0]) if "x" in guess.given else _named_axes(numbers)
    if table.geometry and not (table.from_wkt and axes) and "x" not in guess.given:
        points = geometry_points(table)
        if table.crs and fits(table.crs, points):
            if table.from_wkt:  # without which the column is only text
                guess.sales.setdefault("crs", table.crs)
            return points
    else:
        axes = axes or _unnamed_degrees(guess, sample, numbers)
        if axes is None:
            guess.to_check["x"] = "No columns look like coordinates. `appraise` does without; maps need x, y and crs."
            return None
        guess.sales |= {"x": axes[0], "y": axes[1]}
        points = np.column_stack([Cells(table, sample.form).numbers(name, "sales.x", needed=False) for name in axes])
        if origin_is_far(points):
            points[~points.any(axis=1)] = np.nan
    if "crs" in guess.given:
        return points
    _guess_crs(guess, points[np.isfinite(points).all(axis=1)])
    if table.crs and "x" not in guess.sales:
        guess.to_check["crs"] = f"The points cannot be in {crs_of(table.crs).name}, as the file says. Give their own."
    return points


def _named_axes(columns: list[str]) -> tuple[str, str] | None:
    for x_pattern, y_pattern in zip(names.X, names.Y):
        x = names.likeliest([x_pattern], columns)
        y = names.likeliest([y_pattern], columns)
        if x and y and x != y:
            return x, y
    return None


def _unnamed_degrees(guess: Guess, sample: Sample, columns: list[str]) -> tuple[str, str] | None:
    """Two columns side by side, each a narrow band of numbers with many decimals."""
    for first, second in itertools.pairwise(columns):
        medians = [abs(np.nanmedian(sample.numbers[name])) for name in (first, second)]
        if max(medians) < LEAST_DEGREES_OUT or not all(_like_degrees(name, sample) for name in (first, second)):
            continue
        guess.to_check["x"] = "Only the numbers say that these are longitude and latitude. They may be the other way."
        return (first, second) if medians[0] > MOST_LATITUDE else (second, first)
    return None


def _like_degrees(name: str, sample: Sample) -> bool:
    values = sample.numbers[name]
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.1, 0.9])
    fine = np.mean(np.abs(values - values.round(3)) > 1e-9) > 0.5
    return bool(fine and high - low < MOST_DEGREES_WIDE and abs(high) <= 180 and len(np.unique(values)) > MANY_VALUES)


def _guess_crs(guess: Guess, points: np.ndarray) -> None:
    """Degrees are the only CRS that numbers and names can show. Anything else is taken as planar."""
    in_range = len(points) > 0 and in_degree_range(points).mean() > LEAST_DEGREE_SHARE
    if in_range:
        points = np.column_stack([unwrapped(points[:, 0]), points[:, 1]])
    if in_range and names.by_likelihood(names.X[:1], guess.columns("x")):
        guess.sales["crs"] = DEGREES
    elif in_range and np.abs(np.median(points, axis=0)).max() > LEAST_OFFSET_FROM_ORIGIN * points.std(axis=0).max():
        guess.sales["crs"] = DEGREES
        guess.to_check["crs"] = "The numbers could be degrees, but only their size says so."
    else:
        guess.sales["crs"] = PLANAR
        guess.to_check["crs"] = "Not degrees, and the file does not name their grid. Give its EPSG code if you know it."


def guess_markets(guess: Guess, sample: Sample, points: np.ndarray | None, prices: Prices) -> None:
    """Set `sales.market` if the sales are in distant cities, and a column says which."""
    if "market" in guess.given:
        return
    if points is None or (guess.sales.get("crs") or sample.table.crs) not in (DEGREES, "OGC:CRS84"):
        return
    rows = prices.sold & np.isfinite(points).all(axis=1) & points.all(axis=1)
    if not rows.any():
        return
    city = pd.Series(_cities(points[rows]))
    count = int((city.value_counts(normalize=True) >= LEAST_CITY_SHARE).sum())
    if count < 2:
        return
    found = f"The sales are in {count} places far apart."
    for name in guess.unused(sample):
        labels = sample.labels[name][rows].reset_index(drop=True)
        sizes = labels.value_counts(dropna=False) * len(sample.whole) / len(sample)
        if len(sizes) <= 2 * count and sizes.min() >= FEWEST_MARKET_SALES and determines(labels, city) > SEPARATES:
            guess.sales["market"] = name
            guess.to_check["market"] = f"{found} Each is fitted on its own; remove this line to fit them as one."
            return
    guess.to_check["market"] = f"{found} They share one trend, unless a column here tells them apart."


def _cities(degrees: np.ndarray) -> np.ndarray:
    """A number for each group of points that no short step leaves."""
    degrees = np.column_stack([unwrapped(degrees[:, 0]), degrees[:, 1]])
    cells, cell = np.unique(degrees.round(1), axis=0, return_inverse=True)
    first, second = KDTree(cells).query_pairs(CITY_GAP_DEGREES, output_type="ndarray").T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(cells), len(cells)))
    return csgraph.connected_components(links, directed=False)[1][cell.ravel()]
