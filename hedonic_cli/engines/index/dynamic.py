"""The three state-space indexes.

joint:  level, slope and seasons; feature prices; the coefficients of a fixed surface.
ss_pc:  level; feature prices; region dummies (the paper's equation 2).
ss_gam: level; feature prices; a multiple of the last period's spline, and optionally region shifts (equation 3).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hedonic_cli.engines.index.gam import PeriodModels, pair_relatives
from hedonic_cli.engines.index.kalman import Checkpoint, DesignAt, History, calibrate, run_filter
from hedonic_cli.engines.index.likelihood import StateSpace
from hedonic_cli.engines.index.panel import Estimate, Panel, chain
from hedonic_cli.engines.surface import Surface

# For each part of the state: its sd at the start, and the sd of a year's drift from which estimation sets out.
PARTS = {
    "level": (1.0, 0.03),
    "slope": (0.1, 0.05),
    "season": (0.03, 0.004),
    "features": (0.3, 0.006),
    "surface": (0.3, 0.015),
    "regions": (0.3, 0.015),
    "spline": (0.3, 0.05),
}
SAMPLE_SALES = 300


@dataclass(frozen=True)
class Dynamic:
    """A method's fixed choices: those that a continued series keeps."""

    method: str
    parts: dict[str, int]  # the state's parts in order, with their sizes
    surface: Surface | None
    anchors: np.ndarray  # points on which each period's spline is centred, so that its level ignores the mix of sales
    model: StateSpace
    reference: np.ndarray  # the design row of the average house

    @property
    def feature_states(self) -> slice:
        """Where the features' prices are in the state."""
        start = sum(self.parts.get(name, 0) for name in ("level", "slope", "season"))
        return slice(start, start + self.parts.get("features", 0))

    def design(self, panel: Panel, rows: slice | np.ndarray, spline: np.ndarray | None = None) -> np.ndarray:
        """The design for these sales; `ss_gam` also needs a spline's values at them."""
        features = panel.features[rows]
        market = np.zeros(self.feature_states.start)
        market[::2] = 1  # the level, and the first of each seasonal pair
        blocks = [np.tile(market, (len(features), 1)), features]
        if self.surface and panel.xy is not None:
            blocks.append(self.surface.at(panel.xy[rows]))
        if "regions" in self.parts:
            blocks.append(panel.dummies(rows))
        if "spline" in self.parts:
            blocks.append(np.zeros((len(features), 1)) if spline is None else spline[:, None])
        return np.hstack(blocks)

    def with_spline(self, panel: Panel, splines: PeriodModels, t: int, rows: slice | np.ndarray) -> np.ndarray:
        """The design with period t's spline; with none before the first has been fitted."""
        assert panel.xy is not None
        if t < splines.fitted.argmax():
            return self.design(panel, rows)
        values = splines.models[t].surface(np.vstack([self.anchors, panel.xy[rows]]))
        return self.design(panel, rows, values[len(self.anchors) :] - values[: len(self.anchors)].mean())

    def filter_design(self, panel: Panel, splines: PeriodModels | None) -> DesignAt:
        """The filter sees the previous period's spline, which has not seen the prices that it explains."""
        if "spline" in self.parts and splines:
            return lambda t, rows: self.with_spline(panel, splines, t - 1, rows)
        return lambda t, rows: self.design(panel, rows)


