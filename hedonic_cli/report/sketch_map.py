"""The small map on a property's page, as points for an SVG. It needs no drawing library, so a page is quick."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.report.backdrop import Backdrop

SIDE = 300  # of the square, in the SVG's units
MARGIN = 1.2
LEAST_REACH = 20.0  # from the middle to an edge, for when all the sales are in one building
MOST_OTHERS = 400
MOST_CORNERS = 1500  # of the streets and the water
MARKER = 18  # markers nearer than this are moved apart


@dataclass(frozen=True)
class SketchMap:
    """Positions from the top left. North is up, and the subject is in the middle."""

    comparables: list[list[float]]
    others: list[list[float]]  # other sales, which show the streets
    backdrop: list[tuple[str, str, str]]  # a colour, and the SVG's paths for its areas and for its lines
    bar_length: float
    bar_distance: str


def sketch_map(
    subject: np.ndarray, comparables: np.ndarray, sales: np.ndarray, backdrop: Backdrop | None = None, unit: float = 1.0
) -> SketchMap:
    """From points in metres: (2,), (comparables, 2) and (sales, 2). `unit` is the scale bar's, in metres."""
    reach = MARGIN * np.abs(comparables - subject).max() or LEAST_REACH
    scale = SIDE / 2 / reach

    def on_page(xy: np.ndarray) -> np.ndarray:
        return SIDE / 2 + (xy - subject) * [scale, -scale]

    def path(lines: list[np.ndarray]) -> str:
        return "".join("M" + " ".join(map(str, on_page(line).round().astype(int).ravel())) for line in lines)

    drawn = backdrop.within(subject - reach, subject + reach, 0.5 / scale, MOST_CORNERS) if backdrop else []
    others = np.unique(on_page(sales[(np.abs(sales - subject) < reach).all(axis=1)]).round(), axis=0)
    placed = [np.full(2, SIDE / 2)]
    for point in on_page(comparables):
        turn = 0
        moved = point
        while np.hypot(*(np.array(placed) - moved).T).min() < MARKER:
            turn += 1
            moved = point + (MARKER / 2 + turn) * np.array([np.cos(turn), np.sin(turn)])
        placed.append(moved)
    power = 10 ** np.floor(np.log10(reach / unit))
    distance = max(multiple * power for multiple in (1, 2, 5) if multiple * power <= reach / unit)
    return SketchMap(
        comparables=np.round(placed[1:], 1).tolist(),
        others=others[:: len(others) // MOST_OTHERS + 1].tolist(),
        backdrop=[
            (each.colour, path([ring for area in each.areas for ring in area]), path(each.lines)) for each in drawn
        ],
        bar_length=round(distance * unit * scale, 1),
        bar_distance=f"{distance:,g}",
    )
