"""The few kinds of figure, in colours that colour-blind readers can tell apart."""

import base64
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.report.content import Picture

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on its font cache, and cron would mail that

import matplotlib  # noqa: E402
from matplotlib import colors, rcsetup, ticker  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8f98"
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


@contextmanager
def drawing() -> Iterator[None]:
    """The style, for all the figures of a page."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.simplefilter("ignore", UserWarning)  # a letter that the font lacks
        yield


def new_axes(x: str = "", y: str = "", height: float = 3.4) -> Axes:
    """One panel, narrow enough to read on a phone."""
    return Figure((4.8, height), layout="constrained").add_subplot(xlabel=x, ylabel=y)


def picture(axes: Axes, title: str, caption: str = "") -> Picture:
    """Finish a figure."""
    png = io.BytesIO()
    axes.figure.savefig(png, format="png", dpi=150, metadata={"Software": None})  # type: ignore[union-attr]
    return Picture(title, caption, base64.b64encode(png.getvalue()).decode())


def money_ticks(axis: matplotlib.axis.Axis, low: float, high: float) -> None:
    """Round amounts on a logarithmic axis."""
    steps = (
        (1,)
        if high > 300 * low
        else (1, 3)
        if high > 30 * low
        else (1, 2, 5)
        if high > 6 * low
        else (1, 1.5, 2, 3, 4, 6, 8)
    )
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(
        lambda value, _: f"{value / 1e6:g}M" if value >= 1e6 else f"{value / 1e3:g}k" if value >= 1e3 else f"{value:g}"
    )


def point_map(
    xy: np.ndarray, values: np.ndarray, unit: str, metres: bool, middle: float | None = None, money: bool = False
) -> Axes:
    """Points coloured by value, with a scale bar. With `middle` the colours diverge from it."""
    low, high = np.nanquantile(values, [0.02, 0.98])
    if middle is not None:
        low, high = middle + np.array([-1, 1]) * max(middle - low, high - middle, 1e-12)
    corner, far = np.quantile(xy, [0.001, 0.999] if len(xy) > 2000 else [0, 1], axis=0)
    span = np.maximum(far - corner, 0.35 * (np.max(far - corner) or 1.0))
    axes = new_axes(height=float(np.clip(4.4 * span[1] / span[0], 2.6, 5.2)) + 0.9)
    gap = np.median(KDTree(xy).query(xy[:2000], [min(4, len(xy))])[0]) / span.max() * 330
    norm = colors.LogNorm(low, high) if money and high > low else colors.Normalize(low, high)
    size = float(np.clip(gap**2, 1.5, 90))
    dots = axes.scatter(
        xy[:, 0], xy[:, 1], c=values, s=size, norm=norm, cmap="viridis" if middle is None else "PuOr_r", linewidths=0
    )
    left, bottom = (corner + far) / 2 - 0.54 * span
    axes.set(
        xlim=(left, left + 1.08 * span[0]),
        ylim=(bottom - 0.09 * span[1], bottom + 1.08 * span[1]),
        xticks=[],
        yticks=[],
    )
    axes.set(aspect="equal", facecolor="#eceef1" if middle is None else "#c9ced6")
    axes.spines[:].set_visible(False)
    power = 10 ** np.floor(np.log10(span[0] / 4))
    length = power * max(step for step in (1, 2, 5) if step * power <= span[0] / 3.99)
    start, height = left + 0.04 * span[0], bottom - 0.045 * span[1]
    label = f"{length:g} units" if not metres else f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    axes.plot([start, start + length], [height, height], color="black", linewidth=2.5, solid_capstyle="butt")
    axes.annotate(label, (start + length, height), (4, 0), textcoords="offset points", va="center", fontsize=9)
    bar = axes.figure.colorbar(
        dots, ax=axes, label=unit, location="bottom", shrink=0.9, aspect=30, pad=0.02, extend="both"
    )
    if money and high > low:
        money_ticks(bar.ax.xaxis, low, high)
    else:
        bar.ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    return axes


def band(axes: Axes, x: object, middle: object, lower: object, upper: object, label: str | None = None) -> None:
    """A line in its interval."""
    (line,) = axes.plot(x, middle, linewidth=1.4, label=label)  # type: ignore[arg-type]
    axes.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)  # type: ignore[arg-type]
