"""Which properties need an appraiser's eye, and why. A reason's score is 1 at its threshold, and the scores add up."""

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
MOST_SCORE = 5  # of one reason
ODD_FLAGS = r"outside_data|implausible|unseen_|far_from_sales|repeated_id|looks_sold"
BLOCK_ROWS = 100_000


@dataclass(frozen=True)
class Evidence:
    """What is known of each of n properties. Every array is (n,), with NaN where there is nothing to say."""

    figures: pd.DataFrame  # `value`, `lower`, `upper`, `confidence` and `flags`
    change: np.ndarray  # in log value, since the previous roll
    usual_change: np.ndarray  # its neighbourhood's
    sale_price: np.ndarray  # of its latest recent sale, brought to the valuation date
    like_gap: np.ndarray  # its value as a share above its like neighbours'
    leading: list[str]  # the features whose blanks matter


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
    """`score` and `reasons` for every property; 0 and nothing for most."""
    figures = evidence.figures
    value = figures["value"].to_numpy()
    flags = figures["flags"].fillna("")
    score = np.zeros(len(value))
    reasons = np.full(len(value), "", object)

    def add(strength: np.ndarray, words: str, *shares: np.ndarray) -> None:
        for row in np.flatnonzero(strength >= 1):
            score[row] += min(strength[row], MOST_SCORE)
            reasons[row] += "; " + words.format(*(share[row] for share in shares))

    odd_change = np.abs(evidence.change - evidence.usual_change)
    limit = np.fmax(LEAST_ODD_CHANGE, ODD_SDS * pd.Series(odd_change).median() / NORMAL_MAD)
    changes = np.expm1([evidence.change, evidence.usual_change])
    add(odd_change / limit, "changed by {:+.0%}, and its neighbourhood by {:+.0%}", *changes)
    add(np.isnan(evidence.change) & np.isfinite(value), "has no previous value")
    confidence = figures["confidence"].to_numpy()
    add(
        LOW_CONFIDENCE * figures["confidence"].median() / np.maximum(confidence, 0.01),
        "low confidence ({:.0%})",
        confidence,
    )
    sale = evidence.sale_price
    outside = (sale < figures["lower"].to_numpy()) | (sale > figures["upper"].to_numpy())
    add(outside * np.abs(np.log(sale / value)) / FAR_SALE, "sold recently at {:+.0%} from its value", sale / value - 1)
    add(np.abs(np.log1p(evidence.like_gap)) / APART, "valued {:+.0%} from like neighbours", evidence.like_gap)
    for name in [*evidence.leading, "location"]:
        filled = ("; " + flags + ";").str.contains(f"; imputed:{name};", regex=False).to_numpy()
        add(filled, "{} was blank", np.full(len(value), name))
    valued = np.isfinite(value)
    add(flags.str.contains(ODD_FLAGS).to_numpy() & valued, "has odd features ({})", flags.to_numpy())
    add(~valued, "has no value ({})", flags.str.removeprefix("not_valued: ").to_numpy())
    return pd.DataFrame({"score": score.round(2), "reasons": pd.Series(reasons, dtype="str").str.removeprefix("; ")})
