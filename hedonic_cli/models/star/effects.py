"""The `effects` table: every curve, surface and set of regional effects, with its bands, on the scale of log price."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hedonic_cli.engines.star.reduced import Reduced
from hedonic_cli.models.star.posterior import Posterior, UpperEquation
from hedonic_cli.models.star.terms import Term

CURVE_POINTS = 100
SURFACE_POINTS = 40  # along each axis of a square
LEAST_AXIS_POINTS = 2
MOST_AXIS_POINTS = 300
KEY_COLUMNS = {"term": "str", "kind": "str", "label": "str", "at": "float64", "at_2": "float64"}  # with their types


def effects_table(posterior: Posterior) -> pd.DataFrame:
    """A row for each label, or each point of a grid, of each effect."""
    structure = posterior.structure
    linear, *coefficients = structure.split(posterior.sample.draws[0].beta)
    no_rows = _rows(posterior, term="", kind="", draws=np.zeros((1, 2)))[:0]
    parts = [no_rows]  # so that a model with no effects still has the columns
    parts.extend(_trend_effect(posterior, linear))
    for term, term_coefficients in zip(structure.terms, coefficients):
        parts.append(_term_effect(posterior, term, term_coefficients))
    for equation in posterior.upper_equations():
        parts.append(_region_effect(posterior, equation))
        parts.extend(_covariate_effects(posterior, equation))
    table = pd.concat(parts, ignore_index=True)
    band_columns = [column for column in table.columns if column not in KEY_COLUMNS]
    return table.reindex(columns=[*KEY_COLUMNS, *band_columns]).astype(KEY_COLUMNS)


def effect_spans(posterior: Posterior, designs: list[Reduced]) -> dict[str, float]:
    """How far each feature, term and level of regions moves the mean predictor, from its lowest sale to its highest."""
    structure = posterior.structure
    linear, *of_terms = (draws.mean(axis=1, keepdims=True) for draws in structure.split(posterior.sample.draws[0].beta))
    sources = np.array([column.source for column in structure.design.columns[1:]])
    effects = {str(name): designs[0].times(linear * (sources == name)[:, None]) for name in pd.unique(sources)}
    for term, design, coefficients in zip(structure.terms, designs[1:], of_terms):
        effects[term.name] = effects.get(term.name, 0) + design.times(coefficients)
    spans = {name: posterior.scale * np.ptp(effect) for name, effect in effects.items()}
    for equation in posterior.level_equations():
        spans[equation.name] = np.ptp(posterior.region_effects(equation).mean(axis=1))
    return {name: float(span) for name, span in spans.items()}


def _rows(posterior: Posterior, *, term: str, kind: str, draws: np.ndarray, **place: object) -> pd.DataFrame:
    """One effect's rows, from its draws (points, draws). `place` is the points' `label`, or `at` and maybe `at_2`."""
    return pd.DataFrame({"term": term, "kind": kind, **place, **posterior.bands(draws)})


def _trend_effect(posterior: Posterior, linear: np.ndarray) -> Iterator[pd.DataFrame]:
    """The default trend at its knots, if there is one. `linear` is the linear columns' draws, (linear, draws)."""
    structure = posterior.structure
    trend = structure.design.trend
    if trend is None or not trend.names:
        return
    names = [column.name for column in structure.design.columns[1:]]
    slopes = dict(zip(names, linear / structure.spread[:, None]))
    zero = np.zeros(linear.shape[1])
    levels = [slopes.get(name, zero) for name in trend.names]  # the design may have dropped a column
    levels.append(zero)  # the trend is zero at its last knot
    yield _rows(posterior, term="trend", kind="time", draws=posterior.scale * np.array(levels), at=trend.knots)


def _term_effect(posterior: Posterior, term: Term, coefficients: np.ndarray) -> pd.DataFrame:
    """A term at each of its levels, or over a grid. That of a varying coefficient is per unit of its multiplier."""

    def draws_at(values: np.ndarray) -> np.ndarray:
        return (posterior.scale / term.by_scale * term.basis.at(values)) @ coefficients

    if term.levels:
        codes = np.arange(len(term.levels))[:, None]
        return _rows(posterior, term=term.name, kind="levels", draws=draws_at(codes), label=np.array(term.levels))

    grid = _grid(term)
    values = grid
    if term.inputs:
        values = np.column_stack([column.numbers(raw) for column, raw in zip(term.inputs, grid.T)])
    if grid.shape[1] == 2:
        return _rows(posterior, term=term.name, kind="surface", draws=draws_at(values), at=grid[:, 0], at_2=grid[:, 1])
    kind = "time" if term.inputs[0].trend else "curve"
    return _rows(posterior, term=term.name, kind=kind, draws=draws_at(values), at=grid[:, 0])


def _grid(term: Term) -> np.ndarray:
    """Equally spaced raw values over a term's extent, (points, 1) or (points, 2). On the map its cells are square."""
    spans = np.ptp(term.extent, axis=0)
    points = CURVE_POINTS if len(spans) == 1 else SURFACE_POINTS
    is_map = not term.inputs and spans.all()
    aspect = np.sqrt(spans / spans[::-1]) if is_map else np.ones(len(spans))
    counts = np.clip(aspect * points, LEAST_AXIS_POINTS, MOST_AXIS_POINTS).astype(int)
    axes = [np.linspace(low, high, count) for (low, high), count in zip(term.extent.T, counts)]
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])


def _region_effect(posterior: Posterior, equation: UpperEquation) -> pd.DataFrame:
    """Each region's effect, or for a scaling its factor 1 + α."""
    regions = equation.level.regions
    if equation.is_scaling:
        return _rows(posterior, term=equation.name, kind="scale", draws=1 + equation.response.T, label=regions)
    return _rows(posterior, term=equation.name, kind="regions", draws=posterior.region_effects(equation), label=regions)


def _covariate_effects(posterior: Posterior, equation: UpperEquation) -> Iterator[pd.DataFrame]:
    """Each covariate's line or curve, over the range that it has among the regions."""
    level = equation.level
    grid = np.linspace(level.values.min(axis=0), level.values.max(axis=0), CURVE_POINTS)
    for position, (covariate, design) in enumerate(zip(level.covariates, level.blocks(grid))):
        coefficients = equation.draws.beta[:, level.columns(position)].T
        yield _rows(
            posterior,
            term=f"{equation.name}:{covariate}",
            kind="curve",
            draws=(equation.unit * design) @ coefficients,
            at=grid[:, position],
        )
