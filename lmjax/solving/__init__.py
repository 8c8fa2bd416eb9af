"""Solving for the parameters of a residual function."""
