"""Refusing a problem that cannot be solved as it was asked for, before anything is compiled.

`check_feasible` tests the options against the traced function and against each other. It also tests
that the dense matrices would fit in the device's memory, so that the caller gets advice before
anything is allocated.
"""

import functools
import math
import os
from pathlib import Path

import jax

from lmjax.core import refusals
from lmjax.problem.definition import ResidualProblem
from lmjax.problem.planning import choose_stages

# How many copies of a matrix are alive at once.
_COPIES = 3
# A need of up to this many bytes is allowed without asking the device.
_ALWAYS_FITS = 2**26


def check_feasible(problem: ResidualProblem) -> None:
    """Raise if the problem's options cannot work, or if its matrices cannot fit in memory."""
    if problem.settings.loss and not problem.is_structured:
        problem.settings.loss.check_blocks(problem.data_count)
    # A problem of `lmjax.sparse`, a global fit, or one with a pattern was checked as it was set up.
    if problem.is_structured or problem.sparsity:
        return

    function = problem.function
    method = choose_stages(problem)[-1].method  # that of the careful stage
    solver = method.linear_solver
    if solver in ("schur", "direct"):
        raise ValueError(
            f"linear_solver={solver!r} is for problems of lmjax.sparse, "
            "and large ones whose Jacobian is sparse."
        )
    features = {
        "constraints": problem.constraints,
        "poses": problem.layout.chart,
        refusals.OWN_JACOBIAN: problem.jacobian,
        refusals.UNROLLED: problem.is_unrolled,
    }
    refusals.check_compatible(
        features
        | {
            f"linear_solver={solver!r}": True,
            "jacobian='forward'": method.jacobian == "forward",
            refusals.REVERSE_ONLY: function.is_reverse_only,
            refusals.WHILE_LOOP: "while" in function.primitives,
        }
    )
    # Chunks are checked apart from the solver. The "dual" solver refuses the caller's `chunk_rows`,
    # but lmjax may itself give it a single chunk, as a means to find J.
    refusals.check_compatible(features | {"chunk_rows": problem.chunking})

    if solver != "cg":
        _check_dense_fits(problem, solver)


def _check_dense_fits(problem: ResidualProblem, solver: str) -> None:
    """Raise unless there is room for J, or for one chunk of it, and for the matrix to factor."""
    rows = problem.chunking.size if problem.chunking else problem.residual_count
    columns = problem.layout.size
    # The "dual" solver is for fewer residuals than parameters, and factors the smaller matrix.
    factored_size = min(rows, columns) if solver == "dual" else columns
    check_fits(
        (rows * columns + factored_size**2) * problem.layout.dtype.itemsize,
        f"A dense Jacobian of {rows:,} residuals by {columns:,} parameters",
        "Use the matrix-free Method(linear_solver='cg'), or Method(chunk_rows=4096) if the "
        "parameters are few.",
    )


def check_fits(matrix_bytes: float, what: str, advice: str) -> None:
    """Raise unless a matrix fits in memory. The message begins with `what` and ends in `advice`."""
    if fits_in_memory(matrix_bytes):
        return
    needed = _COPIES * matrix_bytes
    amount = f"about {needed / 1e9:,.0f} GB" if needed < math.inf else "too much memory"
    raise ValueError(
        f"{what} needs {amount}, and the device has {device_memory() / 1e9:,.0f} GB. {advice}"
    )


def fits_in_memory(matrix_bytes: float) -> bool:
    """Return whether the default device has room for a matrix, with the copies of it."""
    needed = _COPIES * matrix_bytes
    return needed <= _ALWAYS_FITS or needed <= device_memory()


@functools.cache
def device_memory(device: "jax.Device | None" = None) -> float:
    """Return how many bytes a device has, by default the first, or infinity if that is unknown.

    A device that states no limit is taken to use the host's memory, as far as a container allows.
    """
    statistics = (device or jax.local_devices()[0]).memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return math.inf

    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit_file = Path("/sys/fs/cgroup/memory.max")
    container_limit = limit_file.read_text().strip() if limit_file.exists() else ""
    return min(physical, int(container_limit)) if container_limit.isdigit() else physical
