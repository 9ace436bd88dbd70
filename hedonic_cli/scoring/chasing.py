"""Two tests for sales chasing, which is setting the values of sold properties from their prices."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

CHASING_SIGNIFICANCE = 0.01
NARROWEST_SPIKE = 0.002  # the half-width in log ratio, however uniform the roll
FEWEST_COMPARED = 10  # sold properties, and unsold ones
NEW_BUILDING_RISE = 0.3  # in log value, above the group's typical change
LEAST_OLD_SHARE = 0.1  # of the sold. If nearly all rose so steeply, that is no sign of building
LEAST_GAP = 0.02  # between their typical changes in log value, or in how far those stray


def sales_chasing(ratio: np.ndarray) -> dict[str, Any]:
    """Values copied from prices make a spike of ratios, at 1 or at the median.

    Of the ratios in a band around there, an honest roll has a third or a little more in the band's middle third.
    Chasing is suspected when that share is surely over a half, by a binomial test.
    """
    log_ratio = np.log(ratio)
    spread = float(np.ptp(np.quantile(log_ratio, [0.1, 0.9])))
    spike_half_width = max(NARROWEST_SPIKE, spread / 20)
    centres = [0.0, np.median(log_ratio)]
    distance = np.abs(log_ratio[:, None] - centres)  # (n, 2)
    in_spike = (distance <= spike_half_width).sum(axis=0)
    in_band = np.maximum((distance <= 3 * spike_half_width).sum(axis=0), 1)
    p_values = special.bdtrc(in_spike - 1, in_band, 0.5)
    shares = in_spike / in_band
    return {
        "sales_chasing": bool(p_values.min() < CHASING_SIGNIFICANCE),
        "spike_share": float(shares[p_values.argmin()]),
    }


def compare_changes(change: np.ndarray, sold: np.ndarray, group: pd.Series) -> dict[str, Any]:
    """Whether the values of sold properties moved otherwise than those of unsold ones in the same group.

    `change` (n,) is in log value, since the last roll. Chasing shifts the sold properties' changes, or scatters them.
    Each is tested by ranks (Mann and Whitney 1947). New and improved homes rise too, and often sell. So the steepest
    rises are left out, and scatter is judged by falls alone.
    """
    from scipy.stats import mannwhitneyu  # slow to import, and seldom needed

    relative = change - pd.Series(change).where(~sold).groupby(group.to_numpy()).transform("median").to_numpy()
    is_new = relative > NEW_BUILDING_RISE
    compared = np.isfinite(relative)
    if np.sum(sold & compared & ~is_new) >= max(FEWEST_COMPARED, LEAST_OLD_SHARE * np.sum(sold & compared)):
        compared &= ~is_new
    of_sold = relative[sold & compared]
    of_unsold = relative[~sold & compared]
    if min(len(of_sold), len(of_unsold)) < FEWEST_COMPARED:
        return {}
    shift = float(np.median(of_sold))
    sold_falls, unsold_falls = (-each[each <= 0] for each in (of_sold, of_unsold))
    scatter = 0.0
    scatter_p = 1.0
    if len(sold_falls) and len(unsold_falls):
        scatter = float(sold_falls.mean() - unsold_falls.mean())
        scatter_p = float(mannwhitneyu(sold_falls, unsold_falls, alternative="greater").pvalue)
    shift_p = float(mannwhitneyu(of_sold, of_unsold).pvalue)
    shifted = abs(shift) > LEAST_GAP and shift_p < CHASING_SIGNIFICANCE
    scattered = scatter > LEAST_GAP and scatter_p < CHASING_SIGNIFICANCE
    return {
        "sold": float(np.expm1(np.nanmedian(change[sold & compared]))),
        "unsold": float(np.expm1(np.nanmedian(change[~sold & compared]))),
        "shift": shift,
        "shift_p": shift_p,
        "scatter": scatter,
        "scatter_p": scatter_p,
        "new_buildings": int(np.sum(is_new & ~compared)),
        "differ": shifted or scattered,
    }
