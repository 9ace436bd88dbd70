"""Hierarchical structured additive regression, as a valuation model."""

from hedonic_cli.models.star.model import Star

__all__ = ["Star"]
