"""The additive terms of the first equation, built on the training sales.

A term is u f(z). Its inputs z are one column, two columns or the location, and f has a basis from `engines.star.bases`.
u is 1, or for a varying coefficient the column that `by` names, standardised.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star import bases
from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.engines.surface import Surface
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import SEPARATOR, region_paths
from hedonic_cli.features.trend import BrokenLine
from hedonic_cli.feedback import warn
from hedonic_cli.models.star.plan import DATE, LABELLED_TYPES, input_names
from hedonic_cli.sales.side_tables import neighbour_names
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.table import RawTable

BLANK = "(blank)"  # the region of sales that have none
MOST_COEFFICIENTS = 3000  # of one term; a sweep's cost grows with the cube of their number
DEFAULT_KNOTS = {"pspline": 20, "surface": 10, "kriging": 100}  # a surface has as many along each axis
DEFAULT_ORDER = {"pspline": 2, "surface": 1, "random_walk": 1}
KRIGING_SALES_PER_KNOT = 2  # at the least


def full_paths(properties: Properties) -> pd.DataFrame:
    """Region names with their parents'. Sales with no region share one."""
    return region_paths(properties.regions.fillna(BLANK))


@dataclass(frozen=True)
class Input:
    """A column as a term sees it."""

    name: str  # a feature, a level of `regions`, `date`, or another column
    transform: str = "none"  # the feature's
    trend: BrokenLine | None = None  # for the date, whose effect fades beyond the sales

    def raw(self, properties: Properties) -> pd.Series:
        """The values as they were read."""
        if self.trend:
            return pd.Series(properties.days)
        if self.name in properties.features:
            return properties.features[self.name]
        if self.name in properties.regions:
            return full_paths(properties)[self.name]
        return properties.extras[self.name]

    def numbers(self, raw: np.ndarray) -> np.ndarray:
        """What the basis is a function of, from raw values."""
        if self.trend:
            return self.trend.faded(raw)
        return transformed(raw, self.transform)

    def numbers_of(self, properties: Properties) -> np.ndarray:
        """The properties' `numbers`."""
        return self.numbers(self.raw(properties).to_numpy())


@dataclass(frozen=True)
class Term:
    """A basis, and where its inputs come from."""

    name: str
    kind: str  # its `type` in the config
    inputs: list[Input]  # none for the location
    levels: list[str]  # the labels of an `mrf` or `random` term, in the order of their codes; otherwise none
    extent: np.ndarray  # the least and greatest raw values in training (2, inputs); (2, 0) with `levels`
    basis: bases.Basis
    by: Input | None  # the multiplier of a varying coefficient
    by_moments: list[float]  # its mean and standard deviation in training; 0 and 1 if there is none

    @property
    def by_scale(self) -> float:
        """An effect divided by this is per unit of `by`."""
        return self.by_moments[1]

    def values(self, properties: Properties) -> np.ndarray:
        """The basis's argument, (n, 1) or (n, 2). An unseen level is −1."""
        return _values(self.inputs, self.levels, properties)

    def is_unseen(self, properties: Properties) -> np.ndarray:
        """For a term with `levels`, which properties have none of them."""
        return self.values(properties)[:, 0] < 0

    def design(self, properties: Properties) -> Reduced:
        """The reduced design."""
        unique, index, _ = bases.distinct(self.values(properties))
        by = self.by.numbers_of(properties) if self.by else np.ones(len(properties))
        by_centre, by_scale = self.by_moments
        return Reduced(rows=self.basis.at(unique), index=index, multiplier=(by - by_centre) / by_scale)


def _values(inputs: list[Input], levels: list[str], properties: Properties) -> np.ndarray:
    if levels:
        return match_labels(inputs[0].raw(properties), levels)[:, None]
    if inputs:
        return np.column_stack([column.numbers_of(properties) for column in inputs])
    return properties.points


def learn_term(
    name: str, term: settings.Term, sales: Properties, config: Config, tables: Mapping[str, RawTable]
) -> Term | None:
    """Build a term on the training sales. One with an input that never changes is left out, with a warning."""
    is_labelled = term.type in LABELLED_TYPES
    inputs = [_learn_input(column, name, sales, config, numeric=not is_labelled) for column in input_names(name, term)]
    by = _learn_input(term.by, name, sales, config, numeric=True) if term.by else None
    used = [*inputs, by] if by else inputs
    constant = [column.name for column in used if column.raw(sales).nunique() < 2]
    if constant:
        warn(f"{listing(constant)} is constant in these sales, so the term '{name}' was left out.")
        return None

    if is_labelled:
        extent = np.empty((2, 0))
        levels, basis = _labelled_basis(name, term, inputs[0].raw(sales), sales, tables)
    else:
        raw = np.column_stack([column.raw(sales) for column in inputs]) if inputs else sales.points
        extent = np.array([raw.min(axis=0), raw.max(axis=0)])
        levels = []
        basis = _numeric_basis(name, term, _values(inputs, levels, sales))

    by_moments = [0.0, 1.0]
    if by:
        multiplier = by.numbers_of(sales)
        by_moments = [float(multiplier.mean()), float(multiplier.std())]
    return Term(
        name=name,
        kind=term.type,
        inputs=inputs,
        levels=levels,
        extent=extent,
        basis=basis,
        by=by,
        by_moments=by_moments,
    )


