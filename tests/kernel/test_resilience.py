"""Kernels that are evicted, a compiler that fails, and an XLA that has changed."""

import gc
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax import Method
from lmjax.kernel import compiled, xla_call
from lmjax.kernel.rules import RULES
from lmjax.running.program import program_for
from tests.curves import T, decay, noisy_decays
from tests.processes import in_a_process

Y = noisy_decays(300)
PLAIN = Method(linear_solver="cholesky")


def rates(y, model=decay, **options):
    return lmjax.fit(model, T, y, [1, 1], **options).params["rate"]


@pytest.mark.slow
def test_an_evicted_kernel_lasts_as_long_as_a_program_holds_it():
    before = set(compiled._LIVE.values())
    program = (
        jax.jit(lambda y: rates(y, lambda t, height, rate: decay(t, height, 1.25 * rate)))
        .lower(Y)
        .compile()
    )
    codes = [weakref.ref(code) for code in set(compiled._LIVE.values()) - before]

    def evict():
        program_for.cache_clear()
        jax.clear_caches()
        gc.collect()

    evict()
    assert_allclose(1.25 * program(Y), rates(Y), rtol=1e-7)
    del program
    evict()
    # It is freed when the next kernel enters a program, and not in the midst of a collection.
    jax.jit(lambda y: rates(y, lambda t, height, rate: decay(t, height, 1.375 * rate))).lower(Y)
    gc.collect()
    assert len(codes) == 2 and not any(code() for code in codes)


def test_a_fault_of_the_compiler_warns_once_and_xla_takes_over(monkeypatch):
    monkeypatch.setitem(RULES, "cbrt", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as warned:
        found = [lmjax.solve(lambda p, k=k: jnp.cbrt(p) - k, 1.0, method=PLAIN) for k in (2, 3)]
    assert len(warned) == 1 and "ZeroDivisionError" in lmjax.last_backend().reason
    assert_allclose([solution.params for solution in found], [8, 27])


def test_another_layout_of_xlas_structures_is_noticed():
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    assert xla_call.first_difference(header) is None
    for old, new, named in [
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1", "version"),
        ("XLA_FFI_Extension_Metadata = 1", "XLA_FFI_Extension_Metadata = 2", "Extension_Type"),
        ("XLA_FFI_Args args;", "int extra; XLA_FFI_Args args;", "CallFrame"),
        ("XLA_FFI_ExecutionStage stage;", "int64_t stage;", "CallFrame"),
    ]:
        assert named in xla_call.first_difference(header.replace(old, new))


@pytest.mark.slow
def test_a_version_that_xla_itself_rejects_costs_only_speed():
    ended = in_a_process("""
from lmjax.kernel import xla_call
xla_call.VERSION = 99, 0
assert lmjax.fit(decay, T, noisy_decays(1)[0]).success
assert lmjax.last_backend().name == "kernel"  # a search needs no call from XLA
assert jax.jit(lambda y: lmjax.fit(decay, T, y).success)(noisy_decays(1)[0])
assert lmjax.last_backend().name == "xla" and "version" in lmjax.last_backend().reason
assert jax.jit(lambda y: lmjax.fit(decay, T, y, [1, 1]).success)(noisy_decays(1)[0])
assert lmjax.last_backend().name == "xla"
lmjax.fit(decay, T, noisy_decays(1)[0], [1, 1])
assert lmjax.last_backend().name == "kernel"
jax.grad(lambda y: lmjax.fit(decay, T, y, [1, 1]).params["rate"])(noisy_decays(1)[0])
assert lmjax.last_backend().name == "xla"
""")
    assert ended.returncode == 0, ended.stderr
