"""Location without coordinates: properties are laid out so that near means alike, and then kriged.

| The file has                              | A property's place                                                     |
| parcel numbers along which prices cluster | its number's place in their order, with a gap where the block changes  |
| regions                                   | its finest region's, and across that, its free features' worth         |
| neither                                   | its free features' worth                                               |

Each level of regions also enters the regression's mean, as shrunken effects. A directed feature has no say in a place.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.design import Design
from hedonic_cli.features.parcel_order import sort_keys
from hedonic_cli.features.records import P, Properties, Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.tables.labels import BLANK_LEVEL, match_labels

REGION = "region:"  # before the name of a level, as a feature of the regression
BLOCK_GAP = 6.0  # places, between parcels whose numbers differ in their first part
REGION_GAP = 8.0  # standard deviations of the features' worth, between one region and the next
CLUSTERING_SDS = 4  # by which the correlation of consecutive parcels' residuals must exceed zero
LEAST_CLUSTERING = 0.05
MOST_RUNS = 1.2  # for each region
ACROSS_STEP = 2.0**-20  # homes a year older and a year younger are equally near, and a last bit must not choose
RIDGE = 5.0  # in sales


@dataclass(frozen=True)
class ParcelLine:
    """The sold parcels in order, each with its place on a line."""

    parcels: pd.DataFrame  # `key`, sorted, and `place`

    @classmethod
    def learn(cls, ids: pd.Series) -> "ParcelLine":
        keys = sort_keys(ids.dropna()).drop_duplicates().sort_values(ignore_index=True)
        block = _block(keys)
        steps = np.where(block == block.shift(), 1.0, BLOCK_GAP)
        return cls(parcels=pd.DataFrame({"key": keys, "place": np.cumsum(steps)}))

    def place(self, ids: pd.Series) -> np.ndarray:
        """A parcel that did not sell is beside the one before or after it, whichever is of its block."""
        keys = sort_keys(ids)
        known = self.parcels["key"]
        places = self.parcels["place"].to_numpy()
        after = np.minimum(np.searchsorted(known.to_numpy(object), keys.to_numpy(object)), len(known) - 1)
        before = np.maximum(after - 1, 0)
        blocks = _block(known).to_numpy(object)
        own_block = _block(keys).to_numpy(object)
        conditions = [known.to_numpy(object)[after] == keys, blocks[after] == own_block, blocks[before] == own_block]
        choices = [places[after], places[after] - 0.5, places[before] + 0.5]
        return np.select(conditions, choices, (places[before] + places[after]) / 2)


def _block(keys: pd.Series) -> pd.Series:
    return keys.str.replace(r" [^ ]*$", "", regex=True)


@dataclass(frozen=True)
class Layout:
    """How a property is given a place."""

    design: Design  # of the features
    slopes: np.ndarray  # which give their worth, in its standard deviations
    regions: list[str]  # the finest, in order
    line: ParcelLine | None
    region_places: np.ndarray  # (regions + 1,) the last is for a region without sales
    across_step: float | None = None  # to which their worth is rounded; a model before format 3 has none

    @classmethod
    def learn(cls, sales: Sales, config: Config) -> "Layout":
        with collect_warnings():  # the regression itself gives them
            design = Design.learn(sales, config, shrunk=True, pooled=True)
        x = design.matrix(sales)
        coefficients = np.linalg.solve(x.T @ x + RIDGE * np.diag(np.arange(x.shape[1]) > 0), x.T @ sales.log_price)
        is_free = [
            column.role in ("linear", "dummy") and not config.features[column.source].direction
            for column in design.columns
        ]
        slopes = coefficients * is_free
        finest = _finest(sales)
        residuals = pd.Series(sales.log_price - x @ coefficients)
        if not _are_runs_of_ids(sales, finest):  # or else the line says all that they do, and which adjoin
            residuals -= residuals.groupby(finest).transform("mean")
        regions = sorted(finest.unique())
        line = ParcelLine.learn(sales.property_id) if _clusters_along_ids(sales, residuals) else None
        places = REGION_GAP * np.arange(len(regions) + 1)
        if line and sales.property_id is not None:  # where a property without an id goes
            on_line = pd.Series(line.place(sales.property_id)).where(sales.property_id.notna())
            places = (
                on_line.groupby(finest)
                .quantile(0.5, "lower")
                .reindex([*regions, None])
                .fillna(on_line.median())
                .to_numpy()
            )
        return cls(
            design=design,
            slopes=slopes / ((x @ slopes).std() or 1),
            regions=regions,
            line=line,
            region_places=places,
            across_step=ACROSS_STEP,
        )

    @property
    def basis(self) -> str:
        """What stands for location, in a word."""
        if self.line:
            return "parcel order"
        return "regions" if len(self.regions) > 1 else "features"

    def laid_out(self, properties: P) -> P:
        """The properties with their places as coordinates, and their regions among their features."""
        place = self.region_places[match_labels(_finest(properties), self.regions)]
        across = np.zeros(len(properties))
        if not self.line:
            across = np.einsum("nq,q->n", self.design.matrix(properties), self.slopes)
            if self.across_step:
                across = self.across_step * np.round(across / self.across_step)
        elif properties.property_id is not None:
            place = np.where(properties.property_id.notna(), self.line.place(properties.property_id), place)
        paths = region_paths(properties.regions.fillna(BLANK_LEVEL)).add_prefix(REGION)
        features = pd.concat([properties.features, paths], axis=1)
        return replace(properties, xy=np.column_stack([place, across]), features=features)


def _finest(properties: Properties) -> pd.Series:
    if not len(properties.regions.columns):
        return pd.Series([BLANK_LEVEL] * len(properties), dtype="str")
    return region_paths(properties.regions.fillna(BLANK_LEVEL)).iloc[:, -1]


def _are_runs_of_ids(sales: Sales, region: pd.Series) -> bool:
    """Whether each region is a stretch of parcel numbers, as a block is."""
    if sales.property_id is None:
        return False
    in_order = region.groupby(sort_keys(sales.property_id)).first()
    return (in_order != in_order.shift()).sum() <= MOST_RUNS * region.nunique()


def _clusters_along_ids(sales: Sales, residuals: pd.Series) -> bool:
    """Whether consecutive parcels' residuals are alike, as they are where numbers were handed out along the map."""
    if sales.property_id is None:
        return False
    by_parcel = residuals.groupby(sort_keys(sales.property_id).where(sales.property_id.notna())).mean().rank()
    if len(by_parcel) < 3 or by_parcel.nunique() < 3:
        return False
    return by_parcel.autocorr() > max(LEAST_CLUSTERING, CLUSTERING_SDS / np.sqrt(len(by_parcel)))
