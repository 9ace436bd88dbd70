"""The additive terms of the first equation, from the config."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star import bases
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.engines.surface import Surface
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.sales.features import transformed
from hedonic_cli.sales.reading.files import read_table
from hedonic_cli.sales.reading.labels import match_labels, parse_labels
from hedonic_cli.sales.reading.table import Request
from hedonic_cli.sales.records import ExtraColumns, Properties
from hedonic_cli.sales.regions import SEPARATOR, region_paths
from hedonic_cli.sales.trend import Trend

DATE, BLANK = "date", "(blank)"
LABELLED, CURVES = ("mrf", "random"), ("pspline", "random_walk")
MOST_COLUMNS = 3000


def full_paths(properties: Properties) -> pd.DataFrame:
    """Region names with their parents'. Sales with no region share one."""
    return region_paths(properties.regions.fillna(BLANK))


@dataclass(frozen=True)
class Input:
    """A column as a term sees it."""

    name: str
    transform: str = "none"
    trend: Trend | None = None  # for the date, whose effect fades beyond the sales

    def raw(self, properties: Properties) -> pd.Series:
        """The values as they were read."""
        if self.trend:
            return pd.Series(properties.days)
        if self.name in properties.features:
            return properties.features[self.name]
        return full_paths(properties)[self.name] if self.name in properties.regions else properties.extras[self.name]

    def numbers(self, raw: np.ndarray) -> np.ndarray:
        """What the basis is a function of."""
        return self.trend.faded(raw) if self.trend else transformed(raw, self.transform)


@dataclass(frozen=True)
class Term:
    """A basis, and where its inputs come from."""

    name: str
    kind: str
    inputs: list[Input]  # none for the location
    levels: list[str]
    extent: np.ndarray  # (2, inputs) the least and greatest raw values in training
    basis: bases.Basis
    by: Input | None
    by_moments: list[float]  # the multiplier's centre and scale

    def values(self, properties: Properties) -> np.ndarray:
        """The basis's argument, (n, 1) or (n, 2). An unseen level is −1."""
        return _values(self.inputs, self.levels, properties)

    def design(self, properties: Properties) -> Reduced:
        """The reduced design."""
        unique, index, _ = bases.distinct(self.values(properties))
        by = self.by.numbers(self.by.raw(properties).to_numpy()) if self.by else np.ones(len(properties))
        return Reduced(self.basis.at(unique), index, (by - self.by_moments[0]) / self.by_moments[1])


def _values(inputs: list[Input], levels: list[str], properties: Properties) -> np.ndarray:
    if levels:
        return match_labels(inputs[0].raw(properties), levels)[:, None]
    return np.column_stack([i.numbers(i.raw(properties).to_numpy()) for i in inputs]) if inputs else properties.points


def input_names(name: str, term: settings.Term) -> list[str]:
    """The columns that a term is a function of."""
    return list(term.columns or ()) if term.type in ("surface", "kriging") else [term.column or name]


def planned_terms(config: Config) -> dict[str, settings.Term]:
    """The config's terms, a P-spline for each `smooth` feature that has none, and the mean of each varying slope."""
    terms = dict(config.star.terms)
    for name, feature in config.features.items():
        if feature.smooth and name not in replaced(terms):
            terms[f"{name}_curve" if name in terms else name] = settings.Term(type="pspline", column=name)
    for term in list(terms.values()):
        if term.by and term.by not in (*config.features, DATE, *replaced(terms)):
            terms[f"{term.by}_mean" if term.by in terms else term.by] = settings.Term(type="linear", column=term.by)
    return terms


def replaced(terms: dict[str, settings.Term]) -> set[str]:
    """The columns that have a term of their own, and so need no default one."""
    own = {name: term for name, term in terms.items() if not term.by and term.type not in ("surface", "kriging")}
    return {term.column or name for name, term in own.items()}


def term_columns(config: Config) -> ExtraColumns:
    """The columns that terms use beside features, regions and the date."""
    columns: ExtraColumns = {}
    for name, term in config.star.terms.items():
        for column in input_names(name, term):
            if column == config.sales.date != DATE:
                raise InputError(f"star.terms.{name}: write `column: {DATE}` for the date of sale.")
            columns[column] = "label" if term.type in LABELLED else "number"
        columns |= {term.by: "number"} if term.by else {}
    return {name: kind for name, kind in columns.items() if name not in (*config.features, *config.regions, DATE)}


