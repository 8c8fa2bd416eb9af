"""What a larger program asks of a solve: its buffers back, a clean exit, keys, and fall-backs."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import lmjax
from tests.curves import T, decay, noisy_decays
from tests.processes import in_a_process


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda y: lmjax.fit(decay, T, y, [1, 1], shared="rate").params["height"],
        lambda y: lmjax.fit(decay, T, y, [3, 0.7], derivative=lmjax.Unrolled(20)).params["height"],
        lambda y: lmjax.solve(
            lambda p, y: decay(T, *p) - y, [1.0, 1.0], (y,), method=lmjax.Method(linear_solver="cg")
        ).params[0],
    ],
)
def test_a_buffer_may_be_refilled_once_the_call_has_returned(call):
    # JAX uses an array in place, and so could read it too late, only if it is aligned.
    memory = np.empty(2000 * len(T) + 8)
    first = -memory.ctypes.data % 64 // memory.itemsize
    y = memory[first : first + 2000 * len(T)].reshape(2000, len(T))
    found = []
    for scale in range(1, 7):
        y[:] = scale * np.exp(-0.7 * T)
        found.append(call(y))
    y[:] = 0
    assert_allclose([np.mean(own) for own in found], range(1, 7), 1e-4)


@pytest.mark.slow
def test_an_exception_while_a_worker_compiles_ends_the_process_as_python_would():
    ended = in_a_process("""
class Broken:
    shape, dtype, chunks = (2_000_000, len(T)), np.dtype(float), (1000, len(T))
    def __getitem__(self, rows):
        rows = rows[0] if isinstance(rows, tuple) else rows
        if (rows.start or 0) > 1000:
            import time; time.sleep(1)
            raise OSError("The disk is gone.")
        return np.random.default_rng(0).normal(size=(rows.stop - rows.start, len(T)))
def model(t, a, b, c, d, e, f):
    return a * jnp.exp(-b * t) * jnp.cos(c * t + d) + e * jnp.tanh(f * t)
lmjax.fit(model, T, Broken(), [1.0] * 6)
""")
    assert ended.returncode == 1 and "The disk is gone" in ended.stderr


def simulated(key, drift, spread):
    own = jax.random.fold_in(jax.random.split(key)[1], 3)
    final = jnp.exp(drift + spread * jax.random.normal(own, (200,)))
    return jnp.mean(final[:, None] ** jnp.array([0.5, 1, 2]), axis=0)


@pytest.mark.parametrize(
    "make", [jax.random.key, pytest.param(jax.random.PRNGKey, marks=pytest.mark.slow)]
)
def test_a_monte_carlo_model_runs_in_the_kernel(make):
    key = make(7)
    y = simulated(key, 0.1, 0.2)
    assert_allclose(list(lmjax.fit(simulated, key, y, [0, 0.3]).params.values()), [0.1, 0.2])
    assert lmjax.last_backend().name == "kernel"


@pytest.mark.slow
def test_keys_in_args_for_each_fit_and_under_grad():
    keys = jax.random.split(jax.random.key(0), 3)

    def spreads(truth):
        y = jax.vmap(simulated, (0, None, None))(keys, 0.1, truth)
        return lmjax.solve_batch(
            lambda p, key, y: simulated(key, *p) - y, [0.0, 0.3], (keys, y), in_axes=(None, 0, 0)
        ).params[1]

    assert_allclose(jax.jvp(spreads, (0.2,), (1.0,)), [[0.2] * 3, [1] * 3])
    assert lmjax.last_backend().name == "kernel"
    y = simulated(keys[0], 0.1, 0.2)
    assert_allclose(
        lmjax.solve(lambda p: simulated(keys[0], *p) - y, [0.0, 0.3]).params, [0.1, 0.2]
    )
    assert lmjax.last_backend().name == "kernel"


def test_a_symbolic_size_is_refused_by_name():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {len(T)}"), float)
    for wrap in (lambda f: f, jax.vmap):
        with pytest.raises(NotImplementedError, match="symbolic"):
            jax.export.export(jax.jit(wrap(lambda y: lmjax.fit(decay, T, y, [1, 1]).cost)))(shape)


@pytest.mark.slow
def test_the_derivative_of_a_profile_interval_raises_only_if_it_is_asked_for():
    y = noisy_decays(1)[0]

    def both(stretch):
        fit = lmjax.fit(decay, stretch * T, y, [1, 1])
        ends = lmjax.stats.profile_intervals(fit, decay, stretch * T, y)["rate"]
        return fit.params["rate"], ends.upper - ends.lower

    assert_allclose(jax.grad(both, has_aux=True)(1.0)[0], -both(1.0)[0], 1e-6)
    with pytest.raises(NotImplementedError, match="derivative of a profile interval"):
        jax.grad(lambda stretch: both(stretch)[1])(1.0)


@pytest.mark.slow
def test_a_fit_that_ran_out_of_steps_has_a_derivative_at_its_last_point():
    best = lmjax.fit(decay, T, noisy_decays(8), [1, 1]).params
    start = {name: 1.05 * values for name, values in best.items()}

    def rates(stretch, **options):
        fits = lmjax.fit(decay, stretch * T, noisy_decays(8), start, **options)
        return fits.params["rate"], fits.status

    few = {"stopping": lmjax.Stopping(max_steps=3)}
    exact, _ = jax.jacfwd(rates, has_aux=True)(1.0)
    none, status = jax.jacfwd(lambda s: rates(s, **few), has_aux=True)(1.0)
    last, _ = jax.jacfwd(lambda s: rates(s, **few, derivative="last_point"), has_aux=True)(1.0)
    is_cut = status == lmjax.Status.MAX_STEPS
    assert is_cut.any() and not none[is_cut].any()
    assert_allclose(last, exact, 1e-2)


_ON_A_DEVICE = """
import pytest
from testbeds.simulated_gpu import as_a_gpu
y = noisy_decays(64)
rates = lambda y: lmjax.fit(decay, T, y, [1, 9]).params["rate"]
expected = rates(y)
callback = lambda y: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(y.shape, y.dtype), y)
"""
_WITHOUT_CALLBACKS = {
    "no CPU": """
