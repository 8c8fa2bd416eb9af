import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import lmjax
from tests.curves import rosenbrock


@pytest.mark.slow
def test_updates_in_a_chain_and_a_scan_are_the_steps_of_the_loop():
    method = lmjax.Method(linear_solver="cholesky")
    optimizer = optax.chain(lmjax.optax.levenberg_marquardt(method), optax.scale(1.0))
    start = jnp.array([-1.2, 1.0])

    def train(carry, _):
        params, state = carry
        updates, state = optimizer.update(None, state, params, residual_fn=rosenbrock)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    path = jax.lax.scan(train, (start, optimizer.init(start)), length=60)[1]
    first = lmjax.init(rosenbrock, start, method=method)
    expected = jax.lax.scan(lambda s, _: (lmjax.step(s),) * 2, first, length=60)[1].params
    assert_allclose(path, expected, atol=1e-9)
    assert_allclose(path[-1], 1)


@pytest.mark.slow
def test_minibatches_train_an_equinox_module_past_a_batch_of_nan():
    network = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0), dtype=jnp.float32)
    params, static = eqx.partition(network, eqx.is_array)
    batches = np.random.default_rng(0).uniform(-2, 2, (80, 64, 1)).astype("f")
    batches[3] = np.nan

    def residual(params, x):
        return jax.vmap(eqx.combine(params, static))(x) - jnp.sin(2 * x)

    optimizer = lmjax.optax.levenberg_marquardt(min_damping=1e-4)

    def train(carry, x):
        params, state = carry
        updates, state = optimizer.update(None, state, params, residual_fn=lambda p: residual(p, x))
        return (optax.apply_updates(params, updates), state), state.status

    (params, _), statuses = jax.lax.scan(train, (params, optimizer.init(params)), batches)
    assert statuses[3] == lmjax.Status.NONFINITE_START
    assert np.std(residual(params, np.linspace(-2, 2, 99, dtype="f")[:, None])) < 0.01


def test_a_missing_residual_is_named():
    optimizer = lmjax.optax.levenberg_marquardt()
    with pytest.raises(ValueError, match="residual_fn"):
        optimizer.update(1.0, optimizer.init(1.0), 1.0)
