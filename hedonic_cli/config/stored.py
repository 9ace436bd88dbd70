"""A config that a run stored means what it meant on that day.

A stored config has every key of its release, defaults included. So a key that it lacks did not exist yet, and takes the
value that gives the behaviour of before the key, whatever the default for a new config is.
"""

from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel

from hedonic_cli.config.appraise import Appraise
from hedonic_cli.config.filtering import Select
from hedonic_cli.config.index import Index
from hedonic_cli.config.joins import Join
from hedonic_cli.config.load import validate
from hedonic_cli.config.ratio_study import RatioStudy
from hedonic_cli.config.sales import Feature, Rule, SalesSource
from hedonic_cli.config.schema import Config
from hedonic_cli.config.spatial import Svc
from hedonic_cli.config.star import Star

S = TypeVar("S", bound=BaseModel)

# For each section, the keys added since the first release, each with the value that behaves as its absence did.
BEFORE_THE_KEY: dict[type[BaseModel], dict[str, Any]] = {
    SalesSource: {"screen": "none", "max_screened": 0.1, "overrides": None, "missing_point": "reject"},
    Rule: {"roll": False},
    Feature: {
        "missing": "reject",
        "missing_codes": [],
        "sum": [],
        "label": None,
        "unit": None,
        "direction": None,
        "order": [],
    },
    Appraise: {
        "test": "random",
        "previous": None,
        "previous_column": "value",
        "overrides": None,
        "round_to": None,
        "time_adjustment": None,
        "once": False,
        "model": "appraisal",
        "review_rows": None,
        "show": [],
        "export": {},
    },
    RatioStudy: {
        "max_trimmed": 1.0,
        "class_column": None,
        "class_ranges": {},
        "level_tolerance": 0.05,
        "level": 1.0,
        "class_levels": {},
    },
    Select: {"sampler": "auto"},
    Svc: {"mesh_nodes": None},
    Star: {"family": "gaussian", "response": None, "exposure": None, "trials": None},
    Config: {
        "joins": [],
        "extract": {},
        "layers": [],
        "outline": {"area": None, "compactness": None},
        "land": None,
        "office": {"name": None, "currency": None, "distance": "metres", "words": {}, "appeal": None},
        "schedule": {"location": "auto", "two_way": 4},
    },
    Join: {"part": None, "until": None, "snapshots": False, "keep": {}, "distinct": False, "required": False},
    Index: {
        "basket": "chained",
        "checks": "none",
        "accept": [],
        "reweights": {},
        "same_as": {},
        "gates": {"max_days_without_sale": None, "max_awaiting_refit": None},
    },
}


def stored_section(section: type[S], document: Any) -> S:
    """A config, or a section of one, from a manifest or a saved record."""
    return validate(section, completed(section, document))


def completed(hint: Any, value: Any) -> Any:
    """The plain value of a setting of this type, with the keys that it lacks filled in at every depth."""
    if not isinstance(value, dict | list):
        return value
    if isinstance(hint, type) and issubclass(hint, BaseModel) and isinstance(value, dict):
        hints = {field.alias or name: field.annotation for name, field in hint.model_fields.items()}
        return {key: completed(hints.get(key), item) for key, item in (BEFORE_THE_KEY.get(hint, {}) | value).items()}
    arguments = get_args(hint)
    if get_origin(hint) is dict and isinstance(value, dict):
        return {key: completed(arguments[1], item) for key, item in value.items()}
    if get_origin(hint) is list and isinstance(value, list):
        return [completed(arguments[0], item) for item in value]
    if get_origin(hint) not in (dict, list):
        for member in arguments:  # of a union
            value = completed(member, value)
    return value
