"""The schedule's regression as blocks of columns, and the tables that their coefficients fill."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from hedonic_cli.engines.shrunk import UNGROUPED
from hedonic_cli.features.blanks import FEWEST_BLANKS
from hedonic_cli.models.appraisal.directions import Ramp
from hedonic_cli.models.schedule.tables import Table, interpolated, printed, sales_nearest
from hedonic_cli.models.schedule.terms import Term
from hedonic_cli.tables.labels import BLANK_LEVEL

BLANK_SD = 0.15  # the prior's, of a blank's log factor about the average home's
UNSEEN_SD = 0.1  # what a level that never sold adds to the spread of the others


@dataclass(frozen=True, eq=False)
class Block:
    """Some columns of X: a feature's, a pair's, the trend's or the map's."""

    x: np.ndarray  # (sales, k)
    group: np.ndarray  # (k,) numbered within the block, as `Posterior.of` takes them
    precision: np.ndarray  # (k, k)
    terms: list[Term] = field(default_factory=list)

    @classmethod
    def with_prior(cls, x: np.ndarray, precision: np.ndarray) -> "Block":
        """Whose prior is known."""
        return cls(x=x, group=np.full(x.shape[1], UNGROUPED), precision=precision)

    @classmethod
    def shrunk(cls, x: np.ndarray) -> "Block":
        """As one group."""
        return cls(x=x, group=np.zeros(x.shape[1], int), precision=np.zeros((x.shape[1],) * 2))

    @classmethod
    def of_feature(cls, term: Term) -> "Block":
        """Its shapes at the sales."""
        sizes = [shapes.shape[1] for shapes in (*term.groups, term.of_blank)]
        group = np.repeat([*range(len(term.groups)), UNGROUPED], sizes)
        precision = np.diag((group == UNGROUPED) / BLANK_SD**2)
        return cls(x=term.sold.read(term.shapes), group=group, precision=precision, terms=[term])

    @classmethod
    def of_pair(cls, rows: Term, columns: Term) -> "Block":
        """What the two do together, beyond what each does."""
        down, across = (term.sold.read(term.plain) for term in (rows, columns))
        products = (down[:, :, None] * across[:, None, :]).reshape(len(down), -1)
        return replace(cls.shrunk(products), terms=[rows, columns])


@dataclass(frozen=True)
class Cells:
    """A table before it has figures."""

    terms: list[Term]
    loadings: np.ndarray  # (rows, q) or (rows, columns, q): what turns μ into each cell's log factor

    @property
    def typical(self) -> np.ndarray:
        """(q,) the loadings of the typical home's cell."""
        return self.loadings[tuple(term.axis.reference for term in self.terms)]

    def ramps(self) -> list[Ramp]:
        """Each run of cells that must not turn against a direction."""
        ramps = []
        for dimension, term in enumerate(self.terms):
            if not term.sign or term.ordered < 2:
                continue
            along = np.moveaxis(self.loadings, dimension, -2)[..., : term.ordered, :]
            nodes = np.arange(term.ordered, dtype=float)
            for run in along.reshape(-1, *along.shape[-2:]):
                ramps.append(Ramp(name=term.axis.name, sign=term.sign, nodes=nodes, columns=run))
        return ramps

    def table(self, mean: np.ndarray, covariance: np.ndarray) -> Table:
        """For this μ, and this doubt about it."""
        axes = [term.axis for term in self.terms]
        sold = [term.sold for term in self.terms]
        against_typical = self.loadings - self.typical
        factor = printed(against_typical @ mean)
        for dimension, term in enumerate(self.terms):
            if term.sign:  # a last bit may have been rounded the wrong way
                run = np.moveaxis(factor, dimension, 0)[: term.ordered]
                run[:] = term.sign * np.maximum.accumulate(term.sign * run)
        sales = sales_nearest(axes, sold)
        doubt = _variances(self.loadings, covariance)
        spread = float(np.log(interpolated(factor, sold)).var())
        log_sd = np.sqrt(_variances(against_typical, covariance))
        for dimension, term in enumerate(self.terms):
            is_unsold = np.bincount(term.sold.nearest, minlength=len(term.axis)) == 0
            is_unsold[: len(term.axis.nodes)] = False  # the sales about a number's row speak for it
            np.moveaxis(log_sd, dimension, 0)[is_unsold] = np.nan
            np.moveaxis(doubt, dimension, 0)[_unlearned_rows(term)] += spread + bool(term.axis.levels) * UNSEEN_SD**2
        return Table(axes=axes, factor=factor, log_sd=log_sd, sales=sales, doubt=doubt)


def _variances(loadings: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(loadings @ covariance * loadings, axis=-1), 0)


def _unlearned_rows(term: Term) -> list[int]:
    """Those for a blank or any other level, if too few sales show what the homes in them are like."""
    axis = term.axis
    rows = [len(axis) - 1, axis.levels.index(BLANK_LEVEL)] if axis.levels else [len(axis) - 1]
    return [row for row in rows if np.sum(term.sold.lower == row) < FEWEST_BLANKS]


@dataclass(frozen=True)
class Columns:
    """X, in blocks. The first is the intercept."""

    blocks: list[Block]

    @property
    def x(self) -> np.ndarray:
        """(sales, q)."""
        return np.hstack([block.x for block in self.blocks])

    @property
    def group(self) -> np.ndarray:
        """(q,) numbered over all the blocks."""
        width = len(self)
        numbered = [np.where(b.group == UNGROUPED, UNGROUPED, n * width + b.group) for n, b in enumerate(self.blocks)]
        return np.concatenate(numbered)

    @property
    def precision(self) -> np.ndarray:
        """(q, q)."""
        return linalg.block_diag(*(block.precision for block in self.blocks))

    def __len__(self) -> int:
        return sum(len(block.group) for block in self.blocks)

    def of(self, block: Block) -> np.ndarray:
        """Its columns' positions."""
        start = sum(len(earlier.group) for earlier in self.blocks[: self.blocks.index(block)])
        return start + np.arange(len(block.group))

    def placed(self, block: Block, shapes: np.ndarray) -> np.ndarray:
        """Shapes whose last dimension is over the block's columns, with zeros for the others."""
        loadings = np.zeros((*shapes.shape[:-1], len(self)))
        loadings[..., self.of(block)] = shapes
        return loadings

    def one_way(self) -> dict[str, Cells]:
        """Each feature's table, as if there were no pairs."""
        return {
            block.terms[0].axis.name: Cells(terms=block.terms, loadings=self.placed(block, block.terms[0].shapes))
            for block in self.blocks
            if len(block.terms) == 1
        }

    def tables(self) -> list[Cells]:
        """A two-way table takes the place of its features' own, but for a free category's.

        So a directed feature is in one table, and to interpolate cannot turn it the wrong way.
        """
        tables = self.one_way()
        for block in self.blocks:
            if len(block.terms) < 2:
                continue
            rows, columns = block.terms
            products = np.einsum("ik,jl->ijkl", rows.plain, columns.plain)
            loadings = self.placed(block, products.reshape(len(rows.axis), len(columns.axis), -1))
            own = tables[columns.axis.name]
            if columns.is_free_category:
                at_typical = loadings[rows.axis.reference].copy()
                tables[columns.axis.name] = replace(own, loadings=own.loadings + at_typical)
                loadings -= at_typical
            else:
                loadings += tables.pop(columns.axis.name).loadings
            loadings += tables[rows.axis.name].loadings[:, None]
            tables[rows.axis.name] = Cells(terms=block.terms, loadings=loadings)
        return list(tables.values())
