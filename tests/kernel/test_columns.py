"""Jacobians by blocks equal JAX's dense ones, and an array of parameters acts as its scalars."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lmjax
from lmjax.tracing import jacobian_columns
from lmjax.tracing.jacobian_columns import columns_of

PROGRAMS = int(os.environ.get("LMJAX_RANDOM_PROGRAMS", 40))
SHAPE = 6, 4
MIXING = np.cos(np.arange(36.0) ** 2).reshape(6, 6)
# Each takes two arrays of SHAPE and returns one.
OPERATIONS = [
    lambda a, b: a * jnp.sin(b) - b / (2 + a**2),
    lambda a, b: -a + b[2, 1] * a[0, 3] - 1 / (3 + jnp.cos(b[1])),
    lambda a, b: jnp.where(b > 0, a, 2.0) + jax.nn.relu(b),
    lambda a, b: a.T.reshape(SHAPE) + b[::-1],
    lambda a, b: a.sum(0) * b.sum(1, keepdims=True) + a.sum(),
    lambda a, b: jnp.tanh(MIXING @ a) + b @ MIXING[:4, :4],
    lambda a, b: (a @ b.T) @ a / 9,
    lambda a, b: jnp.einsum("ij,ik,ik->ij", a, b, a),
    lambda a, b: jnp.concatenate([a[4:], jnp.ones((1, 4)), b[:3]]),
    lambda a, b: jnp.hstack(jnp.split(a, [1, 3], axis=1)[::-1]) * b[::2].repeat(2, axis=0),
    lambda a, b: jnp.stack([*jnp.unstack(a, axis=1)[:2], b[:, 0], b[0, 0] + a[:, 3]], axis=1),
    lambda a, b: a[:, np.array([2, 2, 0, 1])] + b[np.array([5, 0, 0, 3, 2, 1])],
    lambda a, b: jax.vmap(lambda row, other: row[jnp.argsort(other)])(a, b),
    lambda a, b: a.ravel()[np.arange(24).reshape(SHAPE) * 5 % 24] * b,
    lambda a, b: jnp.cumsum(a, 0) * jnp.pad(b[1:], ((1, 0), (0, 0))),
    lambda a, b: a.at[1].set(b[2]).at[np.array([0, 0]), 1].add(b[3, :2]),
    lambda a, b: jnp.abs(jnp.fft.fft(a + 1j * b, axis=1) + 9) + (a * jnp.exp(1j * b)).imag,
    lambda a, b: jnp.max(a, 1, keepdims=True) * lax.cummax(b, 0),
    lambda a, b: lax.cond(a[0, 0] > 0, lambda: a * b, lambda: b.sum(0) + a),
    lambda a, b: jnp.linalg.solve(9 * jnp.eye(6) + a @ a.T, b),
    lambda a, b: lax.stop_gradient(a) * b + jnp.zeros_like(a) * lax.stop_gradient(b),
    lambda a, b: jnp.exp(-((a[:, :, None] - b.ravel()[None, None, 3:11]) ** 2)).sum(2),
]


def check(function, point):
    value, found = jax.jit(lambda own: columns_of(function, own))(point)
    assert_allclose(value, function(point), rtol=1e-12, atol=1e-13)
    wanted = jax.jit(jax.jacfwd(function))
    assert_allclose(np.transpose(found), wanted(jnp.asarray(point)), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 6)) for k in range(PROGRAMS)]
)
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    steps = rng.integers([len(OPERATIONS), 3, 3], size=(4, 3)).tolist()
    steps[0][0] = seed % len(OPERATIONS)  # so that each meets the parameters themselves

    def program(point):
        values = [jnp.asarray(point[:24]).reshape(SHAPE), jnp.tile(jnp.asarray(point[24:]), (6, 1))]
        for operation, *picks in steps:
            values.append(OPERATIONS[operation](*(values[-1 - k % len(values)] for k in picks)))
        return jnp.concatenate([values[-1].ravel(), values[2][1]])

    check(program, jnp.asarray(rng.normal(0, 0.5, 28)))


def test_separate_scalars_and_one_that_is_ignored():
    t = np.linspace(0, 1, 5)

    def function(p):
        parts = jnp.where(t > 0.5, p[0] * jnp.exp(p[1] * t), p[2]), jax.nn.relu(p[0] - t) - p[2]
        return jnp.concatenate(parts) + jnp.stack(list(p))[1] + 1

    check(function, list(jnp.array([0.7, 0.2, 3.0, 5.0])))


def test_one_peaks_infinite_slope_spoils_no_other_column():
    found = columns_of(lambda p: jnp.sqrt(np.arange(3.0)[:, None] + p).sum(1), jnp.arange(6.0))[1]
    assert np.isinf(found[0][0]) and np.isfinite(found[1:]).all()


def network(widths, inputs, activation=jnp.tanh):
    def outputs(point):
        layer, first = inputs, 0
        for rows, width in zip(widths, widths[1:], strict=False):
            weights = point[first : first + (rows + 1) * width].reshape(rows + 1, width)
            layer, first = activation(layer @ weights[1:] + weights[0]), first + weights.size
        return layer

    count = sum((rows + 1) * width for rows, width in zip(widths, widths[1:], strict=False))
    return outputs, count


@pytest.mark.parametrize(
    ("finish", "activation", "is_reversed"),
    [
        (lambda y, p: y.ravel(), jnp.tanh, True),
        (lambda y, p: y.T.ravel(), jax.nn.relu, True),
        (lambda y, p: jnp.concatenate([y.T.ravel(), y[:2, 0] * p[3]]), jnp.tanh, None),
        (lambda y, p: jnp.concatenate([y.ravel(), 0.1 * p]), jnp.tanh, None),
        (lambda y, p: jnp.cumsum(y[:, 0]), jnp.tanh, False),
        (lambda y, p: jnp.where(y > 0, jnp.sqrt(y), 0).ravel(), jnp.tanh, False),
    ],
)
def test_a_deep_network_is_reversed_if_its_examples_are_apart(
    finish, activation, is_reversed, monkeypatch
):
    rng = np.random.default_rng(0)
    outputs, count = network([2, 5, 6, 5, 2], rng.normal(size=(300, 2)), activation)
    works, work_in = [], jacobian_columns._work_in
    monkeypatch.setattr(
        jacobian_columns, "_work_in", lambda own: works.append(work_in(own)) or works[-1]
    )
    check(lambda p: finish(outputs(p), p), jnp.asarray(rng.normal(0, 0.5, count)))
    assert is_reversed in (None, min(works) < works[0])


def peaks(x, heights, centres, widths):
    return jnp.sum(heights / (1 + ((x[:, None] - centres) / widths) ** 2), axis=1)


@pytest.mark.parametrize("count", [4, pytest.param(85, marks=pytest.mark.slow)])
def test_vectors_scalars_and_one_array_give_one_answer_in_the_kernel(count):
    x = np.linspace(0, count, 12 * count)
    truth = np.stack([np.ones(count), np.arange(count) + 0.5, np.full(count, 0.2)])
    y, start = np.random.default_rng(0).normal(peaks(x, *truth), 0.02), truth + 0.02
    best = least_squares(
        lambda p: np.asarray(peaks(x, *p.reshape(3, -1))) - y, truth.ravel(), xtol=1e-14, ftol=None
    ).x
    by_vectors = lmjax.fit(peaks, x, y, list(map(lmjax.Vector, start)))
    assert lmjax.last_backend().name == "kernel"
    by_rows = lmjax.solve(lambda p: peaks(x, *p.T) - y, start.T)
    assert lmjax.last_backend().name == "kernel"
    by_scalars = lmjax.fit(
        lambda x, *p: peaks(x, *jnp.array(p).reshape(3, -1)), x, y, list(start.ravel())
    )
    for found in (by_vectors.params.values(), by_rows.params.T, by_scalars.params.values()):
        assert_allclose(np.ravel(list(found)), best, rtol=1e-6)
    assert_allclose(by_vectors.covariance, by_scalars.covariance, rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_network_in_the_kernel_finds_its_teachers_weights():
    rng = np.random.default_rng(1)
    outputs, count = network([3, 6, 6, 2], rng.normal(size=(400, 3)))
    teacher = rng.normal(0, 0.6, count)
    wanted = outputs(teacher)
    found = lmjax.solve(lambda p: outputs(p) - wanted, teacher + rng.normal(0, 0.01, count))
    assert lmjax.last_backend().name == "kernel" and found.success
    assert_allclose(found.params, teacher, atol=1e-7)
