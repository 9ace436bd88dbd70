"""A directed feature's effect in the regression, in a form that cannot turn the wrong way.

The effect is tabulated at nodes, and is straight between them and beyond. μ is fitted so that no segment's slope has
the wrong sign. A local slope, or leaving out a home's own sale, can still push one past zero: it is then taken as flat.
"""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.engines.svc.problem import Evaluation
from hedonic_cli.features.design import Design
from hedonic_cli.features.encoders import Encoder
from hedonic_cli.feedback import warn

STEPS_BETWEEN_KNOTS = 4
CLEAR_SDS = 3.5  # the worst of many stretches is judged, so three would be too few
LEAST_FALL = 0.02  # in log price


@dataclass(frozen=True)
class Ramp:
    """One directed feature. A position is as `Encoder.positions` gives it."""

    name: str
    sign: int
    nodes: np.ndarray  # (g,) positions, ascending
    columns: np.ndarray  # (g, q) the design at the nodes, with zeros in other features' columns

    @classmethod
    def learn(cls, design: Design, encoder: Encoder, sign: int) -> "Ramp":
        """A node for each level; or some between a curve's knots, and one on the line at either end."""
        if encoder.levels:
            nodes = np.arange(len(encoder.order), dtype=float)
        elif encoder.curve:
            knots = encoder.curve.knots
            steps = np.arange(STEPS_BETWEEN_KNOTS * (len(knots) - 1) + 1) / STEPS_BETWEEN_KNOTS
            nodes = np.array([knots[0] - 1, *np.interp(steps, np.arange(len(knots)), knots), knots[-1] + 1])
        else:
            nodes = np.array([-1.0, 1.0])
        return cls(
            name=encoder.name, sign=sign, nodes=nodes, columns=design.columns_of(encoder, encoder.matrix_at(nodes))
        )

    @property
    def slopes(self) -> np.ndarray:
        """(g − 1, q) what turns μ into each segment's slope."""
        return np.diff(self.columns, axis=0) / np.diff(self.nodes)[:, None]

    def effect(self, position: np.ndarray, mean: np.ndarray, local_slope: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Of n properties, each with its own μ, (n, q). At the position `anchor`, flattening changes nothing."""
        own = self.columns.any(axis=0)
        mean = mean[:, own]
        slopes = np.einsum("nq,gq->ng", mean, self.slopes[:, own]) + local_slope[:, None]
        to_anchor = self._travelled(anchor)
        at_anchor = np.einsum("nq,q->n", mean, self.columns[0, own]) + local_slope * self.nodes[0]
        at_anchor += (slopes * to_anchor).sum(axis=1)
        allowed = self.sign * np.maximum(self.sign * slopes, 0)
        return at_anchor + (allowed * (self._travelled(position) - to_anchor)).sum(axis=1)

    def _travelled(self, position: np.ndarray) -> np.ndarray:
        """(n, g − 1) how far along each segment the way from the first node goes. The outer two have no end."""
        inner = self.nodes[1:-1]
        return np.clip(position[:, None], np.append(-np.inf, inner), np.append(inner, np.inf)) - self.nodes[:-1]

    def warn_if_contradicted(self, free: Evaluation, positions: np.ndarray) -> None:
        """If the fit without directions clearly goes the other way, between two nodes that have sales beyond them."""
        known = positions[np.isfinite(positions)]
        if not len(known):
            return
        columns = self.columns[(self.nodes >= known.min()) & (self.nodes <= known.max())]
        if len(self.nodes) == 2:
            columns = self.columns
        lower, higher = np.triu_indices(len(columns), 1)
        contrasts = columns[higher] - columns[lower]
        fall = -self.sign * contrasts @ free.mean
        error = np.sqrt(np.einsum("cq,qr,cr->c", contrasts, free.mean_covariance, contrasts))
        clear = fall > np.maximum(CLEAR_SDS * error, LEAST_FALL)
        if clear.any():
            direction, cheaper = ("up", "less") if self.sign > 0 else ("down", "more")
            warn(
                f"features.{self.name}.direction is `{direction}`, but the sales clearly disagree: homes with more "
                f"of it sell for as much as {fall[clear].max():.0%} {cheaper}, all else being equal. "
                "The values follow the direction. Check it, and any order, or remove it."
            )


def ramps_of(design: Design, config: Config) -> list[Ramp]:
    """One for each directed feature."""
    signs = {name: feature.sign for name, feature in config.features.items()}
    return [Ramp.learn(design, encoder, signs[encoder.name]) for encoder in design.encoders if signs[encoder.name]]


def constrained(free: Evaluation, ramps: list[Ramp]) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest μ under the directions, and its covariance with the segments that it flattens held flat.

    With C the covariance and Aμ ≥ 0 the directions, that is μ + CA′λ, for the λ ≥ 0 of the dual problem.
    """
    from scipy.optimize import nnls  # slow to import, and only a fit needs it

    mean = free.mean
    covariance = free.mean_covariance
    slopes = np.vstack([np.empty((0, len(mean))), *(ramp.sign * ramp.slopes for ramp in ramps)])
    if (slopes @ mean >= 0).all():
        return mean, covariance
    scale = np.sqrt(np.diag(covariance))
    variances, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(variances, 1e-14))  # C = root root′
    whitened = slopes @ root
    whitened /= np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-300)
    multipliers, _ = nnls(whitened.T, -np.linalg.solve(root, mean), maxiter=100 * len(slopes))
    flat = whitened[multipliers > 0]
    still_free = np.eye(len(mean)) - np.linalg.pinv(flat, rcond=1e-8) @ flat
    return mean + root @ (whitened.T @ multipliers), root @ still_free @ root.T
