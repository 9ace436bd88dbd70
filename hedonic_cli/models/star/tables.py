"""The draws read as tables, on the scale of the linear predictor: log price, by default."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.star import checks
from hedonic_cli.engines.star.families import FAMILIES, GAUSSIAN, Response
from hedonic_cli.features.records import Sales
from hedonic_cli.models.star.effects import effects_table
from hedonic_cli.models.star.posterior import Posterior

WORST_SALES = 50  # the length of `outliers`


@dataclass(frozen=True)
class _Parameter:
    """One row of `parameters` or `variances`."""

    name: str
    draws: np.ndarray  # (draws,)
    diagnostics: np.ndarray  # R-hat and the effective sample size (2,)
    has_share: bool = False  # whether it is the sales' noise or a level's, which divide the unexplained variance


def posterior_tables(posterior: Posterior, sales: Sales, chains: int) -> dict[str, pd.DataFrame]:
    """`parameters`, `effects`, `variances`, `trace`, and with regions `regions`."""
    variances = list(_variances(posterior))
    coefficients = list(_coefficients(posterior))
    parameters = _summary_table(posterior, coefficients)
    tables = {"parameters": parameters, "effects": effects_table(posterior)}
    if variances:
        tables["variances"] = _summary_table(posterior, variances).assign(share=_shares(variances))
    else:  # counts, with only linear terms
        tables["variances"] = parameters[:0].assign(share=np.nan)
    tables["trace"] = _trace_table(variances or coefficients[:1], chains)
    if posterior.structure.levels:
        tables["regions"] = _regions_table(posterior, sales)
    return tables


def _coefficients(posterior: Posterior) -> Iterator[_Parameter]:
    """The intercept and every linear coefficient, with the standardising of its column undone."""
    structure = posterior.structure
    sample = posterior.sample
    linear, *term_draws = structure.split(sample.draws[0].beta)
    linear_diagnostics, *term_diagnostics = structure.split(sample.diagnostics[0].beta)

    slopes = posterior.scale * linear / structure.spread[:, None]
    intercept = posterior.centre + posterior.scale * structure.intercept(sample.draws) - structure.centre @ slopes
    yield _Parameter(name="intercept", draws=intercept, diagnostics=structure.intercept(sample.diagnostics))
    for column, slope, diagnostics in zip(structure.design.columns[1:], slopes, linear_diagnostics):
        yield _Parameter(name=column.name, draws=slope / column.scale, diagnostics=diagnostics)

    for term, draws, diagnostics in zip(structure.terms, term_draws, term_diagnostics):
        if term.kind == "linear":
            slope = posterior.scale * draws[0] / term.basis.linear_scale / term.by_scale
            yield _Parameter(name=term.name, draws=slope, diagnostics=diagnostics[0])

    for equation in posterior.upper_equations():
        level = equation.level
        for position, (covariate, basis) in enumerate(zip(level.covariates, level.bases)):
            if basis.kind == "linear":
                place = level.columns(position).start
                yield _Parameter(
                    name=f"{equation.name}:{covariate}",
                    draws=equation.unit * equation.draws.beta[:, place] / basis.linear_scale,
                    diagnostics=equation.diagnostics.beta[:, place],
                )


def _variances(posterior: Posterior) -> Iterator[_Parameter]:
    """Each equation's σ², and each penalised term's τ²."""
    first = posterior.sample.draws[0]
    first_diagnostics = posterior.sample.diagnostics[0]
    upper_equations = posterior.upper_equations()
    if FAMILIES[posterior.family].has_dispersion:
        yield _Parameter(name="noise", draws=posterior.noise(), diagnostics=first_diagnostics.noise, has_share=True)

    for equation in upper_equations:
        yield _Parameter(
            name=equation.name,
            draws=equation.unit**2 * equation.draws.noise,
            diagnostics=equation.diagnostics.noise,
            has_share=not equation.is_scaling,
        )
        for position, (covariate, basis) in enumerate(zip(equation.level.covariates, equation.level.bases)):
            if basis.penalty.any():
                yield _Parameter(
                    name=f"{equation.name}:{covariate}",
                    draws=equation.unit**2 * equation.draws.variances[:, position],
                    diagnostics=equation.diagnostics.variances[:, position],
                )

    taken_names = {"noise", *(equation.name for equation in upper_equations)}
    for position, term in enumerate(posterior.structure.terms, 1):
        if term.basis.penalty.any():
            yield _Parameter(
                name=f"{term.name}:term" if term.name in taken_names else term.name,
                draws=(posterior.scale / term.by_scale) ** 2 * first.variances[:, position],
                diagnostics=first_diagnostics.variances[:, position],
            )


def _summary_table(posterior: Posterior, parameters: list[_Parameter]) -> pd.DataFrame:
    bands = posterior.bands(np.array([parameter.draws for parameter in parameters]))
    r_hat, effective_size = np.transpose([parameter.diagnostics for parameter in parameters])
    return pd.DataFrame(
        {
            "term": [parameter.name for parameter in parameters],
            "mean": bands["mean"],
            "mean_se": bands["sd"],
            "lower": bands["lower"],
            "upper": bands["upper"],
            "r_hat": r_hat,
            "ess": effective_size,
        }
    )


def _shares(variances: list[_Parameter]) -> np.ndarray:
    """The posterior mean of each variance's share of the unexplained variance; NaN for one that is no part of it."""
    draws = np.array([variance.draws for variance in variances])
    has_share = np.array([variance.has_share for variance in variances])
    shares = draws / (draws[has_share].sum(axis=0) if has_share.any() else 1)
    return np.where(has_share, shares.mean(axis=1), np.nan)


