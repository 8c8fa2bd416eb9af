"""A kernel's code grows slowly with its problem, and XLA takes over where it would not."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jaxlie import SE3
from numpy.testing import assert_allclose

import lmjax
from lmjax.kernel import compiled, machine, nodes
from lmjax.kernel.row_graph import Round
from tests.kernel.running import assert_agrees_with_jax


def node_count(function, *arrays):
    return len(Round(jax.make_jaxpr(function)(*arrays), [True] * len(arrays)).nodes)


def slope_of_running_maximum(a):
    return jax.jvp(lambda own: lax.cummax(jnp.sin(own)), (a,), (a,))[1]


def smoothed(a, times):
    for _ in range(times):
        a = jnp.tanh(a[2:] + a[:-2]) + a[1:-1] + a[::-1][1:-1]
    return a


def test_a_parallel_scan_grows_with_the_logarithm_of_its_length():
    short, long = (node_count(slope_of_running_maximum, np.ones(n)) for n in (300, 30_000))
    assert long < 3 * short
    assert_agrees_with_jax(slope_of_running_maximum, np.random.default_rng(0).normal(size=(3, 700)))


def test_stencils_of_stencils_grow_with_their_number():
    few, many = (node_count(lambda a, n=n: smoothed(a, n), np.ones(99)) for n in (8, 16))
    assert many < 3 * few
    assert_agrees_with_jax(lambda a: smoothed(a, 8), np.random.default_rng(0).normal(size=(3, 99)))


def calibration(count):
    """The residual of a camera that sees a board from several poses, its start, and the truth."""
    rng = np.random.default_rng(0)
    board = np.c_[0.2 * np.mgrid[-2:3, -2:2].reshape(2, -1).T, np.zeros(20)]
    twists = rng.normal([0, 0, 2.5, 0, 0, 0], 0.2, (count, 6))

    def pixels(focus, poses):
        seen = jax.vmap(lambda pose: pose @ board)(poses)
        return focus * seen[..., :2] / seen[..., 2:]

    start = jnp.array(480.0), SE3.exp(twists + 0.01)
    return lambda p, seen: pixels(*p) - seen, start, pixels(500.0, SE3.exp(twists))


@pytest.fixture
def lengths(monkeypatch):
    """A list that gets the number of nodes of each kernel that is written."""
    found, write = [], compiled.write_kernel

    def counted(round, *others):
        found.append(len(round.nodes))
        return write(round, *others)

    monkeypatch.setattr(compiled, "write_kernel", counted)
    return found


@pytest.mark.slow
def test_a_list_of_linked_poses_has_code_in_proportion_to_its_length(lengths):
    def residual(poses):
        links = [(a.inverse() @ b).log() - twist for a, b in itertools.pairwise(poses)]
        return poses[0].log(), links

    twist, firsts = np.linspace(0.02, 0.1, 6), []
    for count in (4, 8):
        lengths.clear()
        found = lmjax.solve(residual, [SE3.identity()] * count)
        assert lmjax.last_backend().name == "kernel"
        assert_allclose(found.params[-1].log(), (count - 1) * twist)
        firsts.append(lengths[0])
    assert firsts[1] < 2.5 * firsts[0]


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(6, 12), (24, 30)])
def test_the_code_for_poses_does_not_grow_with_their_number(counts, lengths):
    firsts = []
    for count in counts:
        residual, start, seen = calibration(count)
        lengths.clear()
        found = lmjax.solve(residual, start, (seen,))
        assert lmjax.last_backend().name == "kernel"
        assert_allclose(found.params[0], 500)
        firsts.append(lengths[0])
    assert firsts[1] < 2 * firsts[0]


@pytest.mark.slow
def test_the_gradient_through_six_poses_runs_in_the_kernel():
    """The focal length is proportional to the pixels, so that Σ pixel × slope is that length."""
    residual, start, seen = calibration(6)
    slope = jax.grad(lambda own: lmjax.solve(residual, start, (own,)).params[0])(seen)
    assert lmjax.last_backend().name == "kernel"
    assert_allclose(np.sum(slope * seen), 500, rtol=1e-6)


def test_a_translation_beyond_the_budget_goes_to_xla_and_says_so(monkeypatch):
    monkeypatch.setattr(nodes, "BUDGET", 2000)
    found = lmjax.solve(lambda p: p**5 - 32.5, 1.0)
    assert_allclose(found.params, 32.5**0.2)
    assert lmjax.last_backend().name == "xla" and "so long" in lmjax.last_backend().reason
    with pytest.raises(ValueError, match="so long"):
        lmjax.solve(lambda p: p**5 - 32.5, 1.0, method=lmjax.Method(backend="kernel"))


@pytest.mark.parametrize("itemsize", [8, None])
def test_a_hurried_kernel_calls_its_polished_routines(itemsize, monkeypatch):
    monkeypatch.setattr(machine, "_MAX_POLISHED", 10)

    def function(a):
        return jnp.linalg.cholesky(a.T @ a), jnp.linalg.qr(a, mode="r"), jnp.cbrt(a)

    rows = np.random.default_rng(0).normal(size=(3, 70, 27))
    assert_agrees_with_jax(function, rows, itemsize=itemsize, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("itemsize", [8, None])
@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (5, 5), (35, 5), (65, 30), (2, 9, 4)])
def test_qr_in_strips_of_any_length(shape, itemsize):
    rows = np.random.default_rng(0).normal(size=(5, *shape))
    rows[1, ..., 0] = 0
    rows[2] *= 1e200
    scales = np.array([1, 1, 1e-200, 1, 1])
    assert_agrees_with_jax(
        lambda a, scale: scale * jnp.linalg.qr(a, mode="r"), rows, scales, itemsize=itemsize
    )


def long_decay(t, height, rate, floor):
    """So many operations that a copy of them for each parameter would be slow to compile."""
    factor = jnp.exp(-rate * t / 520)
    return math.prod([factor] * 520, start=height) + floor


@pytest.mark.slow
def test_a_lone_fit_of_a_long_model_has_the_derivatives_of_a_batch(lengths):
    t = np.linspace(0, 3, 12)
    y = np.random.default_rng(0).normal(2 * np.exp(-t) + 0.5, 0.1)

    def rate_by(model):
        def residual(params, tilt):
            return model(t, *params) - y - tilt * t

        return lambda tilt: lmjax.solve(residual, (2.0, 1.0, 0.5), (tilt,)).params[1]

    rate = rate_by(long_decay)
    short = rate_by(lambda t, height, rate, floor: height * jnp.exp(-rate * t) + floor)
    slope = (short(1e-4) - short(-1e-4)) / 2e-4
    assert_allclose(jax.grad(rate)(0.0), slope, 1e-4)
    lone_length = lengths[-1]
    assert_allclose(jax.vmap(jax.grad(rate))(jnp.zeros(2)), slope, 1e-4)
    assert lone_length != lengths[-1]  # so both forms of the code were tried
    assert_allclose(jax.grad(jax.grad(rate))(0.0), jax.grad(jax.grad(short))(0.0), 1e-6)
