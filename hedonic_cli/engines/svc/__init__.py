"""Gaussian-process spatially varying coefficients (Dambon, Sigrist and Furrer)."""