def learn_term(name: str, term: settings.Term, sales: Properties, config: Config) -> Term | None:
    """Build a term's basis on the training sales. One whose input never changes is left out."""

    def source(column: str, numeric: bool) -> Input:
        feature = config.features.get(column)
        found = Input(
            column, feature.transform if feature else "none", Trend.learn(sales.days) if column == DATE else None
        )
        if (found.raw(sales).dtype.kind == "f") != numeric:
            wanted = "a number" if numeric else "a region, a category or a column of labels"
            raise InputError(f"star.terms.{name} needs '{column}' to be {wanted}. Name another column.")
        return found

    inputs = [source(column, term.type not in LABELLED) for column in input_names(name, term)]
    by = source(term.by, True) if term.by else None
    if constant := [i.name for i in filter(None, [*inputs, by]) if i.raw(sales).nunique() < 2]:
        warn(f"{listing(constant)} is constant in these sales, so the term '{name}' was left out.")
        return None
    levels, pairs, extent = [], np.empty((0, 2), int), np.empty((2, 0))
    if term.type in LABELLED:
        levels = sorted(inputs[0].raw(sales).unique())
        if term.adjacency:
            levels, pairs = _adjacency(term.adjacency, levels, config)
    else:
        raw = np.column_stack([i.raw(sales) for i in inputs]) if inputs else sales.points
        extent = np.array([raw.min(axis=0), raw.max(axis=0)])
    size = len(levels) or ((term.knots or 10) + 2) ** 2 * (term.type == "surface")
    if size > MOST_COLUMNS:
        raise InputError(
            f"star.terms.{name} would have {size:,} coefficients, over the limit of {MOST_COLUMNS:,}. "
            "Use fewer knots or a coarser column; a level of `regions` may have any number."
        )
    values = _values(inputs, levels, sales)
    if term.type == "mrf" and not term.adjacency:
        pairs = bases.touching(sales.points, values[:, 0])
    multiplier = by.numbers(by.raw(sales).to_numpy()) if by else None
    moments = [0.0, 1.0] if multiplier is None else [float(multiplier.mean()), float(multiplier.std())]
    return Term(name, term.type, inputs, levels, extent, _basis(name, term, values, len(levels), pairs), by, moments)


def _basis(name: str, term: settings.Term, values: np.ndarray, levels: int, pairs: np.ndarray) -> bases.Basis:
    match term.type:
        case "pspline":
            return bases.pspline(values, term.knots or 20, term.order or 2)
        case "surface" if np.ptp(values, axis=0).all():
            return bases.pspline(values, term.knots or 10, term.order or 1)
        case "random_walk":
            return bases.random_walk(values, term.order or 1)
        case "kriging" if surface := Surface.learn(values, term.knots or 100, sales_per_knot=2):
            return bases.kriging(surface)
        case "mrf":
            return bases.markov_field(values, levels, pairs)
        case "random":
            return bases.independent(levels)
        case "linear":
            return bases.linear(values)
    raise InputError(f"star.terms.{name} needs sales that spread over the map. Remove it.")


def _adjacency(path: str, levels: list[str], config: Config) -> tuple[list[str], np.ndarray]:
    """Regions may be named with their parents or, where that is unique, without. Those with no sales are added."""
    table = read_table(path, Request(limits=config.limits))
    if table.cells.num_columns < 2:
        raise InputError(f"{path} needs two columns, each row naming two neighbouring regions.")
    names = pd.concat([parse_labels(table.column(name, "adjacency")) for name in table.cells.column_names[:2]], axis=1)
    names = pd.Series(names.dropna().to_numpy().ravel(), dtype="str")
    leaves = pd.Series([level.rpartition(SEPARATOR)[2] for level in levels])
    single = leaves[~leaves.duplicated(keep=False)]
    codes = match_labels(names, levels)
    codes = np.where(codes < 0, np.append(single.index, -1)[match_labels(names, single.tolist())], codes)
    if twice := sorted(set(names[codes < 0]) & set(leaves)):
        raise InputError(f"{path}: {listing(twice)} names more than one region. Write it as 'parent{SEPARATOR}name'.")
    if (codes < 0).all():
        raise InputError(
            f"{path} names none of the sales' regions, such as '{levels[0]}'. Check its first two columns."
        )
    unsold, added = pd.factorize(names[codes < 0], sort=True)
    codes[codes < 0] = len(levels) + unsold
    return [*levels, *added], codes.reshape(-1, 2)
