"""Which properties need an appraiser's eye, and why.

A reason's score is 1 at its threshold, and the scores add up. What is at stake is money: the most by which any one
reason suggests that the value is off.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.engines.robust import NORMAL_MAD

NEIGHBOURS = 30
LEAST_ODD_CHANGE = 0.1  # in logs, from the neighbourhood's
ODD_SDS = 3
LOW_CONFIDENCE = 0.6  # of the roll's median
FAR_SALE = 0.2  # in logs, and outside the interval too
APART = 0.25  # in logs, from like neighbours
FEWEST_COMPARABLES = 3
BEYOND_COMPARABLES = 0.1  # in logs: each such step beyond them all scores 1 more
DOUBT_AT_STAKE = 0.25  # of the error's sd, for a reason that names no other figure
MOST_SCORE = 5  # of one reason
ODD_FLAGS = r"outside_data|implausible|unseen_|far_from_sales|repeated_id|looks_sold"
BLOCK_ROWS = 100_000


@dataclass(frozen=True)
class Evidence:
    """What is known of each of n properties. Every array is (n,), with NaN where there is nothing to say."""

    figures: pd.DataFrame  # `value`, `lower`, `upper`, `log_mean`, `log_sd`, `confidence` and `flags`
    change: np.ndarray  # in log value, since the previous roll
    usual_change: np.ndarray  # its neighbourhood's
    sale_price: np.ndarray  # of its latest recent sale, brought to the valuation date
    like_gap: np.ndarray  # its value as a share above its like neighbours'
    adjusted: pd.DataFrame  # the `min`, `max` and `count` of its comparables' adjusted prices
    lacks_previous: np.ndarray  # whether there is a previous roll, with no value for it
    lost_value: np.ndarray  # its value in a previous run, if it has none now
    was_overridden: np.ndarray  # in that run
    blank_features: dict[str, str]  # those whose blanks matter, with their labels


def neighbourhood_median(values: np.ndarray, xy: np.ndarray | None, region: pd.Series) -> np.ndarray:
    """The median among each property's nearest, or without a map in its region."""
    known = np.isfinite(values)
    if xy is None or known.sum() <= NEIGHBOURS:
        return pd.Series(values).groupby(region.fillna("").to_numpy()).transform("median").to_numpy()
    rows = np.flatnonzero(known & np.isfinite(xy).all(axis=1))
    rows = rows[np.lexsort([values[rows], *xy[rows].T])]  # so that ties do not fall by the file's order
    tree = KDTree(xy[rows])
    medians = np.full(len(values), np.nan)
    for block in np.array_split(rows, len(rows) // BLOCK_ROWS + 1):
        medians[block] = np.median(values[rows[tree.query(xy[block], NEIGHBOURS)[1]]], axis=1)
    return medians


def reasons_for_review(evidence: Evidence) -> pd.DataFrame:
    """`score`, `reasons` and `at_stake` for every property; 0 and nothing for most."""
    figures = evidence.figures
    value = figures["value"].to_numpy()
    is_valued = np.isfinite(value)
    flags = figures["flags"].fillna("")
    doubt = DOUBT_AT_STAKE * value * figures["log_sd"].to_numpy()
    score = np.zeros(len(value))
    at_stake = np.zeros(len(value))
    reasons = np.full(len(value), "", object)

    def add(strength: np.ndarray, stake: np.ndarray, words: str, *facts: np.ndarray) -> None:
        for row in np.flatnonzero(strength >= 1):
            score[row] += min(strength[row], MOST_SCORE)
            at_stake[row] = np.fmax(at_stake[row], abs(stake[row]))
            reasons[row] += "; " + words.format(*(fact[row] for fact in facts))

    odd_change = evidence.change - evidence.usual_change
    limit = np.fmax(LEAST_ODD_CHANGE, ODD_SDS * pd.Series(odd_change).abs().median() / NORMAL_MAD)
    changes = np.expm1([evidence.change, evidence.usual_change])
    words = "changed by {:+.0%}, and its neighbourhood by {:+.0%}"
    add(np.abs(odd_change) / limit, value * np.expm1(-odd_change), words, *changes)
    add(evidence.lacks_previous & is_valued, doubt, "has no previous value")
    add(
        evidence.was_overridden,
        np.fmax(doubt, np.abs(value * np.expm1(-odd_change))),
        "an appraiser set its last value",
    )

    confidence = figures["confidence"].to_numpy()
    shortfall = LOW_CONFIDENCE * figures["confidence"].median() / np.maximum(confidence, 0.01)
    add(shortfall, doubt, "low confidence ({:.0%})", confidence)
    sale = evidence.sale_price
    is_outside = (sale < figures["lower"].to_numpy()) | (sale > figures["upper"].to_numpy())
    strength = is_outside * np.abs(np.log(sale / value)) / FAR_SALE
    add(strength, sale - value, "sold recently at {:+.0%} from its value", sale / value - 1)
    like_gap = evidence.like_gap
    strength = np.abs(np.log1p(like_gap)) / APART
    add(strength, value * like_gap / (1 + like_gap), "valued {:+.0%} from like neighbours", like_gap)

    model_value = np.exp(figures["log_mean"].to_numpy())
    nearest = np.clip(model_value, evidence.adjusted["min"].to_numpy(), evidence.adjusted["max"].to_numpy())
    is_beyond = (nearest != model_value) & (evidence.adjusted["count"] >= FEWEST_COMPARABLES).to_numpy()
    strength = is_beyond * (1 + np.abs(np.log(model_value / nearest)) / BEYOND_COMPARABLES)
    side = np.where(model_value > nearest, "above", "below")
    add(strength, model_value - nearest, "valued {} all its comparables' adjusted prices", side)

    for name, label in evidence.blank_features.items():
        is_blank = ("; " + flags + ";").str.contains(f"; imputed:{name};", regex=False).to_numpy()
        add(is_blank, doubt, "{} was blank", np.full(len(value), label))
    odd = flags.str.findall(f"(?:{ODD_FLAGS})[^;]*").map(", ".join).astype("str")
    odd = odd.str.replace(r"\w+:", "", regex=True).str.replace("_", " ").to_numpy()
    add((odd != "") & is_valued, doubt, "is unlike the sales ({})", odd)
    add(~is_valued, evidence.lost_value, "has no value ({})", flags.str.removeprefix("not_valued: ").to_numpy())
    texts = pd.Series(reasons, dtype="str").str.removeprefix("; ")
    return pd.DataFrame({"score": score.round(2), "reasons": texts, "at_stake": at_stake})
