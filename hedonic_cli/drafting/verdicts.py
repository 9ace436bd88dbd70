"""Guess the rules on an office's codes for sales that were not at arm's length. The prices under each code decide.

The best of a column's common codes stands for market sales. A fit to those values every row, and another code is bad if
its prices are clearly more often odd, or lower, or more scattered.
"""

import numpy as np
import pandas as pd

from hedonic_cli.drafting import names
from hedonic_cli.drafting.evidence import Prices
from hedonic_cli.drafting.leaks import SALE_FACT
from hedonic_cli.drafting.sample import Guess, Sample
from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.errors import listing

MOST_CODES = 600
MOST_UNNAMED_CODES = 6
FEW_CODES = 4
FEWEST_ROWS = 8
FEWEST_FITTED = 150  # under the best code, for a fit to those alone
COMMON_SHARE = 0.1
SEGMENT_SHARE = (
    0.25  # so common a code, whose prices a fit to all explains, marks a part of the market, such as resales
)
LEAST_KEPT = 0.1  # of the priced rows, after a rule
LEAST_SD = 0.08  # however alike one code's prices are, as in new projects, others may differ so much
ODD_SDS = 3
CLEAR_SDS = 3
LEAST_ODD_SHARE = 0.15  # of a bad code's rows have no market price, or an odd one
LEAST_UNNAMED_ODD_SHARE = 0.4
ODD_MULTIPLE = 3  # of that share under the best code
SHIFTS = (-0.12, 0.4)  # in log price; new homes sell a little dearer, and several lots far dearer
FAR_CHEAPER = -0.25  # in log price
MOST_SCATTER = 1.8  # as a multiple of the best code's
MEDIAN_SD = np.sqrt(np.pi / 2)


def guess_validity_rules(
    guess: Guess, sample: Sample, prices: Prices, sale_facts: list[str], places: list[pd.Series]
) -> np.ndarray:
    """Leave out the facts of the sale, and add a rule on any that marks bad sales. Returns a mask of the rows kept."""
    guess.left_out |= dict.fromkeys(sale_facts, SALE_FACT)
    if prices.sold.sum() < FEWEST_ROWS:
        return prices.wanted
    features = guess.unused(sample)
    prices = prices.explained_by(sample, features, places)
    verdicts_first = sorted(sale_facts, key=lambda name: not names.named_like(names.IS_VALID, name))
    for name in [name for name in verdicts_first + features if name not in guess.keep]:
        labels = sample.labels[name].fillna("")
        codes = sorted(labels[prices.wanted].unique())
        if name in sale_facts and 1 < len(codes) <= MOST_CODES and _holds_codes(name, sample):
            bad, good = _judged_codes(name, labels, sample, prices, features, places)
        elif 1 < len(codes) <= (2 if name in sample.numbers else MOST_UNNAMED_CODES):
            bad = _plainly_bad_codes(labels, prices)
            good = codes
        else:
            continue
        is_mostly_bad = len(bad) > max(len(good), FEW_CODES)  # so that a code too rare to judge is likely bad too
        passing = (labels.isin(good) if is_mostly_bad else ~labels.isin(bad)).to_numpy()
        if not bad or (passing & prices.sold).sum() < LEAST_KEPT * prices.sold.sum():
            continue
        guess.keep[name] = {"in": good} if is_mostly_bad else {"not_in": bad}
        guess.left_out[name] = "it is a verdict on the sale"
        guess.rule_checks[name] = (
            f"{1 - passing[prices.wanted].mean():.0%} of the rows seem to be marked as not at arm's length. "
            f"The codes kept are {listing(sorted(labels[passing & prices.wanted].unique()))}."
        )
        prices = prices.among(prices.wanted & passing)
    return prices.wanted


def check_cheap_codes(guess: Guess, sample: Sample, prices: Prices, places: list[pd.Series]) -> None:
    """Ask about a flag under which a few homes sold far too cheaply. No fit can tell a poor sale from a poor home."""
    known_kinds = (names.GRADE, names.ROOMS, names.SIZE, names.PLACE, names.FLOOR_LEVEL)
    places = [*places, *(guess.labels_of(name, sample) for name in guess.regions)]
    for name in guess.features:
        labels = sample.labels[name].fillna("")[prices.sold]
        if not 1 < labels.nunique() <= FEW_CODES or any(names.named_like(kind, name) for kind in known_kinds):
            continue
        others = [other for other in guess.features if other != name]
        residuals = pd.Series(prices.explained_by(sample, others, places).residual)[prices.sold]
        by_code = residuals.groupby(labels).agg(["median", "size"]).sort_values("median")
        shift = by_code["median"].iloc[0] - by_code["median"][by_code["size"].idxmax()]
        if shift < FAR_CHEAPER and FEWEST_ROWS <= by_code["size"].iloc[0] < SEGMENT_SHARE * len(labels):
            code = by_code.index[0]
            guess.feature_checks[name] = (
                f"Where it is '{code}', prices are {-np.expm1(shift):.0%} below those of like homes. If that tells of "
                f"the sale and not the home, move it to sales.keep, as `{name}: {{not_in: ['{code}']}}`."
            )


def _holds_codes(name: str, sample: Sample) -> bool:
    """And not amounts, such as the days on the market."""
    if sample.labels[name].nunique() <= FEW_CODES:
        return True
    return name not in sample.measures or names.named_like(names.VALIDITY, name) or names.named_like(names.ID, name)


