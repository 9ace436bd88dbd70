"""The draws read as tables, on the scale of log price."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.star import checks
from hedonic_cli.engines.star.sampler import Sample
from hedonic_cli.models.star.levels import Level
from hedonic_cli.models.star.structure import Structure
from hedonic_cli.models.star.terms import Term
from hedonic_cli.sales.records import Sales

CURVE_POINTS, SURFACE_POINTS, WORST_SALES = 100, 40, 50
EFFECT_KEYS = {"term": "str", "kind": "str", "label": "str", "at": "float64", "at_2": "float64"}


@dataclass(frozen=True)
class Reader:
    """A fit, and the level of its intervals."""

    structure: Structure
    sample: Sample
    centre: float
    scale: float
    level: float

    def tables(self, sales: Sales, chains: int) -> dict[str, pd.DataFrame]:
        """`parameters`, `effects`, `variances`, `trace`, and with regions `regions`."""
        components = list(self._components())
        draws = np.array([values for _, _, values, _ in components])
        variances = self._summary([name for name, *_ in components], draws, [found for *_, found in components])
        at_levels = np.array([is_level for _, is_level, *_ in components])
        variances["share"] = np.where(at_levels, (draws / draws[at_levels].sum(axis=0)).mean(axis=1), np.nan)
        chain, draw = np.indices((chains, draws.shape[1] // chains)).reshape(2, -1) + 1
        trace = pd.DataFrame({"chain": chain, "draw": draw} | dict(zip(variances["term"], draws)))
        effects = pd.concat([*self._effects()], ignore_index=True)
        effects = effects.reindex(columns=[*EFFECT_KEYS, *effects.columns.drop(list(EFFECT_KEYS), errors="ignore")])
        tables = {
            "parameters": self._parameters(),
            "effects": effects.astype(EFFECT_KEYS),
            "variances": variances,
            "trace": trace,
        }
        return tables | (
            {"regions": pd.concat(self._regions(sales), ignore_index=True)} if self.structure.levels else {}
        )

    def _equations(self) -> Iterator[tuple[str, Level, int, float]]:
        """Each upper equation's name, level, place among the draws, and unit. α has no unit."""
        levels, scalings = self.structure.levels, self.structure.scalings
        yield from ((level.name, level, n, self.scale) for n, level in enumerate(levels, 1))
        yield from (
            (f"{name}:scale", level, n, 1.0) for n, (name, level) in enumerate(scalings.items(), 1 + len(levels))
        )

    def _covariates(self, level: Level) -> Iterator[tuple[int, str, slice]]:
        ends = np.cumsum([0, *(len(basis.penalty) for basis in level.bases)])
        return ((k, name, slice(ends[k], ends[k + 1])) for k, name in enumerate(level.covariates))

    def _summary(self, names: list[str], draws: np.ndarray, diagnostics: list[np.ndarray]) -> pd.DataFrame:
        bands, (r_hat, ess) = checks.bands(draws, self.level), np.transpose(diagnostics)
        columns = {
            "term": names,
            "mean": bands["mean"],
            "mean_se": bands["sd"],
            "lower": bands["lower"],
            "upper": bands["upper"],
        }
        return pd.DataFrame(columns | {"r_hat": r_hat, "ess": ess})

    def _components(self) -> Iterator[tuple[str, bool, np.ndarray, np.ndarray]]:
        """Every variance: its name, whether it is a level's, its draws and its diagnostics."""
        draws, found = self.sample.draws, self.sample.diagnostics
        yield "noise", True, self.scale**2 * draws[0].noise, found[0].noise
        for name, level, n, unit in self._equations():
            yield name, n <= len(self.structure.levels), unit**2 * draws[n].noise, found[n].noise
            for k, covariate, _ in self._covariates(level):
                if level.bases[k].penalty.any():
                    yield f"{name}:{covariate}", False, unit**2 * draws[n].variances[:, k], found[n].variances[:, k]
        for k, term in enumerate(self.structure.terms, 1):
            if term.basis.penalty.any():
                name = f"{term.name}:term" if term.name in ("noise", *(n for n, *_ in self._equations())) else term.name
                yield (
                    name,
                    False,
                    (self.scale / term.by_moments[1]) ** 2 * draws[0].variances[:, k],
                    found[0].variances[:, k],
                )

    def _parameters(self) -> pd.DataFrame:
        structure, draws, found = self.structure, self.sample.draws, self.sample.diagnostics
        parts, part_checks = structure.split(draws[0].beta), structure.split(found[0].beta)
        slopes, top = self.scale * parts[0] / structure.spread[:, None], len(structure.levels)
        rows = [
            (
                "intercept",
                self.centre + self.scale * draws[top].beta[:, -1] - structure.centre @ slopes,
                found[top].beta[:, -1],
            )
        ]
        rows += [
            (c.name, slope / c.scale, own)
            for c, slope, own in zip(structure.design.columns[1:], slopes, part_checks[0])
        ]
        for term, part, own in zip(structure.terms, parts[1:], part_checks[1:]):
            if term.kind == "linear":
                rows.append((term.name, self.scale * part[0] / term.basis.knots[0][1] / term.by_moments[1], own[0]))
        for name, level, n, unit in self._equations():
            for k, covariate, span in self._covariates(level):
                if level.bases[k].kind == "linear":
                    slope = unit * draws[n].beta[:, span.start] / level.bases[k].knots[0][1]
                    rows.append((f"{name}:{covariate}", slope, found[n].beta[:, span.start]))
        names, values, diagnostics = zip(*rows)
        return self._summary(list(names), np.array(values), list(diagnostics))

    def _effect(self, term: str, kind: str, draws: np.ndarray, **where: object) -> pd.DataFrame:
        return pd.DataFrame({"term": term, "kind": kind} | where | checks.bands(draws, self.level))

    def _term_effect(self, term: Term, coefficients: np.ndarray) -> pd.DataFrame:
        if term.levels:
            values, where, kind = np.arange(len(term.levels))[:, None], {"label": np.array(term.levels)}, "levels"
        else:
            spans = np.ptp(term.extent, axis=0)
            shape = (
                np.ones(len(spans)) if term.inputs or not spans.all() else np.sqrt(spans / spans[::-1])
            )  # square cells
            counts = np.clip(shape * (CURVE_POINTS if len(spans) == 1 else SURFACE_POINTS), 2, 300).astype(int)
            axes = [np.linspace(low, high, count) for (low, high), count in zip(term.extent.T, counts)]
            values = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
            where = dict(zip(("at", "at_2"), values.T))
            kind = "surface" if len(axes) == 2 else "time" if term.inputs[0].trend else "curve"
            values = (
                np.column_stack([i.numbers(raw) for i, raw in zip(term.inputs, values.T)]) if term.inputs else values
            )
        return self._effect(
            term.name, kind, self.scale / term.by_moments[1] * term.basis.at(values) @ coefficients, **where
        )

    def _effects(self) -> Iterator[pd.DataFrame]:
        structure, draws = self.structure, self.sample.draws
        parts = structure.split(draws[0].beta)
        yield self._effect("", "", np.zeros((1, 2)))[:0]  # so that a model with no effects still has the columns
        if (trend := structure.design.trend) and trend.names:
            slopes = dict(zip((c.name for c in structure.design.columns[1:]), parts[0] / structure.spread[:, None]))
            levels = [slopes.get(name, np.zeros(len(draws[0].noise))) for name in (*trend.names, "")]
            yield self._effect("trend", "time", self.scale * np.array(levels), at=trend.knots)
        yield from map(self._term_effect, structure.terms, parts[1:])
        for name, level, n, unit in self._equations():
            scaling = n > len(structure.levels)
            effects = 1 + draws[n].theta.T if scaling else self._region_effects(n)
            yield self._effect(name, "scale" if scaling else "regions", effects, label=level.regions)
            grid = np.linspace(level.values.min(axis=0), level.values.max(axis=0), CURVE_POINTS)
            for (k, covariate, span), block in zip(self._covariates(level), level.blocks(grid)):
                yield self._effect(
                    f"{name}:{covariate}", "curve", unit * block @ draws[n].beta[:, span].T, at=grid[:, k]
                )

    def _region_effects(self, n: int) -> np.ndarray:
        """The whole effect of each region of the n-th level, (regions, draws)."""
        draws = self.sample.draws
        return self.scale * (draws[n - 1].theta.T - draws[len(self.structure.levels)].beta[:, -1])

    def _regions(self, sales: Sales) -> Iterator[pd.DataFrame]:
        """Each region's effect as its parent's, plus its covariates', plus its own."""
        inherited = np.zeros(len(sales))
        for n, level in reversed(list(enumerate(self.structure.levels, 1))):
            codes, x, bands = level.codes(sales), level.matrix(), checks.bands(self._region_effects(n), self.level)
            counts = np.bincount(codes)
            parent = np.bincount(codes, inherited) / counts
            explained = self.scale * x @ self.sample.draws[n].beta[:, : x.shape[1]].mean(axis=0)
            place = {} if sales.xy is None else {k: np.bincount(codes, v) / counts for k, v in zip("xy", sales.xy.T)}
            yield pd.DataFrame(
                {"level": level.name, "region": level.regions, "n_sales": counts, "effect": bands["mean"]}
                | {"lower": bands["lower"], "upper": bands["upper"], "parent": parent, "covariates": explained}
                | {"own": bands["mean"] - parent - explained}
                | place
            )
            inherited = bands["mean"][codes]


def check_tables(assessment: checks.Assessment, sales: Sales, sd: np.ndarray) -> dict[str, pd.DataFrame]:
    """`checks`, observed against replicated, and `outliers`, the sales that fit worst."""
    observed, replicated = assessment.observed, assessment.replicated
    low, high = replicated.min(axis=0), replicated.max(axis=0)
    check = {
        "statistic": checks.STATISTICS,
        "observed": observed,
        "replicated_min": low,
        "replicated_mean": replicated.mean(axis=0),
        "replicated_max": high,
        "p_value": np.mean(replicated >= observed, axis=0),
        "inside": (low <= observed) & (observed <= high),
    }
    z = (sales.log_price - assessment.fitted) / sd
    rows = np.argsort(-np.abs(z), kind="stable")[:WORST_SALES]
    worst = {
        "row": sales.row[rows],
        "price": sales.price[rows],
        "expected": np.exp(assessment.fitted[rows]),
        "z": z[rows],
    }
    return {"checks": pd.DataFrame(check), "outliers": pd.concat([pd.DataFrame(worst), sales.take(rows).ids], axis=1)}
