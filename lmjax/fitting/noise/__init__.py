"""How the data scatter about the model.

There is one `Noise` class for each kind of noise, and the cost and every statistic ask it what they
need to know. Start with `interface`, which says what they may ask.

`gaussian` holds least squares, and `likelihoods` holds the other kinds. `densities` has the
formulas that steps need, and `distributions` has those that statistics need. `kinds` has the names
by which a `Fit` remembers its noise.
"""
