"""Random-effects eigenvector spatial filtering (Murakami and Griffith 2015), a comparator for `svc`.

The intercept and each varying feature have the coefficient β_j(s) = b_j0 + Σ_k b_jk e_k(s), as in `candidates`. Nothing
is selected. The b_j0 are fixed effects, and the b_jk are normal with a variance that falls with the eigenvalue λ_k, at
a rate that each feature learns by REML (see `engines.filtering.random_effects`).
"""

from dataclasses import replace
from typing import Self

import numpy as np

from hedonic_cli.engines.filtering.basis import kernel_basis
from hedonic_cli.engines.filtering.random_effects import random_effects
from hedonic_cli.errors import InputError
from hedonic_cli.features.design import Design
from hedonic_cli.models.candidates import Candidates
from hedonic_cli.models.contract import Training
from hedonic_cli.models.filtering import Filtering


class Esf(Filtering):
    """The features are fixed effects; their products with the smooth kernel's eigenvectors are random."""

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        config = training.config
        basis = kernel_basis(
            sales.points, landmarks=config.eigenfilter.landmarks, bandwidth=None, c_min=0.0, most=config.esf.vectors
        )
        if not len(basis.eigenvalues):
            raise InputError("esf found no spatial pattern, since the sales have too few locations. Use `constant`.")
        candidates = Candidates(design=Design.learn(sales, config), basis=basis)

        # For each column of products: the varying term that it belongs to, and its vector's log(λ_k/λ_1).
        widths = np.array([len(group) for group in candidates.varying_groups().values()])
        term = np.repeat(np.arange(len(widths)), widths * candidates.vectors)
        by_vector = np.log(basis.eigenvalues / basis.eigenvalues[0])
        log_eigenvalue = np.concatenate([np.repeat(by_vector, width) for width in widths])

        # All the design's columns count as fixed, which leaves only the products to be shrunk.
        problem = replace(
            candidates.problem(sales), fixed=len(candidates.design.columns), starts=np.arange(len(term) + 1)
        )
        posterior, _ = random_effects(problem, term, log_eigenvalue)
        return cls(candidates=candidates, posterior=posterior, student_t=None)
