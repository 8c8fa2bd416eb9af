"""The cost of a fit as a `Problem`: its terms, for one curve or for a global fit."""
