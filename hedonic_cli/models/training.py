"""What a model is fitted on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from hedonic_cli.config import Config
from hedonic_cli.features.factors import Factors
from hedonic_cli.features.records import Sales
from hedonic_cli.tables.table import RawTable

if TYPE_CHECKING:
    from hedonic_cli.engines.filtering.basis import Basis
    from hedonic_cli.models.filter_setup import FilterSetup


@dataclass(frozen=True)
class Training:
    """All that a fit may learn from."""

    sales: Sales
    config: Config
    seed: int
    tables: Mapping[str, RawTable] = field(default_factory=dict)  # as `read_side_tables` returns them
    factors: Factors | None = None  # the office's time adjustment, for an appraisal model
    stored_basis: "Basis | None" = None  # eigenvectors of these sales' locations, to use in place of new ones

    @cached_property
    def filter_setup(self) -> "FilterSetup":
        """The basis, cross-products and sample of the filtering models. All that are fitted on this one share them."""
        from hedonic_cli.models.filter_setup import FilterSetup  # no other model needs its imports

        return FilterSetup(sales=self.sales, config=self.config, seed=self.seed, stored_basis=self.stored_basis)
