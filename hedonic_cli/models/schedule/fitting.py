"""The fit of the schedule's coefficients, by generalised least squares under location's covariance.

The covariance, the coefficients and each sale's weight are found in turn. A sale whose error without it is z robust
standard deviations has the noise max(1, |z| / c)^p, so the fit leans towards the median and a wild price has little
say. Features are then left out one by one, and two-way tables added one by one, by their Bayes factors.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.engines.shrunk import Posterior, Products
from hedonic_cli.engines.svc.problem import Evaluation, Parameters
from hedonic_cli.models.appraisal.directions import constrained
from hedonic_cli.models.schedule.blocks import Block, Columns
from hedonic_cli.models.schedule.location import Covariance
from hedonic_cli.models.schedule.terms import Term

ORDINARY_SDS = 1.0  # c
NOISE_POWER = 1.5  # p
LEAST_SD = 1e-6
LEAST_EVIDENCE = 1.0  # for a feature, as a log Bayes factor
LEAST_RANGE = 0.005  # of its log factors over the sales
PAIRED_FEATURES = 7  # the weightiest
LEAST_PAIR_EVIDENCE = 8.0
LEAST_PAIR_GAIN = 0.004  # the share of the errors' variance that a two-way table must remove


@dataclass(frozen=True)
class Regression:
    """A fit of y, which has been centred."""

    columns: Columns
    location: Covariance
    y: np.ndarray
    x: np.ndarray
    products: Products
    posterior: Posterior

    @classmethod
    def of(cls, columns: Columns, location: Covariance, y: np.ndarray) -> "Regression":
        """Under this covariance."""
        x = columns.x
        weighted_y = location.weighted(y[:, None])[:, 0]
        gram = location.gram(x)
        products = Products(gram=(gram + gram.T) / 2, moments=weighted_y @ x, squares=weighted_y @ y, rows=len(y))
        posterior = Posterior.of(products, columns.group, columns.precision)
        return cls(columns=columns, location=location, y=y, x=x, products=products, posterior=posterior)

    @property
    def residuals(self) -> np.ndarray:
        """Location is still in them."""
        return self.y - self.x @ self.posterior.mean

    def with_new_covariance(self, roughly: bool) -> "Regression":
        """Fitted again, once the sales are weighed and the covariance is fitted to these residuals."""
        location = self.location
        residuals = self.residuals
        every = np.arange(len(residuals))
        precision = location.precisions(every, every)
        errors = location.weighted(residuals[:, None])[:, 0] / precision
        z = errors / np.sqrt(np.maximum(1 / precision - location.nugget * (location.noise - 1), location.nugget))
        noise = np.maximum(1, np.abs(z) / (ORDINARY_SDS * robust_sd(z, LEAST_SD))) ** NOISE_POWER
        return self.of(self.columns, location.fitted_to(residuals, noise, roughly), self.y)

    def without_idle_features(self) -> "Regression":
        """The weakest goes first, so that of two that say the same, one stays."""
        columns = self.columns
        posterior = self.posterior
        tables = columns.one_way()
        kept = list(columns.blocks)
        while features := [block for block in kept if block.terms]:
            strengths = []
            for block in features:
                own = columns.of(block)
                effects = tables[block.terms[0].axis.name].loadings @ posterior.mean
                is_slight = np.ptp(effects) < LEAST_RANGE
                strengths.append(-np.inf if is_slight else posterior.evidence(own))
            if min(strengths) >= LEAST_EVIDENCE:
                break
            weakest = features[int(np.argmin(strengths))]
            kept.remove(weakest)
            posterior = posterior.without(columns.of(weakest))
        return self._with_only(kept)

    def _with_only(self, blocks: list[Block]) -> "Regression":
        positions = np.concatenate([self.columns.of(block) for block in blocks])
        columns = Columns(blocks)
        products = self.products.take(positions)
        posterior = Posterior.of(products, columns.group, columns.precision)
        return replace(self, columns=columns, x=self.x[:, positions], products=products, posterior=posterior)

    def with_pairs(self, most: int) -> "Regression":
        """With up to so many two-way tables, the best supported first."""
        features = [block for block in self.columns.blocks if block.terms]
        spreads = [(block.x @ self.posterior.mean[self.columns.of(block)]).std().round(9) for block in features]
        leading = [features[n].terms[0] for n in np.argsort(np.negative(spreads), kind="stable")[:PAIRED_FEATURES]]
        candidates = [pair for terms in itertools.combinations(leading, 2) if most and (pair := _paired(*terms))]
        least = max(LEAST_PAIR_EVIDENCE, LEAST_PAIR_GAIN * len(self.y) / 2)
        fit = self
        for _ in range(most):
            evidence = [fit._evidence_for(Block.of_pair(*pair)) for pair in candidates]
            if not candidates or max(evidence) < least:
                break
            best = candidates[int(np.argmax(evidence))]
            fit = fit.of(Columns([*fit.columns.blocks, Block.of_pair(*best)]), fit.location, fit.y)
            used = {term.axis.name for term in best if not term.is_free_category}
            candidates = [
                pair
                for pair, support in zip(candidates, evidence)
                if support >= least and not used & {term.axis.name for term in pair}
            ]
        return fit

    def _evidence_for(self, block: Block) -> float:
        weighted = self.location.weighted(block.x)
        return self.posterior.evidence_for_more(block.x.T @ weighted, self.x.T @ weighted, self.y @ weighted)

    @property
    def free(self) -> Evaluation:
        """The posterior, as `directions` takes it."""
        none = Parameters(ranges=np.empty(0), variances=np.empty(0), nugget=self.location.nugget)
        posterior = self.posterior
        return Evaluation(parameters=none, deviance=np.nan, mean=posterior.mean, mean_covariance=posterior.covariance)

    def warn_of_contradictions(self) -> None:
        """Where the sales clearly go against a direction."""
        for cells in self.columns.one_way().values():
            (term,) = cells.terms
            for ramp in cells.ramps():
                ramp.warn_if_contradicted(self.free, term.sold.nearest[term.sold.nearest < term.ordered])

    def directed(self) -> Posterior:
        """The posterior under the directions."""
        mean, covariance = constrained(self.free, [ramp for cells in self.columns.tables() for ramp in cells.ramps()])
        return replace(self.posterior, mean=mean, covariance=covariance)


def _paired(first: Term, second: Term) -> tuple[Term, Term] | None:
    """The rows and the columns of their table, if they can have one."""
    rows, columns = (second, first) if first.is_free_category else (first, second)
    if rows.is_free_category or not rows.plain.size or not columns.plain.size:
        return None
    return rows, columns


@dataclass(frozen=True)
class OwnSales:
    """What each property's sales do to its own value, by the formula of `appraisal.regression`. Arrays are (sales,)."""

    errors: np.ndarray  # of a value made without them
    through_rates: np.ndarray  # what they add to it by way of μ, on the sale's date
    lasting: np.ndarray  # the same on the day of the last sale, when the trend's columns are 0

    @classmethod
    def of(cls, fit: Regression, posterior: Posterior, sold_property: np.ndarray, trend: np.ndarray) -> "OwnSales":
        """`trend` are the positions of those columns."""
        location = fit.location
        weighted_x = location.weighted(fit.x)
        weighted_residuals = location.weighted((fit.y - fit.x @ posterior.mean)[:, None])
        pulls = weighted_x @ (posterior.covariance / posterior.scale)
        found = cls(*np.zeros((3, len(fit.y))))
        order = np.argsort(sold_property, kind="stable")
        counts = np.bincount(sold_property)[sold_property[order]]
        for count in np.unique(counts):
            own = order[counts == count].reshape(-1, count)
            first, second = np.broadcast_arrays(own[:, :, None], own[:, None, :])
            among_own = location.precisions(first.ravel(), second.ravel()).reshape(first.shape)
            leverage = pulls[own] @ weighted_x[own].transpose(0, 2, 1)
            errors = np.linalg.solve(among_own - leverage, weighted_residuals[own])
            through_rates = errors - np.linalg.solve(among_own, weighted_residuals[own])
            through_trend = fit.x[:, trend][own] @ pulls[:, trend][own].transpose(0, 2, 1) @ errors
            found.errors[own] = errors[..., 0]
            found.through_rates[own] = through_rates[..., 0]
            found.lasting[own] = (through_rates - through_trend)[..., 0]
        return found
