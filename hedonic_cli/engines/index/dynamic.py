"""The three state-space models: what their state holds, and how it moves.

The log price of a sale in period t, with features z, at the point s and in the region r, is noise plus

    joint    μ_t + Σ_j γ_jt + z′β_t + b(s)′θ_t     with δ_rt for the last term where there is no surface
    ss_pc    μ_t + z′β_t + δ_rt
    ss_gam   μ_t + z′β_t + φ_t g_{t−1}(s)          plus δ_rt if region shifts are asked for

`ss_pc` and `ss_gam` are equations (2) and (3) of Hill, Rambaldi and Scholz (2016). `joint` is this package's own.

| symbol     | part     | size          |
| μ          | level    | 1             |
| ν          | slope    | 1             | a yearly rate; in `joint` only
| γ_j, γ*_j  | season   | 2 a harmonic  | in `joint` only
| β          | features | k             |
| θ          | surface  | knots         | b is a fixed basis, `engines.surface`
| δ          | regions  | regions       |
| φ          | spline   | 1             | g_t is period t's own spline, `gam`

The state holds its parts in that order. Each drifts, with one variance for each part. With p periods in a year,
`joint` also has μ_t = μ_{t−1} + ν_{t−1}/p and a damped slope, and each period turns the pair (γ_j, γ*_j) through the
angle 2πj/p: the trigonometric seasonal of Durbin and Koopman (2012).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hedonic_cli.engines.index.gam import PeriodModels
from hedonic_cli.engines.index.kalman import DesignAt, calibrate
from hedonic_cli.engines.index.likelihood import StateSpace
from hedonic_cli.engines.index.panel import FALLBACK_VARIANCE, Panel, Rows
from hedonic_cli.engines.robust import NORMAL_MAD
from hedonic_cli.engines.surface import Surface


@dataclass(frozen=True)
class PartPrior:
    """What is assumed of each element of one part of the state."""

    first_sd: float  # its sd before any sale
    yearly_sd: float  # the sd of a year's drift, from which estimation sets out


PRIORS = {
    "level": PartPrior(first_sd=1.0, yearly_sd=0.03),
    "slope": PartPrior(first_sd=0.1, yearly_sd=0.05),
    "season": PartPrior(first_sd=0.03, yearly_sd=0.004),
    "features": PartPrior(first_sd=0.3, yearly_sd=0.006),
    "surface": PartPrior(first_sd=0.3, yearly_sd=0.015),
    "regions": PartPrior(first_sd=0.3, yearly_sd=0.015),
    "spline": PartPrior(first_sd=0.3, yearly_sd=0.05),
}
MARKET_PARTS = ("level", "slope", "season")  # those that are the same for every house
SLOPE_HALF_LIFE_YEARS = 2  # the slope fades, so that a long gap is not crossed at full speed

FIRST_LEVEL_SALES = 50  # the level starts at the median of this many first sales
ANCHOR_SALES = 300  # the sizes of the samples for `Dynamic.anchors`, `Dynamic.reference` and the starting noise
REFERENCE_SALES = 5000
NOISE_SALES = 10_000
NOISE_TREND_TERMS = 4  # the starting noise is measured about a cubic in time
NOISE_LEAST_DF = 20
NOISE_ROUNDS = 2
WILD_SDS = 5  # a price so far from the last round's fit is left out of the next
TOKEN_GAP = np.log(30)  # below the upper quartile
LEAST_STARTING_NOISE = 1e-5


@dataclass(frozen=True)
class Dynamic:
    """A method's fixed choices: those that a continued series keeps."""

    method: str
    parts: dict[str, int]  # the state's parts in order, with their sizes
    surface: Surface | None  # b
    anchors: np.ndarray  # (any, 2) points on which each spline is centred, so that its level ignores the mix of sales
    model: StateSpace
    reference: np.ndarray  # (d,) the design row of the average house

    @property
    def robust(self) -> bool:
        """Whether the filter gives less weight to outliers."""
        return self.method == "joint"

    @property
    def feature_states(self) -> slice:
        """Where the features' prices are in the state."""
        start = self._market_states
        return slice(start, start + self.parts.get("features", 0))

    @property
    def _market_states(self) -> int:
        return sum(self.parts.get(name, 0) for name in MARKET_PARTS)

    def design(self, panel: Panel, rows: Rows, spline: np.ndarray | None = None) -> np.ndarray:
        """The design for these sales, (rows, d). `spline` is g at each of them, and zero if not given."""
        features = panel.features[rows]
        # The market's states run μ, ν, γ_1, γ*_1, γ_2, …, and a price includes every other one.
        market = np.zeros((len(features), self._market_states))
        market[:, ::2] = 1
        blocks = [market, features]
        if self.surface and panel.xy is not None:
            blocks.append(self.surface.at(panel.xy[rows]))
        if "regions" in self.parts:
            blocks.append(panel.dummies(rows))
        if "spline" in self.parts:
            blocks.append(np.zeros((len(features), 1)) if spline is None else spline[:, None])
        return np.hstack(blocks)

    def design_with_spline(self, panel: Panel, splines: PeriodModels, t: int, rows: Rows) -> np.ndarray:
        """The design with period t's spline; with none before the first has been fitted."""
        assert panel.xy is not None
        if t < splines.first_fitted:
            return self.design(panel, rows)
        values = splines.models[t].surface(np.vstack([self.anchors, panel.xy[rows]]))
        at_anchors, at_sales = np.split(values, [len(self.anchors)])
        return self.design(panel, rows, spline=at_sales - at_anchors.mean())

    def filter_design(self, panel: Panel, splines: PeriodModels | None) -> DesignAt:
        """The filter sees the previous period's spline, which has not seen the prices that it explains."""
        if "spline" in self.parts and splines:
            return lambda t, rows: self.design_with_spline(panel, splines, t - 1, rows)
        return lambda t, rows: self.design(panel, rows)


