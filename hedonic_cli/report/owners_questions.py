"""What an owner asks first: "But I paid less", and "Why did it go up?"."""

from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.models.contract import IN_REGION
from hedonic_cli.pipeline.history import AS_LOT, USED, WITH_BUILDING
from hedonic_cli.report import words
from hedonic_cli.report.case import Case
from hedonic_cli.review.changes import PARTS

MOST_SALES = 4
NOTICED_GAP = 0.005
STATUSES = {
    USED: "Taken as an ordinary sale",
    AS_LOT: "Sold as a vacant lot",
    WITH_BUILDING: "Sold with a building on it",
    "keep": "Not among the sales that the office uses",
    "fault": "Not used: its record is incomplete",
    "screen": "Not used: {reason}",
}
WHY_NOT_THE_PRICE = {
    "never": "A property's own price is not used to value it. One price also reflects that buyer and that seller, and "
    "an owner who has just bought is treated like a neighbour who has not.",
    "earlier": "A property's own earlier sales count towards its value, as one piece of evidence among many. One price "
    "also reflects that buyer and that seller.",
    IN_REGION: "A property's own sale counts, with its neighbours', towards the factor of its area. One price also "
    "reflects that buyer and that seller, so it does not set the value.",
}
CAUSES = ("The market's movement", "Changes in its record", "New sales and a new calculation")


def own_sales(case: Case, config: Config, treatment: str) -> dict[str, Any] | None:
    """Its latest sales, and why they are not its value. `treatment` is a summary's `own_sales`."""
    sales = case.own_sales[:MOST_SALES]
    if sales.empty:
        return None
    rows = [
        (
            "" if pd.isna(sale.date) else words.day(sale.date),
            words.money(sale.price, config),
            "" if pd.isna(sale.price_today) else words.money(sale.price_today, config),
            STATUSES[sale.status].format(reason=sale.reason),
        )
        for sale in sales.itertuples()
    ]
    sentences = [WHY_NOT_THE_PRICE[treatment]]
    for price in sales["price_today"].dropna()[:1]:
        gap = case.figures["value"] / price - 1
        side = f"{abs(gap):.0%} {'above' if gap > 0 else 'below'}" if abs(gap) >= NOTICED_GAP else "level with"
        when = ", at the valuation date's market" if pd.notna(case.figures["valuation_date"]) else ""
        sentences.insert(0, f"The value is {side} the price of its last ordinary sale{when}.")
        if not case.figures["lower"] <= price <= case.figures["upper"]:
            sentences.append("That price is outside the usual range, so the record may be wrong or out of date.")
    return {"rows": rows, "why": " ".join(sentences)}


def change(case: Case, config: Config) -> dict[str, Any] | None:
    """From the previous value to this one. Where its parts are known, they add up in whole units."""
    row = case.change
    if row is None or pd.isna(row["change"]):
        return None
    before = row["previous_value"]
    sentence = (
        f"The previous value was {words.money(before, config)}, so the change is {words.per_cent(row['change'])}."
    )
    if pd.notna(row["neighbourhood_change"]):
        sentence += f" Its neighbours typically changed by {words.per_cent(row['neighbourhood_change'])}."
    parts = row.reindex(PARTS).to_numpy(float)
    if np.isnan(parts).any():
        return {"sentence": sentence, "lines": []}
    amounts = np.diff(np.round([before, *(before * np.cumprod(1 + parts[:-1])), row["value"]]))
    causes = list(CAUSES)
    if isinstance(case.figures.get("override_reason"), str):
        causes[-1] = "A new calculation, and the appraiser's decision"
    elif isinstance(row.get("previous_reason"), str):
        causes[-1] = "A new calculation, in place of the value that an appraiser had set"
    lines = [("Previous value", "", words.money(before, config))]
    lines += [
        (cause, words.per_cent(part), words.signed(amount)) for cause, part, amount in zip(causes, parts, amounts)
    ]
    return {"sentence": sentence, "lines": [*lines, ("This value", "", words.money(row["value"], config))]}
