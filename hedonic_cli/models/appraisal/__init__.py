"""The appraisal model: a spatially varying regression, boosted trees, and the neighbours' residuals from both."""

from hedonic_cli.models.appraisal.model import Appraisal

__all__ = ["Appraisal"]
