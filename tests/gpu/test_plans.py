"""Both plans for a GPU, run on the CPU, against the CPU's kernel."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmjax
from lmjax import Backend, Method
from lmjax.problem.rows import Rows, map_rows, mark_rows
from lmjax.running import backends, eager
from lmjax.running.packing import solve_and_count
from testbeds.simulated_gpu import as_a_gpu
from tests.curves import T, decay, noisy_decays, values
from tests.kernel.lowering import lowered

pytestmark = pytest.mark.slow
Y = noisy_decays(150)
OPTIONS = {
    "bounds": {"rate": (-5, 0.9)},
    "mask": np.random.default_rng(0).random(Y.shape) > 0.1,
    "sigma": 1 + T,
    "loss": lmjax.Loss("huber", 0.05),
}


def fits(y, hard_share, backend="auto", **options):
    starts = {"height": 1, "rate": np.where(np.arange(len(y)) < hard_share * len(y), -4, 0.8)}
    return lmjax.fit(decay, T, y, starts, method=Method(backend=backend), **options)


def assert_same(found, expected):
    assert_array_equal(found.success, expected.success)
    assert_array_equal(found.status[~found.success], expected.status[~found.success])
    assert_allclose(found.cost, expected.cost, rtol=1e-9)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-4)


@pytest.mark.parametrize("backend", ["auto", "kernel"])
def test_few_or_most_fits_go_to_the_host(backend):
    y = np.where(np.arange(150)[:, None] == 77, np.nan, Y)
    expected = [fits(y, share, **OPTIONS) for share in (0.02, 0.9)]
    with as_a_gpu() as record:
        assert_same(fits(y, 0.02, backend, **OPTIONS), expected[0])
        assert 0 < record.handed_off <= 10
        assert_same(fits(y, 0.9, backend, **OPTIONS), expected[1])
        assert record.handed_off > 100
    wanted = Backend("kernel") if backend == "kernel" else Backend("xla", "the platform cuda")
    assert lmjax.last_backend() == wanted and len(record.launches) == 2 * (backend == "kernel")
    assert all(launch.neighbouring == launch.accesses > 0 for launch in record.launches)


@pytest.mark.parametrize("backend", ["auto", "kernel"])
def test_under_jit_vmap_and_grad_and_alone_in_float32(backend):
    def rate(y, backend):
        return lmjax.fit(decay, T, y, [1, -4], method=Method(backend=backend)).params["rate"]

    def both(backend):
        mapped = jax.jit(jax.vmap(jax.value_and_grad(lambda y: rate(y, backend))))
        return *mapped(Y[:5]), jax.jit(lambda y: rate(y, backend))(Y[0])

    with jax.enable_x64(False):
        expected = both("auto")
        with as_a_gpu():
            for ours, theirs in zip(both(backend), expected, strict=True):
                assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5)


def test_on_a_mesh_and_from_a_file(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    expected, mesh = fits(Y, 0.02), jax.make_mesh((1,), ("fits",))
    with as_a_gpu() as record:
        assert_same(fits(Y, 0.02, batching=lmjax.Batching(mesh=mesh)), expected)
        assert_same(fits(np.load(tmp_path / "y.npy", mmap_mode="r"), 0.02), expected)
    assert record.handed_off


def test_a_model_that_the_kernel_cannot_take_stays_in_xla():
    def by_eigenvalues(t, height, rate):
        return decay(t, height, rate * jnp.linalg.eigvals(jnp.diag(t[:2] + 1)).real.min())

    expected = lmjax.fit(decay, T, Y, [1, -1])
    with as_a_gpu() as record:
        assert_same(lmjax.fit(by_eigenvalues, T, Y, [1, -1]), expected)
        assert lmjax.last_backend() == Backend("xla", "eig") and not record.handed_off
        with pytest.raises(ValueError, match="cannot take eig"):
            lmjax.fit(by_eigenvalues, T, Y, [1, 1], method=Method(backend="kernel"))


def test_one_small_fit_from_numpy_stays_on_the_host():
    host = jax.devices("cpu")[0]
    with (
        as_a_gpu(),
        mock.patch.object(backends, "host_device", lambda: host),
        mock.patch.object(eager, "solve_brief", wraps=eager.solve_brief) as brief,
    ):
        fit = lmjax.fit(decay, T, decay(T, 2, 0.7).__array__(), [1, 1])
    assert brief.called and lmjax.last_backend() == Backend("kernel")
    assert_allclose(values(fit), [2, 0.7])


def test_the_accelerators_plan_packs_the_fits_that_are_left():
    y = noisy_decays(16000)
    starts = {"height": 1, "rate": np.where(np.arange(16000) % 100, 1.0, -4)}
    prepared = lowered(decay, T, y, starts)
    problem, per_fit = prepared.problem, mark_rows(prepared.inputs)
    run = jax.jit(lambda inputs: solve_and_count(problem, inputs, per_fit, 16000, "accelerator"))
    fits, lane_steps = run(map_rows(Rows.on_device, prepared.inputs))
    expected = lmjax.fit(decay, T, y, starts)
    assert expected.success.mean() >= 0.99
    assert_allclose(*(values(f)[expected.success] for f in (fits, expected)), rtol=1e-6, atol=1e-9)
    assert fits.steps.max() > 3 * fits.steps.mean() and lane_steps < 2.5 * jnp.sum(fits.steps)
