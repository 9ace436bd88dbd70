"""Moran eigenvectors and Bayesian selection among them (Gargallo, Miguel and Salvador)."""
