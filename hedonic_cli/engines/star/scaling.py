"""Terms of the first equation that are scaled region by region, as (1 + α) f.

Given α, the first equation is an ordinary one in which each region multiplies f's columns by 1 + α. These multipliers
are `factors`, (R, D), and are 1 in the columns of other terms.

Given everything else, α is a regression on f. Let e be the residual with this α set to zero, and let μ and ω² be the
prediction and the noise of α's own equation. With sums over the sales of group g,

    v_g = 1 / (Σ w f² / σ² + 1 / ω²),    α_g ~ N(v_g (Σ w f e / σ² + μ_g / ω²), v_g),    given that Σ_g α_g = 0.

The coefficients of α's equation are drawn just before, with α integrated out. Drawn given α they would hardly move
where the sales say little about each α. With P_g = Σ w f² / σ², the estimates z_g = Σ w f e / Σ w f² of the G groups
are

    z ~ N(μ, diag(ω² + 1 / P) − ω² 11′ / G).

All of this needs only each region's cross-products with the scaled columns, which are formed once.
"""

import numpy as np

from hedonic_cli.engines.star.equations import Equation, Scaling
from hedonic_cli.engines.star.gibbs import Moments, scaled_products
from hedonic_cli.engines.star.reduced import Reduced, cross
from hedonic_cli.engines.star.states import EMPTY, State, UpperState


class RegionMoments:
    """The first equation's cross-products with its scaled columns, region by region. The chains share them."""

    def __init__(self, first: Equation, scalings: list[Scaling], y: np.ndarray, weights: np.ndarray) -> None:
        assert first.region is not None
        spans = [first.columns(scaling.term) for scaling in scalings]
        self.columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])  # their places in β (S,)
        by_region = []
        for rows in _rows_by_region(first.region):
            designs = [design.take(rows) for design in first.designs]
            scaled_designs = [designs[scaling.term] for scaling in scalings]
            response = Reduced.full(y[rows, None])
            by_region.append(cross([*designs, response], scaled_designs, weights[rows]))
        products = np.array(by_region)
        self.xy = products[:, -1]  # X′Wy[columns] (R, S)
        # Only the pairs of a region and a column that has entries there are kept: most of a random slope's have none.
        self.pair_region, self.pair_column = np.nonzero(products[:, :-1].any(axis=2))
        kept = products[self.pair_region, self.pair_column]
        ends = np.cumsum([span.stop - span.start for span in spans])
        parts = np.split(kept, ends[:-1], axis=1)
        self.spans = {scaling.term: span for scaling, span in zip(scalings, spans)}
        # For each scaled term, X′W times its columns, (pairs, k).
        self.grams = {scaling.term: np.ascontiguousarray(part) for scaling, part in zip(scalings, parts)}

    def rescaled(self, unscaled: Moments, factors: np.ndarray) -> Moments:
        """The first equation's moments under these factors."""
        xy = unscaled.xy.copy()
        xy[self.columns] = (factors[:, self.columns] * self.xy).sum(axis=0)
        gram = unscaled.gram.copy()
        pair_factors = factors[self.pair_region, self.pair_column]
        for term, span in self.spans.items():
            both_factors = pair_factors * factors[self.pair_region, span.start]
            gram[:, span] = scaled_products(self.grams[term], both_factors, self.pair_column, len(gram))
            gram[span, :] = gram[:, span].T.copy()
        return unscaled._replace(gram=gram, xy=xy, region_x=unscaled.region_x * factors)


def _rows_by_region(region: np.ndarray) -> list[np.ndarray]:
    """The positions of each region's observations."""
    order = np.argsort(region, kind="stable")
    ends = np.cumsum(np.bincount(region))
    return np.split(order, ends[:-1])


class ScalingState:
    """One scaling's current α, and the state of α's equation."""

    def __init__(self, scaling: Scaling, region_moments: RegionMoments, first: State, own: UpperState) -> None:
        self.term = scaling.term
        self.group = scaling.group
        self.region_moments = region_moments
        self.first = first
        self.own = own
        self.span = first.equation.columns(scaling.term)  # f's place in β
        columns = region_moments.columns
        self.is_own_column = (columns >= self.span.start) & (columns < self.span.stop)  # (S,)
        self.alpha = EMPTY
        own.posterior_shapes[-1] -= 0.5  # that α sums to zero takes one degree of freedom from its noise

    def draw(self, factors: np.ndarray) -> None:
        """Renew α with its equation, and write 1 + α into f's columns of `factors`."""
        factors[:, self.span] = 1
        f_squares, f_residual = self._regression_sums(factors)
        precision = np.bincount(self.group, f_squares) / self.first.noise
        weighted_estimate = np.bincount(self.group, f_residual) / self.first.noise
        own = self.own
        own.draw_beta(self._collapsed_moments(precision, weighted_estimate))
        variance = 1 / (precision + 1 / own.noise)
        alpha = variance * (weighted_estimate + own.predicted() / own.noise)
        alpha += np.sqrt(variance) * own.rng.standard_normal(len(alpha))
        alpha -= variance * alpha.sum() / variance.sum()  # an exact draw given that they sum to zero
        self.alpha = alpha
        factors[:, self.span] = 1 + alpha[self.group, None]
        own.draw_variances_given(alpha)

    def _collapsed_moments(self, precision: np.ndarray, weighted_estimate: np.ndarray) -> Moments:
        """Those of the regression of z on α's covariates, from P and Pz, by the Sherman-Morrison formula."""
        own = self.own
        shrinkage = 1 / (1 + own.noise * precision)
        weights = shrinkage * precision
        weighted_z = shrinkage * weighted_estimate
        along_sum = weights @ own.x
        sum_weight = own.noise / shrinkage.sum()
        return own.moments._replace(
            gram=(own.x.T * weights) @ own.x + sum_weight * np.outer(along_sum, along_sum),
            xy=weighted_z @ own.x + sum_weight * along_sum * weighted_z.sum(),
        )

    def _regression_sums(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ w f² and Σ w f e in each of the finest regions, both (R,). f's own factors must be 1."""
        by_region = self.region_moments
        beta = self.first.beta
        f_beta = beta[self.span]
        f_x = np.zeros(factors.shape)  # Σ w f x
        f_x[by_region.pair_region, by_region.pair_column] = by_region.grams[self.term] @ f_beta
        f_sums = self.first.moments.region_x[:, self.span] @ f_beta  # Σ w f
        f_residual = by_region.xy[:, self.is_own_column] @ f_beta - (f_x * factors) @ beta
        f_residual -= self.first.theta * f_sums
        f_squares = f_x[:, self.span] @ f_beta
        return f_squares, f_residual
