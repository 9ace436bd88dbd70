"""The report's large map: its data, and the scripts that draw it. `explorer.js` is the other half."""

import base64
import hashlib
import importlib.util
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors

from hedonic_cli.config.sales import columns_of
from hedonic_cli.drafting import names
from hedonic_cli.report import words
from hedonic_cli.report.content import Content, Placed
from hedonic_cli.report.opening import tested_rows, tested_table
from hedonic_cli.tables.table import header_key

MOST_POINTS = 500_000
MOST_TERMS = 12
MOST_CORNERS = 40_000  # of the streets and the water
FINEST_METRES = 2
MARGIN = 0.1
SHADES = 32
LIBRARY_FILES = ("bokeh.min.js", "bokeh-api.min.js")


@dataclass(frozen=True)
class Explorer:
    """What the page needs for the map."""

    data: dict[str, Any]
    scripts: list[str]
    credit: str = ""

    @property
    def digests(self) -> str:
        """For the page's security policy, which lets these scripts run and no other."""
        sums = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in self.scripts)
        return " ".join(f"'sha256-{each}'" for each in sums)


def explorer(content: Content) -> Explorer | None:
    """None if the run has nothing on a map."""
    sets = [found for make in (_roll, _land, _tested, _coefficients) if (found := make(content))]
    if not sets or not _scripts():
        return None
    palettes = {
        "rising": [colors.to_hex(shade) for shade in colormaps["viridis"](np.linspace(0, 1, SHADES))],
        "diverging": [colors.to_hex(shade) for shade in colormaps["PuOr_r"](np.linspace(0.05, 0.95, SHADES))],
    }
    origin = np.min([each["xy"].min(axis=0) for each in sets], axis=0)
    placed = content.placed("values", most=1)
    backdrop = _backdrop(placed, origin, np.max([each["xy"].max(axis=0) for each in sets], axis=0))
    for each in sets:
        each["x"], each["y"] = map(_packed, (each.pop("xy") - origin).T)
    return Explorer(
        data={"sets": sets, "palettes": palettes, "backdrop": backdrop},
        scripts=_scripts(),
        credit=placed.credit if placed else "",
    )


def _backdrop(placed: Placed | None, origin: np.ndarray, far_corner: np.ndarray) -> list[dict[str, Any]]:
    """Each line or ring is its first corner and then its steps, as x and y in turn, in whole metres."""
    if placed is None or placed.backdrop is None:
        return []

    def steps(corners: np.ndarray) -> list[int]:
        return np.diff((corners - origin).round().astype(int), axis=0, prepend=0).ravel().tolist()

    margin = MARGIN * (far_corner - origin).max()
    return [
        {
            "colour": drawn.colour,
            "lines": [steps(line) for line in drawn.lines],
            "areas": [[steps(ring) for ring in area] for area in drawn.areas],
        }
        for drawn in placed.backdrop.within(origin - margin, far_corner + margin, FINEST_METRES, MOST_CORNERS)
    ]


@cache
def _scripts() -> list[str]:
    """BokehJS is read from its package, which is slow to import."""
    package = importlib.util.find_spec("bokeh")
    if package is None or package.origin is None:
        return []
    folder = Path(package.origin).parent / "server" / "static" / "js"
    paths = [*(folder / name for name in LIBRARY_FILES), Path(__file__).with_suffix(".js")]
    return [path.read_text("utf-8") for path in paths]


def _packed(values: Any, kind: str = "<f4") -> str:
    return base64.b64encode(np.asarray(values, float).astype(kind).tobytes()).decode()


def _layer(title: str, values: Any, form: str, middle: float | None = None, mapped: bool = True) -> dict[str, Any]:
    """`form` is `money`, `share`, `change` or `number`. Colours diverge from a `middle`, if there is one.

    One that is not `mapped` is only listed when a point is chosen.
    """
    values = np.asarray(values, float)
    low, high = pd.Series(values[np.isfinite(values)]).quantile([0.02, 0.98]).fillna(1)
    if middle is not None:
        reach = max(high - middle, middle - low)
        low = middle - reach
        high = middle + reach
    return {
        "title": title,
        "values": _packed(values, "<f8" if form == "money" else "<f4"),
        "form": form,
        "low": float(low),
        "high": float(high if high > low else low + 1e-3 * (abs(low) or 1)),
        "palette": "rising" if middle is None else "diverging",
        "mapped": mapped,
    }


