"""Hierarchical structured additive regression."""
