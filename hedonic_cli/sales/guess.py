"""Guess from a file's names and numbers which column is which."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.spatial import KDTree

from hedonic_cli.config.sales import FileFormat
from hedonic_cli.errors import InputError
from hedonic_cli.sales.project import LATITUDE, LONGITUDE, PLANAR, in_degree_range
from hedonic_cli.sales.reading.cells import Cells
from hedonic_cli.sales.reading.dates import parse_dates
from hedonic_cli.sales.reading.geographic import geometry_points
from hedonic_cli.sales.reading.table import RawTable, header_key

SAMPLE_ROWS = 20_000
MOST_FEATURES = 14
MOST_LEVELS = 30

# Patterns for a name in lower case with underscores. Where there are several, the likeliest is first.
PRICE = (
    r"(re)?sales?_?(price|amount|amt|prc)|sold_?(price|for)|price(_?paid)?|(kauf)?preis|prix|precio",
    r".*price.*",
    r".*(amount|amt|consideration|valeur|preis|prix|precio).*",
)
DATE = (
    r"(re)?sales?_?(date|dt)|date(_?(of_)?(sale|sold|transfer))?|sold(_?(on|date))?|sdate",
    r".*(date|datum|fecha).*|month|.*_dt",
)
ID = (r"(property|parcel|prop)_?(id|no|num|number)?|pinx?|pid|apn|parid|uprn|folio|bbl", r".*(parcel|account).*", r"id")
X = (LONGITUDE.pattern, r"s?x|x_?coord\w*|(coord|point|utm)_?x|east(ing)?|rechtswert")
Y = (LATITUDE.pattern, r"s?y|y_?coord\w*|(coord|point|utm)_?y|north(ing)?|hochwert")
LEAK = re.compile(
    r"value|assess|apprais|tax|price|ppsf|psf$|psm$|per_?sq|mortgage|loan|estimate|(^|_)(av|val|fmv|mv)(_|$)"
)
NOT_A_TRAIT = re.compile(r"(^|_)(id|split|fold|row|index|reference|address|owner|buyer|seller)(_|$)|^column_\d+$")
PLACE = re.compile(
    r"^area$|district|neigh|nbhd|town|city|zip|post|(^|_)ward|region|county|borough|suburb|street|tract|munic"
)
SIZE = re.compile(r"area|sq_?[fm]|_sf$|size|^[tg]la$|m2|living|acre|fl[aä]e?che|surface")
AGE = re.compile(r"^age$|built|^yr|year|lease")


@dataclass
class Guess:
    """A config in the making, with the reasons."""

    sales: dict[str, str] = field(default_factory=dict)
    features: dict[str, dict[str, object]] = field(default_factory=dict)
    regions: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)  # by key of `sales`
    left_out: dict[str, str] = field(default_factory=dict)


def guess_columns(table: RawTable, form: FileFormat) -> Guess:
    """Look at a sample of the rows."""
    if len(table) > SAMPLE_ROWS:
        table = table.take(np.sort(np.random.default_rng(0).permutation(len(table))[:SAMPLE_ROWS]))
    guess, cells, numbers, labels = Guess(), Cells(table, form), {}, {}
    for name in table.cells.column_names:
        if name != table.geometry:
            try:
                labels[name] = cells.labels(name, "init", needed=False)
                if not pa.types.is_temporal(table.column(name, "init").type):
                    parsed = cells.parse_numbers(name, "init")
                    if np.isfinite(parsed.values).sum() > 4 * parsed.unreadable.sum():
                        numbers[name] = parsed.values
            except InputError as error:
                guess.left_out[name] = str(error)
    unsure = [name for name in guess.left_out if name in labels]
    money = [name for name in numbers if np.nanmedian(numbers[name]) > 0] + unsure
    price = _pick(PRICE, [name for name in money if not LEAK.search(header_key(name).replace("price", ""))])
    guess.sales["price"] = price or "PRICE_COLUMN"
    if price not in numbers:
        guess.doubts["price"] = guess.left_out.pop(price or "", "No column looks like a sale price. Name it.")
    day = _guess_date(guess, table, form, [name for name in labels if name != price])
    if owner := _pick(ID, [name for name in labels if labels[name].nunique() > 0.3 * len(table)]):
        guess.sales["property_id"] = owner
    xy = _guess_place(guess, table, numbers)
    log_price = np.log(np.where(numbers[price] > 0, numbers[price], np.nan)) if price in numbers else None
    rest = {name: values for name, values in labels.items() if name not in (*guess.sales.values(), *guess.left_out)}
    _guess_regions(guess, rest, xy)
    _guess_features(guess, {n: v for n, v in rest.items() if n not in guess.regions}, numbers, log_price, day)
    return guess


def _pick(patterns: tuple[str, ...], names: list[str]) -> str | None:
    return next((name for pattern in patterns for name in names if re.fullmatch(pattern, header_key(name))), None)


def _guess_date(guess: Guess, table: RawTable, form: FileFormat, names: list[str]) -> np.ndarray | None:
    names = [name for name in names if not re.search("lease|built|birth|update|renov", header_key(name))]
    typed = [name for name in names if pa.types.is_temporal(table.column(name, "init").type)]
    while name := _pick(DATE, names) or next((name for name in typed if name in names), None):
        names.remove(name)
        try:
            day = parse_dates(table.column(name, "init"), name, form.date_format).values
        except InputError as error:
            guess.sales["date"], guess.doubts["date"] = name, str(error)
            return None
        if np.isfinite(day).mean() > 0.8:
            guess.sales["date"] = name
            return day
    guess.doubts["date"] = "No column looks like a sale date. Without one there is no time trend and no index."
    return None


def _guess_place(guess: Guess, table: RawTable, numbers: dict[str, np.ndarray]) -> np.ndarray | None:
    if table.geometry:
        points = geometry_points(table)
    elif (x := _pick(X, list(numbers))) and (y := _pick(Y, list(numbers))):
        guess.sales |= {"x": x, "y": y}
        points = np.column_stack([numbers[x], numbers[y]])
    else:
        guess.doubts["x"] = "No columns look like coordinates. Most commands need x, y and crs."
        return None
    if table.crs is None:
        named = bool(LONGITUDE.fullmatch(guess.sales.get("x", "")))
        off_origin = np.abs(np.nanmedian(points, axis=0)).max() > 2 * np.nanstd(points, axis=0).max()
        degrees = in_degree_range(points).mean() > 0.8 and (named or off_origin)
        guess.sales["crs"] = "EPSG:4326" if degrees else PLANAR
        if not degrees:
            guess.doubts["crs"] = (
                "Not degrees, and the file does not name their grid. Give its EPSG code if you know it."
            )
        elif not named:
            guess.doubts["crs"] = "The numbers could be degrees, but only their size says so."
    return points


def _guess_regions(guess: Guess, labels: dict[str, pd.Series], xy: np.ndarray | None) -> None:
    """A region has a place's name, and neighbours share it. Each finer one must nest in the last."""
    located = np.zeros(0, int) if xy is None else np.flatnonzero(np.isfinite(xy).all(axis=1))
    nearest = (
        located[KDTree(xy[located]).query(xy[located], 2)[1][:, 1]] if xy is not None and len(located) > 2 else None
    )
    places = [
        name
        for name, v in labels.items()
        if PLACE.search(header_key(name)) and not LEAK.search(header_key(name)) and 1 < v.nunique() <= len(v) / 5
    ]
    for name in sorted(places, key=lambda name: labels[name].nunique()):
        code = pd.factorize(labels[name])[0]
        if np.mean(code[located] == code[nearest]) < 0.6 if nearest is not None else SIZE.search(header_key(name)):
            continue
        parents = labels[guess.regions[-1]].groupby(code).nunique().mean() if guess.regions else 1
        if parents < 1.3 and len(guess.regions) < 3:
            guess.regions.append(name)
        else:
            guess.left_out[name] = "a region that does not nest in the others"


