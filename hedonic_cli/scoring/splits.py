"""Ways to divide sales into training and validation rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config.evaluate import Split
from hedonic_cli.engines.geometry import width
from hedonic_cli.errors import InputError, listing
from hedonic_cli.sales.periods import first_day, period_of
from hedonic_cli.sales.reading.dates import date_of
from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.records import Sales

MOST_FOLDS = 1000


@dataclass(frozen=True)
class Fold:
    """Masks over the sales."""

    label: str
    train: np.ndarray
    test: np.ndarray


def make_folds(sales: Sales, split: Split, seed: int) -> list[Fold]:
    """The folds of a split. The sales are in canonical order, so the file's order plays no part."""
    rng, n = np.random.default_rng(seed), len(sales)
    if split.kind == "moving_window":
        folds = _moving_windows(sales, split)
    else:
        if split.kind == "holdout":
            size = round(split.test_size * n) if split.test_size < 1 else split.test_size
            tests = {f"hold-out {k + 1}": rng.permutation(n) < size for k in range(split.repeats)}
        elif split.kind == "column":
            tests = _by_column(sales, split)
        else:
            count = split.folds or 5
            part = rng.permutation(n) % count if split.kind == "kfold" else _blocks(sales.points, count, rng)
            tests = {f"fold {k + 1}": part == k for k in range(count)}
        folds = [Fold(label, ~test, test) for label, test in tests.items()]
    for fold in folds:
        if not fold.test.any() or not fold.train.any():
            raise InputError(
                f"evaluate.split: {fold.label} has {fold.train.sum():,} training and {fold.test.sum():,} validation "
                "sales. Use fewer folds or another test_size."
            )
    return folds


def _moving_windows(sales: Sales, split: Split) -> list[Fold]:
    """The last periods that have sales, each predicted from the `window` periods before it."""
    period = period_of(sales.days, split.period)
    periods, counts = np.unique(period, return_counts=True)
    periods = periods[: -1 if counts[-1] < np.median(counts) / 5 else None]  # a few days would not be a fair fold
    folds = [
        Fold(
            f"from {date_of(first_day(t, split.period).item())}",
            (period < t) & (period >= t - split.window),
            period == t,
        )
        for t in periods[1:][-(split.folds or 4) :]
    ]
    if not folds:
        raise InputError(f"All the sales are in one {split.period}. Use a shorter evaluate.split.period, or a holdout.")
    return folds


def _blocks(xy: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Square blocks, about ten for each fold, dealt out at random."""
    cells = np.floor((xy - xy.min(axis=0)) / (width(xy) / np.sqrt(20 * count)))
    block = np.unique(cells @ [1, 1j], return_inverse=True)[1]
    return (rng.permutation(block.max() + 1) % count)[block]


def _by_column(sales: Sales, split: Split) -> dict[str, np.ndarray]:
    if split.column is None:
        raise InputError("evaluate.split.kind is `column`. Name the column with evaluate.split.column.")
    labels = sales.extras[split.column]
    values = sorted(labels.unique())
    if wanted := split.test or [value for value in values if value.casefold() == "test"]:
        found = match_labels(pd.Series(wanted, dtype="str"), values)
        if (found < 0).any():
            raise InputError(f"evaluate.split.test is {listing(wanted)}, but '{split.column}' has {listing(values)}.")
        return {listing(wanted): labels.isin([values[k] for k in found]).to_numpy()}
    if len(values) > MOST_FOLDS:
        raise InputError(
            f"'{split.column}' would make {len(values):,} folds. Name those to test in evaluate.split.test."
        )
    return {value: (labels == value).to_numpy() for value in values}
