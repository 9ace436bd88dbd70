"""The commands that take a config and nothing of their own."""

from collections.abc import Callable

from hedonic_cli.cli.options import ConfigPath, Jobs, Json, Out, Quiet, Scheduler, Settings
from hedonic_cli.cli.session import Session


def _command(name: str, summary: str, example: str = "") -> Callable[..., None]:
    def command(
        config: ConfigPath,
        out: Out = None,
        settings: Settings = None,
        jobs: Jobs = 1,
        scheduler: Scheduler = None,
        quiet: Quiet = False,
        as_json: Json = False,
    ) -> None:
        session = Session(name, quiet=quiet, as_json=as_json, out=out, jobs=jobs, scheduler=scheduler)
        session.run_config(config, settings)

    command.__name__ = name
    command.__doc__ = f"{summary}\n\nExample: hedonic {name} city.yaml {example}".rstrip()
    return command


check = _command("check", "Show what was read from the sales, what was rejected, and what looks wrong.")
evaluate = _command(
    "evaluate",
    "Score models on sales that they did not see. A missed gate exits with 1.",
    "--set evaluate.split.kind=kfold --jobs 2",
)
fit_svc = _command(
    "fit-svc", "Fit and map coefficients that vary over space as Gaussian processes.", "--set svc.solver=tapered"
)
fit_star = _command(
    "fit-star",
    "Fit curves and nested regions: hierarchical structured additive regression.",
    "--set star.terms.place.type=kriging",
)
eigenfilter = _command(
    "eigenfilter", "Compute the Moran eigenvectors of the sales' locations.", "--set eigenfilter.d_max=300"
)
select = _command(
    "select", "Select spatial filters by Bayesian model averaging, and map the coefficients.", "--set select.prior=g"
)
