"""Splits, predictive criteria, ratio studies and index quality."""
