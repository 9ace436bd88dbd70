"""The appraisal model of versions 1.0 and 1.1. It is never fitted, and is kept so that a stored one keeps its values.

Its trees took statistics of a home's neighbouring sales, from which they could work out that home's own price.
"""

from hedonic_cli.models.retired.identity_1 import SoldPoints  # a saved model may name these
from hedonic_cli.models.retired.laid_out import LaidOutLocation
from hedonic_cli.models.retired.model import Appraisal

__all__ = ["Appraisal", "LaidOutLocation", "SoldPoints"]
