"""A feature's rows in the schedule, and the shapes that its log factors may take over them.

| Feature           | Shapes, each group with a variance of its own                                             |
| a number          | a line on its transformed scale; and bends, as a P-spline's (Eilers and Marx 1996)         |
| ordered levels    | a line in their rank; and a step between each two                                         |
| other levels      | one for each                                                                              |
| two features      | the products of a few plain shapes of each                                                |

Each shape averages 0 over the sales. So a blank, or a level with few sales, is shrunk towards the average home.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config.sales import Feature
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.domain import REACH, Extent
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.records import Sales
from hedonic_cli.models.schedule.tables import Axis, Position
from hedonic_cli.tables.labels import BLANK_LEVEL, match_labels

MOST_NODES = 13
BY_RANK = 0.6  # of the way between nodes is measured in sales, and the rest along the feature's own scale
CARRIED_MULTIPLE = 2  # a size's table goes on to so many times the largest that sold, and as far below the smallest
MOST_LEVELS = 300  # rarer ones count as "any other"
PLAIN_DEGREE = 3
PLAIN_LEVELS = 12
PLAIN_LEVEL_SALES = 30


@dataclass(frozen=True)
class Term:
    """One feature. Each array has a row for each of the axis's, and a column for each shape."""

    axis: Axis
    sold: Position  # the sales'
    groups: list[np.ndarray]
    of_blank: np.ndarray  # a number's one shape for a blank, if any sale had one
    plain: np.ndarray  # for a two-way table
    sign: int
    ordered: int  # how many of the first rows are in an order

    @classmethod
    def learn(cls, name: str, feature: Feature, sales: Sales) -> "Term | None":
        """None if the sales cannot say anything of it."""
        if feature.type == "category":
            return _category(name, feature, sales)
        return _number(name, feature, sales)

    @property
    def shapes(self) -> np.ndarray:
        """All but the plain ones."""
        return np.hstack([*self.groups, self.of_blank])

    @property
    def is_free_category(self) -> bool:
        """Such a one keeps its own table, and may head the columns of several two-way ones."""
        return bool(self.axis.levels) and not self.sign


def _number(name: str, feature: Feature, sales: Sales) -> Term | None:
    is_known = np.asarray(sales.features.get(name + INDICATOR, np.zeros(len(sales))) == 0)
    values = sales.features[name].to_numpy()[is_known]
    if not len(values):
        return None
    extent = Extent.learn(values, feature.transform, sales.log_price[is_known])
    if np.isfinite(extent.least):
        values = np.clip(values, extent.least, extent.greatest)
    sold_nodes = _nodes(values, feature.transform)
    nodes = sold_nodes
    if feature.transform == "log" and len(nodes) > 2:
        multiple = min(CARRIED_MULTIPLE, (nodes[-1] / nodes[0]) ** REACH)  # the guard caps a feature there
        nodes = np.array([nodes[0] / multiple, *nodes, nodes[-1] * multiple])
    middle = np.quantile(values, 0.5, method="lower")
    axis = Axis(name=name, nodes=nodes, reference=int(np.searchsorted(nodes, middle)))
    sold = axis.locate(sales.features)
    weights = _weights(axis, sold)[:-1]

    groups = []
    if len(nodes) > 1:
        groups.append(_standardised(transformed(nodes, feature.transform)[:, None], weights))
    if len(sold_nodes) > 2:
        rank = np.interp(nodes, sold_nodes, np.arange(len(sold_nodes)))
        hinges = np.maximum(rank[:, None] - np.arange(len(sold_nodes) - 1), 0)
        groups.append(_standardised(_apart_from(groups[0], hinges, weights), weights))
    if not groups and is_known.all():
        return None
    return Term(
        axis=axis,
        sold=sold,
        groups=[_padded(shapes, axis) for shapes in groups],
        of_blank=np.eye(len(axis))[:, -1:] if not is_known.all() else np.zeros((len(axis), 0)),
        plain=_padded(_polynomials(weights), axis),
        sign=feature.sign,
        ordered=len(nodes),
    )