def _judged_codes(
    name: str, labels: pd.Series, sample: Sample, prices: Prices, features: list[str], places: list[pd.Series]
) -> tuple[list[str], list[str]]:
    """The bad codes and the good. A rare one whose prices are odd is neither."""
    best = _best_code(labels, prices)
    is_best = (labels == best).to_numpy() & prices.wanted
    odd_among_all = (
        ~(np.abs(prices.residual) < ODD_SDS * robust_sd(prices.residual[prices.sold], LEAST_SD)) | prices.in_bulk
    )
    if (is_best & prices.sold).sum() >= FEWEST_FITTED:
        prices = prices.explained_by(sample, features, places, among=is_best)
    usual = prices.residual[is_best & prices.sold]
    if not len(usual):
        return [], []
    errors = prices.residual - np.median(usual)
    sd = robust_sd(usual - np.median(usual), LEAST_SD)
    is_odd = ~(np.abs(errors) < ODD_SDS * sd) | prices.in_bulk
    usual_odd = max(is_odd[is_best].mean(), 1 / is_best.sum())
    said_no = _called_invalid(name, labels[prices.wanted], best)
    is_verdict = names.named_like(names.IS_VALID, name) or names.named_like(names.IS_INVALID, name)
    bad = []
    good = []
    for code, rows in labels[prices.wanted].groupby(labels[prices.wanted]).groups.items():
        if code == best:
            good.append(best)
        elif code in said_no:
            bad.append(str(code))
        elif (
            len(rows) > SEGMENT_SHARE * prices.wanted.sum()
            and odd_among_all[rows].mean() < LEAST_ODD_SHARE
            and not is_verdict
        ):
            good.append(str(code))
        elif _is_worse(errors[rows], is_odd[rows], sd, usual_odd):
            bad.append(str(code))
        elif len(rows) >= FEWEST_ROWS or is_odd[rows].mean() < 0.5:
            good.append(str(code))
    return bad, good


def _best_code(labels: pd.Series, prices: Prices) -> str:
    """Of the codes that many priced rows have, the commonest among those whose prices are about the least wayward."""
    is_single = prices.sold & ~prices.in_bulk
    counts = labels[is_single if is_single.any() else prices.sold].value_counts().sort_index()
    common = counts[counts >= min(COMMON_SHARE * counts.sum(), counts.max())]
    errors = pd.Series(np.where(is_single, np.abs(prices.residual), np.inf))[prices.wanted]
    scatter = errors.groupby(labels).quantile(0.6, "lower")[common.index]
    return str(common[scatter <= 1.2 * scatter.min()].idxmax())


def _is_worse(errors: np.ndarray, is_odd: np.ndarray, sd: float, usual_odd: float) -> bool:
    count = len(errors)
    if count < FEWEST_ROWS:
        return False
    by_chance = usual_odd + CLEAR_SDS * np.sqrt(usual_odd * (1 - usual_odd) / count) + 1 / count
    if is_odd.mean() > max(LEAST_ODD_SHARE, ODD_MULTIPLE * usual_odd, by_chance):
        return True
    errors = errors[np.isfinite(errors)]
    if len(errors) < FEWEST_ROWS:
        return False
    shift = np.median(errors)
    scatter = robust_sd(errors - shift, LEAST_SD)
    standard_error = MEDIAN_SD / np.sqrt(len(errors))  # in sds, of a median; and about that of a log scatter
    is_shifted = not SHIFTS[0] < shift < SHIFTS[1] and abs(shift) > CLEAR_SDS * standard_error * max(sd, scatter)
    return bool(is_shifted or scatter / sd > max(MOST_SCATTER, np.exp(CLEAR_SDS * standard_error)))


def _called_invalid(name: str, labels: pd.Series, best: str) -> list[str]:
    """The codes that say no, in a column that asks whether a sale was valid. Among many codes, 0 and 1 say neither."""
    codes = sorted(labels.unique())
    says_yes = [code for code in codes if names.named_like(names.YES, code)]
    says_no = [code for code in codes if names.named_like(names.NO, code)]
    are_numbered = sum(code.isdigit() for code in codes) > 2
    is_asked = names.named_like(names.IS_VALID, name) and says_yes and not are_numbered
    return [code for code in says_no if code != best] if is_asked else []


def _plainly_bad_codes(labels: pd.Series, prices: Prices) -> list[str]:
    """In a column that may as well be a feature, a code's prices must be far too low even once it is allowed for."""
    if prices.sold.sum() < FEWEST_ROWS:
        return []
    is_outlying = prices.residual < -ODD_SDS * robust_sd(prices.residual[prices.sold], LEAST_SD)
    among_all = _odd_codes(labels[prices.wanted], (is_outlying | ~prices.sold)[prices.wanted], LEAST_UNNAMED_ODD_SHARE)
    among_priced = _odd_codes(labels[prices.sold], is_outlying[prices.sold], LEAST_ODD_SHARE)
    return [code for code in among_all if code in among_priced and code]


def _odd_codes(labels: pd.Series, odd: np.ndarray, least_share: float) -> list[str]:
    """The codes under which odd prices are far commoner than under the best of the common ones."""
    by_code = pd.Series(odd).groupby(labels.to_numpy()).agg(["mean", "size"])
    usual = by_code.loc[by_code["size"] >= COMMON_SHARE * len(labels), "mean"].min()
    invalid = (by_code["size"] >= FEWEST_ROWS) & (by_code["mean"] >= max(least_share, (ODD_MULTIPLE + 1) * usual))
    return list(by_code.index[invalid]) if np.isfinite(usual) and not invalid.all() else []
