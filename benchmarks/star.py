"""`fit-star`: its Gibbs sampler, its other families beside mgcv, and the scanner study."""

import json
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, rmse, sales_of, timed, versus
from benchmarks.made_up_responses import FAMILY_SETTINGS, responses
from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.engines.compiled import thread_limit
from hedonic_cli.engines.star.sampler import sample
from hedonic_cli.models.star.structure import Structure

CURVE = {"transform": "log", "smooth": True}
FEATURES = {
    "tot_sf": CURVE,
    "lot_sf": CURVE,
    "age": {"smooth": True},
    "bldg_grade": {},
    "baths": {},
    "wfnt": {},
    "use_type": {"type": "category"},
}
MGCV_TERMS = 'grade + s(size, bs="ps", k=22) + s(district, bs="re")'
MGCV_MODELS = {
    "gamma": f'cost ~ {MGCV_TERMS}, family=Gamma(link="log")',
    "poisson": f"visits ~ {MGCV_TERMS}, offset=log(homes), family=poisson",
    "binomial": f"cbind(appeals, notices - appeals) ~ {MGCV_TERMS}, family=binomial",
}
MGCV_SCRIPT = (
    "suppressMessages(library(mgcv)); d$district <- factor(d$district); "
    'seconds <- system.time(fit <- gam({model}, data=d, method="REML"))[["elapsed"]]; cat(seconds, predict(fit, d))'
)
TIERS = {"premium_price": (1, 2, 3), "national_price": (4, 5, 6, 7, 8, 9), "store_brand_price": (10, 11)}
PRICES = ("own_price", *TIERS)


def star(bench):
    """12,000 sweeps on Seattle on one thread: four P-splines, four linear terms and an effect of `area`."""
    _sweeps_on_seattle(bench)
    _command_on_singapore(bench)


def _sweeps_on_seattle(bench):
    config = bench.config("seattle", {"features": FEATURES, "star.terms.date": {"type": "pspline"}})
    sales = sales_of(config)
    y = sales.log_price
    equations, scalings = Structure.learn(sales, config, tables={}).equations(sales)

    def run():
        return sample(
            equations,
            scalings,
            y=(y - y.mean()) / y.std(),
            weights=np.ones(len(y)),
            iterations=12_000,
            burn_in=2000,
            chains=1,
            draws=1000,
            seed=1,
        )

    with thread_limit(1):
        seconds, drawn = timed(run, 2)
    slowest = drawn.least_effective_size()
    print(
        f"  {seconds:.1f} s; the slowest parameter has {slowest:.0f} effective draws, {slowest / seconds:.0f} a second"
    )


def _command_on_singapore(bench):
    config = bench.config("singapore")
    if not config:
        return
    seconds, memory = bench.command("fit-star", bench.write(config, "singapore"), "--out", "run", "--quiet")
    summary = json.loads((bench.scratch / "run" / "summary.json").read_text())
    print(
        f"  the whole command on Singapore, streets within towns: {seconds:.0f} s, "
        f"{memory:.1f} GB, R-hat {summary['r_hat']:.3f}"
    )


def _fit_mgcv(bench, family, table):
    """mgcv's seconds, and its linear predictor without the offset."""
    seconds, *predictor = bench.r(MGCV_SCRIPT.format(model=MGCV_MODELS[family]), table)
    return seconds, np.array(predictor)


def star_families(bench):
    """Each family on 20,000 simulated rows with a curve and 200 districts, beside mgcv's REML, on one thread."""
    rows = responses(20_000, 200, seed=1)
    table = rows.tables["sales"]
    truth = rows.tables["truth"]["eta"]
    for family, settings in FAMILY_SETTINGS.items():
        config = rows.config | {"regions": ["district"], "star": settings}
        with thread_limit(1):
            seconds, result = timed(partial(jobs.fit_star, config, table))
        their_seconds, theirs = _fit_mgcv(bench, family, table)
        ours = jobs.value(result, table)["values"]
        covered = np.mean(np.abs(ours["link_mean"] - truth) < 1.96 * ours["link_sd"])
        versus(family, seconds, "mgcv", their_seconds)
        print(
            f"    RMSE of the predictor {rmse(ours['link_mean'], truth):.4f}, mgcv {rmse(theirs, truth):.4f}; "
            f"95% bands cover {covered:.1%}; "
            f"R-hat {result.summary['r_hat']:.3f}, least effective size {result.summary['ess']:.0f}"
        )


def _scanner_config(sales, stores, brand):
    """The shipped config, for any brand."""
    config = jobs.load_config(ROOT / "configs" / "scanner.yaml")
    changes = {
        "sales.path": str(sales),
        "sales.keep.brand.in": [brand],
        "features.own_price.column": f"price{brand}",
    }
    for tier, brands in TIERS.items():
        changes[f"features.{tier}.sum"] = [f"price{other}" for other in brands if other != brand]
    changes |= {f"star.terms.{name}.scale.table": str(stores) for name in PRICES}
    return override(config, changes)


def scanner(bench):
    """The slides' scanner study: curves scaled by store against common ones, with every fifth week held out."""
    sales = bench.optional("data/orange_juice.parquet")
    stores = bench.optional("data/orange_juice_stores.parquet")
    if not sales or not stores:
        return
    config = _scanner_config(sales, stores, brand=4)
    seconds, _ = bench.command("fit-star", bench.write(config, "scanner"), "--out", "run", "--quiet")
    summary = json.loads((bench.scratch / "run" / "summary.json").read_text())
    print(f"  brand 4: {seconds:.0f} s, R-hat {summary['r_hat']:.3f}, least effective size {summary['ess']:.0f}")

    table = pd.read_parquet(sales)
    table["part"] = np.where(table["week"] % 5 == 0, "test", "train")
    common_curves = {f"star.terms.{name}.scale": [None] for name in PRICES}
    comparison = {
        "star.iterations": 2000,  # predictions are steady long before the variances are
        "evaluate.models": ["star"],
        "evaluate.split": {"kind": "column", "column": "part"},
        "evaluate.grid": [common_curves, {"seed": [config.seed]}],  # the second is the config as it is
    }
    for brand in (1, 4, 10):
        with jobs.Executor(2) as executor:
            result = jobs.evaluate(
                override(_scanner_config(sales, stores, brand), comparison), table, executor=executor
            )
        common, scaled = result["means"].query("metric == 'rmse'")["mean"]
        gap = result["differences"].set_index("metric").loc["rmse"]
        print(
            f"  brand {brand}: RMSE {common:.4f} with common curves, {scaled:.4f} scaled; "
            f"the difference is between {gap['lower']:.4f} and {gap['upper']:.4f}"
        )


BENCHMARKS = (star, star_families, scanner)
