"""The compiled program that solves one chunk of a batch.

Its capacity does not depend on the size of the batch, so a new size compiles nothing.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lmjax.mapping.compiler import CPU_OPTIONS
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.feasibility import check_feasible
from lmjax.running import pool
from lmjax.running.wide_batch import solve_wide

_CPU_VALUES, _CPU_FITS = 2**20, 8192  # about 10 ms of work, so that Ctrl-C is prompt
_ACCELERATOR_VALUES = 2**24
_ALIGNMENT = 64  # JAX uses host memory without a copy if it is aligned so


class Workspace:
    """One thread's buffers. Fresh memory would cost a page fault for every few fits."""

    def __init__(self, program: "ChunkProgram") -> None:
        self._program = program
        self.rows = [aligned_empty(shape.shape, shape.dtype) for shape in program.row_shapes]
        self._results: Any = None

    def solve(self, shared: list[Any], count: int) -> list[np.ndarray]:
        """Solve the first `count` rows. The results last until the next call."""
        spare, self._results = self._results, None
        if spare is None:
            spare = [
                jax.device_put(np.zeros(s.shape, s.dtype)) for s in self._program.result_shapes
            ]
        self._results = self._program.run(self.rows, shared, np.int32(count), spare)
        return [np.asarray(leaf)[:count] for leaf in self._results]


class ChunkProgram:
    def __init__(self, problem: Problem, single: Inputs, per_fit: Inputs, on_cpu: bool) -> None:
        check_feasible(problem)
        values = (
            problem.residual_count + problem.layout.size**2 + 5 * problem.settings.history_length
        )
        if on_cpu:
            self.capacity = min(max(_CPU_VALUES // values, 4 * pool.lane_count(problem)), _CPU_FITS)
        else:
            self.capacity = max(_ACCELERATOR_VALUES // values, 1)
        shapes, tree = jax.tree.flatten(single)
        flags = jax.tree.leaves(per_fit)
        self.row_shapes = [self._rows_of(s) for s, flag in zip(shapes, flags, strict=True) if flag]
        result_shapes, self.result_tree = jax.tree.flatten(pool.result_shapes(problem, single))
        self.result_shapes = list(map(self._rows_of, result_shapes))
        self._idle: list[Workspace] = []

        def run(rows: list[Any], shared: list[Any], count: Any, spare: list[Any]) -> list[Any]:
            sources = {True: iter(rows), False: iter(shared)}
            inputs = jax.tree.unflatten(tree, [next(sources[flag]) for flag in flags])
            if not on_cpu:
                return jax.tree.leaves(solve_wide(problem, inputs, per_fit, count))
            results = jax.tree.unflatten(self.result_tree, spare)
            return jax.tree.leaves(pool.solve_rows(problem, inputs, per_fit, count, results))

        shared = [shape for shape, flag in zip(shapes, flags, strict=True) if not flag]
        lowered = jax.jit(run, donate_argnums=3, keep_unused=True).lower(
            self.row_shapes, shared, np.int32(0), self.result_shapes
        )
        self.run = lowered.compile(CPU_OPTIONS if on_cpu else None)

    @contextlib.contextmanager
    def workspace(self) -> Iterator[Workspace]:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = Workspace(self)
        yield workspace
        self._idle.append(workspace)

    def _rows_of(self, shape: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.capacity, *shape.shape), shape.dtype)


@functools.lru_cache(maxsize=10)
def chunk_program(
    problem: Problem, single: Inputs, per_fit: Inputs, device: Any, x64: bool
) -> ChunkProgram:
    return ChunkProgram(problem, single, per_fit, device.platform == "cpu")


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)
