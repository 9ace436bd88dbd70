"""The Python API: a function for each command, which takes a config and returns a `Result` of named tables.

    from hedonic_cli import jobs

    result = jobs.fit_svc("city.yaml")  # or a dict, with the sales as a DataFrame: jobs.fit_svc(settings, frame)
    result["parameters"]
    jobs.value(result, roll)["values"]
    jobs.save(result, "runs/city/fit-svc")

Bad input raises `InputError`. Nothing is printed. `save` and `report` write files, and `verify` uses a temporary
folder.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hedonic_cli.config import Config, load_config
from hedonic_cli.errors import BusyError, HedonicError, InputError

if TYPE_CHECKING:
    from hedonic_cli.jobs.appraisal import appraise
    from hedonic_cli.jobs.checking import check
    from hedonic_cli.jobs.drafting import init
    from hedonic_cli.jobs.evaluation import evaluate
    from hedonic_cli.jobs.explaining import explain
    from hedonic_cli.jobs.filter_basis import eigenfilter
    from hedonic_cli.jobs.filter_selection import select
    from hedonic_cli.jobs.indexing import index
    from hedonic_cli.jobs.publishing import publish
    from hedonic_cli.jobs.reporting import report
    from hedonic_cli.jobs.reviewing import review
    from hedonic_cli.jobs.saving import save
    from hedonic_cli.jobs.simulation import simulate
    from hedonic_cli.jobs.star_fitting import fit_star
    from hedonic_cli.jobs.studying import ratio_study
    from hedonic_cli.jobs.svc_fitting import fit_svc
    from hedonic_cli.jobs.valuation import value
    from hedonic_cli.jobs.verification import verify
    from hedonic_cli.runs.executor import Executor
    from hedonic_cli.runs.result import Result

# Each is imported when it is first asked for, so that a command loads only what it uses.
_MODULES = {
    "appraise": "jobs.appraisal",
    "check": "jobs.checking",
    "save": "jobs.saving",
    "init": "jobs.drafting",
    "evaluate": "jobs.evaluation",
    "explain": "jobs.explaining",
    "eigenfilter": "jobs.filter_basis",
    "select": "jobs.filter_selection",
    "index": "jobs.indexing",
    "publish": "jobs.publishing",
    "report": "jobs.reporting",
    "review": "jobs.reviewing",
    "simulate": "jobs.simulation",
    "fit_star": "jobs.star_fitting",
    "ratio_study": "jobs.studying",
    "fit_svc": "jobs.svc_fitting",
    "value": "jobs.valuation",
    "verify": "jobs.verification",
    "Executor": "runs.executor",
    "Result": "runs.result",
}

__all__ = [
    "BusyError",
    "Config",
    "Executor",
    "HedonicError",
    "InputError",
    "Result",
    "appraise",
    "check",
    "eigenfilter",
    "evaluate",
    "explain",
    "fit_star",
    "fit_svc",
    "index",
    "init",
    "load_config",
    "publish",
    "ratio_study",
    "report",
    "review",
    "save",
    "select",
    "simulate",
    "value",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"hedonic_cli.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