def _learn_input(column: str, term_name: str, sales: Properties, config: Config, *, numeric: bool) -> Input:
    """A column of a term, which must hold numbers if `numeric`, and labels if not."""
    feature = config.features.get(column)
    learned = Input(
        name=column,
        transform=feature.transform if feature else "none",
        trend=BrokenLine.learn(sales.days) if column == DATE else None,
    )
    holds_numbers = learned.raw(sales).dtype.kind == "f"
    if holds_numbers != numeric:
        wanted = "a number" if numeric else "a region, a category or a column of labels"
        raise InputError(f"star.terms.{term_name} needs '{column}' to be {wanted}. Name another column.")
    return learned


def _numeric_basis(name: str, term: settings.Term, values: np.ndarray) -> bases.Basis:
    """The basis of a line, curve or surface over these values."""
    if term.type == "linear":
        return bases.linear(values)
    if term.type == "random_walk":
        return bases.random_walk(values, order=term.order or DEFAULT_ORDER[term.type])

    knots = term.knots or DEFAULT_KNOTS[term.type]
    no_spread = InputError(f"star.terms.{name} needs sales that spread over the map. Remove it.")
    if term.type == "kriging":
        surface = Surface.learn(values, knots, sales_per_knot=KRIGING_SALES_PER_KNOT)
        if surface is None:
            raise no_spread
        return bases.kriging(surface)
    if term.type == "surface":
        _check_size(name, bases.spline_count(knots) ** 2)
        if not np.ptp(values, axis=0).all():
            raise no_spread
    return bases.pspline(values, knots=knots, order=term.order or DEFAULT_ORDER[term.type])


def _labelled_basis(
    name: str, term: settings.Term, labels: pd.Series, sales: Properties, tables: Mapping[str, RawTable]
) -> tuple[list[str], bases.Basis]:
    """The levels and the basis of random effects or a Markov field, from each sale's label."""
    levels = sorted(labels.unique())
    neighbours = None
    if term.adjacency:
        levels, neighbours = _listed_neighbours(neighbour_names(tables, term.adjacency), levels, term.adjacency)
    _check_size(name, len(levels))
    if term.type == "random":
        return levels, bases.independent(len(levels))
    codes = match_labels(labels, levels)
    if neighbours is None:
        neighbours = bases.touching(sales.points, codes)
    return levels, bases.markov_field(codes[:, None], len(levels), neighbours)


def _check_size(name: str, coefficients: int) -> None:
    if coefficients > MOST_COEFFICIENTS:
        raise InputError(
            f"star.terms.{name} would have {coefficients:,} coefficients, over the limit of {MOST_COEFFICIENTS:,}. "
            "Use fewer knots or a coarser column; a level of `regions` may have any number."
        )


def _listed_neighbours(names: pd.Series, levels: list[str], path: str) -> tuple[list[str], np.ndarray]:
    """Match the names in the adjacency table at `path` to the regions that have sales.

    A region may be named with its parents or, where that is unique, without. Returns the levels, followed by the
    table's regions that have no sales, and the neighbours' codes among them, (pairs, 2).
    """
    short_names = pd.Series([level.rpartition(SEPARATOR)[2] for level in levels])
    unique_short_names = short_names[~short_names.duplicated(keep=False)]
    short_codes = np.append(unique_short_names.index, -1)  # so that no match, −1, stays −1
    by_short_name = short_codes[match_labels(names, unique_short_names.tolist())]
    by_full_name = match_labels(names, levels)
    codes = np.where(by_full_name < 0, by_short_name, by_full_name)

    is_unmatched = codes < 0
    ambiguous = sorted(set(names[is_unmatched]) & set(short_names))
    if ambiguous:
        raise InputError(
            f"{path}: {listing(ambiguous)} names more than one region. Write it as 'parent{SEPARATOR}name'."
        )
    if is_unmatched.all():
        raise InputError(
            f"{path} names none of the sales' regions, such as '{levels[0]}'. Check its first two columns."
        )
    unsold_codes, unsold = pd.factorize(names[is_unmatched], sort=True)
    codes[is_unmatched] = len(levels) + unsold_codes
    return [*levels, *unsold], codes.reshape(-1, 2)
