"""The indexes that statistical offices compare with: median, time dummy and repeat sales."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hedonic_cli.engines.index.panel import Estimate, Panel, carried_covariance, forecast_sums, latest
from hedonic_cli.engines.surface import Surface
from hedonic_cli.feedback import warn


def _finish(
    panel: Panel, level: np.ndarray, covariance: np.ndarray, known: np.ndarray, forecast: np.ndarray
) -> Estimate:
    """Carry the last estimate through the gaps. Every house's relative is the index's."""
    level = level[latest(known)]
    first, second = panel.period[panel.pairs].T
    covariance = carried_covariance(covariance, known, panel.per_year)
    return Estimate(level, covariance, ~known, level[second] - level[first], forecast)


def _forecasts(panel: Panel, rest: np.ndarray, level: np.ndarray, known: np.ndarray) -> np.ndarray:
    later = panel.period > known.argmax()
    return forecast_sums(panel, panel.period[later], (rest - level[latest(known)][panel.period - 1])[later])


def median_index(panel: Panel) -> Estimate:
    """The median price, with no adjustment for what was sold."""
    known, level, variance = panel.counts >= panel.min_sales, np.zeros(panel.periods), np.zeros(panel.periods)
    for t in np.flatnonzero(known).tolist():
        y = panel.y[panel.rows(t)]
        level[t], variance[t] = np.log(np.median(np.exp(y))), np.pi / 2 * y.var() / max(len(y) - 1, 1)
    return _finish(panel, level, np.diag(variance), known, _forecasts(panel, panel.y, level, known))


def time_dummy_index(panel: Panel, surface: Surface | None, window: int | None = None) -> Estimate:
    """Least squares with a dummy for each period, pooled or on a rolling window whose last movement is spliced on.

    Location is the region dummies, or failing those the fixed surface. The period dummies are absorbed by centring.
    """

    def columns(t: int) -> np.ndarray:
        rows = panel.rows(t)
        smooth = surface and panel.xy is not None and not panel.regions
        place = surface.at(panel.xy[rows]) if smooth else panel.dummies(rows)  # type: ignore[union-attr, index]
        return np.column_stack([panel.features[rows], place, panel.y[rows]])

    count, size = panel.periods, columns(0).shape[1]
    means, crosses = np.zeros((count, size)), np.zeros((count + 1, size, size))
    for t in np.flatnonzero(panel.counts).tolist():
        block = columns(t)
        means[t] = block.mean(axis=0)
        crosses[t + 1] = (block - means[t]).T @ (block - means[t])
    crosses, spare = np.cumsum(crosses, axis=0), np.append(0, np.cumsum(np.maximum(panel.counts - 1, 0)))

    def fit(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, float]:
        cross = crosses[stop] - crosses[start]
        inverse = np.linalg.inv(cross[:-1, :-1] + 1e-6 * np.eye(size - 1))  # the ridge settles absent dummies at zero
        contrast, df = np.append(-inverse @ cross[:-1, -1], 1), spare[stop] - spare[start] - size + 1
        return contrast, inverse, float(contrast @ cross @ contrast / df) if df > 2 else 0.04

    first = min(window or count, count)
    contrast, inverse, noise = fit(0, first)
    known = panel.counts >= panel.min_sales
    source, level, variance = latest(known), means @ contrast, np.full(count, noise)
    rest = [columns(t) @ contrast for t in range(first)]
    covariance = noise * means[:, :-1] @ (inverse if window is None else 0 * inverse) @ means[:, :-1].T
    for t in range(first, count):
        before = source[t - 1]
        rest.append(columns(t) @ contrast - means[before] @ contrast + level[before])
        contrast, _, variance[t] = fit(t + 1 - first, t + 1)
        level[t] = level[before] + (means[t] - means[before]) @ contrast
    covariance += np.diag(variance / np.maximum(panel.counts, 1))
    return _finish(panel, level, covariance, known, _forecasts(panel, np.concatenate(rest), level, known))


def repeat_sales_index(panel: Panel, weighted: bool) -> Estimate:
    """Bailey, Muth and Nourse's regression; weighted, Case and Shiller's, whose error variance grows with the gap."""
    count, (first, second) = panel.periods, panel.period[panel.pairs].T
    growth, pair = np.diff(panel.y[panel.pairs])[:, 0], np.arange(len(first))
    design = sparse.csr_array(
        (np.repeat([-1.0, 1.0], len(pair)), (np.tile(pair, 2), np.r_[first, second])), (len(pair), count)
    )
    ends = np.bincount(np.r_[first, second], minlength=count)
    component = connected_components(design.T @ design, directed=False)[1]
    linked = component == np.bincount(component, ends).argmax()  # other periods have no chain of resales to these
    free, used = np.flatnonzero(linked)[1:], linked[first]
    level, covariance, weights = np.zeros(count), np.zeros((count, count)), used.astype(float)
    for stage in range(1 + weighted if used.any() else 0):
        if stage:
            squares, gap = (growth - design @ level) ** 2, np.column_stack([np.ones(len(pair)), second - first])
            line = np.linalg.lstsq(gap[used], squares[used])[0]
            if line[1] <= 0:  # as where quick resales follow renovations; a falling line would give wild weights
                warn("Resales far apart are no noisier than close ones here, so weighted_repeat_sales is unweighted.")
                break
            expected = gap @ line
            weights = used / np.maximum(expected, 0.05 * squares[used].mean() + 1e-12)
        inverse = np.linalg.inv((design.T * weights @ design).toarray()[np.ix_(free, free)])
        level[free] = inverse @ (design.T @ (weights * growth))[free]
        df = used.sum() - len(free)
        noise = weights @ (growth - design @ level) ** 2 / df if df > 0 else 0.08 * weights[used].mean()
        covariance[np.ix_(free, free)] = noise * inverse
    known = linked & (ends >= panel.min_sales)
    carried = level[latest(known)]
    return _finish(
        panel, level, covariance, known, forecast_sums(panel, second, growth - carried[second - 1] + carried[first])
    )
