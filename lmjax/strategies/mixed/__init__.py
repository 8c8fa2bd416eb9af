"""Mixed effects: a batch of fits whose priors are learnt from the batch itself.

Each curve's random parameters are z = μ + L u, with u standard normal, and a lognormal one is eᶻ.
So L Lᵀ is their covariance, and a spread of zero is a point like any other. `members` fits every
curve's u, `laplace` integrates it out, and `ascent` moves the population's own parameters.
"""
