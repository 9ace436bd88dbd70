"""Hierarchical structured additive regression (Brunauer, Lang and Umlauf 2013), by Gibbs sampling.

The response is a sum of terms and a regional effect. The regional effects are in turn the response of a second
equation, and so on up the nested regions:

    y   = X₁β₁ + θ₁[region] + ε₁        ε₁ ~ N(0, σ₁² / weight)
    θ₁  = X₂β₂ + θ₂[parent] + ε₂        ε₂ ~ N(0, σ₂²)
    …
    θₗ₋₁ = Xₗβₗ + εₗ                     the last equation has the intercept

An equation's X holds its terms' designs side by side. A term is f = Zβ, with the prior p(β) ∝ exp(−β′Kβ / 2τ²). Every
σ² and τ² has an inverse-gamma prior. A term of the first equation may be scaled region by region, as (1 + α) f, and α
is then the response of an equation of its own.

With another of the `families`, X₁β₁ + θ₁[region] is the linear predictor of y and there is no ε₁. The first equation
then takes the Metropolis steps of `iwls`, and the others are unchanged.

    symbol  name in the code    shape
    n       observations                  sales in the first equation, and regions in the others
    k                                     a term's coefficients
    D       size                          an equation's coefficients
    R       regions                       those into which an equation's observations fall
    Z       design              (n, k)
    K       penalty             (k,)      its diagonal, which is all there is of it
    β       beta                (D,)
    θ       theta               (R,)
    σ²      noise
    τ²      variances           (terms,)

`bases` makes each kind of term's Z and K, and `reduced` stores Z compactly. `equations` has the records that go into
`sampler` and come out of it. A sweep is made of the steps in `states` and `scaling`, whose inner loops are in `gibbs`.
`checks` reads bands and criteria off the draws.
"""
