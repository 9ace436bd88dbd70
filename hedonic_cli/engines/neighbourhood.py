"""What a property's neighbouring sales say beyond the Gaussian process, and which of them are most comparable.

Each of n properties has m neighbouring sales, nearest first. With r_j a neighbour's residual less the one that the
process predicts for the property, and d_j its distance in units of `Scales.distance`, most tree inputs are kernel means

    Σ_j w_j clip(r_j) / (Σ_j w_j + prior_weight),    w_j = c_j^power × exp(−Σ_g gap_gj / bandwidth_g),

where c_j = 1 / (1 + distance_decay × d_j) is the closeness, and g runs over the gaps in traits, effects and years.
The rest are order statistics of the r_j and facts about single neighbours. The method is this project's own.

Those inputs serve the retired appraisal model alone. Every number that an input is made with is in a `Recipe`, which
such a model saves.
"""

from dataclasses import dataclass

import numpy as np

# How an appraiser's "most comparable" trades distance and age of sale against differences in the houses themselves.
ROOT_DISTANCE_COST = 0.4
YEAR_COST = 0.12
DISSIMILARITY_COST = 0.3  # in log price: it stands for location, and for differences that happen to be cheap
TIE_DECIMALS = 9  # sales that are equally comparable but for a last bit go by their distance
NO_NEIGHBOUR = -1
TINY = 1e-300  # keeps 0 / 0 at 0 for a property without neighbours


@dataclass(frozen=True)
class Houses:
    """Properties as they are compared. Neighbours have the leading shape (n, m) in place of (n,)."""

    xy: np.ndarray  # (n, 2) metres
    years: np.ndarray  # (n,) the date, in years
    traits: np.ndarray  # (n, k) the standardised numeric features
    effects: np.ndarray  # (n, features) what each feature adds to log price, categories included

    def take(self, rows: np.ndarray) -> "Houses":
        """Some of them; `rows` may have any shape."""
        return Houses(xy=self.xy[rows], years=self.years[rows], traits=self.traits[rows], effects=self.effects[rows])


@dataclass(frozen=True)
class Scales:
    """What counts as far, unlike and extreme in this market."""

    distance: float  # metres, to a typical sale's twentieth neighbour
    effect: float  # the root mean square gap in effects between two sales drawn at random
    residual: float  # the largest residual that one neighbour may contribute to a kernel mean


@dataclass(frozen=True)
class Gaps:
    """How each property differs from each of its neighbours, (n, m)."""

    distance: np.ndarray  # in units of `Scales.distance`; infinite where there is no neighbour
    age: np.ndarray  # years since the neighbour's sale; negative if it sold later
    traits: np.ndarray  # the root mean square difference of the traits
    effects: np.ndarray  # the length of the difference in effects, in units of `Scales.effect`

    @classmethod
    def between(cls, houses: Houses, neighbours: Houses, present: np.ndarray, scales: Scales) -> "Gaps":
        """The gaps from n houses to their (n, m) neighbours, of which those that are not `present` are padding."""
        trait_count = max(houses.traits.shape[1], 1)
        return cls(
            distance=np.where(present, _euclidean(houses.xy, neighbours.xy) / scales.distance, np.inf),
            age=houses.years[:, None] - neighbours.years,
            traits=_euclidean(houses.traits, neighbours.traits) / np.sqrt(trait_count),
            effects=_euclidean(houses.effects, neighbours.effects) / scales.effect,
        )

    @property
    def dissimilarity(self) -> np.ndarray:
        """One measure by which to rank comparable sales."""
        return ROOT_DISTANCE_COST * np.sqrt(self.distance) + self.traits + self.effects + YEAR_COST * np.abs(self.age)


