"""Model names. A new model is a module and a line here."""

from importlib import import_module

from hedonic_cli.errors import InputError, suggestion
from hedonic_cli.models.contract import Model

APPRAISAL = "appraisal"
SCHEDULE = "schedule"
RETIRED_APPRAISAL = "appraisal_1"
MODELS = {
    "constant": "filtering.Constant",
    "stepwise": "filtering.Stepwise",
    "lasso": "filtering.Lasso",
    "ridge": "filtering.Ridge",
    "most_probable": "averaging.MostProbable",
    "median": "averaging.Median",
    "mixture": "averaging.Mixture",
    "svc": "svc.Svc",
    "geo": "svc.Geo",
    "star": "star.model.Star",
    APPRAISAL: "appraisal.Appraisal",
    SCHEDULE: "schedule.Schedule",
    "boosting": "boosting.Boosting",
    "gwr": "gwr.Gwr",
    "esf": "esf.Esf",
}


def stored_class(name: str) -> type[Model]:
    """The class of a saved model, which may be one that is no longer fitted."""
    if name != RETIRED_APPRAISAL:
        return model_class(name)
    from hedonic_cli.models.retired import Appraisal

    return Appraisal


def model_class(name: str) -> type[Model]:
    """The model registered under a name, imported only now."""
    if name not in MODELS:
        raise InputError(f"There is no model '{name}'. {suggestion(name, MODELS)}")
    module, _, attribute = MODELS[name].rpartition(".")
    return getattr(import_module(f"hedonic_cli.models.{module}"), attribute)