def _nodes(values: np.ndarray, transform: str) -> np.ndarray:
    """Values that sold, so that they are the same in any unit. The ends and the middle are among them."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= MOST_NODES:
        return distinct
    scale = transformed(distinct, transform)
    rank = (np.cumsum(counts) - counts / 2) / len(values)
    way = BY_RANK * rank + (1 - BY_RANK) * np.abs(scale - scale[0]) / np.ptp(scale)
    picks = np.abs(way[:, None] - np.linspace(way[0], way[-1], MOST_NODES)).round(9).argmin(axis=0)
    middle = np.searchsorted(distinct, np.quantile(values, 0.5, method="lower"))
    picks[1 + np.abs(way[picks[1:-1]] - way[middle]).round(9).argmin()] = middle
    return distinct[np.unique(picks)]


def _category(name: str, feature: Feature, sales: Sales) -> Term | None:
    labels = sales.features[name]
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")[:MOST_LEVELS]
    if len(counts) < 2:
        return None
    is_unordered = match_labels(pd.Series(counts.index, dtype="str"), feature.order) < 0
    unordered = sorted(set(counts.index[is_unordered]) - {BLANK_LEVEL})
    levels = list(dict.fromkeys([*feature.order, *unordered, BLANK_LEVEL]))
    sold = Axis(name=name, nodes=np.empty(0), levels=levels).locate(sales.features)
    sales_of_row = np.bincount(sold.lower, minlength=len(levels) + 1)
    axis = Axis(name=name, nodes=np.empty(0), levels=levels, reference=int(sales_of_row.argmax()))
    weights = _weights(axis, sold)
    ordered = len(feature.order)
    each_level = np.eye(len(axis)) - weights

    groups = []
    if np.count_nonzero(weights[:ordered]) > 1:
        rank = np.arange(ordered, dtype=float)[:, None]
        line = _standardised(rank, weights[:ordered])
        steps = (rank > np.arange(ordered - 1)).astype(float)
        steps -= np.average(steps, axis=0, weights=weights[:ordered])
        groups += [_padded(line, axis), _padded(steps, axis)]
    if weights[ordered:].any():
        has_sales = weights > 0
        shapes = each_level[:, ordered:] * has_sales[:, None]  # a level without sales is the average home's
        groups.append(shapes[:, has_sales[ordered:]])
    if not groups:
        return None
    if ordered:
        plain = _padded(_polynomials(weights[:ordered]), axis)
    else:
        commonest = np.argsort(-sales_of_row, kind="stable")[:PLAIN_LEVELS]
        plain = each_level[:, commonest[sales_of_row[commonest] >= PLAIN_LEVEL_SALES]]
    return Term(
        axis=axis,
        sold=sold,
        groups=groups,
        of_blank=np.zeros((len(axis), 0)),
        plain=plain,
        sign=feature.sign,
        ordered=ordered,
    )


def _weights(axis: Axis, sold: Position) -> np.ndarray:
    """The share of the sales that each row has."""
    weights = np.bincount(sold.lower, 1 - sold.share, len(axis)) + np.bincount(sold.upper, sold.share, len(axis))
    return weights / weights.sum()


def _standardised(shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a mean of 0 over the sales, and variances that add up to 1."""
    centred = shapes - np.average(shapes, axis=0, weights=weights)
    return centred / (np.sqrt(np.average(centred**2, axis=0, weights=weights).sum()) or 1)


def _apart_from(line: np.ndarray, shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return shapes - line * np.average(line * shapes, axis=0, weights=weights)


def _polynomials(weights: np.ndarray) -> np.ndarray:
    """In the rows' ranks among the sales, so that they stay small at the ends. Each further degree is smaller."""
    degrees = min(PLAIN_DEGREE, int(np.count_nonzero(weights > 1e-9)) - 1)
    if degrees < 1:
        return np.zeros((len(weights), 0))
    rank = (2 * np.cumsum(weights) - weights) / weights.sum() - 1
    shapes = 2 * np.polynomial.legendre.legvander(rank, degrees)[:, 1:] / np.arange(1, degrees + 1)
    return shapes - np.average(shapes, axis=0, weights=weights)


def _padded(shapes: np.ndarray, axis: Axis) -> np.ndarray:
    """With zeros for the axis's further rows."""
    return np.pad(shapes, [(0, len(axis) - len(shapes)), (0, 0)])
