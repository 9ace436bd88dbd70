"""Gaussian-process spatially varying coefficients, after Dambon, Sigrist and Furrer (2021).

    problem     the model, its symbols, and the contract of a solver: start here
    optimise    the penalised likelihood and its Newton steps, for any solver
    refine      Student-t errors, and the choice of which coefficients vary
    dense       the exact solver
    tapered     the sparse solver, on `cholesky` and `supernodal`
    exact       what those two share
    spde        Markov random fields, on `mesh` and `sparse_family`
    vecchia     the solver for large markets, on `neighbours` and `local`

The covariance that they all use is in `engines.covariance`.
"""