def _column(rows: pd.DataFrame, name: str) -> pd.Series | None:
    """One of the roll's own columns, however the config spells it."""
    by_key = {header_key(column): column for column in rows}
    return rows.get(by_key.get(header_key(f"{name}_input"), by_key.get(header_key(name), "")))


def _roll(content: Content) -> dict[str, Any] | None:
    table, amount = ("sales", "price") if content.command == "check" else ("values", "value")
    placed = content.placed(table, most=MOST_POINTS)
    if placed is None or content.response or amount not in placed.rows or not placed.rows[amount].notna().any():
        return None
    rows = placed.rows
    layers = [_layer(amount.capitalize(), rows[amount], "money")]
    config = content.config
    areas = [name for name in (config.features if config else []) if names.named_like(names.SIZE, name)]
    for name in sorted(areas, key=lambda name: names.named_like(names.LOT_AREA, name))[:1]:
        cells = _column(rows, config.column_of(name) if config and table == "values" else name)
        area = pd.Series(np.nan, rows.index) if cells is None else pd.to_numeric(cells.astype(object), errors="coerce")
        if (area > 0).any():
            title = f"{amount.capitalize()} per unit of {words.label_of(name, config)}"
            layers.append(_layer(title, rows[amount] / area.where(area > 0), "number"))
    if table == "values":
        layers += [_layer(f"{end.capitalize()} bound", rows[end], "money", mapped=False) for end in ("lower", "upper")]
        if config and config.land and "land_value" in rows:
            layers += [
                _layer(f"{part.capitalize()} value", rows[f"{part}_value"], "money") for part in ("land", "building")
            ]
        layers.append(_layer("Confidence", rows["confidence"], "share"))
    if content.has("changes"):
        change = content.tables["changes"].set_index("row")["change"].reindex(rows["row"])
        layers.append(_layer("Change since the previous roll", change, "change", middle=0))
    found = {"xy": placed.xy, "layers": layers, "ids": _ids(rows, content, table)}
    if table == "values":
        codes, flags = pd.factorize(rows["flags"].fillna(""))
        shown = [
            part.astype("str")
            for name in (config.appraise.show if config else ())
            if (part := _column(rows, name)) is not None
        ]
        if shown:
            found["names"] = [", ".join(cell for cell in cells if isinstance(cell, str)) for cells in zip(*shown)]
        found |= {"flags": flags.tolist(), "flag_codes": _packed(codes)}
    return found


def _ids(rows: pd.DataFrame, content: Content, table: str) -> list[str]:
    named = columns_of(content.config.sales.property_id) if content.config and table == "values" else ["property_id"]
    parts = [part.astype("str").fillna("") for name in named if (part := _column(rows, name)) is not None]
    if parts:
        return parts[0].str.cat(parts[1:], sep="-").tolist() if parts[1:] else parts[0].tolist()
    return [f"row {row}" for row in rows.get("row", rows.index + 1)]


def _land(content: Content) -> dict[str, Any] | None:
    placed = content.placed("land_map")
    if placed is None:
        return None
    return {"xy": placed.xy, "layers": [_layer("Value of a standard lot", placed.rows["value"], "money")], "ids": None}


def _tested(content: Content) -> dict[str, Any] | None:
    name = tested_table(content)
    placed = content.placed(name, tested_rows(content, name), most=MOST_POINTS) if name else None
    if placed is None:
        return None
    rows = placed.rows
    layers = [_layer("Value ÷ price of tested sales", rows["value"] / rows["price"], "number", middle=1)]
    layers += [_layer(column.capitalize(), rows[column], "money", mapped=False) for column in ("value", "price")]
    return {"xy": placed.xy, "layers": layers, "ids": [f"sale in row {row}" for row in rows["row"]]}


def _coefficients(content: Content) -> dict[str, Any] | None:
    placed = content.placed("coefficients")
    if placed is None:
        return None
    rows = placed.rows
    layers = []
    for term in [name for name in rows if f"{name}_se" in rows and np.ptp(rows[name]) > 1e-12][:MOST_TERMS]:
        title, effect = words.coefficient_effect(term, rows[term].to_numpy(), content.config)
        layers.append(_layer(title, effect, "change", middle=0 if term in ("intercept", "trend") else None))
    return {"xy": placed.xy, "layers": layers, "ids": None} if layers else None
