"""Blanks are data: each is filled from what the training sales show, and marked.

The transformed numbers z, with dummies for the common levels of each category, are taken as jointly normal, with the
mean and covariance that a few steps of EM give. With Λ the precision, a row's blanks m are filled from the rest o by

    z_m = −Λ_mm⁻¹ Λ_mo z_o,    which leaves the variance β_m′ Λ_mm⁻¹ β_m in log price,

where β are the features' effects within neighbourhoods. A feature that several sales lacked also gets an indicator,
`NAME:missing`, since what is not recorded is often of a kind of its own. A row without a point is given its region's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.config.sales import Feature
from hedonic_cli.features.encoders import transformed, untransformed
from hedonic_cli.features.implausible import common_codes
from hedonic_cli.features.records import P, Properties, Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.features.trend import YEAR
from hedonic_cli.feedback import warn
from hedonic_cli.tables.labels import BLANK_LEVEL, match_labels

INDICATOR = ":missing"
LOCATION = "location"
BLANK_VARIANCE = "blank:variance"  # a column of `extras`, once blanks are filled
FEWEST_BLANKS = 8  # for an indicator
LEARNED_SALES = 4000  # an even sample of up to twice so many
EM_STEPS = 4
SHRINKAGE = 0.02  # of the correlations, towards none
LEVEL_SHARE = 0.02  # a level with this share of the sales helps to fill
MOST_LEVELS = 6  # of one category
NEIGHBOURS = 10
LIMIT_SDS = 4  # a wild value says no more about a blank than one so far out


@dataclass(frozen=True)
class Number:
    """One numeric feature, as a coordinate of z."""

    transform: str
    centre: float
    scale: float
    low: float  # a fill stays within the sales' range, on the transformed scale
    high: float
    codes: list[float]  # values that stand for a blank


@dataclass(frozen=True)
class Placement:
    """Where a row without a point is taken to be."""

    regions: list[pd.DataFrame]  # for each level: `region`, `x`, `y`
    typical: np.ndarray  # (2,) a place of middling worth, for a row in no known region
    variances: list[float]  # of location's effect about that at the point given: with no region, then at each level

    @classmethod
    def learn(cls, sales: Sales, effect: np.ndarray, sample: np.ndarray) -> "Placement":
        """`effect` is location's, at the sales in `sample`, all of which have points."""
        located = sales.take(np.isfinite(sales.points).all(axis=1))
        points = pd.DataFrame(located.points, columns=["x", "y"])
        tree = KDTree(sales.points[sample])
        regions = []
        variances = [float(effect.var())]
        for (_, paths), (_, sampled) in zip(*(region_paths(s.regions).items() for s in (located, sales.take(sample)))):
            middles = points.groupby(paths.rename("region")).median()
            regions.append(middles.reset_index())
            has_others = (sampled.notna() & sampled.duplicated(keep=False)).to_numpy()
            _, at_middle = tree.query(middles.loc[sampled[has_others]].to_numpy())
            misses = effect[has_others] - effect[at_middle]
            variances.append(float(np.mean(misses**2)) if len(misses) else variances[-1])
        typical = sales.points[sample[np.argsort(effect, kind="stable")[len(effect) // 2]]]
        return cls(regions=regions, typical=typical, variances=variances)

    def place(self, regions: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The point of each row's finest known region, and the variance that this leaves."""
        xy = np.tile(self.typical, (len(regions), 1))
        variance = np.full(len(regions), self.variances[0])
        for (_, paths), known, left in zip(region_paths(regions).items(), self.regions, self.variances[1:]):
            position = match_labels(paths, pd.Index(known["region"]))
            xy[position >= 0] = known[["x", "y"]].to_numpy()[position[position >= 0]]
            variance[position >= 0] = left
        return xy, variance


@dataclass(frozen=True)
class Filler:
    """What the training sales say about blanks."""

    numbers: dict[str, Number]
    levels: dict[str, list[str]]  # by category, those that have a dummy in z, after the numbers
    mean: np.ndarray  # (z,)
    precision: np.ndarray  # (z, z) Λ
    effects: np.ndarray  # (z,) β
    indicators: list[str]  # the features, and perhaps `location`, that have one
    learned: list[str]  # those, and any others that were blank in just the same sales
    placement: Placement | None
    mean_variance: float = 0.0  # that blanks left in the training sales, and which a model's noise therefore holds

    @classmethod
    def learn(cls, sales: Sales, config: Config) -> "Filler":
        """From the training sales."""
        numbers = {
            name: _number(name, values.to_numpy(), config.features[name], sales.log_price)
            for name, values in sales.features.select_dtypes("number").items()
        }
        levels = {}
        for name, labels in sales.features.drop(columns=list(numbers)).items():
            shares = labels.value_counts(normalize=True).sort_index().sort_values(ascending=False, kind="stable")
            levels[name] = list(shares.index[shares >= LEVEL_SHARE][1 : MOST_LEVELS + 1])
        empty = np.empty(0)
        draft = cls(
            numbers=numbers,
            levels=levels,
            mean=empty,
            precision=empty,
            effects=empty,
            indicators=[],
            learned=[],
            placement=None,
        )
        located = np.ones(len(sales), bool) if sales.xy is None else np.isfinite(sales.xy).all(axis=1)
        sample = np.flatnonzero(located)[:: max(1, located.sum() // LEARNED_SALES)]
        mean, precision, completed = _normal_fit(draft._standardised(sales.take(sample)))
        effects, location_effect = _local_effects(completed, sales.take(sample))
        indicators, learned = _choose_indicators(draft._blank_numbers(sales) | {LOCATION: ~located})
        filler = replace(
            draft,
            mean=mean,
            precision=precision,
            effects=effects,
            indicators=indicators,
            learned=learned,
            placement=None if sales.xy is None else Placement.learn(sales, location_effect, sample),
        )
        if not learned:
            return filler
        return replace(filler, mean_variance=float(filler.fill(sales.take(sample)).extras[BLANK_VARIANCE].mean()))

    def config_for(self, config: Config) -> Config:
        """The config with a feature for each indicator."""
        added = {name + INDICATOR: Feature() for name in self.indicators}
        return config.model_copy(update={"features": config.features | added}) if added else config

    def blanks(self, properties: Properties) -> dict[str, np.ndarray]:
        """A mask of the blank rows for each feature, and for `location`."""
        blanks = self._blank_numbers(properties)
        blanks |= {name: (properties.features[name] == BLANK_LEVEL).to_numpy() for name in self.levels}
        if properties.xy is not None:
            blanks[LOCATION] = np.isnan(properties.xy).any(axis=1)
        return blanks

    def fill(self, properties: P) -> P:
        """The properties with no blank, with the indicators, and with the variance that is left among `extras`."""
        blanks = self.blanks(properties)
        columns = {name + INDICATOR: blanks[name].astype(float) for name in self.indicators}
        variance = np.zeros(len(properties))
        rows = np.flatnonzero(np.any([blanks[name] for name in self.numbers], axis=0))
        if len(rows):
            z = self._standardised(properties.take(rows)) - self.mean
            for alike, blank, covariance in _fill_in_place(z, self.precision):
                variance[rows[alike]] = self.effects[blank] @ covariance @ self.effects[blank]
            for (name, number), filled in zip(self.numbers.items(), (z + self.mean).T):
                fills = np.clip(number.centre + number.scale * filled, number.low, number.high)
                columns[name] = properties.features[name].to_numpy().copy()
                columns[name][blanks[name]] = untransformed(fills[blanks[name][rows]], number.transform)
        xy = properties.xy
        if self.placement and xy is not None and blanks[LOCATION].any():
            xy = xy.copy()
            xy[blanks[LOCATION]], left = self.placement.place(properties.take(blanks[LOCATION]).regions)
            variance[blanks[LOCATION]] += left
        extras = properties.extras.assign(**{BLANK_VARIANCE: variance})
        return replace(properties, features=properties.features.assign(**columns), xy=xy, extras=extras)

    def _blank_numbers(self, properties: Properties) -> dict[str, np.ndarray]:
        return {
            name: (properties.features[name].isna() | properties.features[name].isin(number.codes)).to_numpy()
            for name, number in self.numbers.items()
        }

    def _standardised(self, properties: Properties) -> np.ndarray:
        """z, (n, z), with NaN for a blank."""
        columns = [np.empty((len(properties), 0))]
        for name, blank in self._blank_numbers(properties).items():
            number = self.numbers[name]
            z = (transformed(properties.features[name].to_numpy(), number.transform) - number.centre) / number.scale
            columns.append(np.where(blank, np.nan, np.clip(z, -LIMIT_SDS, LIMIT_SDS)))
        for name, levels in self.levels.items():
            columns.append(match_labels(properties.features[name], levels)[:, None] == np.arange(len(levels)))
        return np.column_stack(columns)


def _number(name: str, values: np.ndarray, feature: Feature, log_price: np.ndarray) -> Number:
    codes = common_codes(values, feature.transform, log_price) if feature.missing == "model" else []
    if codes:
        warn(f"{name} is often {codes[0]:g}, which was taken for a blank. Say so with `missing_codes: [{codes[0]:g}]`.")
    known = transformed(values[np.isfinite(values) & ~np.isin(values, codes)], feature.transform)
    if not len(known):
        known = transformed(np.ones(1), feature.transform)
    return Number(
        transform=feature.transform,
        centre=float(known.mean()),
        scale=float(known.std()) or 1.0,
        low=float(known.min()),
        high=float(known.max()),
        codes=codes,
    )


def _choose_indicators(blanks: dict[str, np.ndarray]) -> tuple[list[str], list[str]]:
    """One indicator for each distinct pattern of blanks that is common enough; and all the names that those serve."""
    by_pattern: dict[bytes, str] = {}
    learned = []
    for name, blank in blanks.items():
        if FEWEST_BLANKS <= blank.sum() <= len(blank) - FEWEST_BLANKS:
            by_pattern.setdefault(np.packbits(blank).tobytes(), name)
            learned.append(name)
    return list(by_pattern.values()), learned


def _fill_in_place(z: np.ndarray, precision: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Fill centred rows, a pattern of blanks at a time. Yields its rows, its columns and their covariance."""
    blank = np.isnan(z)
    z[blank] = 0
    pulled = np.einsum("nz,zk->nk", z, precision)  # not BLAS, whose last bits depend on the other rows
    patterns = pd.util.hash_pandas_object(pd.DataFrame(np.packbits(blank, axis=1)), index=False)
    for rows in patterns.groupby(patterns.to_numpy(), sort=False).indices.values():
        columns = np.flatnonzero(blank[rows[0]])
        if len(columns):
            covariance = np.linalg.inv(precision[np.ix_(columns, columns)])
            z[np.ix_(rows, columns)] = -np.einsum("nm,mk->nk", pulled[np.ix_(rows, columns)], covariance)
            yield rows, columns, covariance


def _normal_fit(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and precision of rows with blanks, and the rows filled (Dempster, Laird and Rubin 1977)."""
    count, width = z.shape
    mean = np.nan_to_num(z).sum(axis=0) / np.maximum(np.isfinite(z).sum(axis=0), 1)
    precision = np.eye(width)
    completed = z
    for _ in range(EM_STEPS if np.isnan(z).any() else min(1, width)):
        completed = z - mean
        unseen = np.zeros((width, width))
        for rows, columns, covariance in _fill_in_place(completed, precision):
            unseen[np.ix_(columns, columns)] += len(rows) * covariance
        completed += mean
        mean = completed.mean(axis=0)
        covariance = ((completed - mean).T @ (completed - mean) + unseen) / count
        shrinkage = SHRINKAGE + width / count
        precision = np.linalg.inv(covariance + np.diag(shrinkage * np.diag(covariance) + 1e-6)) * (1 + shrinkage)
    return mean, precision, completed


def _local_effects(z: np.ndarray, sales: Sales) -> tuple[np.ndarray, np.ndarray]:
    """β, from differences between neighbours or within regions; and the neighbours' mean residual at each sale."""
    years = np.zeros(len(z)) if sales.day is None else sales.day / YEAR
    both = np.column_stack([z, years, sales.log_price])
    both -= both.mean(axis=0)
    if sales.xy is not None and len(z) > NEIGHBOURS:
        _, nearest = KDTree(sales.xy).query(sales.xy, NEIGHBOURS)
        local = sum(both[column] for column in nearest.T) / NEIGHBOURS
    elif len(sales.regions.columns):
        region, _ = pd.factorize(sales.regions.iloc[:, -1], use_na_sentinel=False)
        local = pd.DataFrame(both).groupby(region).transform("mean").to_numpy()
    else:
        local = np.zeros_like(both)
    x = (both - local)[:, :-1]
    gram = x.T @ x
    slopes = np.linalg.solve(gram + np.diag(SHRINKAGE * np.diag(gram) + 1e-6), x.T @ (both - local)[:, -1])
    return slopes[:-1], local[:, -1] - local[:, :-1] @ slopes
