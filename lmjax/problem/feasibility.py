"""Refusing a problem whose options cannot work, before it is compiled.

Refusing a dense problem that cannot fit, before anything is allocated.
"""

import functools
import os
from pathlib import Path
from typing import Any

import jax

from lmjax.problem.definition import ResidualProblem
from lmjax.problem.planning import choose_stages
from lmjax.problem.refusals import OWN_JACOBIAN, UNROLLED, check_compatible

_COPIES = 3  # of a matrix, alive at once
_ALWAYS_FITS = 2**26


def check_dense_fits(rows: int, size: int, solver: str, itemsize: int) -> None:
    square = min(rows, size) ** 2 if solver == "dual" else size**2
    check_fits(
        (rows * size + square) * itemsize,
        f"A dense Jacobian of {rows:,} residuals by {size:,} parameters",
        "Use the matrix-free Method(linear_solver='cg'), or Method(chunk_rows=4096) if the "
        "parameters are few.",
    )


def check_fits(matrix_bytes: float, what: str, advice: str) -> None:
    if not fits_in_memory(matrix_bytes):
        needed = _COPIES * matrix_bytes
        amount = f"about {needed / 1e9:,.0f} GB" if needed < float("inf") else "too much memory"
        raise ValueError(
            f"{what} needs {amount}, and the device has {device_memory() / 1e9:,.0f} GB. {advice}"
        )


def fits_in_memory(matrix_bytes: float) -> bool:
    needed = _COPIES * matrix_bytes
    return needed <= _ALWAYS_FITS or needed <= device_memory()


@functools.cache
def device_memory(device: Any = None) -> float:
    statistics = (device or jax.local_devices()[0]).memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(physical, int(limit)) if limit.isdigit() else physical


def check_feasible(problem: ResidualProblem) -> None:
    if problem.settings.loss and not problem.is_structured:
        problem.settings.loss.check_blocks(problem.data_count)
    if problem.is_structured or problem.sparsity:  # it was checked as it was set up
        return
    function = problem.function
    method = choose_stages(problem)[-1].method
    solver = method.linear_solver
    if solver in ("schur", "direct"):
        raise ValueError(
            f"linear_solver={solver!r} is for problems of lmjax.sparse, "
            "and large ones whose Jacobian is sparse."
        )
    if function.is_reverse_only and (solver == "cg" or method.jacobian == "forward"):
        raise ValueError(
            "The function has only a reverse rule (custom_vjp), and forward mode was asked "
            "for. Use Method(jacobian='reverse'), with a linear_solver other than 'cg'."
        )
    if solver == "cg" and (problem.is_unrolled or "while" in function.primitives):
        raise ValueError("linear_solver='cg' cannot be unrolled, nor reverse a while_loop.")
    check_compatible(
        {
            "constraints": problem.constraints,
            "poses": problem.layout.chart,
            "chunk_rows": problem.chunking,
            OWN_JACOBIAN: problem.jacobian,
            UNROLLED: problem.is_unrolled,
            f"linear_solver={solver!r}": True,
        }
    )
    if solver != "cg":
        rows = problem.chunking.size if problem.chunking else problem.residual_count
        check_dense_fits(rows, problem.layout.size, solver, problem.layout.dtype.itemsize)