def _correlation(a: np.ndarray, b: np.ndarray | None) -> float:
    both = np.zeros(len(a), bool) if b is None else np.isfinite(a + b)
    if b is None or both.sum() < 10 or np.ptp(a[both]) == 0 or np.ptp(b[both]) == 0:
        return 0.0
    return abs(float(np.corrcoef(a[both], b[both])[0, 1]))


def _leak(name: str, logs: dict[str, np.ndarray], log_price: np.ndarray | None) -> bool:
    """By its name; by being money that tracks the price; or by giving the price when multiplied by another column."""
    if LEAK.search(header_key(name)):
        return True
    if log_price is None or name not in logs:
        return False
    tracking = _correlation(logs[name], log_price)
    if tracking > 0.98 or (tracking > 0.7 and abs(np.nanmedian(log_price - logs[name])) < 3):
        return True
    per_unit = any(_correlation(log_price - logs[name], other) > 0.999 for key, other in logs.items() if key != name)
    return per_unit and not SIZE.search(header_key(name))


def _guess_features(
    guess: Guess,
    labels: dict[str, pd.Series],
    numbers: dict[str, np.ndarray],
    log_price: np.ndarray | None,
    day: np.ndarray | None,
) -> None:
    logs = {name: np.log(np.where(numbers[name] > 0, numbers[name], np.nan)) for name in labels if name in numbers}
    chosen: dict[str, tuple[np.ndarray, dict[str, object]]] = {}
    for name, text in labels.items():
        key, levels, values = header_key(name), text.nunique(), numbers.get(name)
        settings: dict[str, object] = {"type": "category"} if values is None else {}
        if values is None:  # its levels' mean prices stand for it
            values = (
                pd.Series(np.zeros(len(text)) if log_price is None else log_price)
                .groupby(text)
                .transform("mean")
                .to_numpy()
            )
        elif levels > 20 and np.nanmin(values) >= 0 and (SIZE.search(key) or pd.Series(values).skew() > 1):
            rare_zeros = np.mean(values == 0) <= (0.01 if SIZE.search(key) else 0)  # a size of zero is a fault
            settings["transform"], values = ("log", logs[name]) if rare_zeros else ("log1p", np.log1p(values))
        twin = next(
            (other for other in chosen if name in numbers and _correlation(values, chosen[other][0]) > 0.995), None
        )
        reasons = {
            "it may give the price away": _leak(name, logs, log_price),
            "it does not describe the property": NOT_A_TRAIT.search(key)
            or (PLACE.search(key) and not SIZE.search(key)),
            "it is a date": "date" in key and not (name in numbers and AGE.search(key)),
            "it is constant or empty": levels < 2,
            "over 5% of it is missing": np.isnan(numbers[name]).mean() > 0.05
            if name in numbers
            else text.isna().mean() > 0.05,
            "it has too many levels": name not in numbers and levels > min(MOST_LEVELS, len(text) / 10),
            "it is the date again": name in numbers and _correlation(values, day) > 0.9,
            f"it is {twin} again": twin,
        }
        if reason := next((reason for reason, holds in reasons.items() if holds), None):
            guess.left_out.setdefault(name, reason)
        elif name not in guess.left_out:
            chosen[name] = values, settings | ({"smooth": True} if name in numbers and levels > 20 else {})
    ranked = sorted(chosen, key=lambda name: -_correlation(chosen[name][0], log_price))
    complete = np.ones(len(next(iter(labels.values()), ())), bool)
    for name in ranked:
        with_it = complete & np.isfinite(chosen[name][0])
        if len(guess.features) >= MOST_FEATURES or with_it.mean() < 0.88:
            guess.left_out[name] = "there are enough features without it"
        else:
            guess.features[name], complete = chosen[name][1], with_it
    smooth = [name for name, settings in guess.features.items() if settings.get("smooth")]
    for pattern, most in ((SIZE, 2), (AGE, 1)):
        for name in [name for name in smooth if pattern.search(header_key(name))][:most]:
            guess.features[name]["varying"] = True
