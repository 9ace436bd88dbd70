"""Hierarchical structured additive regression (Brunauer, Lang and Umlauf 2013), as a valuation model.

With districts inside counties, say, and y = (log price − centre) / scale:

    y           = x′γ + Σⱼ (1 + αⱼ) uⱼ fⱼ(zⱼ) + θ_district + ε        ε ~ N(0, σ² / weight)
    θ_district  = Σₖ gₖ(the district's covariates) + θ_county + ε₂
    θ_county    = intercept + Σₖ hₖ(the county's covariates) + ε₃

    x    the standardised linear columns: the features and the trend, less those that a term replaces
    fⱼ   a term of `star.terms`: a curve, a surface, or an effect for each label
    uⱼ   the standardised column that the term's `by` names; otherwise 1
    αⱼ   for a term with a `scale`, its change of size in each region, which has an equation like θ's; otherwise 0

With another `star.family` or a `star.response`, the first line less ε is the linear predictor of what `response` reads.

`terms` builds the fⱼ, `levels` the equations of θ and α, and `structure` joins them for `engines.star`, which has the
priors and the sampler. `posterior`, `tables` and `effects` turn the draws into tables.
"""
