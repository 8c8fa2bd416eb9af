"""Levenberg-Marquardt nonlinear least squares in JAX."""

from lmjax import damping
from lmjax.arrays import PrecisionWarning
from lmjax.core.options import Method, Stopping
from lmjax.core.status import Status
from lmjax.fitting.fit import fit
from lmjax.fitting.result import Fit
from lmjax.solution import Solution
from lmjax.solving import solve, solve_batch
from lmjax.stepping import Iterate, init, step

__all__ = [
    "Fit",
    "Iterate",
    "Method",
    "PrecisionWarning",
    "Solution",
    "Status",
    "Stopping",
    "damping",
    "fit",
    "init",
    "solve",
    "solve_batch",
    "step",
]
