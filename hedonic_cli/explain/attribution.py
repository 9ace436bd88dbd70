"""What each feature adds to the difference between two homes' values, trees and all.

One home's features are put at the other's place, and changed to its own one at a time, with the whole model valuing
each step. The steps add up exactly. Their order matters a little, so each is the mean over one order and its reverse,
which is a two-path estimate of its Shapley value (Shapley 1953).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.records import Properties
from hedonic_cli.models.contract import AppraisalModel

BATCH_PAIRS = 3000


@dataclass(frozen=True)
class Attribution:
    """For each of n pairs, in log value."""

    start: np.ndarray  # (n,) of the other home's features, at the subject's place and date
    effects: pd.DataFrame  # (n, features) which take that to the subject's value; 0 where the two do not differ
    differs: pd.DataFrame  # (n, features) bool


def own_features(features: pd.DataFrame) -> list[str]:
    """The names of the features, less the indicators of blanks, each of which goes with its feature."""
    return [name for name in features if not name.endswith(INDICATOR)]


def attribute(model: AppraisalModel, subjects: Properties, others: pd.DataFrame) -> Attribution:
    """`others` has a row of features for each subject. Both are as the model sees them, with their blanks filled."""
    parts = []
    for first in range(0, max(len(subjects), 1), BATCH_PAIRS):
        rows = slice(first, first + BATCH_PAIRS)
        parts.append(_attribute(model, subjects.take(rows), others[rows].reset_index(drop=True)))
    return Attribution(
        start=np.concatenate([part.start for part in parts]),
        effects=pd.concat([part.effects for part in parts], ignore_index=True),
        differs=pd.concat([part.differs for part in parts], ignore_index=True),
    )


def _attribute(model: AppraisalModel, subjects: Properties, others: pd.DataFrame) -> Attribution:
    count = len(subjects)
    names = own_features(subjects.features)
    position = {name: n for n, name in enumerate(names)}
    position |= {name + INDICATOR: n for name, n in position.items() if name + INDICATOR in subjects.features}
    differs = np.zeros((count, len(names)), bool)
    for column, n in position.items():
        differs[:, n] |= (subjects.features[column] != others[column]).to_numpy()
    pair, step = np.nonzero(differs)

    # The variants: each start; then each step of the order, which has changed the features up to its own; then each
    # step of the reverse, which has changed those from its own on.
    variant_pair = np.concatenate([np.arange(count), pair, pair])
    changed_columns = {}
    for column, n in position.items():
        is_subjects = np.concatenate([np.zeros(count, bool), n <= step, n >= step])
        both = pd.concat([others[column], subjects.features[column]], ignore_index=True)
        changed_columns[column] = both.take(variant_pair + count * is_subjects).reset_index(drop=True)
    originals = subjects.take(variant_pair)
    variants = replace(originals, features=originals.features.assign(**changed_columns))
    start, forward, backward = np.split(model.log_values(variants, originals), [count, count + len(pair)])

    before_forward = np.where(np.diff(pair, prepend=-1) > 0, start[pair], np.roll(forward, 1))
    before_backward = np.where(np.diff(pair, append=count) > 0, start[pair], np.roll(backward, -1))
    effects = np.zeros(differs.shape)
    effects[pair, step] = (forward - before_forward + backward - before_backward) / 2
    return Attribution(
        start=start, effects=pd.DataFrame(effects, columns=names), differs=pd.DataFrame(differs, columns=names)
    )