def learn_dynamic(
    method: str,
    panel: Panel,
    *,
    burn_in: int,
    surface: Surface | None = None,
    harmonics: int = 0,
    splines: PeriodModels | None = None,
    region_shifts: bool = False,
) -> Dynamic:
    """Lay out a method's state, and estimate its variances from the periods after the burn-in.

    `harmonics` is for `joint`; `splines` and `region_shifts` are for `ss_gam`. Only `joint` has the surface in its
    state, but every method uses it to find the noise that it starts from.
    """
    parts = _state_parts(method, panel, surface=surface, harmonics=harmonics, region_shifts=region_shifts)
    anchors = np.empty((0, 2))
    if "spline" in parts and panel.xy is not None:
        anchors = panel.xy[panel.sample(ANCHOR_SALES)]
    draft = Dynamic(
        method=method,
        parts=parts,
        surface=surface if "surface" in parts else None,
        anchors=anchors,
        model=_starting_model(parts, panel, noise=_starting_noise(panel, surface)),
        reference=np.empty(0),
    )
    reference = draft.design(panel, panel.sample(REFERENCE_SALES)).mean(axis=0)
    model = calibrate(
        draft.model,
        panel,
        draft.filter_design(panel, splines),
        robust=draft.robust,
        burn_in=burn_in,
        reference=reference,
    )
    return replace(draft, model=model, reference=reference)


def _state_parts(
    method: str, panel: Panel, *, surface: Surface | None, harmonics: int, region_shifts: bool
) -> dict[str, int]:
    """`Dynamic.parts`."""
    sizes = dict.fromkeys(PRIORS, 0)
    sizes["level"] = 1
    sizes["features"] = panel.features.shape[1]
    if method == "joint":
        most_harmonics = int((panel.per_year - 1) / 2)  # a cycle needs more than two periods to be seen
        sizes["slope"] = 1
        sizes["season"] = 2 * min(harmonics, most_harmonics)
        if surface:
            sizes["surface"] = len(surface.knots)
        else:
            sizes["regions"] = panel.regions
    elif method == "ss_pc":
        sizes["regions"] = panel.regions
    else:
        sizes["spline"] = 1
        if region_shifts:
            sizes["regions"] = panel.regions
    return {name: size for name, size in sizes.items() if size}


def _transition(parts: dict[str, int], per_year: float) -> np.ndarray:
    """The block of T for the level, the slope and the seasons."""
    if "slope" not in parts:
        return np.eye(1)
    damping = 0.5 ** (1 / SLOPE_HALF_LIFE_YEARS / per_year)
    trend = [[1, 1 / per_year], [0, damping]]
    harmonics = parts.get("season", 0) // 2
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / per_year
    rotations = [[[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in angles]
    return linalg.block_diag(trend, *rotations)


def _starting_model(parts: dict[str, int], panel: Panel, noise: float) -> StateSpace:
    """The model with the variances of `PRIORS`."""
    group = np.repeat(np.arange(len(parts)), list(parts.values()))
    first_sd = np.array([PRIORS[name].first_sd for name in parts])
    yearly_sd = np.array([PRIORS[name].yearly_sd for name in parts])
    first_mean = np.zeros(len(group))
    first_mean[0] = _first_level(panel.y)
    if "spline" in parts:
        first_mean[-1] = 1  # φ: the spline is taken at its face value
    return StateSpace(
        transition=_transition(parts, panel.per_year),
        group=group,
        drift=yearly_sd**2 / panel.per_year / noise,
        first_mean=first_mean,
        first_variance=first_sd[group] ** 2 / noise,
        noise=noise,
    )


def _starting_noise(panel: Panel, surface: Surface | None) -> float:
    """The variance about a pooled regression, in which mistyped and token prices do not count."""
    rows = panel.sample(NOISE_SALES)
    time = panel.period[rows, None] / panel.periods
    location = surface.at(panel.xy[rows]) if surface and panel.xy is not None else panel.dummies(rows)
    x = np.hstack([time ** np.arange(NOISE_TREND_TERMS), panel.features[rows], location])
    y = panel.y[rows]
    df = len(x) - x.shape[1]
    if df < NOISE_LEAST_DF:
        return FALLBACK_VARIANCE
    kept = np.ones(len(y), bool)
    residuals = y - np.median(y)
    for _ in range(NOISE_ROUNDS):
        kept = np.abs(residuals) <= WILD_SDS * np.median(np.abs(residuals[kept])) / NORMAL_MAD
        residuals = y - x @ np.linalg.lstsq(x[kept].T @ x[kept], x[kept].T @ y[kept])[0]
    sd = float(np.median(np.abs(residuals[kept])) / NORMAL_MAD)
    return max(sd**2 * len(x) / df, LEAST_STARTING_NOISE)


def _first_level(y: np.ndarray) -> float:
    """The median of the first prices, leaving out any that are tokens beside all the rest."""
    real = y[y > np.quantile(y, 0.75) - TOKEN_GAP]
    return float(np.median(real[:FIRST_LEVEL_SALES]))
