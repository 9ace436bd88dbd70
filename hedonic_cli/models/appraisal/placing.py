"""Without coordinates, what is done for a property whose parcel number or region no sale has.

| It has                                | It gets                                       | Flag                 |
| a known region under the wrong parent | the right parent                              | unseen_region:LEVEL  |
| a region that no sale has             | the mean location of its nearest known parent | unseen_region:LEVEL  |
| a parcel number like no sold one      | the mean location of its region               | unseen_parcel_number |
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.features.domain import Flags
from hedonic_cli.features.parcel_order import sort_keys
from hedonic_cli.features.records import P, Properties, Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.models.appraisal.layout import REGION, Layout, ParcelLine
from hedonic_cli.tables.labels import BLANK_LEVEL, match_labels

UNSEEN_NUMBER = "unseen_parcel_number"
ODD_SHARE = 0.005  # of the sold parcels may have numbers that are as unlike the others as a new one


@dataclass(frozen=True)
class Placed:
    """Where n properties are taken to be."""

    properties: Properties  # laid out
    is_vague: np.ndarray  # (n,) whether it has no place of its own, and so no neighbours
    location: np.ndarray  # (n,) then the mean location part of the sales that it is known to be among
    variance: np.ndarray  # (n,) and their variance about that; 0 for the others
    flags: Flags


@dataclass(frozen=True)
class Placing:
    """A layout, with what the sales say of each region."""

    layout: Layout
    known: pd.DataFrame  # the distinct rows of the sales' regions
    summaries: list[pd.DataFrame]  # for the whole market and then each level: `path`, `mean` and `variance` of location
    shared_characters: int  # that nearly every sold parcel's number shares with the one before or after

    @classmethod
    def learn(cls, layout: Layout, sales: Sales, location: np.ndarray) -> "Placing":
        """`location` is each sale's part of that name."""
        regions = sales.regions.fillna(BLANK_LEVEL)
        summaries = []
        for paths in _paths_from_the_top(regions):
            by_path = pd.Series(location).groupby(paths.rename("path"))
            summaries.append(pd.DataFrame({"mean": by_path.mean(), "variance": by_path.var(ddof=0)}).reset_index())
        shared = 0
        if layout.line:
            keys = layout.line.parcels["key"].tolist()
            with_next = _shared_characters(keys[:-1], keys[1:])
            shared = int(np.quantile(np.maximum(np.append(with_next, 0), np.append(0, with_next)), ODD_SHARE))
        return cls(layout=layout, known=regions.drop_duplicates(), summaries=summaries, shared_characters=shared)

    def place(self, properties: Properties) -> Placed:
        """By all that is known of them."""
        count = len(properties)
        given = _paths_from_the_top(properties.regions.fillna(BLANK_LEVEL))
        flags = {
            f"unseen_region:{level}": match_labels(paths, pd.Index(summary["path"])) < 0
            for level, paths, summary in zip(properties.regions, given[1:], self.summaries[1:])
        }
        properties = self._under_known_parents(properties)
        location = np.zeros(count)
        variance = np.zeros(count)
        for paths, summary in zip(_paths_from_the_top(properties.regions), self.summaries):
            found = match_labels(paths, pd.Index(summary["path"]))
            location = np.where(found < 0, location, summary["mean"].to_numpy()[found])
            variance = np.where(found < 0, variance, summary["variance"].to_numpy()[found])
        is_vague = found < 0  # at the finest level
        if self.layout.line:
            ids = pd.Series([None] * count, dtype="str") if properties.property_id is None else properties.property_id
            is_vague = self._is_unlike_any(ids, self.layout.line)
            flags[UNSEEN_NUMBER] = is_vague
            properties = replace(properties, ids=pd.DataFrame({"property_id": ids.mask(is_vague)}))
        laid_out = self.layout.laid_out(properties)
        # A vague one's location is given here whole, so the regression is not to add a variance for its regions.
        usual = region_paths(self.known[:1]).add_prefix(REGION)
        seen = {name: laid_out.features[name].mask(is_vague, paths.iloc[0]) for name, paths in usual.items()}
        return Placed(
            properties=replace(laid_out, features=laid_out.features.assign(**seen)),
            is_vague=is_vague,
            location=location,
            variance=variance * is_vague,
            flags=flags,
        )

    def _under_known_parents(self, properties: P) -> P:
        """Regions as the sales spell them. One whose name they have under just one parent is put under that."""
        regions = properties.regions.fillna(BLANK_LEVEL)
        for level, labels in self.known.items():
            spellings = pd.Index(labels.unique())
            found = match_labels(regions[level], spellings)
            regions[level] = regions[level].mask(found >= 0, pd.Series(spellings.take(found)))
        settled = np.zeros(len(regions), bool)
        for depth in range(len(regions.columns), 1, -1):
            levels = list(regions.columns[:depth])
            paths = self.known[levels].drop_duplicates()
            unique = paths[~paths[levels[-1]].duplicated(keep=False) & (paths[levels[-1]] != BLANK_LEVEL)]
            found = np.where(settled, -1, pd.Index(unique[levels[-1]]).get_indexer(regions[levels[-1]]))
            regions.loc[found >= 0, levels] = unique.to_numpy()[found[found >= 0]]
            settled |= pd.MultiIndex.from_frame(regions[levels]).isin(pd.MultiIndex.from_frame(paths))
        return replace(properties, regions=regions)

    def _is_unlike_any(self, ids: pd.Series, line: ParcelLine) -> np.ndarray:
        keys = sort_keys(ids).to_numpy(object)
        known = line.parcels["key"].to_numpy(object)
        after = np.searchsorted(known, keys)
        either_side = (known[np.clip(position, 0, len(known) - 1)] for position in (after - 1, after))
        shared = np.maximum(*(_shared_characters(list(keys), list(side)) for side in either_side))
        return ids.isna().to_numpy() | (
            (shared < self.shared_characters) & (known[np.minimum(after, len(known) - 1)] != keys)
        )


def _paths_from_the_top(regions: pd.DataFrame) -> list[pd.Series]:
    """The whole market's, which all share, and then each level's."""
    return [pd.Series("all", regions.index, "str"), *(paths for _, paths in region_paths(regions).items())]


def _shared_characters(first: list[str], second: list[str]) -> np.ndarray:
    """For pairs of texts, how many characters they start with in common."""
    letters = np.array([first, second], str)
    codes = letters.view(np.uint32).reshape(2, len(first), letters.itemsize // 4)
    return ((codes[0] == codes[1]) & (codes[0] > 0)).cumprod(axis=1).sum(axis=1)