def learn_dynamic(
    method: str,
    panel: Panel,
    burn_in: int,
    surface: Surface | None = None,
    harmonics: int = 0,
    splines: PeriodModels | None = None,
    region_shifts: bool = False,
) -> Dynamic:
    """Lay out the state and estimate its variances."""
    joint, year = method == "joint", panel.per_year
    harmonics = min(harmonics, int((year - 1) / 2)) if joint else 0
    sizes = {
        "level": 1,
        "slope": int(joint),
        "season": 2 * harmonics,
        "features": panel.features.shape[1],
        "surface": len(surface.knots) if surface and joint else 0,
        "regions": panel.regions
        * (method == "ss_pc" or (method == "ss_gam" and region_shifts) or (joint and not surface)),
        "spline": int(method == "ss_gam"),
    }
    parts = {name: size for name, size in sizes.items() if size}
    group = np.repeat(np.arange(len(parts)), list(parts.values()))
    first_sd, yearly_sd = np.array([PARTS[name] for name in parts]).T
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / year
    seasons = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    # The slope is a yearly rate that halves in two years, so that a long gap is not crossed at full speed.
    transition = linalg.block_diag([[1, 1 / year], [0, 0.5 ** (0.5 / year)]], *seasons) if joint else np.eye(1)
    first_mean = np.zeros(len(group))
    first_mean[0] = np.median(panel.y[:50])
    first_mean[-1] += method == "ss_gam"
    noise = _rough_noise(panel, surface)
    model = StateSpace(transition, group, yearly_sd**2 / year / noise, first_mean, first_sd[group] ** 2 / noise, noise)
    sample = slice(None, None, max(1, len(panel.y) // SAMPLE_SALES))
    anchors = panel.xy[sample] if panel.xy is not None and method == "ss_gam" else np.empty((0, 2))
    dynamic = Dynamic(method, parts, surface if joint else None, anchors, model, np.empty(0))
    reference = dynamic.design(panel, slice(None, None, max(1, len(panel.y) // 5000))).mean(axis=0)
    model = calibrate(model, panel, dynamic.filter_design(panel, splines), joint, burn_in)
    return replace(dynamic, model=model, reference=reference)


def _rough_noise(panel: Panel, surface: Surface | None) -> float:
    """The variance about a pooled regression, by the median so that a mistyped price does not count."""
    rows = slice(None, None, max(1, len(panel.y) // 10_000))
    time = panel.period[rows, None] / panel.periods
    place = surface.at(panel.xy[rows]) if surface and panel.xy is not None else panel.dummies(rows)
    x = np.hstack([time ** np.arange(4), panel.features[rows], place])
    if len(x) < x.shape[1] + 20:
        return 0.04
    residuals = panel.y[rows] - x @ np.linalg.lstsq(x.T @ x, x.T @ panel.y[rows])[0]
    return max(float(np.median(np.abs(residuals)) / 0.6745) ** 2 * len(x) / (len(x) - x.shape[1]), 1e-5)


def dynamic_index(
    dynamic: Dynamic,
    panel: Panel,
    single: bool,
    watched: np.ndarray,
    splines: PeriodModels | None = None,
    resume: Checkpoint | None = None,
    keep_at: int = 0,
) -> tuple[Estimate, History, Checkpoint | None]:
    """Filter, and chain the imputations of the filtered states. `watched` rows get a variance in each period."""
    design, robust = dynamic.filter_design(panel, splines), dynamic.method == "joint"
    history, kept = run_filter(dynamic.model, panel, design, dynamic.reference, watched, robust, resume, keep_at)
    means, residual, pulls = history.means, history.residual, history.pulls
    covariance = history.covariance + np.tril(history.covariance, -1).T
    if "spline" in dynamic.parts and splines:

        def impute(t: int, rows: slice | np.ndarray) -> np.ndarray:
            return dynamic.with_spline(panel, splines, t, rows) @ means[t]

        steps = [(t, max(t - 1, 0)) for t in range(panel.periods)]
        own, back, ahead = np.array(
            [
                [impute(by, panel.familiar(panel.basket(of))).mean() for by, of in ((t, t), (t, s), (s, t))]
                for t, s in steps
            ]
        ).T
        residual = np.array([panel.y[panel.familiar(panel.basket(t))].mean() for t in range(panel.periods)]) - own
        relatives, pulls = (
            pair_relatives(panel, impute),
            pulls + means[panel.period, -1] * splines.pulls(panel, surface_only=True),
        )
    else:
        own = (history.baskets * means).sum(axis=1)
        back, ahead = (np.roll(history.baskets, 1, 0) * means).sum(1), (history.baskets * np.roll(means, 1, 0)).sum(1)
        first, second = panel.period[panel.pairs].T
        relatives = (dynamic.design(panel, panel.pairs[:, 1]) * (means[second] - means[first])).sum(axis=1)
    levels = chain(own, back, ahead, residual if single else None)
    # The reference house's error leaves out two kinds of noise. Chaining over changing baskets adds a random walk,
    # whose steps can be seen; and observed prices bring their own.
    fisher, fixed = chain(own, back, ahead, None)["fisher"], means @ dynamic.reference
    walk = np.append(0, np.cumsum(np.diff(fisher - fixed) ** 2))
    covariance += np.minimum.outer(walk, walk)
    covariance[np.diag_indices_from(covariance)] += single * dynamic.model.noise / np.maximum(panel.counts, 1)
    imputed = panel.counts < panel.min_sales
    return (
        Estimate(levels.pop("fisher"), covariance, imputed, relatives, history.forecast, levels, pulls),
        history,
        kept,
    )
