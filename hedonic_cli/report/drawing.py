"""The few kinds of figure, in colours that colour-blind readers can tell apart."""

import base64
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.report.content import Picture, Placed

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on its font cache, and cron would mail that

import matplotlib  # noqa: E402
from matplotlib import colors, rcsetup, ticker  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.collections import LineCollection  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.patches import PathPatch  # noqa: E402
from matplotlib.path import Path  # noqa: E402

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#8a8f98"
PALETTE = [BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", GREY]  # Okabe and Ito's
STYLE = {
    "font.size": 10,
    "text.parse_math": False,  # a dollar sign in a name is only a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": rcsetup.cycler(color=PALETTE),
    "legend.frameon": False,
    "date.converter": "concise",
}
WIDTH_INCHES = 4.8  # narrow enough to read on a phone
DOTS_PER_INCH = 150
QUICK_PNG = {"compress_level": 3}
WIDE_INCHES = 10
MAP_WIDTH_POINTS = 330  # about what a map takes of that, in the unit of a marker's size
MOST_CORNERS = 20_000  # of the streets and the water
MANY_POINTS = 2000  # a map of more leaves out its strays, and sizes its dots from this many


@contextmanager
def drawing() -> Iterator[None]:
    """The style, for all the figures of a page."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.simplefilter("ignore", UserWarning)  # a letter that the font lacks
        yield


def new_axes(x: str = "", y: str = "", height: float = 3.4) -> Axes:
    """One panel with these labels on its axes. The height is in inches."""
    figure = Figure((WIDTH_INCHES, height), layout="constrained")
    return figure.add_subplot(xlabel=x, ylabel=y)


def stacked_axes(heights: list[float]) -> list[Axes]:
    """Panels of the page's whole width, one above another on one horizontal axis. The heights are in inches."""
    figure = Figure((WIDE_INCHES, sum(heights)), layout="constrained")
    return list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0])


def picture(axes: Axes, title: str, caption: str = "") -> Picture:
    """Finish a figure."""
    png = io.BytesIO()
    figure: Any = axes.figure
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)  # or saving would draw it all once more, only to lay it out
    figure.savefig(png, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None}, pil_kwargs=QUICK_PNG)
    return Picture(title=title, caption=caption, png=base64.b64encode(png.getvalue()).decode())


def money_ticks(axis: matplotlib.axis.Axis, low: float, high: float) -> None:
    """Round amounts on a logarithmic axis that runs from `low` to `high`."""
    axis.set_major_locator(ticker.LogLocator(subs=_ticks_in_a_decade(low, high)))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda amount, _: _short_amount(amount))


def _ticks_in_a_decade(low: float, high: float) -> tuple[float, ...]:
    if high > 300 * low:
        return (1,)
    if high > 30 * low:
        return (1, 3)
    if high > 6 * low:
        return (1, 2, 5)
    return (1, 1.5, 2, 3, 4, 6, 8)


def _short_amount(amount: float) -> str:
    if amount >= 1e6:
        return f"{amount / 1e6:g}M"
    if amount >= 1e3:
        return f"{amount / 1e3:g}k"
    return f"{amount:g}"