def _trace_table(variances: list[_Parameter], chains: int) -> pd.DataFrame:
    """Every draw of every variance, with chains and draws counted from 1."""
    length = len(variances[0].draws) // chains
    counters = {
        "chain": np.repeat(np.arange(1, chains + 1), length),
        "draw": np.tile(np.arange(1, length + 1), chains),
    }
    return pd.DataFrame(counters | {variance.name: variance.draws for variance in variances})


def _regions_table(posterior: Posterior, sales: Sales) -> pd.DataFrame:
    """Each region's effect as its parent's, plus its covariates', plus its own. The coarsest level comes first."""
    parts = []
    parent_effect_by_sale = np.zeros(len(sales))
    for equation in reversed(posterior.level_equations()):
        level = equation.level
        codes = level.codes(sales)
        counts = np.bincount(codes)
        bands = posterior.bands(posterior.region_effects(equation))
        parent_effect = np.bincount(codes, parent_effect_by_sale) / counts
        x = level.region_matrix()
        slopes = equation.draws.beta[:, : x.shape[1]].mean(axis=0)  # without the intercept
        covariate_effect = (posterior.scale * x) @ slopes
        columns = {
            "level": level.name,
            "region": level.regions,
            "n_sales": counts,
            "effect": bands["mean"],
            "lower": bands["lower"],
            "upper": bands["upper"],
            "parent": parent_effect,
            "covariates": covariate_effect,
            "own": bands["mean"] - parent_effect - covariate_effect,
        }
        if sales.xy is not None:
            columns["x"] = np.bincount(codes, sales.xy[:, 0]) / counts
            columns["y"] = np.bincount(codes, sales.xy[:, 1]) / counts
        parts.append(pd.DataFrame(columns))
        parent_effect_by_sale = bands["mean"][codes]
    return pd.concat(parts, ignore_index=True)


def checks_table(assessment: checks.Assessment) -> pd.DataFrame:
    """Each statistic of the sales beside those of the replicates."""
    observed = assessment.observed
    replicated = assessment.replicated
    least = replicated.min(axis=0)
    greatest = replicated.max(axis=0)
    return pd.DataFrame(
        {
            "statistic": checks.STATISTICS,
            "observed": observed,
            "replicated_min": least,
            "replicated_mean": replicated.mean(axis=0),
            "replicated_max": greatest,
            "p_value": np.mean(replicated >= observed, axis=0),
            "inside": (least <= observed) & (observed <= greatest),
        }
    )


def outliers_table(
    sales: Sales, response: Response, fitted: np.ndarray, dispersion: float, *, of_price: bool
) -> pd.DataFrame:
    """The sales with the largest Pearson residuals. `fitted` is the linear predictor, (n,)."""
    z = response.pearson_residuals(fitted, dispersion)
    expected = response.family.mean(fitted, response.size)
    if of_price and response.family is GAUSSIAN:
        expected = np.exp(expected)
    worst = np.argsort(-np.abs(z), kind="stable")[:WORST_SALES]
    observed = {"price": sales.price[worst]} if of_price else {"response": response.y[worst]}
    columns = {"row": sales.row[worst], **observed, "expected": expected[worst], "z": z[worst]}
    return pd.concat([pd.DataFrame(columns), sales.take(worst).ids], axis=1)
