"""What the terminal and the report say of a schedule of rates."""

from typing import Any

from hedonic_cli.errors import listing
from hedonic_cli.report.content import Content, Section


def schedule_in_words(summary: dict[str, Any]) -> list[str]:
    """Its size, and how it treats location."""
    idle = f" These added nothing, and were left out: {listing(summary['left_out'], 8)}." if summary["left_out"] else ""
    sentences = [f"schedule.xlsx has the rates, in {len(summary['tables'])} tables of features.{idle}"]
    if summary["location_factors"] == "parcel":
        return [*sentences, "Each parcel has a location factor of its own."]
    sentences.append("Each region has one location factor. A home's own sale counts towards it, and so in its value.")
    if "mdape_by_parcel" in summary:
        sentences.append(
            f"With a factor for each parcel, the test's median error would be {summary['mdape_by_parcel']:.1f}% in "
            f"place of {summary['holdout']['mdape']:.1f}%."
        )
    return sentences


def schedule_section(content: Content) -> Section | None:
    """For a run of that model."""
    if "location_factors" not in content.summary:
        return None
    formula = "Each value is a base value, times factors for its location, its features and the date."
    return Section("The schedule of rates", paragraphs=[formula, *schedule_in_words(content.summary)])
