"""The result of `solve` and `solve_batch`, under the name that pickles know it by."""

from lmjax.problem.outcome import Solution

__all__ = ["Solution"]
