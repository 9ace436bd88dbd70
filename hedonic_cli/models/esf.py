"""Random-effects eigenvector spatial filtering, a comparator for `svc`."""

from dataclasses import replace
from typing import Self

import numpy as np

from hedonic_cli.engines.filtering.basis import kernel_basis
from hedonic_cli.engines.filtering.random_effects import random_effects
from hedonic_cli.errors import InputError
from hedonic_cli.models.candidates import Candidates
from hedonic_cli.models.contract import Training
from hedonic_cli.models.filtering import Filtering
from hedonic_cli.sales.design import Design


class Esf(Filtering):
    """The features are fixed effects; their products with the smooth kernel's eigenvectors are random."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales, config = training.sales, training.config
        basis = kernel_basis(sales.points, config.eigenfilter.landmarks, None, 0.0, config.esf.vectors)
        if not len(basis.eigenvalues):
            raise InputError("esf found no spatial pattern, since the sales have too few locations. Use `constant`.")
        candidates = Candidates(Design.learn(sales, config), basis)
        widths = [len(group) for group in candidates.varying_groups().values()]
        term = np.repeat(np.arange(len(widths)), np.array(widths) * candidates.vectors)
        relative = np.log(basis.eigenvalues / basis.eigenvalues[0])
        problem = replace(
            candidates.problem(sales), fixed=len(candidates.design.columns), starts=np.arange(len(term) + 1)
        )
        posterior, _ = random_effects(problem, term, np.concatenate([np.repeat(relative, width) for width in widths]))
        return cls(candidates, posterior, None)
