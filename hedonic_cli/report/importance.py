"""The sections on what mattered to the values, and what each feature is worth."""

import pandas as pd

from hedonic_cli.report import drawing, words
from hedonic_cli.report.content import Content, Picture, Section, listing

MOST_BARS = 15
LONGEST_LABEL = 30


def what_mattered(content: Content) -> Section | None:
    """The features, the location and the date, ranked."""
    if not content.has("importance"):
        return None
    ranked = content.tables["importance"]
    ranked = ranked.assign(feature=[words.label_of(name, content.config) for name in ranked["feature"]])
    shown = ranked.head(MOST_BARS)[::-1]
    axes = drawing.new_axes(x="share of the variation in values (%)", height=1.0 + 0.22 * len(shown))
    axes.barh(range(len(shown)), 100 * shown["share"], color=drawing.BLUE)
    axes.set_yticks(range(len(shown)), shown["feature"].str[:LONGEST_LABEL])
    caption = "Features that say much the same thing share the credit."
    per_cent = (100 * ranked[["share", "typical_effect"]]).round(1).add_suffix(" (%)")
    note = "A typical effect is the standard deviation of what it adds to a value."
    return Section(
        "What mattered",
        listings=[listing("", ranked[["feature"]].join(per_cent), most=MOST_BARS, note=note)],
        pictures=[drawing.picture(axes, "Shares of the variation", caption)],
    )


def feature_worth(content: Content) -> Section | None:
    """A sentence and a curve for each main feature."""
    if not content.has("feature_effects"):
        return None
    section = Section("What features are worth")
    section.paragraphs.append("Each is the model's average over homes that sold, with all their other facts unchanged.")
    effects = content.tables["feature_effects"].reindex(columns=["feature", "kind", "at", "label", "effect", "amount"])
    for name, rows in effects.groupby("feature", sort=False):
        draw = _levels if rows["kind"].iloc[0] == "level" else _curve
        section.pictures.append(draw(name, rows, content))
    return section


def _curve(name: str, rows: pd.DataFrame, content: Content) -> Picture:
    label = words.label_of(name, content.config)
    curve = rows[rows["kind"] == "curve"]
    step = rows.iloc[-1]
    unit = content.config.features[name].unit if content.config else None
    axes = drawing.new_axes(x=f"{label} ({unit})" if unit else label, y="against a typical one (%)", height=2.6)
    axes.plot(curve["at"], 100 * curve["effect"], "o-", markersize=3)
    axes.axhline(0, color="black", linewidth=0.8)
    verb = "adds" if step["effect"] >= 0 else "takes off"
    sentence = f"{_cause(name, curve['at'], step, content)} {verb} {abs(step['effect']):.1%}"
    amount = words.money(float(f"{abs(step['amount']):.2g}"), content.config)
    return drawing.picture(axes, sentence, f"That is about {amount} on a typical home.")


def _cause(name: str, points: pd.Series, step: pd.Series, content: Content) -> str:
    """Such as "Bathrooms: one more", which reads well whatever the label."""
    label = words.label_of(name, content.config)
    if points.tolist() == [0, 1]:
        return f"Having {label}"
    if step["kind"] == "share":
        more = f"{step['at']:.0%} more"
    elif "year" in label.casefold() and points.between(words.FIRST_YEAR, words.LAST_YEAR).all():
        more = "a year later" if step["at"] == 1 else f"{step['at']:g} years later"
    else:
        unit = content.config.features[name].unit if content.config else None
        more = "one more" if step["at"] == 1 and not unit else f"{step['at']:,g} {unit or ''}".strip() + " more"
    return f"{words.capitalised(label)}: {more}"


def _levels(name: str, rows: pd.DataFrame, content: Content) -> Picture:
    axes = drawing.new_axes(x="against the commonest (%)", height=2.6)
    axes.barh(range(len(rows)), 100 * rows["effect"][::-1], color=drawing.BLUE)
    axes.set_yticks(
        range(len(rows)), [words.fact(name, level, content.config)[:LONGEST_LABEL] for level in rows["label"][::-1]]
    )
    axes.axvline(0, color="black", linewidth=0.8)
    return drawing.picture(axes, f"By {words.label_of(name, content.config)}", "Its commonest kinds.")
