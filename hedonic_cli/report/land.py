"""The section on land and building values."""

from typing import Any

from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Section, listing
from hedonic_cli.scoring.standing import counted

UNPROVEN = (
    "Vacant sales cannot prove the value of land under houses: lots that are still empty often differ from those that "
    "were built on. The building's value is what is left of the whole."
)


def land_section(content: Content) -> Section | None:
    """How land was valued, how well, how often it was capped, and a standard lot's value from place to place."""
    land = content.summary.get("land")
    if not land or content.config is None or content.config.land is None:
        return None
    settings = content.config.land
    section = Section("Land and buildings", paragraphs=[_basis(land, settings.share)])
    if land["homes"]:
        section.paragraphs.append(
            f"Land is {land['median_share']:.0%} of the median home's value. For {land['capped']:,} homes "
            f"({land['capped'] / land['homes']:.1%}) it would have passed {settings.max_share:.0%}, and was capped "
            f"there. {land['by_share']:,} have no lot of their own on record, and got the usual share nearby. "
            f"{land['lots']:,} vacant lots were valued."
        )
    section.paragraphs.append(UNPROVEN)
    if content.has("land_ratios"):
        overall = content.tables["land_ratios"].query("by == 'all'")
        shown = overall[counted(overall)].reindex(columns=["statistic", "estimate", "lower", "upper", "standing"])
        section.listings.append(listing("Vacant sales, against the ranges for vacant land", shown))
    title = f"The value of a standard lot, of area {land['standard_lot']:,.6g}"
    placed = content.placed("land_map")
    if placed is not None:
        axes = drawing.point_map(placed, placed.rows["value"].to_numpy(float), "in the sales' currency", money=True)
        section.pictures.append(drawing.picture(axes, title))
    elif content.has("land_map"):
        section.listings.append(listing(title, content.tables["land_map"].sort_values("value", ascending=False)))
    return section


def _basis(land: dict[str, Any], share: float | None) -> str:
    test = land.get("holdout")
    tested = ""
    if test:
        tested = (
            f" Of {test['sales']:,} vacant sales, each valued without its own price, half were within "
            f"{test['mdape']:.0f}%, and {test['coverage']:.0%} were inside their ranges."
        )
    if land["basis"] == "share":
        return (
            f"There were too few vacant sales to learn from. A typical lot was taken to be worth {share:.0%} of the "
            f"typical home nearby, as the config says. The level of land values is untested.{tested}"
        )
    local = ", with a local correction" if land["local_correction"] else ""
    return (
        f"Land was valued from {land['sales']:,} vacant sales, and from what homes show of each place{local}.{tested}"
    )
