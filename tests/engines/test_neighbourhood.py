"""Each tree input against its formula, written out for one property at a time."""

import math
import statistics

import numpy as np
import pytest

from hedonic_cli.engines import neighbourhood
from hedonic_cli.engines.neighbourhood import Gaps, Houses, Neighbourhoods, Recipe, Scales
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.runs.migrations import model_1

RECIPE = unpack(Recipe, Packed(document=model_1.RECIPE, tables={}))
SCALES = Scales(distance=200.0, effect=0.5, residual=0.3)
TRAITS = ["size", "age"]
PROPERTIES = 6
NEIGHBOURS = 24


def random_houses(rng, *shape):
    return Houses(
        xy=rng.normal(0, 150, (*shape, 2)),
        years=rng.uniform(0, 3, shape),
        traits=rng.normal(0, 0.3, (*shape, 2)),
        effects=rng.normal(0, 0.1, (*shape, 3)),
    )


RNG = np.random.default_rng(5)
HOUSES = random_houses(RNG, PROPERTIES)
NEAR = random_houses(RNG, PROPERTIES, NEIGHBOURS)
RESIDUALS = RNG.normal(0, 0.25, (PROPERTIES, NEIGHBOURS))


def described(present):
    around = Neighbourhoods(houses=HOUSES, neighbours=NEAR, gaps=Gaps.between(HOUSES, NEAR, present, SCALES))
    return neighbourhood.describe(around, RESIDUALS, SCALES, RECIPE, TRAITS)


def by_formula(i):
    every = range(NEIGHBOURS)
    r = list(RESIDUALS[i])
    clipped = [min(0.3, max(-0.3, value)) for value in r]
    distance = [math.dist(HOUSES.xy[i], NEAR.xy[i, j]) / 200 for j in every]
    age = [HOUSES.years[i] - NEAR.years[i, j] for j in every]
    traits = [math.dist(HOUSES.traits[i], NEAR.traits[i, j]) / math.sqrt(2) for j in every]
    effects = [math.dist(HOUSES.effects[i], NEAR.effects[i, j]) / 0.5 for j in every]
    close = [1 / (1 + 4 * d) for d in distance]
    weights = {
        "near": [close[j] ** 2 for j in every],
        "similar_value": [close[j] * math.exp(-effects[j] / 0.15) for j in every],
        "similar": [close[j] * math.exp(-traits[j] / 0.25) for j in every],
        "near_twins": [close[j] ** 2 * math.exp(-traits[j] / 0.1) for j in every],
        "recent": [close[j] * math.exp(-abs(age[j]) / 0.5) for j in every],
        "similar_recent": [close[j] * math.exp(-traits[j] / 0.35 - abs(age[j])) for j in every],
        "latest": [math.exp(-abs(age[j]) / 0.25) for j in every],
    }
    twentieths = statistics.quantiles(r[:20], n=20, method="inclusive")
    mean_effects = statistics.fmean([sum(NEAR.effects[i, j]) for j in every], close)
    inputs = {f"residual_of_{name}": np.dot(w, clipped) / (sum(w) + 0.02) for name, w in weights.items()}
    inputs |= {
        "weight_of_similar": sum(weights["similar"]),
        "weight_of_near_twins": sum(weights["near_twins"]),
        "median_residual_of_few": statistics.median(r[:5]),
        "median_residual_of_many": statistics.median(r[:15]),
        "median_residual_of_all": statistics.median(r),
        "residual_sd": statistics.pstdev(clipped[:15]),
        "low_residual": twentieths[2],
        "high_residual": twentieths[16],
        "distance_to_few": distance[4],
        "distance_to_many": distance[20],
        "effects_above_neighbours": sum(HOUSES.effects[i]) - mean_effects,
        "neighbours_level": mean_effects + statistics.fmean(r, close),
        "above_neighbours:size": HOUSES.traits[i, 0] - statistics.fmean(NEAR.traits[i, :, 0], close),
        "above_neighbours:age": HOUSES.traits[i, 1] - statistics.fmean(NEAR.traits[i, :, 1], close),
    }
    twin = min(every, key=lambda j: traits[j] + 0.3 * distance[j])
    for name, j in (("nearest", 0), ("twin", twin)):
        inputs |= {
            f"{name}_residual": r[j],
            f"{name}_distance": distance[j],
            f"{name}_age": age[j],
            f"{name}_trait_gap": traits[j],
            f"{name}_effect_gap": effects[j],
        }
    return inputs


@pytest.mark.parametrize("i", range(PROPERTIES))
def test_every_input_is_its_formula(i):
    inputs = described(present=np.ones((PROPERTIES, NEIGHBOURS), bool))
    assert sorted(inputs) == sorted(neighbourhood.input_names(RECIPE, TRAITS))
    assert {name: values[i] for name, values in inputs.items()} == pytest.approx(by_formula(i), rel=1e-12)


def test_a_property_with_no_neighbour_gets_finite_inputs_that_say_nothing():
    inputs = described(present=np.zeros((PROPERTIES, NEIGHBOURS), bool))
    assert np.isfinite(list(inputs.values())).all()
    assert not np.any([values for name, values in inputs.items() if "residual" in name])


def test_comparables_are_the_least_dissimilar_sales_of_different_properties():
    gaps = Gaps(
        distance=np.array([[1.0, 0.25, 0.0, 4.0, np.inf]]),
        age=np.array([[0.0, -1.0, 0.5, 0.0, 0.0]]),
        traits=np.array([[0.1, 0.1, 0.2, 0.0, 0.0]]),
        effects=np.array([[0.0, 0.05, 0.1, 0.0, 0.0]]),
    )
    np.testing.assert_allclose(gaps.dissimilarity, [[0.5, 0.47, 0.36, 0.8, np.inf]])
    sold_property = np.array([[7, 8, 8, 9, 10]])
    assert neighbourhood.most_comparable(gaps, np.zeros((1, 5)), sold_property, count=4).tolist() == [[2, 0, 3, -1]]
    gross = np.array([[0.6, 0.2, 0.4, 0.0, 0.0]])
    assert neighbourhood.most_comparable(gaps, gross, sold_property, count=4).tolist() == [[3, 1, 0, -1]]