def point_map(placed: Placed, values: np.ndarray, unit: str, middle: float | None = None, money: bool = False) -> Axes:
    """Points coloured by their values (n,), with a scale bar and a colour bar labelled `unit`.

    With `middle` the colours diverge from it. With `money` their scale is logarithmic.
    """
    xy = placed.xy
    low, high = _colour_limits(values, middle)
    logarithmic = money and high > low
    centre, span = _extent(xy)
    map_height = float(np.clip(4.4 * span[1] / span[0], 2.6, 5.2))
    axes = new_axes(height=map_height + 0.9)  # the colour bar takes the rest
    dots = axes.scatter(
        xy[:, 0],
        xy[:, 1],
        c=values,
        s=_dot_area(xy, span),
        norm=colors.LogNorm(low, high) if logarithmic else colors.Normalize(low, high),
        cmap="viridis" if middle is None else "PuOr_r",
        linewidths=0,
    )

    left, bottom = centre - 0.54 * span  # a margin of 4% on each side
    axes.set(
        xlim=(left, left + 1.08 * span[0]),
        ylim=(bottom - 0.09 * span[1], bottom + 1.08 * span[1]),  # with room below for the scale bar
        xticks=[],
        yticks=[],
        aspect="equal",
        facecolor="#eceef1" if middle is None else "#c9ced6",  # darker where the middle colour is white
    )
    axes.spines[:].set_visible(False)
    _scale_bar(axes, x=left + 0.04 * span[0], y=bottom - 0.045 * span[1], map_width=span[0], metres=placed.metres)
    _draw_backdrop(axes, placed, corner=np.array([left, bottom]), sides=1.08 * span)

    colour_bar = axes.figure.colorbar(
        dots, ax=axes, label=unit, location="bottom", shrink=0.9, aspect=30, pad=0.02, extend="both"
    )
    if logarithmic:
        money_ticks(colour_bar.ax.xaxis, low, high)
    else:
        colour_bar.ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    return axes


def _draw_backdrop(axes: Axes, placed: Placed, corner: np.ndarray, sides: np.ndarray) -> None:
    if placed.backdrop is None:
        return
    tolerance = sides.max() / (WIDTH_INCHES * DOTS_PER_INCH)
    for drawn in placed.backdrop.within(corner, corner + sides, tolerance, MOST_CORNERS):
        rings = [Path(ring, closed=True) for area in drawn.areas for ring in area]
        if rings:
            axes.add_artist(PathPatch(Path.make_compound_path(*rings), color=drawn.colour, linewidth=0, zorder=0))
        axes.add_collection(LineCollection(drawn.lines, color=drawn.colour, linewidth=0.5, zorder=0), autolim=False)
    axes.text(0.99, 0.005, placed.credit, transform=axes.transAxes, ha="right", va="bottom", fontsize=6)


def _colour_limits(values: np.ndarray, middle: float | None) -> tuple[float, float]:
    """The values at the ends of the colour scale. The few most extreme lie beyond them."""
    low, high = np.nanquantile(values, [0.02, 0.98])
    if middle is None:
        return low, high
    reach = max(middle - low, high - middle, 1e-12)
    return middle - reach, middle + reach


def _extent(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre (2,) and the sides (2,) of the box that a map shows, which is never a thin strip."""
    shares = [0.001, 0.999] if len(xy) > MANY_POINTS else [0, 1]
    south_west, north_east = np.quantile(xy, shares, axis=0)
    sides = north_east - south_west
    longer = np.max(sides) or 1.0
    return (south_west + north_east) / 2, np.maximum(sides, 0.35 * longer)


def _dot_area(xy: np.ndarray, span: np.ndarray) -> float:
    """In square points. A dot is about as wide as the usual distance to a third neighbour."""
    distances, _ = KDTree(xy).query(xy[:MANY_POINTS], [min(4, len(xy))])
    diameter = np.median(distances) / span.max() * MAP_WIDTH_POINTS
    return float(np.clip(diameter**2, 1.5, 90))


def _scale_bar(axes: Axes, *, x: float, y: float, map_width: float, metres: bool) -> None:
    """A bar from (x, y), of the longest round length that fits in a quarter of the map."""
    power = 10 ** np.floor(np.log10(map_width / 4))
    length = power * max(step for step in (1, 2, 5) if step * power <= map_width / 3.99)
    if not metres:
        label = f"{length:g} units"
    elif length >= 1000:
        label = f"{length / 1000:g} km"
    else:
        label = f"{length:g} m"
    axes.plot([x, x + length], [y, y], color="black", linewidth=2.5, solid_capstyle="butt")
    axes.annotate(label, (x + length, y), xytext=(4, 0), textcoords="offset points", va="center", fontsize=9)


def band(axes: Axes, x: object, middle: object, lower: object, upper: object, label: str | None = None) -> None:
    """A line in its interval."""
    (line,) = axes.plot(x, middle, linewidth=1.4, label=label)  # type: ignore[arg-type]
    axes.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)  # type: ignore[arg-type]
