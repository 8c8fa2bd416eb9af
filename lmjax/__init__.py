"""Levenberg-Marquardt nonlinear least squares in JAX."""

import importlib
from typing import TYPE_CHECKING

from lmjax import damping
from lmjax.core.losses import Loss
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.core.status import Status
from lmjax.fitting.fit import fit
from lmjax.fitting.parameters.noise_function import Likelihood
from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import PrecisionWarning
from lmjax.inputs.constraint_args import Constraint
from lmjax.problem.outcome import Solution
from lmjax.running.backends import Backend, last_backend
from lmjax.running.batching import Batching, Interrupted
from lmjax.solving.solve import solve, solve_batch
from lmjax.solving.stepping import Iterate, init, step
from lmjax.tracing.host_function import PerformanceWarning

if TYPE_CHECKING:
    from lmjax.stats.analysis import Analysis

__all__ = [
    "Analysis",
    "Backend",
    "Batching",
    "Constraint",
    "Fit",
    "Interrupted",
    "Iterate",
    "Likelihood",
    "Loss",
    "Method",
    "PerformanceWarning",
    "PrecisionWarning",
    "Solution",
    "Status",
    "Stopping",
    "Unrolled",
    "Vector",
    "damping",
    "fit",
    "init",
    "last_backend",
    "solve",
    "solve_batch",
    "step",
]

# Imported on first use, so that `import lmjax` does not wait for their dependencies.
_SUBMODULES = ("models", "optax", "plot", "scipy", "sparse", "stats", "strategies")


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name == "Analysis":
        return importlib.import_module(f"{__name__}.stats.analysis").Analysis
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
