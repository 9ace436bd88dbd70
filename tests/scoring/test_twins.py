import numpy as np
import pandas as pd

from hedonic_cli.features.records import Properties
from hedonic_cli.scoring.twins import twin_gaps


def test_the_gaps_between_flats_on_shared_points_do_not_depend_on_their_order():
    rng = np.random.default_rng(0)
    count = 300
    nothing = pd.DataFrame(index=range(count))
    flats = Properties(
        row=np.arange(count) + 1,
        features=pd.DataFrame({"rooms": rng.integers(1, 4, count).astype(float)}),
        regions=nothing,
        extras=nothing,
        ids=pd.DataFrame({"property_id": rng.integers(0, 250, count).astype(str)}),
        xy=40.0 * rng.integers(0, 4, (count, 2)),
        day=None,
    )
    log_value = rng.normal(0, 0.02, count)
    gaps = twin_gaps(flats, log_value)
    assert gaps["pairs"] > 50
    for _ in range(3):
        order = rng.permutation(count)
        assert twin_gaps(flats.take(order), log_value[order]) == gaps
