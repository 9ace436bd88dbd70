"""Ways to divide sales into training and validation rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config.evaluate import Split
from hedonic_cli.engines.geometry import width
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.periods import first_day, period_of
from hedonic_cli.features.records import Sales
from hedonic_cli.tables.dates import date_of
from hedonic_cli.tables.labels import match_labels

DEFAULT_FOLDS = 5
DEFAULT_WINDOWS = 4
MOST_FOLDS = 1000  # a column that makes more was probably named by mistake


@dataclass(frozen=True)
class Fold:
    """One division of n sales."""

    label: str
    train: np.ndarray  # (n,) bool: the sales that the model is fitted to
    test: np.ndarray  # (n,) bool: those that it is scored on


def make_folds(sales: Sales, split: Split, seed: int) -> list[Fold]:
    """The folds of a split. The sales are in canonical order, so the file's order plays no part."""
    if split.kind == "moving_window":
        folds = _moving_windows(sales, split)
    else:
        tests = _test_masks(sales, split, np.random.default_rng(seed))
        folds = [Fold(label=label, train=~test, test=test) for label, test in tests.items()]
    for fold in folds:
        if not fold.test.any() or not fold.train.any():
            raise InputError(
                f"evaluate.split: {fold.label} has {fold.train.sum():,} training and {fold.test.sum():,} validation "
                "sales. Use fewer folds or another test_size."
            )
    return folds


def _test_masks(sales: Sales, split: Split, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each fold's validation sales by its label, for the kinds of split that train on all the rest."""
    n = len(sales)
    if split.kind == "column":
        return _by_column(sales, split)
    if split.kind == "holdout":
        size = round(split.test_size * n) if split.test_size < 1 else split.test_size
        return {f"hold-out {repeat + 1}": rng.permutation(n) < size for repeat in range(split.repeats)}
    count = split.folds or DEFAULT_FOLDS
    fold_of_sale = rng.permutation(n) % count if split.kind == "kfold" else _spatial_blocks(sales.points, count, rng)
    return {f"fold {fold + 1}": fold_of_sale == fold for fold in range(count)}


def _moving_windows(sales: Sales, split: Split) -> list[Fold]:
    """The last periods that have sales, each predicted from the `window` periods before it."""
    period_of_sale = period_of(sales.days, split.period)
    periods, counts = np.unique(period_of_sale, return_counts=True)
    if counts[-1] < np.median(counts) / 5:  # the last period has only begun, and would not be a fair fold
        periods = periods[:-1]
    with_a_past = periods[1:]
    count = split.folds or DEFAULT_WINDOWS
    folds = []
    for period in with_a_past[-count:]:
        start = date_of(first_day(period, split.period).item())
        in_window = (period_of_sale < period) & (period_of_sale >= period - split.window)
        folds.append(Fold(label=f"from {start}", train=in_window, test=period_of_sale == period))
    if not folds:
        raise InputError(f"All the sales are in one {split.period}. Use a shorter evaluate.split.period, or a holdout.")
    return folds


def _spatial_blocks(xy: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The fold (n,) of each point (n, 2). Square blocks, about ten for each fold, are dealt out at random."""
    side = width(xy) / np.sqrt(20 * count)
    cells = np.floor((xy - xy.min(axis=0)) / side)
    cell_keys = cells @ [1, 1j]  # one complex number for a column and a row
    blocks, block_of_point = np.unique(cell_keys, return_inverse=True)
    fold_of_block = rng.permutation(len(blocks)) % count
    return fold_of_block[block_of_point]


def _by_column(sales: Sales, split: Split) -> dict[str, np.ndarray]:
    """One fold of the levels named in `split.test`, or of a level called "test". Otherwise one for each level."""
    if split.column is None:
        raise InputError("evaluate.split.kind is `column`. Name the column with evaluate.split.column.")
    labels = sales.extras[split.column]
    levels = sorted(labels.unique())
    wanted = split.test or [level for level in levels if level.casefold() == "test"]
    if wanted:
        positions = match_labels(pd.Series(wanted, dtype="str"), levels)
        if (positions < 0).any():
            raise InputError(f"evaluate.split.test is {listing(wanted)}, but '{split.column}' has {listing(levels)}.")
        tested = [levels[position] for position in positions]
        return {listing(wanted): labels.isin(tested).to_numpy()}
    if len(levels) > MOST_FOLDS:
        raise InputError(
            f"'{split.column}' would make {len(levels):,} folds. Name those to test in evaluate.split.test."
        )
    return {level: (labels == level).to_numpy() for level in levels}
