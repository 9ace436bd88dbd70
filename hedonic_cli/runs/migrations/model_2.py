"""A valuation model, from format 2 to format 3.

Format 2 held the features' ranges twice: in `domain` for the flags, and in `guard` for capping. A model of format 1 has
no guard, and gets one that fills, caps and widens nothing. The appraisal model of both formats is now retired.
Their trend is now one kind of several.
"""

from typing import Any

from hedonic_cli.plain import Packed

EMPTY = {"shape": [0], "dtype": "float64", "values": []}
UNSCALED = {"transform": "none", "centre": 0.0, "scale": 1.0, "low": 0.0, "high": 0.0, "codes": []}


def upgrade(record: Packed) -> None:
    """Put the domain in the guard, with one extent for each feature."""
    if record.document["name"] == "appraisal":
        record.document["name"] = "appraisal_1"
    _name_trends(record.document)
    domain = record.document.pop("domain")
    guard = record.document.get("guard") or _idle_guard(domain)
    capped = guard.pop("extents")
    domain["extents"] = {
        name: {"least": least, "greatest": greatest} | capped.get(name, {})
        for name, (least, greatest) in domain.pop("ranges").items()
    }
    domain |= {name: guard.pop(name) for name in ("price_sd", "reach", "free", "most")}
    id_columns = record.document["config"]["sales"].get("property_id")
    is_composite = isinstance(id_columns, list) and len(id_columns) > 1
    record.document["guard"] = guard | {"domain": domain, "ids_have_flags": is_composite}


def _name_trends(entry: Any) -> None:
    if isinstance(entry, dict):
        if isinstance(entry.get("trend"), dict) and "knots" in entry["trend"]:
            entry["trend"]["variant"] = "broken line"
        entry = list(entry.values())
    if isinstance(entry, list):
        for item in entry:
            _name_trends(item)


def _idle_guard(domain: dict[str, Any]) -> dict[str, Any]:
    """Its filler is never asked to fill, since such a model's config rejects a row with a blank."""
    filler = {
        "numbers": dict.fromkeys(domain["ranges"], UNSCALED),
        "levels": {name: [] for name in domain["levels"]},
        "mean": EMPTY,
        "precision": EMPTY,
        "effects": EMPTY,
        "indicators": [],
        "learned": [],
        "placement": None,
    }
    no_capping = {"extents": {}, "price_sd": 0.0, "reach": 0.0, "free": 0.0, "most": 0.0}
    return {"filler": filler, "level": 0.9, "training_level": 0.9, "tail_df": "inf"} | no_capping
