import os
import re
import socket
import subprocess
import sys
import threading

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lmjax
from lmjax import Batching, Method, Status, models, stats, strategies
from tests.compiles import count_compiles
from tests.curves import T, decay, noisy_decays, values

PLAIN = Method(linear_solver="cholesky")
COUNTS = np.round(100 * noisy_decays(24_000)).astype("i2")


def fit(y, **options):
    return lmjax.fit(decay, T, y, [200, 1], method=PLAIN, errors=False, **options)


@pytest.mark.usefixtures("each_backend")
def test_files_give_the_results_of_memory_and_new_sizes_compile_nothing(tmp_path, capsys):
    expected = values(fit(COUNTS))
    np.save(tmp_path / "y.npy", COUNTS)
    with count_compiles() as compiles, h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = COUNTS.reshape(30, 800, 21)
        assert_array_equal(values(fit(file["y"])).reshape(-1, 2), expected)
        mapped = np.load(tmp_path / "y.npy", mmap_mode="r")[:777]
        assert_array_equal(values(fit(mapped, batching=Batching(progress=True))), expected[:777])
    assert not compiles
    assert "777/777" in capsys.readouterr().err


class Source:
    """A sliceable array that calls `trouble` when its last row is read."""

    shape, dtype = COUNTS.shape, COUNTS.dtype

    def __init__(self, trouble):
        self.trouble = trouble

    def __getitem__(self, rows):
        assert rows.stop - rows.start <= 8192
        if rows.stop == len(COUNTS):
            self.trouble()
        return COUNTS[rows]


@pytest.mark.usefixtures("each_backend")
def test_ctrl_c_returns_the_finished_fits_without_waiting_for_the_rest(press_ctrl_c):
    released = threading.Event()
    expected = values(fit(COUNTS))

    def interrupt():
        press_ctrl_c(0.5)
        released.wait(60)

    with pytest.raises(lmjax.Interrupted, match="fits had finished") as caught:
        fit(Source(interrupt))
    released.set()
    result = caught.value.result
    done = np.asarray(result.success)
    assert done.any() and not done[-1] and (result.status[~done] == Status.UNFINISHED).all()
    assert_array_equal(values(result), np.where(done[:, None], expected, np.nan))


def test_a_read_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        fit(Source(lambda: 1 / 0))


def residual(p, y):
    return decay(T, p[0], p[1]) - y


ENTRY_POINTS = {
    "fit": lambda y: lmjax.fit(decay, T, y, [1, 1], bounds={"rate": (0, 9)}),
    "gradient": jax.grad(lambda y: fit(y).params["rate"].sum()),
    "solve": lambda y: lmjax.solve(
        residual, jnp.ones(2), (y[0],), method=Method(linear_solver="cg")
    ),
    "solve_batch": lambda y: lmjax.solve_batch(residual, jnp.ones((9, 2)), (y,), method=PLAIN),
    "step": lambda y: lmjax.step(lmjax.init(residual, jnp.ones(2), (y[0],))).params,
    "optax": lambda y: (optimizer := lmjax.optax.levenberg_marquardt()).update(
        None, optimizer.init(y[0, :2]), y[0, :2], residual_fn=residual, args=(y[0],)
    ),
    "vmap": jax.vmap(lambda y: fit(y)),
}


def lone(y):
    return lmjax.fit(decay, T, y[0], [1, 1], method=PLAIN)


HESTON = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "sigma": 0.5, "rho": -0.5}
OTHERS = {
    "global": lambda y: lmjax.fit(decay, T, y, [1, 1], shared="rate"),
    "own start": lambda y: lmjax.fit(models.gaussian, T, y, method=PLAIN),
    "band": lambda y: stats.prediction_band(lone(y), decay, T),
    "derived": lambda y: stats.derived(lone(y), lambda height, rate: height / rate),
    "summaries": lambda y: [
        f(lone(y)) for f in (stats.aic, stats.bic, stats.intervals, stats.correlation)
    ],
    "bootstrap": lambda y: stats.bootstrap(lone(y), decay, T, y[0], samples=9, method=PLAIN),
    "profile": lambda y: stats.profile_intervals(lone(y), decay, T, y[0], method=PLAIN),
    "diagnose": lambda y: stats.diagnose(lone(y), decay, T, y[0]),
    "separable": lambda y: strategies.separable_fit(decay, T, y[0], {"rate": 1}, linear=["height"]),
    "multistart": lambda y: strategies.multistart_fit(
        decay, T, y[0], {"height": (1, 5), "rate": (0.1, 5)}, method=PLAIN
    ),
    "heston": lambda y: models.heston.calibrate(y[0] / 5, 100, 90 + T, 1.0, start=HESTON),
    "sabr": lambda y: models.sabr.calibrate(y[0] / 5, 1.0, 0.8 + T / 9, 1.0, beta=0.5),
}
ENTRY_POINTS |= OTHERS


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in OTHERS)) for n in ENTRY_POINTS]
)
def test_lowers_for_cuda_with_no_host_callback(name):
    function = jax.jit(lambda y: jax.tree.leaves(ENTRY_POINTS[name](y)))
    exported = jax.export.export(function, platforms=["cuda"])(jnp.ones((9, 21)))
    text = exported.mlir_module()
    calls = re.findall(r"custom_call @(\w+)", text)
    assert all(call.startswith("cu") for call in calls), calls
    assert "stablehlo.while" in text or name == "optax"  # which is one step, and no loop


def launch(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.running.on_devices", *arguments]
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def finish(processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=240)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_several_devices():
    finish([launch(4)])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish([launch(2, address, str(rank)) for rank in range(2)])
