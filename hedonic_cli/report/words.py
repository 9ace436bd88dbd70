"""Features, amounts and flags as a homeowner would read them."""

import re

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.pipeline.level import SURE_LEVEL, Carried
from hedonic_cli.tables.labels import BLANK_LEVEL, loose, loose_code
from hedonic_cli.tables.table import header_key

NOT_RECORDED = "not recorded"
EQUITY_LABEL = "Fairness correction"
EQUITY_REASON = "so that cheap and dear homes are valued alike"
FACTOR_LABELS = {"base": "Base value", "location": "Location", "equity": EQUITY_LABEL, "time": "Time"}
YES_OR_NO = {"1": "yes", "0": "no"}
FIRST_YEAR = 1500
LAST_YEAR = 2100
_RUN_TOGETHER = re.compile(r"[A-Z]?[a-z]+([A-Z][a-z]+)*")  # such as YearBuilt
NOTICED_GAP = 0.02  # what carrying the trend on must do to values for a page to say so
_FLAGS = {
    "outside_data": "The {} is beyond that of any home that sold.",
    "implausible": "The {} is so unusual that it may be a mistake in the record.",
    "unseen_category": "No home that sold has this {}, so it was valued as an average one.",
    "unseen_grade": "No home that sold has this {}, so it was valued from the others.",
    "far_from_sales": "There were no sales nearby.",
    "unseen_region": "No sale is recorded in this {}, so the property was placed by what else is known of it.",
    "unseen_parcel_number": "Its parcel number is like that of no home that sold, so it was placed by its area alone.",
    "looks_sold": "A home sold on this very spot, or with these very facts. If it is this one, as under an old number, "
    "its own price has counted towards this value.",
    "repeated_id": "Another row of the roll has the same id.",
    "land_capped": "A vacant lot like this one would fetch nearly as much as the whole property, or more. So the "
    "land's part was held to the largest share that the office allows.",
    "vacant_by_blank": "It is taken to be vacant because its record says nothing of a building.",
    "land_by_share": "It has no lot of its own on record, so its land is the share of value that is usual nearby.",
}
METHOD = (
    "The value is an estimate of what the property would have sold for on the valuation date, in an ordinary sale. "
    "It comes from the prices that buyers paid for other homes in this market. Transfers that were not ordinary sales "
    "were left out.",
    "From those sales, a computer model learned how prices moved over time, what each place is worth, and what buyers "
    "pay for each recorded feature, such as size and age. It applies the same rules to every property. It knows only "
    "what is in the records: it has not seen inside any home.",
    "No estimate is exact, so each has a range. The method was tested by hiding some sales from it, and comparing its "
    "values for those homes with what they really sold for.",
)


def land_method(basis: str) -> tuple[str, ...]:
    """`METHOD`, for a vacant lot."""
    opening = (
        "The value is an estimate of what the lot would have sold for on the valuation date, in an ordinary sale. "
    )
    if basis == "share":
        return (
            f"{opening}Too few lots have sold to learn from. So a typical lot was taken to be worth a set share of the "
            "typical home nearby, and a larger or smaller one more or less. That share, and the range, are untested.",
        )
    return (
        f"{opening}It comes from the prices that buyers paid for other vacant lots in this market.",
        "The sales of homes show what each place is worth, and how prices have moved. The sales of lots show how land "
        "follows those, and what a larger lot adds. The method knows only what is in the records: it cannot tell "
        "whether a lot may be built on.",
        "The method was tested by valuing each lot that sold without its own price.",
    )


def label_of(name: str, config: Config | None) -> str:
    """A feature's label, or else its name as words."""
    feature = config.features.get(name) if config else None
    if feature and feature.label:
        return feature.label
    if _RUN_TOGETHER.fullmatch(name):
        return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return name.replace("_", " ")


def capitalised(text: str) -> str:
    """With its other letters as they are."""
    return text[:1].upper() + text[1:]


def office_word(name: str, code: str, config: Config | None) -> str | None:
    """What `office.words` has for a code of this feature or region."""
    for column, by_code in config.office.words.items() if config else ():
        if header_key(column) == header_key(name):
            return by_code.get(code) or {loose_code(own): word for own, word in by_code.items()}.get(loose_code(code))
    return None


