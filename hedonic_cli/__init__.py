"""Mass appraisal of housing. The Python API is `hedonic_cli.jobs`."""

__version__ = "1.2.0"
