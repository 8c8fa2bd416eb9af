"""Mixed effects: a batch of fits whose priors are learnt from the batch itself.

Each curve's random parameters are z = μ + L u, with u standard normal, and a lognormal one is eᶻ.
So L Lᵀ is their covariance, and a spread of zero is a point like any other. The population's own
unknowns form one *vector*: μ and the common parameters, the entries of L, and any level of noise.

`marginal` fits every curve's u as an ordinary batch, `laplace` integrates u out, and `ascent` moves
the vector by Newton's method, with the Hessian of `curvature`. `front` reads the call, and `report`
builds the result.
"""
