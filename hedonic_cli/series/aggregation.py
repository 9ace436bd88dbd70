"""The split of the sales into strata, the strata's weights, and their aggregate, which is named `all`.

The aggregate moves by the mean of the strata's price relatives, each weighted by its value v in the period before:

    I_t / I_{t−1} = Σ v_s (I_st / I_s,t−1) / Σ v_s,    v_s = w_s I_s,t−1 / I_sℓ

w is the value sold in the year up to the last link ℓ, or `index.weights` at the base. With every stratum in the sum,
that is the weighted arithmetic mean of the indexes. One that has not started, or has stopped, is out of it: it neither
moves the aggregate nor holds it back.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.engines.index.basket import spans, year_to
from hedonic_cli.engines.index.panel import BASKET_SALES, Estimate, carried_covariance, latest_estimated
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.records import Sales
from hedonic_cli.series.calendar import Calendar

FORMULAS = ("laspeyres", "paasche")  # published beside the index, by the methods that have them
SILENT_YEARS = 0.25  # a stratum has stopped after so long without a sale,
SILENT_GAPS = 5  # and so many times its usual wait for one


def split_strata(sales: Sales, config: Config) -> dict[str, np.ndarray]:
    """The rows of each stratum, in order of name. Without `index.strata` there is one, `all`."""
    column = config.index.strata
    if not column:
        return {"all": np.arange(len(sales))}
    groups = dict(sorted(sales.extras.groupby(column).indices.items()))
    if "all" in groups or len(groups) > config.limits.category_levels:
        raise InputError(
            f"index.strata: '{column}' must have no value 'all' and at most {config.limits.category_levels:,} values "
            f"(limits.category_levels); it has {len(groups):,}. Recode it."
        )
    return groups


def stratum_weights(sales: Sales, groups: dict[str, np.ndarray], config: Config) -> dict[str, float]:
    """Each stratum's share of `index.weights`, or else of the value sold in all the periods."""
    weights = config.index.weights or {name: float(sales.price[rows].sum()) for name, rows in groups.items()}
    if set(weights) != set(groups):
        raise InputError(
            f"index.weights names {listing(weights)}, but the strata are {listing(groups)}. Give each one."
        )
    total = sum(weights.values())
    return {name: weights[name] / total for name in groups}


def _started(counts: np.ndarray) -> np.ndarray:
    """(T,) whether a stratum has had sales enough for a level. One that never has starts with its first."""
    so_far = np.cumsum(counts)
    return so_far >= (BASKET_SALES if so_far[-1] >= BASKET_SALES else 1)


def flat_without_sales(estimate: Estimate, counts: np.ndarray, per_year: float) -> Estimate:
    """A stratum's index, which does not move before it starts or while it has no sales."""
    moving = _started(counts) & (counts > 0)
    if moving.all():
        return estimate
    source = latest_estimated(moving)
    return replace(
        estimate,
        level=estimate.level[source],
        covariance=carried_covariance(estimate.covariance, moving, per_year),
        imputed=estimate.imputed | ~moving,
        formulas={name: level[source] for name, level in estimate.formulas.items()},
    )


def _in_market(counts: np.ndarray, per_year: float) -> np.ndarray:
    """(T,) whether a stratum has started and has not stopped, as far as was known in each period."""
    periods = np.arange(len(counts))
    last_sale = latest_estimated(counts > 0)
    usual_wait = (last_sale - last_sale[0] + 1) / np.maximum(np.cumsum(counts), 1)
    return _started(counts) & (periods - last_sale < np.maximum(SILENT_YEARS * per_year, SILENT_GAPS * usual_wait))


@dataclass(frozen=True)
class Weighting:
    """The weights of S strata in the move into each of T periods."""

    weights: np.ndarray  # (S, T) w
    present: np.ndarray  # (S, T) whether the stratum is in the market, both then and in the period before
    links: np.ndarray | None  # (T,) the period at whose prices they are; None for the base

    @classmethod
    def of(cls, counts: np.ndarray, values: np.ndarray, fixed: np.ndarray | None, calendar: Calendar) -> "Weighting":
        """From the sales and the value sold, each (S, T). `fixed` weights, (S,), are never renewed."""
        present = np.array([_in_market(each, calendar.per_year) for each in counts])
        present[:, 1:] &= present[:, :-1].copy()
        present[:, ~present.any(axis=0)] = True
        if fixed is not None:
            present[counts.sum(axis=1) < BASKET_SALES] = True  # a handful of sales shows no start and no stop
            return cls(weights=np.outer(fixed, np.ones(calendar.count)), present=present, links=None)
        weights = np.ones(values.shape)
        links = np.zeros(calendar.count, int)
        for span in spans(calendar.year_ends, first=0, per_year=calendar.per_year):
            after_link = slice(span.link + 1, span.last + 1)
            weights[:, after_link] = values[:, year_to(span.link, calendar.per_year)].sum(axis=1, keepdims=True)
            links[after_link] = span.link
        unweighted = ~(weights * present).any(axis=0)  # only strata that are new since the link have sales
        weights[:, unweighted] = present[:, unweighted]
        return cls(weights=weights, present=present, links=links)

    def shares(self, levels: np.ndarray) -> np.ndarray:
        """(S, T) v / Σ v, given the strata's log levels."""
        before = np.column_stack([levels[:, 0], levels[:, :-1]])
        values = self.weights * self.present * np.exp(before if self.links is None else before - levels[:, self.links])
        return values / values.sum(axis=0)

    def level(self, levels: np.ndarray) -> np.ndarray:
        """The aggregate's log level, with an arbitrary origin."""
        relatives = np.exp(np.diff(levels, prepend=levels[:, :1]))
        return np.cumsum(np.log((self.shares(levels) * relatives).sum(axis=0)))


def aggregate(strata: list[Estimate], weighting: Weighting) -> Estimate:
    """The aggregate of indexes that share a base. Their errors are taken as independent.

    A period is imputed when most of its weight is.
    """
    levels = np.array([stratum.level for stratum in strata])
    shares = weighting.shares(levels)
    move_covariance = np.zeros_like(strata[0].covariance)
    for share, stratum in zip(shares, strata):
        of_moves = np.diff(np.diff(stratum.covariance, axis=0), axis=1)
        move_covariance[1:, 1:] += np.outer(share[1:], share[1:]) * of_moves
    shared_formulas = [name for name in FORMULAS if all(name in stratum.formulas for stratum in strata)]
    return Estimate(
        level=weighting.level(levels),
        covariance=move_covariance.cumsum(axis=0).cumsum(axis=1),
        imputed=(shares * [stratum.imputed for stratum in strata]).sum(axis=0) > 0.5,
        relatives=np.empty(0),
        forecast=np.sum([stratum.forecast for stratum in strata], axis=0),
        formulas={
            name: weighting.level(np.array([stratum.formulas[name] for stratum in strata])) for name in shared_formulas
        },
    )
