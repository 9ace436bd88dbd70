"""The one way from a file to a value: read, join, clean, screen, fill, fit and value, a market at a time.

A job reaches a model only through `fitting.Prepared`, and a value only through the `valuer.Valuer` that this gives.
"""
