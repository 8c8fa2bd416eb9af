"""One brief fit of concrete inputs, where the time goes on getting in and out of the kernel."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from lmjax.kernel.compiled import Worker
from lmjax.running.program import Program


class Bench:
    """Buffers that the kernels are bound to once. The results lie in a single block."""

    def __init__(self, program: Program) -> None:
        self.inputs = [np.empty(*shape) for shape in program.signature.shapes]
        layout = tuple((leaf.shape, leaf.dtype) for leaf in program.result_leaves)
        words, self.unpack = _unpacker(layout)
        self.block = np.zeros(words[-1], np.uint32)
        self.results = [
            self.block[first:]
            .view(np.uint8)[: math.prod(shape) * dtype.itemsize]
            .view(dtype)
            .reshape(1, *shape)
            for first, (shape, dtype) in zip(words, layout, strict=False)
        ]
        self.status = self.results[program.status_place]
        self.workers: list[Worker] = []

    def solve(self, program: Program, leaves: Sequence[Any]) -> None:
        """Into `results`. Raises `UnsupportedError`."""
        for buffer, leaf in zip(self.inputs, leaves, strict=True):
            buffer[...] = leaf
        for number in range(len(program.stages)):
            if number == len(self.workers):
                self.workers.append(Worker(program.kernel(number)))
                self.workers[-1].bind([*self.inputs, *self.results * (2 if number else 1)], 1)
            self.workers[number].run_again()
            if self.status[0]:
                break

    def copies(self) -> list[Any]:
        """The results as JAX's arrays."""
        return self.unpack(self.block.copy())  # XLA may read it after this has returned


def solve_brief(program: Program, leaves: Sequence[Any]) -> list[Any]:
    benches = program.compiled.setdefault(Bench, [])
    try:
        bench = benches.pop()
    except IndexError:
        program.kernel(0)
        bench = Bench(program)
    bench.solve(program, leaves)
    results = bench.copies()
    benches.append(bench)
    return results


@functools.lru_cache(maxsize=32)
def _unpacker(layout: tuple[Any, ...]) -> tuple[list[int], Callable[[np.ndarray], list[Any]]]:
    """Where each array begins, and a program that splits them: far cheaper than a transfer each."""
    sizes = [-(-math.prod(shape) * dtype.itemsize // 4) for shape, dtype in layout]
    words = [0, *itertools.accumulate(size + size % 2 for size in sizes)]

    def piece(block: Any, first: int, size: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        own = lax.slice(block, [first], [first + size])
        if dtype == np.bool_:
            flags = lax.bitcast_convert_type(own, np.uint8).ravel()[: math.prod(shape)]
            return lax.ne(flags, np.uint8(0)).reshape(shape)
        return lax.bitcast_convert_type(own.reshape(shape + (2,) * (dtype.itemsize == 8)), dtype)

    return words, jax.jit(
        lambda block: [
            piece(block, w, n, *own) for w, n, own in zip(words, sizes, layout, strict=False)
        ]
    )
