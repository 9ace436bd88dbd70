"""What the correction for vertical equity did, in the words of the terminal and the report."""

from typing import Any

FINDINGS = {
    "within": "No correction for vertical equity was needed.",
    "too_few": "No correction for vertical equity was made: the sales are too few to be sure of {}.",
    "no_stretch": "No correction for vertical equity was made: none would mend {} and keep the other measures and "
    "every area in range.",
    "stretched": "The correction for vertical equity stretched the values, to mend {}.",
}
UNSTATED = "The correction for vertical equity is on."


def correction_in_words(summary: dict[str, Any]) -> str:
    """For a run that has it on. The self-test's twin decides for itself, so its figures are given apart."""
    measures = ", ".join(name.upper() for name in summary.get("equity_measures", ()))
    sentence = FINDINGS.get(summary.get("equity_finding", ""), UNSTATED).format(measures)
    tested = summary["vertical_equity"]
    if tested["mdape_with"] == tested["mdape_without"]:
        return sentence
    return (
        f"{sentence} The test's values were corrected, which took their median error from "
        f"{tested['mdape_without']:.2f}% to {tested['mdape_with']:.2f}%."
    )
