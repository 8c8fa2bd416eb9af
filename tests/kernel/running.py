"""Running any function through the kernel, beside JAX."""

from unittest import mock

import jax
import numpy as np
from numpy.testing import assert_allclose

from lmjax.kernel.compiled import Kernel, Worker
from lmjax.kernel.cuda.launch import CudaKernel
from testbeds.simulated_gpu import Record


def by_kernel(function, *arrays, per_row=None, itemsize=8):
    per_row = per_row or [True] * len(arrays)
    count = len(arrays[per_row.index(True)])
    one = [array[0] if flag else array for array, flag in zip(arrays, per_row, strict=True)]
    closed = jax.make_jaxpr(function)(*one)
    outputs = [np.empty((count, *aval.shape), aval.dtype) for aval in closed.out_avals]
    worker = Worker(Kernel.of(closed, per_row, itemsize=itemsize))
    worker.bind([*(np.array(array, order="C") for array in arrays), *outputs], count)
    worker.run()
    return outputs


def by_ptx(function, *arrays, per_row=None):
    per_row = per_row or [True] * len(arrays)
    one = [array[0] if flag else array for array, flag in zip(arrays, per_row, strict=True)]
    kernel = CudaKernel(jax.make_jaxpr(function)(*one), per_row)
    with mock.patch.object(jax.ffi, "ffi_call", Record().ffi_call):
        return jax.device_get(jax.jit(kernel)(*arrays))


def assert_agrees_with_jax(
    function, *arrays, per_row=None, rtol=1e-11, atol=1e-12, run=by_kernel, **options
):
    per_row = per_row or [True] * len(arrays)
    mapped = jax.jit(jax.vmap(function, [0 if flag else None for flag in per_row]))
    found = run(function, *arrays, per_row=per_row, **options)
    for number, pair in enumerate(zip(found, jax.tree.leaves(mapped(*arrays)), strict=True)):
        assert_allclose(*pair, rtol=rtol, atol=atol, err_msg=f"output {number}")
