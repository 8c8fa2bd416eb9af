"""Run by test_scaling_out in processes of their own, which have several CPU devices."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import lmjax
from tests.curves import T, decay

RATES = np.linspace(0.5, 1.5, 200)
PLAIN = lmjax.Method(linear_solver="cholesky")


def rates(y, t=T, mesh=None):
    batching = lmjax.Batching(mesh=mesh)
    fit = lmjax.fit(decay, t, y, [1, 1], method=PLAIN, errors=False, batching=batching)
    return fit.params["rate"]


def fit_sharded_data():
    mesh = jax.make_mesh((4,), ("fits",))
    y = np.float32(2 * np.exp(-RATES[:, None] * T))
    sharding = NamedSharding(mesh, PartitionSpec("fits"))
    found = rates(jax.make_array_from_callback(y.shape, sharding, lambda index: y[index]))
    assert len(found.sharding.device_set) == 4
    for shard in found.addressable_shards:
        assert_allclose(shard.data, RATES[shard.index], rtol=1e-5)
    return y


def differentiate_an_uneven_batch(y):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)
    loss = jax.jit(jax.grad(lambda stretch: rates(y[:199], stretch * T, mesh).sum()))
    program = loss.lower(1.0).compile()
    assert_allclose(program(1.0), -RATES[:199].sum(), rtol=1e-4)
    lines = program.as_text().splitlines()
    collectives = [line for line in lines if " all-" in line or " collective-" in line]
    assert not any("/while/" in line for line in collectives)


def differentiate_inside_the_callers_shard_map(y):
    def one(y, stretch):  # which the residual closes over
        solution = lmjax.solve(lambda p: decay(stretch * T, *p) - y, [1.0, 1.0], method=PLAIN)
        return solution.params[1] + rates(y, stretch * T)

    mesh, rows = jax.sharding.Mesh(jax.devices(), ("fits",)), PartitionSpec("fits")
    mapped = jax.shard_map(
        jax.vmap(one, (0, None)), mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows
    )
    total, slope = jax.jit(jax.value_and_grad(lambda stretch: mapped(y, stretch).sum()))(1.0)
    assert_allclose([total, -slope], 2 * RATES.sum(), rtol=1e-4)


def search_on_a_mesh(y):
    batching = lmjax.Batching(mesh=jax.make_mesh((4,), ("fits",)))
    analysis = lmjax.Analysis(decay, T, y[:30], method=PLAIN, batching=batching)
    assert_allclose(analysis.fit.params["rate"], RATES[:30], rtol=1e-4)
    assert_allclose(analysis.residuals, 0, atol=1e-5)


def differentiate_sharded_data_on_two_meshes(y):
    def total(stretch, y):
        return rates(y, stretch * T).sum()

    for kind, shape in ((AxisType.Explicit, (4, 1)), (AxisType.Auto, (2, 2))):
        with jax.set_mesh(jax.make_mesh(shape, ("a", "b"), axis_types=(kind,) * 2)):
            sharded = jax.device_put(y, PartitionSpec("a"))
            assert_allclose(jax.jit(jax.grad(total))(1.0, sharded), -RATES.sum(), rtol=1e-4)
            for function in (rates, jax.vmap(rates)):
                assert "all-gather" not in jax.jit(function).lower(sharded).compile().as_text()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
        )
        fit_sharded_data()
    else:
        data = fit_sharded_data()
        differentiate_an_uneven_batch(data)
        differentiate_inside_the_callers_shard_map(data)
        search_on_a_mesh(data)
        differentiate_sharded_data_on_two_meshes(data)
