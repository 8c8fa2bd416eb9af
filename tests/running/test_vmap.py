"""`vmap` takes the batch path, and the accelerator's plan does not wait for the slowest fit."""

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import lmjax
from tests.curves import T, decay, noisy_decays

Y = noisy_decays(24)


def rate(y, start=1.0):
    return lmjax.fit(decay, T, y, [1, start]).params["rate"]


def test_nested_maps_are_one_batch_in_the_kernel():
    starts = np.array([0.5, 1, 30])
    nested = jax.vmap(jax.vmap(rate, (1, None)), (None, 0))
    expected = rate(np.broadcast_to(Y, (3, *Y.shape)), starts[:, None])
    assert_array_equal(nested(Y.T, starts), expected)
    assert_array_equal(jax.jit(nested)(Y.T, starts), expected)
    assert_array_equal(jax.vmap(rate, (None, 0))(Y, starts), expected)  # a map of a batch
    text = jax.jit(nested).lower(Y.T, starts).as_text()
    assert text.count("@lmjax_kernel") == 2 and "stablehlo.while" not in text
    assert jax.vmap(rate)(Y[:0]).shape == (0,)


def test_derivatives_are_the_same_in_every_order():
    expected = jax.grad(lambda y: rate(y).sum())(Y)
    outside = jax.grad(lambda y: jax.vmap(jax.jit(rate))(y).sum())
    for gradient in (jax.jit(jax.vmap(jax.grad(rate))), outside):
        assert_allclose(gradient(Y), expected, rtol=1e-8, atol=1e-13)


def test_a_dict_of_predictors_in_a_differentiated_batch():
    def loss(t):
        model = lambda x, height, rate: decay(x["t"], height, rate)  # noqa: E731
        return lmjax.fit(model, {"t": t * T}, Y, [1, 1]).params["rate"].sum()

    assert_allclose(jax.grad(loss)(1.0), -rate(Y).sum(), rtol=1e-7)


def test_inside_scan():
    found = jax.lax.scan(lambda _, y: (None, jax.vmap(rate)(y)), None, Y.reshape(4, 6, -1))[1]
    assert_array_equal(found.ravel(), rate(Y))


@pytest.mark.parametrize("backend", ["kernel", pytest.param("xla", marks=pytest.mark.slow)])
def test_inside_shard_map(backend):
    def one(y):
        return lmjax.fit(decay, T, y, [1, 1], method=lmjax.Method(backend=backend)).params["rate"]

    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], ("fits",)), PartitionSpec("fits")
    mapped = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=rows, out_specs=rows)
    assert_allclose(jax.jit(mapped)(Y), rate(Y), rtol=1e-8)
    found = jax.jit(jax.grad(lambda y: mapped(y).sum()))(Y)
    assert_allclose(found, jax.grad(lambda y: rate(y).sum())(Y), rtol=1e-6, atol=1e-10)
