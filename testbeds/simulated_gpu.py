"""The CPU standing in for a GPU: the device's plans run on it, and PTX goes to the interpreter."""

import contextlib
from unittest import mock

import jax
import numpy as np
from jax import lax

from lmjax.running import solve_primitive
from lmjax.running.backends import simulating
from lmjax.tracing.host_function import host_call
from testbeds.ptx_interpreter import Launch


class Record:
    def __init__(self):
        self.launches, self.handed_off = [], 0

    def ffi_call(self, target, shapes):
        assert target == "__gpu$xla.gpu.ptx"
        ends = np.cumsum([0, *(-(-s.size * s.dtype.itemsize // 4) for s in shapes[:-1])])

        def call(*operands, kernel_data, grid_x, block_x, **_):
            def interpret(*arrays):
                # Nothing clears a device's memory.
                results = [np.full(s.size * s.dtype.itemsize, 0xA5, np.uint8) for s in shapes]
                launch = Launch(
                    kernel_data, [*arrays, *results], len(arrays), int(grid_x), int(block_x)
                )
                self.launches.append(launch.run())
                return np.concatenate(results[:-1]).view(np.uint32)

            shape = jax.ShapeDtypeStruct((ends[-1],), np.uint32)
            words = host_call(interpret, shape, *map(jax.numpy.asarray, operands))
            return [*map(_typed, jax.numpy.split(words, ends[1:-1]), shapes), None]

        return call

    def solve_on_host(self, program, rows, original=solve_primitive.solve_on_host):
        results = original(program, rows)
        self.handed_off += len(results[0])
        return results


def _typed(words, like):
    if like.dtype == bool:
        return lax.bitcast_convert_type(words, np.uint8).reshape(like.shape) != 0
    words = words.reshape(-1, 2) if like.dtype.itemsize == 8 else words
    return lax.bitcast_convert_type(words, like.dtype).reshape(like.shape)


@contextlib.contextmanager
def as_a_gpu():
    record = Record()
    with (
        simulating("cuda"),
        mock.patch.object(jax.ffi, "ffi_call", record.ffi_call),
        mock.patch.object(solve_primitive, "solve_on_host", record.solve_on_host),
    ):
        yield record