def in_office_words(name: str, labels: pd.Series, config: Config) -> pd.Series:
    """A column of codes."""
    return labels.map({code: office_word(name, code, config) or code for code in labels.dropna().unique()})


def fact(name: str, value: object, config: Config | None, is_yes_or_no: bool = False, may_be_year: bool = True) -> str:
    """A feature's value, in the office's words or with its unit."""
    if pd.isna(value) or value == BLANK_LEVEL:
        return NOT_RECORDED
    code = f"{value:.15g}" if isinstance(value, float) else str(value)
    if word := office_word(name, code, config) or (is_yes_or_no and YES_OR_NO.get(loose(code))):
        return word
    if not isinstance(value, float):
        return code
    feature = config.features.get(name) if config else None
    unit = feature.unit if feature else None
    could_be_a_year = may_be_year and not unit and FIRST_YEAR <= value <= LAST_YEAR
    digits = f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}" if could_be_a_year else f"{value:,.0f}"
    return f"{digits} {unit}" if unit else digits


def money(amount: float, config: Config | None = None) -> str:
    """In whole units of the sales' currency, with its sign if a config gives one."""
    digits = f"{amount:,.0f}"
    currency = (config and config.office.currency) or ""
    if "{}" in currency:
        return currency.replace("{}", digits)
    return f"{currency}\N{NO-BREAK SPACE}{digits}" if currency[-1:].isalpha() else currency + digits


def day(date: pd.Timestamp) -> str:
    """Such as 1 Jan 2025."""
    return f"{date.day} {date:%b %Y}"


def per_cent(change: float) -> str:
    """A change, with its sign."""
    return f"{change:+.1%}".replace("-", "−")


def signed(amount: float) -> str:
    """An adjustment."""
    return f"{amount:+,.0f}".replace("-", "−") if round(amount) else "0"


def flag_sentences(flags: str, config: Config) -> list[str]:
    """What a property's flags mean."""
    if flags.startswith("not_valued: "):
        return [f"The model could not value it: {flags.removeprefix('not_valued: ').removesuffix('; overridden')}."]
    parts = [flag.partition(":") for flag in flags.split("; ")]
    ordered = [name for name, feature in config.features.items() if feature.order]
    kinds = [
        ("unseen_grade" if kind == "unseen_category" and name in ordered else kind, name) for kind, _, name in parts
    ]
    sentences = [_FLAGS[kind].format(label_of(name, config)) for kind, name in kinds if kind in _FLAGS]
    if "vacant_lot" in flags.split("; "):
        sentences = [sentence.replace("home that sold", "lot that sold") for sentence in sentences]
    blanks = [label_of(name, config) for kind, _, name in parts if kind == "imputed"]
    if blanks:
        sentences.insert(0, f"Not recorded: {', '.join(blanks)}. The value and its range allow for that.")
    return sentences


def trend_notice(carried: Carried | None) -> list[str]:
    """That the valuation date is beyond the sales, if that moved the values or leaves them in doubt."""
    if carried is None or (abs(carried.gap) < NOTICED_GAP and carried.margin <= SURE_LEVEL):
        return []
    side = "after the last" if carried.day > carried.nearest else "before the first"
    return [
        f"The valuation date is {abs(carried.day - carried.nearest):,.0f} days {side} sale, so the market's trend was "
        f"carried on. That changed a typical value by {carried.gap:+.1%}, give or take {carried.margin:.1%}."
    ]


def coefficient_effect(term: str, coefficient: np.ndarray, config: Config | None) -> tuple[str, np.ndarray]:
    """What a varying coefficient means, and its values as shares of price."""
    feature = config.features.get(term) if config else None
    label = label_of(term, config)
    if term == "intercept":
        return "Location, against a middling place", np.expm1(coefficient - np.median(coefficient))
    if term == "trend":
        return "Yearly growth above the market's", np.expm1(coefficient)
    if feature is None:  # a category's level
        return f"What {label} adds to the commonest level", np.expm1(coefficient)
    if feature.transform in ("log", "log1p"):
        amount = label if feature.transform == "log" else f"(1 + {label})"
        return f"What 10% more {amount} adds", np.expm1(coefficient * np.log(1.1))
    step = "unit" if feature.transform == "none" else f"unit of its {feature.transform}"
    return f"What {label} adds, per {step}", np.expm1(coefficient)
