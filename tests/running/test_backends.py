import functools
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import lmjax
from lmjax import Backend, Method, Status
from tests.curves import T, decay, errors, noisy_decays, values

Y = noisy_decays(300)
PLAIN = Method(linear_solver="cholesky")


def rates(y, model=decay, **options):
    return lmjax.fit(model, T, y, [1, 1], **options).params["rate"]


@pytest.mark.parametrize("y", [Y, Y[0]], ids=["batch", "lone"])
def test_the_kernel_runs_eagerly_and_under_jit_and_grad(y):
    expected = rates(y)
    assert lmjax.last_backend() == Backend("kernel")
    assert_array_equal(jax.jit(rates)(y), expected)
    text = jax.jit(jax.grad(lambda y: rates(y).sum())).lower(y).as_text()
    assert text.count("custom_call @lmjax_kernel") == 4  # two stages, and the derivative's


@pytest.mark.slow
def test_an_unknown_operation_sends_the_whole_fit_to_xla_and_is_named():
    def by_eigenvalues(t, height, rate):
        return decay(t, height, rate * jnp.linalg.eigvals(jnp.diag(t[:2] + 1)).real.min())

    expected = rates(Y, method=PLAIN)
    assert_allclose(rates(Y, by_eigenvalues, method=PLAIN), expected, rtol=1e-7)
    assert lmjax.last_backend() == Backend("xla", "eig")
    with pytest.raises(ValueError, match="cannot take eig"):
        rates(Y, by_eigenvalues, method=Method(backend="kernel"))
    assert_allclose(
        rates(Y[0], method=Method(linear_solver="cholesky", backend="xla")), expected[0], rtol=1e-7
    )
    assert lmjax.last_backend() == Backend("xla", "Method(backend='xla')")


@pytest.mark.slow
def test_an_exported_program_needs_no_kernel():
    exported = jax.export.export(jax.jit(lambda y: rates(y, method=PLAIN)), platforms=["cpu"])(
        Y[:9]
    )
    assert "lmjax_kernel" not in exported.mlir_module()
    assert_allclose(exported.call(Y[:9]), rates(Y[:9], method=PLAIN), rtol=1e-7)


@pytest.mark.slow
def test_jaxs_disk_cache_calls_the_right_kernel(tmp_path):
    script = f"""
import sys, jax, lmjax
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for power in map(int, sys.argv[1:]):
    root = jax.jit(lambda a: lmjax.solve(lambda p: p**power - a, 1.0).params)(64.0)
    assert abs(root**power - 64) < 1e-3
"""
    for order in ("2 3", "3 2"):
        subprocess.run([sys.executable, "-c", script, *order.split()], check=True)
    assert any(tmp_path.iterdir())


@pytest.mark.parametrize("count", [9, 48])
def test_many_parameters_with_bounds_masks_and_errors(count):
    def peaks(x, *p, xp=jnp):
        return sum(p[k] / (1 + ((x - p[k + 1]) / p[k + 2]) ** 2) for k in range(0, len(p), 3))

    x, rng = np.linspace(0, count, 200), np.random.default_rng(0)
    start = np.ravel([[1, k + 1.5, 0.5] for k in range(0, count, 3)])
    y = rng.normal(peaks(x, *(start + rng.uniform(-0.1, 0.1, count))), 0.02, (10, 200))
    start[0], used = (
        1e-3 if count == 9 else 1,
        np.arange(200) % 7 > 0,
    )  # which needs the careful stage
    fits = lmjax.fit(peaks, x, y, start, mask=used, bounds={"p2": (0, None)})
    best, covariance = curve_fit(peaks, x[used], y[3, used], values(fits)[3], ftol=1e-14)
    assert fits.success.all() and lmjax.last_backend().name == "kernel" and (fits.cost < 0.06).all()
    assert_allclose(
        [values(fits)[3], errors(fits)[3]], [best, np.diag(covariance) ** 0.5], rtol=1e-4
    )


def test_a_long_curve_on_a_small_stack():
    t, found = np.linspace(0, 4, 400_000), []
    y = np.random.default_rng(0).normal(2 * np.exp(-0.7 * t), 0.1, (3, len(t)))
    rates(Y)  # starts the threads that the batch runs on
    previous = threading.stack_size(2**20)
    try:
        thread = threading.Thread(target=lambda: found.append(lmjax.fit(decay, t, y, [1, 30])))
        thread.start()
        thread.join()
    finally:
        threading.stack_size(previous)
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(values(found[0]), [[2, 0.7]] * 3, rtol=3e-3)


@pytest.mark.parametrize("y", [Y, Y[0]], ids=["batch", "lone"])
def test_ctrl_c_stops_a_model_that_never_returns(y, press_ctrl_c):
    def endless(t, height, rate):
        return decay(t, height, rate) + jax.lax.while_loop(lambda v: v != 0, jnp.cos, t[0] * rate)

    lmjax.fit(endless, T, y, [1, 1], method=PLAIN)  # T[0] is zero
    press_ctrl_c(0.3)
    with pytest.raises(lmjax.Interrupted) as caught:
        lmjax.fit(endless, T + 1, y, [1, 1], method=PLAIN)
    assert (caught.value.result.status == Status.UNFINISHED).all() and caught.value.finished == 0


@pytest.mark.slow
def test_a_model_that_depends_on_the_sign_of_an_eigenvector_gets_lapacks():
    def mixing(t, height, rate, power=1):
        return (
            decay(t, height, rate)
            * jnp.linalg.eigh(jnp.array([[rate, 1], [1, -5]]))[1][0, 0] ** power
        )

    for model, backend in ((mixing, "xla"), (functools.partial(mixing, power=2), "kernel")):
        fit = lmjax.fit(model, T, model(T, 2, 0.7), {"height": 1, "rate": 1}, method=PLAIN)
        assert lmjax.last_backend().name == backend
        assert_allclose(values(fit), [2, 0.7])


def test_a_loop_for_each_point_in_a_global_fit():
    def root(value):
        return jax.lax.while_loop(
            lambda v: abs(v * v - value) > 1e-14 * (1 + value),
            lambda v: (v + value / v) / 2,
            1 + value,
        )

    def model(t, height, shift):
        return height * jax.vmap(root)(t + jnp.abs(shift))

    fit = lmjax.fit(model, T, np.outer([1, 2, 3], np.sqrt(T + 0.5)), [1, 1], shared="shift")
    assert_allclose(np.abs(values(fit)), [[1, 0.5], [2, 0.5], [3, 0.5]])
