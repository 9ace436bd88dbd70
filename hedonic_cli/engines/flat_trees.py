"""Boosted trees as flat arrays, and their predictions, which are LightGBM's own.

A tree starts as leaf 0. Its k-th split sends some of the rows of one leaf to the new leaf k + 1. So a row's leaf
follows from going through the splits in order, and each split is a comparison that many rows can make at once, with no
branch. The inputs are first replaced by their ranks among the thresholds, which take two bytes each.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hedonic_cli.engines.compiled import lean_kernel

TILE_ROWS = 256  # that go through a tree together
NUMERIC = -1  # in place of a set of categories
ABOVE_ALL = np.iinfo(np.int16).max
_ZERO = float(np.float32(1e-35))  # LightGBM takes an input no larger for zero, so one at −_ZERO is above that threshold

# The bits of LightGBM's `decision_type`:
_CATEGORICAL = 1
_BLANKS_GO_LEFT = 2
_HAS_BLANKS = 8  # without this, it takes a blank for zero


class _Plan(NamedTuple):
    """The trees as the kernel takes them."""

    tree_starts: np.ndarray  # (trees + 1,)
    leaf: np.ndarray  # (splits,) int16
    column: np.ndarray  # (splits,) among the ranked columns
    rank: np.ndarray  # (splits,) int16: a row whose own is higher moves
    category_set: np.ndarray  # (splits,)
    moves: np.ndarray  # (sets, codes + 1) whether each code moves; the last is for any other
    leaf_values: np.ndarray


class _Ranking(NamedTuple):
    """How one ranked column is made."""

    input: int
    thresholds: np.ndarray | None  # sorted; None for a category
    blank_moves: bool


@dataclass(frozen=True)
class FlatTrees:
    """One booster. Its prediction is the sum of a leaf's value from each tree."""

    tree_starts: np.ndarray  # (trees + 1,) tree t has the splits tree_starts[t]:tree_starts[t + 1], and one leaf more
    leaf: np.ndarray  # (splits,) the leaf that is split
    input: np.ndarray  # (splits,)
    threshold: np.ndarray  # (splits,) a row above it moves to the new leaf
    blank_moves: np.ndarray  # (splits,) whether a row with NaN does
    category_set: np.ndarray  # (splits,) a row of `stays`, or NUMERIC
    stays: np.ndarray  # (sets, codes) the codes that do not move
    leaf_values: np.ndarray  # (splits + trees,)
    gains: np.ndarray  # (inputs,) the loss that the splits on each saved
    exponential: bool  # whether the prediction is the exponential of the sum

    @classmethod
    def from_lightgbm(cls, text: str) -> "FlatTrees":
        """From LightGBM's text of a model."""
        header, *trees = map(_fields, text.partition("end of trees")[0].split("Tree="))

        def joined(name: str, kind: type) -> np.ndarray:
            return np.array(" ".join(tree.get(name, "") for tree in trees).split(), kind)

        decision = joined("decision_type", int)
        threshold = joined("threshold", float)
        threshold[threshold == -_ZERO] = np.nextafter(-_ZERO, -1)
        inputs = joined("split_feature", int)
        is_category = decision & _CATEGORICAL > 0
        return cls(
            tree_starts=np.cumsum([0, *(int(tree["num_leaves"]) - 1 for tree in trees)]),
            leaf=np.array([leaf for tree in trees for leaf in _split_leaves(tree)], int),
            input=inputs,
            threshold=threshold,
            blank_moves=np.where(decision & _HAS_BLANKS, decision & _BLANKS_GO_LEFT == 0, threshold < 0),
            category_set=np.where(is_category, np.cumsum(is_category) - 1, NUMERIC),
            stays=_category_sets(trees),
            leaf_values=joined("leaf_value", float),
            gains=np.bincount(inputs, joined("split_gain", float), int(header["max_feature_idx"]) + 1).astype(float),
            exponential=header["objective"] == "gamma",
        )

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """For inputs (n, columns), in NumPy: all the trees at once, a split of each at a time."""
        values = inputs[:, self.input]
        moves = np.where(np.isnan(values), self.blank_moves, values > self.threshold)
        codes = self.stays.shape[1]
        of_categories = self.category_set != NUMERIC
        moves[:, of_categories] = _moves(self.stays, codes)[
            self.category_set[of_categories], _coded(values[:, of_categories], codes)
        ]
        starts = self.tree_starts[:-1]
        splits = np.diff(self.tree_starts)
        at = np.zeros((len(inputs), len(starts)), int)
        for k in range(splits.max()):
            split = np.minimum(starts + k, len(self.leaf) - 1)
            at[(k < splits) & (at == self.leaf[split]) & moves[:, split]] = k + 1
        return self.finish(self.leaf_values[starts + np.arange(len(starts)) + at].cumsum(axis=1)[:, -1])

    def finish(self, total: np.ndarray) -> np.ndarray:
        """The prediction, from the sum over the trees."""
        return np.exp(total) if self.exponential else total


