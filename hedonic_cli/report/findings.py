"""What a model of the research commands found, in the sentences with which its terminal and its report lead."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import listing
from hedonic_cli.report import words

COMMANDS = ("fit-svc", "select", "fit-star")
SAMPLERS = {"admh": "ADMH-LR", "blocks": "block Gibbs steps, in place of ADMH-LR (see select.sampler)"}
MIDDLE = (0.1, 0.9)  # of the map
MOST_NAMED = 4
LIKELY = 0.5
PATTERN = r"(?:^|:)E\d+$"  # a term with an eigenvector in it
LOCATION = "(location)"
LEAST_RANGE = 0.001  # of price: a coefficient that varies by less is the same everywhere


def findings(tables: Mapping[str, pd.DataFrame], summary: dict[str, Any], config: Config | None) -> list[str]:
    """For one market."""
    sentences = []
    if "inclusion" in tables:
        sentences += _selected(tables["inclusion"], config)
    if "coefficients" in tables:
        sentences += _across_the_map(tables["coefficients"], config)
    if summary.get("sampler") in SAMPLERS:
        sentences.append(f"The models were sampled by {SAMPLERS[summary['sampler']]}.")
    if summary.get("spans"):
        sentences.append(_largest_effects(summary, config))
    return sentences


def by_feature(inclusion: pd.DataFrame) -> pd.DataFrame:
    """For location and each feature: the probability of its likeliest term, and how many map patterns it likely has."""
    terms = inclusion["term"]
    feature = terms.str.replace(PATTERN, "", regex=True).replace("", LOCATION).rename("feature")
    table = inclusion.assign(map_patterns=terms.str.contains(PATTERN) & (inclusion["probability"] >= LIKELY))
    table = table[~terms.str.startswith("trend[")]
    groups = table.groupby([*table.filter(["market"]), feature], sort=False)
    table = groups.agg(probability=("probability", "max"), map_patterns=("map_patterns", "sum")).reset_index()
    return table.sort_values(["map_patterns", "probability"], ascending=False, kind="stable")


def _selected(inclusion: pd.DataFrame, config: Config | None) -> list[str]:
    features = by_feature(inclusion).query("feature != @LOCATION")
    patterns = inclusion["term"][inclusion["term"].str.contains(PATTERN)]
    could_vary = features["feature"].isin(patterns.str.replace(PATTERN, "", regex=True))
    is_varying = features["map_patterns"] > 0
    is_likely = features["probability"] >= LIKELY
    is_constant = is_likely & ~is_varying
    curved = [name for name, feature in config.features.items() if feature.smooth] if config else []
    groups = {
        "The price of these probably varies across the map": features["feature"][is_varying],
        "These probably have one price everywhere": features["feature"][is_constant & could_vary],
        "These matter, and were not allowed to vary (see `varying`)": features["feature"][is_constant & ~could_vary],
        "These probably add nothing": features["feature"][~is_likely],
        "`select` fits no curves, so these were tried only as straight lines": curved,
    }
    return [
        f"{finding}: {listing((words.label_of(name, config) for name in names), 2 * MOST_NAMED)}."
        for finding, names in groups.items()
        if len(names)
    ]


def _across_the_map(coefficients: pd.DataFrame, config: Config | None) -> list[str]:
    sentences = []
    for term in [name for name in coefficients if f"{name}_se" in coefficients]:
        meaning, effect = words.coefficient_effect(term, coefficients[term].to_numpy(), config)
        ends = np.quantile(effect, MIDDLE)
        low, high = (f"{100 * end:+.2g}%" if abs(end) < 0.1 else f"{end:+.0%}" for end in ends)
        if low != high and np.ptp(effect) >= LEAST_RANGE:
            sentences.append(f"{meaning}: {low} to {high}.")
    if not sentences:
        return ["Nothing varies much across the map."]
    named = sentences[: MOST_NAMED + 1]
    if len(sentences) > len(named):
        named.append(f"The report maps {len(sentences) - len(named)} more.")
    return ["Over the middle four fifths of the map:", *named]


def _largest_effects(summary: dict[str, Any], config: Config | None) -> str:
    spans = pd.Series(summary["spans"]).nlargest(MOST_NAMED)
    is_additive = "response" in summary and summary["family"] == "gaussian"
    sizes = [f"{span:.3g}" if is_additive else f"× {np.exp(span):.2f}" for span in spans]
    named = ", ".join(f"{words.label_of(term, config)} ({size})" for term, size in zip(spans.index, sizes))
    what = "the odds" if summary.get("family") == "binomial" else summary.get("response", "price")
    return f"From their lowest to their highest, these move {what} the most: {named}."
