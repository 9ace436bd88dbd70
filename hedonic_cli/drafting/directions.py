"""Guess which features have a direction: sizes, bathrooms, grades and conditions, where the prices agree."""

import re

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices, map_cells
from hedonic_cli.drafting.sample import Guess, Sample
from hedonic_cli.features.encoders import ranks_in

RIDGE = 0.0025  # as a share of the rows
CLEAR_SDS = 2.0
LEAST_CORRELATION = 0.1
FEWEST_LEVELS = 3
ORDERED_SHARE = 0.9  # of the filled cells must be grades, for a category to be read as a scale
FEWEST_SALES = 30
LETTER_GRADE = re.compile(r"(x+|a+|[b-g])\s*([+-]*)")
LETTERS = "gfedcbax"  # from the worst
STEP = 0.1  # of a letter, for each plus or minus
VERDICTS = (  # from the worst
    r"unsound|dilapidated|uninhabitable|very poor",
    r"poor|po|low|bad|inferior",
    r"fair|fa",
    r"below av(erage|g)",
    r"av(erage|g)|ta|normal|typical|standard",
    r"above av(erage|g)",
    r"good|gd",
    r"very good|vg",
    r"excellent|ex",
    r"superior",
    r"exceptional|luxury|mansion",
)


def guess_directions(guess: Guess, sample: Sample, prices: Prices, points: np.ndarray | None) -> None:
    """Add `direction` to features, and `order` to the categories that are grades."""
    if prices.sold.sum() < FEWEST_SALES:
        return
    orders = {}
    numbers = {}
    for name, settings in guess.features.items():
        if settings.get("type") != "category":
            codes = pd.to_numeric(pd.Series(settings.get("missing_codes", []), dtype=object), errors="coerce")
            numbers[name] = np.where(np.isin(sample.numbers[name], codes), np.nan, sample.numbers[name])
        elif order := _grades_in_order(name, sample.all_labels(name)):
            orders[name] = order
            numbers[name] = ranks_in(order, sample.labels[name])
    alone, beside_the_rest = _evidence(numbers, prices, _places(guess, sample, points)[prices.sold])
    for name in numbers:
        direction = _direction(name, name in orders, alone[name], beside_the_rest[name])
        if direction:
            guess.features[name] |= ({"order": orders[name]} if name in orders else {}) | {"direction": direction}


def _direction(name: str, is_grade: bool, correlation: float, sds: float) -> str | None:
    """A scale may run either way. A size rises in price, or at least does not clearly fall once the rest is known."""
    if names.named_like(names.NO_DIRECTION, name):
        return None
    if is_grade or names.named_like(names.GRADE, name):
        agree = abs(sds) > CLEAR_SDS and correlation * sds > 0
        return ("up" if sds > 0 else "down") if agree else None
    if not any(names.named_like(kind, name) for kind in (names.SIZE, names.FLOOR_AREA, names.BATHS)):
        return None
    return "up" if sds > CLEAR_SDS or (correlation > LEAST_CORRELATION and sds > -CLEAR_SDS) else None


def _grades_in_order(name: str, labels: pd.Series) -> list[str]:
    """The labels that are grades, from the worst; none unless the column is a scale of letters or of words."""
    counts = labels.value_counts().sort_index()
    counts = counts[[not names.named_like(names.UNKNOWN, label) for label in counts.index]]
    has_signs = counts.index.str.contains(r"^[A-Za-z]+\s*[+-]+$").any()
    if not has_signs and not names.named_like(names.GRADE, name):
        return []
    for rank_of in (_letter_rank, _verdict_rank):
        ranks = pd.Series([rank_of(label.casefold()) for label in counts.index], counts.index, dtype=float).dropna()
        if ranks.nunique() >= FEWEST_LEVELS and counts[ranks.index].sum() >= ORDERED_SHARE * counts.sum():
            return list(ranks[~ranks.index.str.casefold().duplicated()].sort_values(kind="stable").index)
    return []


def _letter_rank(label: str) -> float | None:
    """Such as C-, B + or AA."""
    found = LETTER_GRADE.fullmatch(label)
    if not found:
        return None
    letters, signs = found.groups()
    doubled = 1 - 1 / len(letters)  # AA is above any A, and below any X
    return LETTERS.index(letters[0]) + doubled + STEP * (signs.count("+") - signs.count("-"))


def _verdict_rank(label: str) -> float | None:
    """Such as Fair, Good + or Very Good Quality."""
    words = " ".join(re.findall(r"[a-z]+", re.sub(r"quality|condition|-\w$", "", label)))
    rank = next((n for n, verdict in enumerate(VERDICTS) if re.fullmatch(verdict, words)), None)
    return None if rank is None else rank + STEP * (label.endswith("+") - label.endswith("-"))


def _places(guess: Guess, sample: Sample, points: np.ndarray | None) -> np.ndarray:
    """A code for each row's cell of the map, or else for its finest region."""
    if points is None:
        return (
            pd.factorize(guess.labels_of(guess.regions[-1], sample))[0] if guess.regions else np.zeros(len(sample), int)
        )
    return map_cells(points).to_numpy()


def _evidence(numbers: dict[str, np.ndarray], prices: Prices, place: np.ndarray) -> tuple[pd.Series, pd.Series]:
    """Within places, each one's correlation with log price, and its slope beside the rest in standard errors."""
    ranks = pd.DataFrame(np.column_stack([prices.day, *numbers.values()])[prices.sold]).rank(pct=True)
    x = (ranks - ranks.groupby(place).transform("mean")).fillna(0).to_numpy()
    x = x / np.maximum(x.std(axis=0), 1e-9)
    log_price = pd.Series(prices.log[prices.sold])
    y = (log_price - log_price.groupby(place).transform("mean")).to_numpy()
    y = y / (y.std() or 1)
    inverse = np.linalg.inv(x.T @ x + RIDGE * len(x) * np.eye(x.shape[1]))
    slopes = inverse @ x.T @ y
    errors = np.sqrt(np.diag(inverse)) * max(float(np.std(y - x @ slopes)), 1e-9)
    return pd.Series((x.T @ y / len(x))[1:], list(numbers)), pd.Series((slopes / errors)[1:], list(numbers))