class CompiledTrees:
    """Some boosters on the same inputs, ready for the kernel. It gives the same bits as `FlatTrees.predict`.

    An input has a ranked column for each side that its blanks go to, which all the boosters share.
    """

    def __init__(self, boosters: list[FlatTrees]) -> None:
        self._boosters = boosters
        self._codes = max(booster.stays.shape[1] for booster in boosters)
        inputs = np.concatenate([booster.input for booster in boosters])
        threshold = np.concatenate([booster.threshold for booster in boosters])
        blank_moves = np.concatenate([booster.blank_moves for booster in boosters])
        is_category = np.concatenate([booster.category_set for booster in boosters]) != NUMERIC
        kinds, column = np.unique(2 * inputs + (blank_moves & ~is_category), return_inverse=True)
        rank = np.zeros(len(column), np.int16)
        self._rankings = []
        for position, kind in enumerate(kinds):
            splits = np.flatnonzero(column == position)
            thresholds = None
            if not is_category[splits[0]]:
                thresholds, rank[splits] = np.unique(threshold[splits], return_inverse=True)
            self._rankings.append(_Ranking(input=kind // 2, thresholds=thresholds, blank_moves=bool(kind % 2)))
        ends = np.cumsum([len(booster.leaf) for booster in boosters])
        self._plans = [
            _Plan(
                tree_starts=booster.tree_starts,
                leaf=booster.leaf.astype(np.int16),
                column=own_column,
                rank=own_rank,
                category_set=booster.category_set,
                moves=_moves(booster.stays, self._codes),
                leaf_values=booster.leaf_values,
            )
            for booster, own_column, own_rank in zip(boosters, np.split(column, ends), np.split(rank, ends))
        ]

    def ranks(self, inputs: np.ndarray) -> np.ndarray:
        """(ranked columns, n), from inputs (n, columns)."""
        by_input = np.ascontiguousarray(inputs.T)
        ranks = np.empty((len(self._rankings), len(inputs)), np.int16)
        for own, ranking in zip(ranks, self._rankings):
            values = by_input[ranking.input]
            if ranking.thresholds is None:
                own[:] = _coded(values, self._codes)
            else:
                own[:] = np.searchsorted(ranking.thresholds, values)
                own[np.isnan(values)] = ABOVE_ALL if ranking.blank_moves else 0
        return ranks

    def predict(self, booster: int, ranks: np.ndarray) -> np.ndarray:
        """One booster's predictions."""
        total = np.zeros(ranks.shape[1])
        _add_trees(np.ascontiguousarray(ranks), self._plans[booster], np.empty(TILE_ROWS, np.int16), total)
        return self._boosters[booster].finish(total)


def _moves(stays: np.ndarray, codes: int) -> np.ndarray:
    """Whether each of so many codes moves, (sets, codes + 1). The last column is for any other, and for a blank."""
    moves = np.ones((len(stays), codes + 1), bool)
    moves[:, : stays.shape[1]] = ~stays
    return moves


def _coded(values: np.ndarray, codes: int) -> np.ndarray:
    """Columns of `_moves`."""
    return np.where((values >= 0) & (values < codes), values, codes).astype(int)


def _fields(text: str) -> dict[str, str]:
    return dict(line.split("=", 1) for line in text.splitlines() if "=" in line)


def _split_leaves(tree: dict[str, str]) -> list[int]:
    """The leaf that each split divides, which is the leftmost below it. LightGBM writes leaf i as the child −i − 1."""
    left = [int(child) for child in tree.get("left_child", "").split()]
    for split in reversed(range(len(left))):  # a child comes after its parent
        left[split] = -left[split] - 1 if left[split] < 0 else left[left[split]]
    return left


def _category_sets(trees: list[dict[str, str]]) -> np.ndarray:
    """`stays`, from each tree's sets of bits."""
    sets = []
    for tree in trees:
        words = tree.get("cat_threshold", "").split()
        ends = [int(end) for end in tree.get("cat_boundaries", "").split()]
        sets += [words[start:end] for start, end in pairwise(ends)]
    width = max(map(len, sets), default=0)
    packed = np.array([words + ["0"] * (width - len(words)) for words in sets], "<u4").reshape(len(sets), width)
    return np.unpackbits(packed.view(np.uint8), axis=1, bitorder="little").astype(bool)


@lean_kernel
def _add_trees(ranks: np.ndarray, plan: _Plan, at: np.ndarray, total: np.ndarray) -> None:
    """total += each tree's value, for `ranks` (columns, n). `at` is room for the leaves of a tile of rows."""
    for first in range(0, len(total), len(at)):
        count = min(len(at), len(total) - first)
        tile_total = total[first : first + count]
        for tree in range(len(plan.tree_starts) - 1):
            start = plan.tree_starts[tree]
            for row in range(count):
                at[row] = 0
            for split in range(start, plan.tree_starts[tree + 1]):
                own = ranks[plan.column[split], first : first + count]
                leaf = plan.leaf[split]
                new_leaf = np.int16(split - start + 1)
                category_set = plan.category_set[split]
                if category_set == NUMERIC:
                    rank = plan.rank[split]
                    for row in range(count):
                        at[row] = new_leaf if (at[row] == leaf) & (own[row] > rank) else at[row]
                else:
                    moves = plan.moves[category_set]
                    for row in range(count):
                        at[row] = new_leaf if (at[row] == leaf) & moves[np.uint16(own[row])] else at[row]
            values = plan.leaf_values[start + tree :]
            for row in range(count):
                tile_total[row] += values[np.uint16(at[row])]