def _euclidean(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    difference = theirs - own[:, None]
    return np.sqrt(np.einsum("nmk,nmk->nm", difference, difference))


@dataclass(frozen=True)
class Kernel:
    """One way to weight the neighbours."""

    closeness_power: int
    bandwidths: dict[str, float]  # for any of the gaps `traits`, `effects` and `years`

    def weights(self, closeness: np.ndarray, gaps: dict[str, np.ndarray]) -> np.ndarray:
        """w, (n, m)."""
        weights = closeness**self.closeness_power
        if not self.bandwidths:
            return weights
        return weights * np.exp(-sum(gaps[name] / bandwidth for name, bandwidth in self.bandwidths.items()))


@dataclass(frozen=True)
class Recipe:
    """The numbers that the tree inputs are made with."""

    kernels: dict[str, Kernel]  # each gives `residual_of_NAME`
    total_weights: list[str]  # the kernels that also give `weight_of_NAME`, which is Σ w
    distance_decay: float
    prior_weight: float  # of a residual of zero, so that a mean over little weight says little
    median_counts: dict[str, int | None]  # `median_residual_of_NAME` is over so many neighbours; None for all
    sd_count: int  # the neighbours behind `residual_sd`
    quantiles: dict[str, float]  # each gives `NAME_residual`
    quantile_count: int  # the neighbours behind those
    distance_ranks: dict[str, int]  # `distance_to_NAME` is to the neighbour with this position, from 0
    twin_distance_cost: float  # the twin is the neighbour with the least gap in traits plus this × distance
    ceiling: float  # stands for the infinite distance to a neighbour that does not exist


def input_names(recipe: Recipe, trait_names: list[str]) -> list[str]:
    """The names of `describe`'s inputs, in the order in which a new fit takes them."""
    facts = ("residual", "distance", "age", "trait_gap", "effect_gap")
    return [
        *(f"residual_of_{name}" for name in recipe.kernels),
        *(f"weight_of_{name}" for name in recipe.total_weights),
        *(f"median_residual_of_{name}" for name in recipe.median_counts),
        "residual_sd",
        *(f"{name}_residual" for name in recipe.quantiles),
        *(f"distance_to_{name}" for name in recipe.distance_ranks),
        *(f"{neighbour}_{fact}" for neighbour in ("nearest", "twin") for fact in facts),
        "effects_above_neighbours",
        "neighbours_level",
        *(f"above_neighbours:{name}" for name in trait_names),
    ]


@dataclass(frozen=True)
class Neighbourhoods:
    """Some properties with their neighbouring sales."""

    houses: Houses  # (n,)
    neighbours: Houses  # (n, m)
    gaps: Gaps


def describe(
    around: Neighbourhoods, residuals: np.ndarray, scales: Scales, recipe: Recipe, trait_names: list[str]
) -> dict[str, np.ndarray]:
    """The tree inputs by name, each (n,), from the neighbours' residuals r, (n, m)."""
    gaps = around.gaps
    residuals = np.where(np.isfinite(gaps.distance), residuals, 0)
    clipped = np.clip(residuals, -scales.residual, scales.residual)
    closeness = 1 / (1 + recipe.distance_decay * gaps.distance)
    nearest = np.zeros(len(residuals), int)
    twin = (gaps.traits + recipe.twin_distance_cost * gaps.distance).argmin(axis=1)
    inputs = (
        _kernel_means(clipped, closeness, gaps, recipe)
        | _order_statistics(residuals, clipped, gaps, recipe)
        | _one_neighbour("nearest", nearest, residuals, gaps)
        | _one_neighbour("twin", twin, residuals, gaps)
        | _contrasts(around, residuals, closeness, trait_names)
    )
    return {name: np.minimum(values, recipe.ceiling) for name, values in inputs.items()}


def _kernel_means(clipped: np.ndarray, closeness: np.ndarray, gaps: Gaps, recipe: Recipe) -> dict[str, np.ndarray]:
    named_gaps = {"traits": gaps.traits, "effects": gaps.effects, "years": np.abs(gaps.age)}
    inputs = {}
    for name, kernel in recipe.kernels.items():
        weights = kernel.weights(closeness, named_gaps)
        total = weights.sum(axis=1)
        inputs[f"residual_of_{name}"] = (weights * clipped).sum(axis=1) / (total + recipe.prior_weight)
        if name in recipe.total_weights:
            inputs[f"weight_of_{name}"] = total
    return inputs


def _order_statistics(residuals: np.ndarray, clipped: np.ndarray, gaps: Gaps, recipe: Recipe) -> dict[str, np.ndarray]:
    inputs = {"residual_sd": clipped[:, : recipe.sd_count].std(axis=1)}
    for name, count in recipe.median_counts.items():
        inputs[f"median_residual_of_{name}"] = np.median(residuals[:, :count], axis=1)
    quantiles = np.quantile(residuals[:, : recipe.quantile_count], list(recipe.quantiles.values()), axis=1)
    for name, values in zip(recipe.quantiles, quantiles):
        inputs[f"{name}_residual"] = values
    furthest = residuals.shape[1] - 1
    for name, rank in recipe.distance_ranks.items():
        inputs[f"distance_to_{name}"] = gaps.distance[:, min(rank, furthest)]
    return inputs


def _one_neighbour(name: str, position: np.ndarray, residuals: np.ndarray, gaps: Gaps) -> dict[str, np.ndarray]:
    """The facts of one neighbour of each property."""
    chosen = (np.arange(len(position)), position)
    return {
        f"{name}_residual": residuals[chosen],
        f"{name}_distance": gaps.distance[chosen],
        f"{name}_age": gaps.age[chosen],
        f"{name}_trait_gap": gaps.traits[chosen],
        f"{name}_effect_gap": gaps.effects[chosen],
    }


def _contrasts(
    around: Neighbourhoods, residuals: np.ndarray, closeness: np.ndarray, trait_names: list[str]
) -> dict[str, np.ndarray]:
    """The property against its neighbours' mean, weighted by closeness: is it the best house on its street?"""
    shares = closeness / (closeness.sum(axis=1, keepdims=True) + TINY)
    mean_effects = (shares * around.neighbours.effects.sum(axis=2)).sum(axis=1)
    mean_traits = np.einsum("nm,nmk->nk", shares, around.neighbours.traits)
    inputs = {
        "effects_above_neighbours": around.houses.effects.sum(axis=1) - mean_effects,
        "neighbours_level": mean_effects + (shares * residuals).sum(axis=1),
    }
    for name, difference in zip(trait_names, (around.houses.traits - mean_traits).T):
        inputs[f"above_neighbours:{name}"] = difference
    return inputs


def most_comparable(gaps: Gaps, gross: np.ndarray, sold_property: np.ndarray, count: int) -> np.ndarray:
    """For each property, the positions among its neighbours of the best `count` sales of different properties.

    `gross`, (n, m), is the adjustment in logs that each needs, to which a little is added for its dissimilarity.
    `sold_property`, (n, m), says which property each neighbouring sale was of. Too few leave `NO_NEIGHBOUR`.
    """
    dissimilarity = np.round(gross + DISSIMILARITY_COST * gaps.dissimilarity, TIE_DECIMALS)
    each = np.arange(len(sold_property))
    picks = np.full((len(sold_property), count), NO_NEIGHBOUR)
    for rank in range(count):
        best = dissimilarity.argmin(axis=1)
        picks[:, rank] = np.where(np.isfinite(dissimilarity[each, best]), best, NO_NEIGHBOUR)
        dissimilarity[sold_property == sold_property[each, best, None]] = np.inf
    return picks
