"""Random programs against JAX. Their axes have equal lengths, so a mix-up raises no error."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from lmjax.tracing.special_functions import special
from tests.kernel.running import assert_agrees_with_jax


def spread(vector, axis):
    return jnp.broadcast_to(jnp.expand_dims(vector, axis), (len(vector),) * 2)


# Each takes two square matrices and an axis, and gives a square matrix of moderate numbers.
OPERATIONS = [
    lambda a, b, axis: a + b.T,
    lambda a, b, axis: jnp.sin(a) * b / (1 + a**2),
    lambda a, b, axis: jnp.tanh(a @ b),
    lambda a, b, axis: a - spread(b.mean(axis), 1 - axis),
    lambda a, b, axis: jnp.outer(a.max(axis), jnp.exp(-(b**2)).mean(axis)),
    lambda a, b, axis: jnp.where(a > b.mean() + 0.01, a, jnp.flip(b, axis)),
    lambda a, b, axis: jnp.cumsum(a, axis) / len(a),
    lambda a, b, axis: jnp.roll(a, 2, axis) * spread(jnp.diagonal(b), axis),
    lambda a, b, axis: jnp.stack([a, b], 2 * axis).reshape(-1)[3 : 3 + a.size].reshape(a.shape),
    lambda a, b, axis: jnp.concatenate([a, b], axis).reshape(2, *a.shape).sum(0),
    lambda a, b, axis: jnp.take(a, (7.3 * b[1] + 0.01).astype(int), axis, mode="wrap"),
    lambda a, b, axis: jnp.sin(a[:, :, None] * b[None, :, :] + a[:, None, :]).mean(axis),
    lambda a, b, axis: lax.scan(
        lambda c, row: (jnp.cos(c + row),) * 2, b[0], a, reverse=bool(axis)
    )[1],
    lambda a, b, axis: lax.while_loop(lambda c: jnp.abs(c).max() > 0.71, lambda c: c.T / 2, a),
    lambda a, b, axis: lax.cond(
        a[0, 1] > 0.01, lambda: jnp.linalg.inv(b @ b.T + jnp.eye(len(b))), a.transpose
    ),
    lambda a, b, axis: (
        a + lax.cond(b[0, 1] > 0.01, lambda: jnp.sort(b, axis), lambda: b.cumsum(axis))
    ),
    lambda a, b, axis: a.at[1].set(jnp.convolve(b[0], a[:, 2], "same") / len(a)),
    lambda a, b, axis: jnp.fft.ifft(jnp.fft.fft(a, axis=axis) * b, axis=1 - axis).real / len(a),
    lambda a, b, axis: jnp.sort(a, axis) - spread(jnp.median(b, axis), axis),
    lambda a, b, axis: special("j1", a) * special("jv", 2.5, 1 + b**2),
]
STEPS = st.tuples(st.integers(0, len(OPERATIONS) - 1), *[st.integers(0, 3)] * 2, st.integers(0, 1))


@pytest.mark.parametrize(
    "sizes", [[3, 11], pytest.param([4, 10], marks=pytest.mark.slow)], ids=["odd", "even"]
)
@settings(max_examples=20)
@given(st.lists(STEPS, min_size=3, max_size=7), st.integers(0, 1), st.booleans())
def test_a_random_program_agrees_with_jax(sizes, steps, choice, is_shared):
    size = sizes[choice]

    def program(*values):
        for operation, first, second, axis in steps:
            picked = (values[-1 - back % len(values)] for back in (first, second))
            values += (OPERATIONS[operation](*picked, axis),)
        return values[-1], sum(value.sum(0) for value in values)

    a, b = np.random.default_rng(size).normal(size=(2, 11, size, size))
    per_row = [True, not is_shared]
    assert_agrees_with_jax(
        program, a, b[0] if is_shared else b, per_row=per_row, rtol=1e-8, atol=1e-9
    )