from jax._src import xla_bridge
usual = xla_bridge.local_devices
def without_a_cpu(*args, backend=None, **keywords):
    if backend == "cpu":
        raise RuntimeError("Unknown backend cpu")
    return usual(*args, backend=backend, **keywords)
xla_bridge.local_devices = jax.local_devices = without_a_cpu
run = lambda function: jax.block_until_ready(jax.jit(function)(y))
""",
    "only some axes": """
mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
specs = {"in_specs": jax.P("a"), "out_specs": jax.P("a"), "axis_names": {"a"}}
run = lambda function: jax.jit(jax.shard_map(function, mesh=mesh, **specs))(y)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", _WITHOUT_CALLBACKS)
def test_where_jax_refuses_a_callback_a_device_runs_every_stage(reason):
    code = f"""{_ON_A_DEVICE}{_WITHOUT_CALLBACKS[reason]}
with as_a_gpu() as record:
    with pytest.raises(Exception, match="callback"):
        run(callback)
    np.testing.assert_allclose(run(rates), expected, 1e-3)
assert not record.handed_off and {reason!r} in lmjax.last_backend().reason
"""
    ended = in_a_process(code, XLA_FLAGS="--xla_force_host_platform_device_count=4")
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
def test_a_platform_without_callbacks_is_lowered_for_and_a_tpus_channels_differ():
    def twice(y):
        return [lmjax.fit(decay, T, own, [1, 1]).cost for own in (y, 2 * y)]

    traced = jax.jit(twice).trace(noisy_decays(64))
    assert "callback" not in traced.lower(lowering_platforms=("METAL",)).as_text()
    with pytest.raises(ValueError, match="not supported on METAL"):
        jax.jit(lambda y: jax.pure_callback(np.sin, y, y)).trace(T).lower(
            lowering_platforms=("METAL",)
        )
    with mock.patch.object(
        mlir.ModuleContext, "get_backend", return_value=mock.Mock(platform="tpu")
    ):
        text = traced.lower(lowering_platforms=("tpu",)).as_text()
    channels = re.findall(r"channel_handle<handle = (\d+)", text)
    assert channels and len(set(channels)) == len(channels)
