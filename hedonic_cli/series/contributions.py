"""Each stratum's part in the aggregate's change. In any period and horizon the parts add up to it."""

import numpy as np
import pandas as pd

from hedonic_cli.series.calendar import Calendar


def contributions_table(
    index: pd.DataFrame, shares: dict[str, pd.DataFrame], earlier: pd.DataFrame | None, calendar: Calendar
) -> pd.DataFrame:
    """`shares` has, by method, each stratum's weight in the move into each period. Final periods keep `earlier`'s."""
    blocks = []
    for method, weights in shares.items():
        own = index[index["method"] == method]
        levels = own.pivot(index="period", columns="stratum", values="index").reindex(calendar.dates).ffill()
        weights = _with_final_weights(weights, earlier, method)
        parts = weights * levels[weights.columns].pct_change().fillna(0)
        # An aggregate that an earlier release published has a remainder, which is shared out.
        remainder = levels["all"].pct_change().fillna(0) - parts.sum(axis=1)
        points = (parts + weights.mul(remainder, axis=0)).mul(levels["all"].shift().fillna(0), axis=0).cumsum()
        status = own[own["stratum"] == "all"].set_index("period")["status"]
        for horizon, lag in calendar.horizons.items():
            contribution = (points - points.shift(lag)).div(levels["all"].shift(lag), axis=0)
            of_both_ends = status.mask(status.shift(lag) == "provisional", "provisional")
            for stratum in weights:
                columns = {"weight": weights[stratum], "contribution": contribution[stratum], "status": of_both_ends}
                names = {"method": method, "stratum": stratum, "horizon": horizon, "period": calendar.dates}
                blocks.append(pd.DataFrame(names | {key: np.asarray(values) for key, values in columns.items()})[lag:])
    return pd.concat(blocks, ignore_index=True)


def _with_final_weights(weights: pd.DataFrame, earlier: pd.DataFrame | None, method: str) -> pd.DataFrame:
    if earlier is None:
        return weights
    rows = earlier[(earlier["method"] == method) & (earlier["horizon"] == "period") & (earlier["status"] == "final")]
    final = rows.pivot(index="period", columns="stratum", values="weight")
    return pd.concat([weights.drop(index=final.index), final]).sort_index().fillna(0)
